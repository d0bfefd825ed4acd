"""The density under a known policy, marched from snapshot to snapshot.

Each interval is half a step of the frame's own diffusion and drift, a semi-Lagrangian step along the rest of the
velocity, G grad p, and the other half.
"""

import numpy as np

from lambert_hpc.arrays import Array
from lambert_hpc.parallel.grid import Field, Grid
from lambert_hpc.parallel.reductions import total
from lambert_hpc.parallel.remote import Interpolant
from lambert_hpc.pde.sweep import Sweeper
from lambert_hpc.physics.frame import MovingFrame


class DensityMarch:
    """`mass` is this rank's block of the cells' masses, which sum to 1. Every method is collective."""

    def __init__(self, grid: Grid, frame: MovingFrame, times_s: Array, mass: Array, deviation: Array) -> None:
        self._grid, self._frame, self._deviation, self.mass = grid, frame, deviation, mass
        self._intervals = iter(zip(times_s[:-1], times_s[1:], strict=True))
        self._xi = grid.coordinates()
        self._sweeper = None
        if frame.epsilon_km2_s:
            halves = frame.time_at(
                np.interp(np.arange(0, len(times_s) - 0.75, 0.5), range(len(times_s)), frame.clock(times_s))
            )
            self._sweeper = Sweeper(grid, frame, halves, free=True)
            self._steps = self._sweeper.sweep(forward=True)
            next(self._steps)

    def advance(self, deviation: Array) -> None:
        """Go on to the next snapshot, at which p is `deviation`."""
        self._diffuse()
        self._advect(self._mobility(*next(self._intervals)), deviation)
        self._diffuse()
        self._deviation = deviation
        self.mass /= total(self._grid.comm, np.maximum(self.mass, 0).sum())

    def destroy(self) -> None:
        if self._sweeper is not None:
            self._sweeper.destroy()

    def _mobility(self, begin_s: float, end_s: float) -> Array:
        """The integral of G over an interval."""
        edges = self._frame.time_at(np.linspace(*self._frame.clock(np.array([begin_s, end_s])), 33))
        metrics = [pose.metric for pose in self._frame.poses((edges[1:] + edges[:-1]) / 2)]
        return np.tensordot(np.diff(edges), metrics, axes=1)

    def _diffuse(self) -> None:
        if self._sweeper is not None:
            weight = np.exp(self._frame.log_weight(self._xi))
            self._sweeper.factor[:] = self.mass / weight
            next(self._steps)
            self.mass = self._sweeper.factor * weight

    def _advect(self, mobility: Array, deviation: Array) -> None:
        """Trace each node back by Heun's rule, and take the mass there times the Jacobian."""
        grid, xi = self._grid, self._xi
        before, after = self._gradient(self._deviation), self._gradient(deviation)
        holes = ~np.isfinite(deviation)
        after[holes] = before[holes]
        foot = xi - after @ mobility
        at_foot = np.stack([Interpolant(Field(grid, before[..., a]))(foot) for a in range(3)], axis=-1)
        unknown = np.isnan(Interpolant(Field(grid, self._deviation))(foot))
        at_foot[unknown] = after[unknown]
        shift = -0.5 * (after + at_foot) @ mobility

        jacobian = np.eye(3) + np.stack([self._gradient(shift[..., a]) for a in range(3)], axis=-2)
        volume = np.einsum("...i,...i", jacobian[..., 0, :], np.cross(jacobian[..., 1, :], jacobian[..., 2, :]))
        foot = xi + shift
        inside = np.all((foot > grid.box.lower) & (foot < grid.box.upper), axis=-1)
        self.mass = Interpolant(Field(grid, self.mass))(foot) * np.maximum(volume, 0) * inside

    def _gradient(self, values: Array) -> Array:
        return np.concatenate([gradient for _, gradient in self._grid.gradients(values)])
