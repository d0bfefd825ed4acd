"""A grid with every second node of another, and the cubic interpolation between them that multigrid needs."""

import numpy as np

from lambert_hpc import kernels
from lambert_hpc.arrays import Array, Mask, Singles, triple
from lambert_hpc.grids.box import Box
from lambert_hpc.grids.decomposition import GHOSTS
from lambert_hpc.grids.grid import Grid
from lambert_hpc.parallel.startup import petsc

_FEWEST_POINTS = 14
"""The fewest points along a coarsened axis. With fewer, differences do not resolve the frame's weight, and a long
step's matrix may not be definite."""


def coarsenable(grid: Grid) -> Mask:
    """Return whether each axis can be halved, with _FEWEST_POINTS left in all and GHOSTS on every rank."""
    edges = [(own + 1) // 2 for own in grid.edges]
    return np.array([own[-1] >= _FEWEST_POINTS and np.diff(own).min() >= GHOSTS for own in edges])


class Coarsening:
    """`grid` has the nodes of `fine` that have even numbers along the chosen `axes`, on the same ranks.

    A vector is divided by the frame's weight, exp(-decay xi^2 / 4), before it is interpolated, so that the weight
    itself passes exactly. Vectors are flat blocks in single precision. Every method is collective.
    """

    def __init__(self, fine: Grid, axes: Mask, decay: float) -> None:
        box, edges = fine.box, [(own + 1) // 2 if halved else own for own, halved in zip(fine.edges, axes, strict=True)]
        points, spacing = triple([own[-1] for own in edges]), box.spacing * np.where(axes, 2.0, 1.0)
        grid = self.grid = Grid(
            Box(box.first_node - spacing, box.first_node + spacing * points, points), fine.comm, edges
        )
        shifts = axes * (np.array(fine.first) + 2 * (GHOSTS - 1 - np.array(grid.first)))
        sizes = np.column_stack([fine.counts, np.add(grid.counts, 2 * GHOSTS), shifts]).astype(np.int32)
        parts = zip(fine.axes, fine.first, box.spacing, (np.array(box.points) + 1) // 2, strict=True)
        weights = np.ascontiguousarray(np.vstack([_weights(*part, decay) for part in parts]).T, np.float32)
        self._ghosted, plane = grid.single_halo.values, np.empty(grid.single_halo.values[0].size, np.float32)
        self._interior = self._ghosted[GHOSTS:-GHOSTS, GHOSTS:-GHOSTS, GHOSTS:-GHOSTS]
        self._event = petsc().Log.Event("LambertHalo")
        self._prolong = kernels.bind("prolong", sizes, weights, plane, self._ghosted)
        self._restrict = kernels.bind("restrict_to", sizes, weights, plane, self._ghosted)

    def interpolate(self, coarse: Singles, fine: Singles, wall: Singles, walled: bool, add: bool) -> None:
        """Put the interpolant of `coarse` into `fine`, or `add` it. If `walled`, it is 0 where `wall` pins a node."""
        with self._event:
            self.grid.single_halo.exchange(coarse)
        self._interior[:] = coarse.reshape(self.grid.shape)
        self._prolong(wall, walled, add, fine)

    def restrict(self, fine: Singles, coarse: Singles) -> None:
        """Apply the interpolation's transpose to `fine`, scaled to keep a smooth vector's size, into `coarse`."""
        self._restrict(fine)
        coarse.reshape(self.grid.shape)[:] = self._interior
        with self._event:
            self.grid.single_halo.hand_back(coarse)


def _weights(xi: Array, first: int, spacing: float, coarse_count: int, decay: float) -> Array:
    """Return, for each fine node, the weights of the four coarse nodes about it. Beside a face the degree falls."""
    nodes = first + np.arange(len(xi))
    neighbours = nodes[:, None] // 2 + np.arange(-1, 3)
    apart, present = 2.0 * neighbours - nodes[:, None], (neighbours >= 0) & (neighbours < coarse_count)
    present[(nodes % 2 == 1) & ~present[:, 2], 0] = False  # Beyond the last coarse node, the ratio is flat.
    weights = present.astype(float)
    for own, other in zip(*np.nonzero(1 - np.eye(4)), strict=True):
        weights[:, own] *= np.where(present[:, other], apart[:, other] / (apart[:, other] - apart[:, own]), 1)
    return np.asarray(weights * np.exp(decay * spacing * apart * (2 * xi[:, None] + spacing * apart) / 4))
