"""Converts the factors on the grid into the fields that are reported.

With the frame's weight g, the potential correction is p = 2 epsilon log(u / g), and the mass of a cell is u u-hat.
"""

import math

import numpy as np

from lambert_hpc.arrays import Array, positive_log
from lambert_hpc.bridge.snapshot import Snapshot
from lambert_hpc.dynamics.frame import Frame
from lambert_hpc.dynamics.pose import Pose
from lambert_hpc.grids.grid import Grid
from lambert_hpc.grids.wall import Wall
from lambert_hpc.parallel.reductions import global_sum


class Factors:
    """Converts this rank's blocks of the factors u and u-hat. Blocks have the shape (nz, ny, nx)."""

    def __init__(self, grid: Grid, frame: Frame) -> None:
        self.grid, self._frame, self.noise_km2_s = grid, frame, 2 * frame.epsilon_km2_s
        x, y, z = (-0.25 * frame.moving * axis**2 for axis in grid.axes)
        self._log_weights = z[:, None, None], y[:, None] + x
        """log g as two terms that broadcast, so that no block of it is kept."""

    def log_weight(self) -> Array:
        """The block of log g."""
        return np.asarray(self._log_weights[0] + self._log_weights[1])

    def correction(self, factor: Array, shift: float = 0.0) -> Array:
        """The block of 2 epsilon (log(u / g) + shift), given that of u."""
        values = positive_log(factor)
        values -= self._log_weights[0] - shift
        values -= self._log_weights[1]
        values *= self.noise_km2_s
        return values

    def snapshot(self, pose: Pose, correction: Array, forward: Array) -> Snapshot:
        """The snapshot with these blocks of p and u-hat. Negative mass is measured, and set to zero. Collective."""
        density, cell = correction / self.noise_km2_s, self.grid.box.cell_volume
        density += self._log_weights[0]
        density += self._log_weights[1]
        np.exp(density, out=density)
        density *= forward
        figures = {"negative_mass": float(global_sum(self.grid.comm, -density.sum(where=density < 0)))}
        np.maximum(density, 0, out=density)
        density /= cell
        forward = self.correction(forward, -math.log(cell))
        wall = Wall(self._frame.obstacle.radius_km, pose, self.grid.box)
        return Snapshot(self.grid, pose, correction, forward, density, figures, wall if wall.felt else None)
