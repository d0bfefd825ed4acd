"""The fields that follow from the backward log factor p, the density and the frame. Only the full form stores them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from lambert_hpc.arrays import Array, Mask
from lambert_hpc.dynamics.coast import coast_swarm
from lambert_hpc.dynamics.frame import Frame
from lambert_hpc.dynamics.pose import Pose
from lambert_hpc.grids.wall import Wall

Axes = Sequence[Array]
"""A block of nodes, by their coordinates along x, y and z."""


@dataclass(frozen=True)
class Derived:
    """The formulas at one snapshot. `wall` is the surface on which the factors vanish, if the grid comes near it."""

    frame: Frame
    pose: Pose
    wall: Wall | None

    def position(self, axes: Axes) -> Array:
        """Return the nodes' inertial positions in km, with shape (z, y, x, 3)."""
        pose = self.pose
        return pose.position(_nodes(axes)) if pose.bend else _affine(axes, pose.centre_km, pose.axes_km.T)

    def spine_part(self, axes: Axes) -> Array | float:
        """Return the part of p that a bent frame accounts for, in km^2/s."""
        return self.pose.spine_correction(_nodes(axes)) if self.pose.bend else 0.0

    @property
    def steep(self) -> bool:
        """Whether p has a part that is too steep to be differenced."""
        return bool(self.wall or self.pose.bend)

    def steep_part(self, axes: Axes) -> Array | float:
        """Return the part of p that is too steep to be differenced: the wall's, or else the spine's."""
        return self._noise_km2_s * self.wall.log_factor(self.position(axes)) if self.wall else self.spine_part(axes)

    def velocity(self, axes: Axes, gradient: Array) -> Array:
        """Return the velocity in km/s, given the gradient in xi of p less its steep part."""
        pose = self.pose
        if pose.bend:
            xi = _nodes(axes)
            return pose.velocity(xi, gradient + pose.spine_gradient(xi))
        velocity = gradient @ pose.inverse_axes
        velocity += _affine(axes, pose.velocity_km_s, pose.axes_km.T @ pose.gain_per_s)
        if self.wall:
            velocity += self._noise_km2_s * self.wall.push_per_km(self.position(axes))
        return velocity

    def forward(self, axes: Axes, backward: Array, density: Array) -> Array:
        """Return the forward log factor, given p and the density per km^3. It is -inf in a hole of either."""
        forward, held = np.full(backward.shape, -np.inf), np.isfinite(backward) & (density != 0)
        log_ratio = np.log(density[held] * self.pose.volume_km3) - 2 * self.frame.log_weight(_nodes(axes))[held]
        forward[held] = self._noise_km2_s * log_ratio - backward[held]
        return forward

    def arrivals(self, axes: Axes, known: Mask, velocity: Callable[[Array], Array]) -> Array:
        """Return where the first snapshot's `known` nodes arrive if they coast from `velocity(xi)`; NaN elsewhere."""
        frame, pose = self.frame, self.pose
        xi, arrivals = _nodes(axes)[known], np.full((*known.shape, 3), np.nan)
        launch = pose.offset(xi), velocity(xi) - pose.velocity_km_s
        offsets_km = coast_swarm(frame.potential, pose.state, frame.flight_time_s, *launch)[0]
        arrivals[known] = frame.pose(frame.flight_time_s).centre_km + offsets_km
        return arrivals

    @property
    def _noise_km2_s(self) -> float:
        return 2 * self.frame.epsilon_km2_s


def _nodes(axes: Axes) -> Array:
    return _affine(axes, np.zeros(3), np.eye(3))


def _affine(axes: Axes, origin: Array, matrix: Array) -> Array:
    """Return origin + xi @ matrix, with shape (z, y, x, 3). Whole rows are added, as NumPy is slow on an axis of 3."""
    x, y, z = (np.outer(axis, row) for axis, row in zip(axes, matrix, strict=True))
    plane, heights = x.ravel() + np.tile(y, len(x)), np.tile(origin + z, len(x))
    return np.asarray(plane + heights[:, None]).reshape(len(z), len(y), len(x), 3)
