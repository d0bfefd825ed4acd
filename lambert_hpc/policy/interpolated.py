"""The value function and the density at any point of the grid and any time, from the stored snapshots.

The frame and the Earth's factor h are exact at all times. Only what they leave is interpolated:

    psi = the frame's quadratic + the spine's part + 2 epsilon log h + q,        density in xi = (g h a)^2.

Here q is called the remainder and a the amplitude, g is the frame's weight, and h = 1 - R/r.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from lambert_hpc.arrays import Array, Mask
from lambert_hpc.dynamics.frame import Frame
from lambert_hpc.dynamics.pose import Pose
from lambert_hpc.grids import wall as earth_wall
from lambert_hpc.grids.box import Box
from lambert_hpc.policy.tiles import Series, Tiling, Window
from lambert_hpc.storage import layout


class InterpolatedPolicy:
    """Takes points of shape (..., 3) in the frame's coordinates.

    `read(snapshot, field, window)` gives a block of a stored field. `walls` has one entry for each snapshot, or none if
    the engine ignores the body.
    """

    def __init__(
        self,
        frame: Frame,
        box: Box,
        times_s: Array,
        walls: list[earth_wall.Wall],
        read: Callable[[int, str, Window], Array],
    ) -> None:
        self.frame, self._tiling, self._read = frame, Tiling(box), read
        self.box, self.times_s = box, times_s
        self._poses, self._two_epsilon = frame.poses(times_s), 2 * frame.epsilon_km2_s
        self.walls, self.wall_radius_km = walls, frame.obstacle.radius_km * any(wall.felt for wall in walls)
        """R, or 0 if the body has no part in the solution."""
        self._remainder = Series(self._tiling, frame.clock(times_s), self._stored_remainder, self._two_epsilon)
        self._amplitude = Series(self._tiling, frame.clock(times_s), self._stored_amplitude)

    def remainder(self, pose: Pose, xi: Array) -> tuple[Array, Array, Mask]:
        """q, its gradient in xi, and the mask of the points where they are known. Elsewhere both are 0."""
        value, gradient = self._remainder(xi, self._reading(pose))
        known = np.isfinite(value)
        value[~known], gradient[~known] = 0, 0
        return value, gradient, known

    def potential(self, pose: Pose, xi: Array) -> tuple[Array, Mask]:
        """The value function psi, and where it is known."""
        value, _, known = self.remainder(pose, xi)
        if self.wall_radius_km:
            wall = earth_wall.log_hard_factor(self.wall_radius_km, pose.position(xi))
            known &= np.isfinite(wall)
            value = np.where(np.isfinite(wall), value + self._two_epsilon * wall, 0)
        return pose.value_function(xi, value + pose.spine_correction(xi)), known

    def velocity(self, pose: Pose, xi: Array) -> tuple[Array, Mask]:
        """The gradient of psi in inertial axes, and where it is known."""
        _, gradient, known = self.remainder(pose, xi)
        if not self.wall_radius_km:
            return pose.velocity(xi, gradient + pose.spine_gradient(xi)), known
        wall = earth_wall.log_hard_factor_gradient(self.wall_radius_km, pose.position(xi))
        above = np.isfinite(wall[..., :1])
        return pose.velocity(xi, gradient * above) + self._two_epsilon * np.where(above, wall, 0), known & above[..., 0]

    def density(self, pose: Pose, xi: Array) -> tuple[Array, Mask]:
        """The density per km^3, and where it is known."""
        amplitude, _ = self._amplitude(xi, self._reading(pose))
        known = np.isfinite(amplitude)
        log_weight = self.frame.log_weight(xi)
        if self.wall_radius_km:
            log_weight = log_weight + earth_wall.log_hard_factor(self.wall_radius_km, pose.position(xi))
        return np.fmax(amplitude * np.exp(log_weight), 0) ** 2 / pose.volume_km3, known

    def _reading(self, pose: Pose) -> float:
        return float(self.frame.clock(np.array(pose.time_s)))

    def _stored_remainder(self, snapshot: int, tile: int) -> Array:
        def stored(tile: int) -> Array:
            return self._read(snapshot, layout.BACKWARD, self._tiling.window(tile))

        pose = self._poses[snapshot]
        if not self.wall_radius_km:
            return stored(tile) - pose.spine_correction(self._tiling.nodes(tile)) if pose.bend else stored(tile)
        return self._without_wall(
            snapshot,
            tile,
            lambda tile, log_factor: stored(tile) - self._two_epsilon * log_factor,
            lambda xi: pose.value_function(xi, np.zeros(())),
        )

    def _stored_amplitude(self, snapshot: int, tile: int) -> Array:
        pose = self._poses[snapshot]

        def root(tile: int, log_factor: Array | float = 0.0) -> Array:
            density = self._read(snapshot, layout.DENSITY, self._tiling.window(tile))
            return np.asarray(np.sqrt(np.maximum(density, 0) * pose.volume_km3) / np.exp(log_factor))

        values = (
            np.nan_to_num(self._without_wall(snapshot, tile, root, lambda xi: 0.0))
            if self.wall_radius_km
            else root(tile)
        )
        return np.asarray(values / np.exp(self.frame.log_weight(self._tiling.nodes(tile))))

    def _without_wall(
        self, snapshot: int, tile: int, divided: Callable[[int, Array], Array], base: Callable[[Array], Array | float]
    ) -> Array:
        """A tile of a field that is free of the wall's factor, and is continued into the body.

        `divided(tile, log h)` takes the factor out. The continuation gives the field plus `base(xi)` no slope across
        the surface.
        """
        wall, pose = self.walls[snapshot], self._poses[snapshot]
        outside = lru_cache(8)(lambda tile: divided(tile, wall.log_factor(pose.position(self._tiling.nodes(tile)))))
        values = outside(tile).copy()
        low = np.isnan(values)
        xi = self._tiling.nodes(tile)[low]
        values[low] = wall.continued(xi, lambda xi: self._tiling.interpolate(outside, xi)[0] + base(xi)) - base(xi)
        return values
