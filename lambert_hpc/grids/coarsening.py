"""A grid with every second node of another, and the cubic interpolation between them that multigrid needs."""

from collections.abc import Sequence

import numpy as np

from lambert_hpc import kernels
from lambert_hpc.arrays import Array, Mask, Singles
from lambert_hpc.grids.block import Block
from lambert_hpc.grids.box import Box
from lambert_hpc.grids.decomposition import GHOSTS, Layout
from lambert_hpc.grids.redistribution import Redistribution, Window
from lambert_hpc.parallel.startup import petsc


class Descent:
    """Where the nodes of the next coarser grid lie, and how one rank's values travel to them and back.

    Each coarse block overlaps its neighbours by `overlap` layers, so that one exchange serves all the passes on it.
    Blocks that would be too narrow are gathered on fewer ranks, which then send their results back `up`.
    """

    def __init__(self, owned: Layout, held: Layout, axes: Mask, overlap: Sequence[int], rank: int) -> None:
        self.owned = (halved := owned.halved(axes)).gathered()
        self.held = self.owned.widened(overlap)
        self.sent, self.wanted = owned.halved(axes, reach=True), held.halved(axes, reach=True)
        self.down = Redistribution(self.sent, self.held, rank)
        gathered = not all(map(np.array_equal, halved.spans, self.owned.spans))
        self.up = Redistribution(self.owned, self.wanted, rank) if gathered else None


class Coarsening:
    """`block` has the nodes of `fine` that have even numbers along the chosen `axes`, and an `overlap` round them.

    A vector is divided by the frame's weight, exp(-decay xi^2 / 4), before it is interpolated, so that the weight
    itself passes exactly. Vectors are flat blocks in single precision. Every method is collective.
    """

    def __init__(self, fine: Block, axes: Mask, decay: float, overlap: Sequence[int]) -> None:
        box, rank = fine.box, fine.comm.rank
        descent = self._descent = Descent(fine.owned, fine.held, axes, overlap, rank)
        points, spacing = descent.owned.points, box.spacing * np.where(axes, 2.0, 1.0)
        coarse_box = Box(box.first_node - spacing, box.first_node + spacing * points, points)
        self._fine, self.block = fine, Block(coarse_box, fine.comm, descent.owned, descent.held)

        # The kernels take the coarse nodes among the fine block's, with GHOSTS more on each side.
        ends = np.array([fine.first, np.add(fine.first, fine.counts)])
        begin, end = np.where(axes, -(-ends // 2), ends) + np.array([[-GHOSTS], [GHOSTS]])
        self._near = np.zeros((end - begin)[::-1], np.float32)
        sizes = np.column_stack([fine.counts, end - begin, axes * (ends[0] - 2 * (begin + 1))]).astype(np.int32)
        parts = zip(fine.axes, fine.first, box.spacing, (np.array(box.points) + 1) // 2, strict=True)
        weights = np.ascontiguousarray(np.vstack([_weights(*part, decay) for part in parts]).T, np.float32)
        plane = np.empty(max(self._near[0].size, fine.counts[0] * fine.counts[1]), np.float32)
        self._prolong = kernels.bind("prolong", sizes, weights, plane, self._near)
        self._restrict = kernels.bind("restrict_to", sizes, weights, plane, self._near)

        self._sent, self._wanted = (self._near[_window(own, rank, begin)] for own in (descent.sent, descent.wanted))
        self._answer = _window(descent.owned if descent.up else descent.wanted, rank, self.block.first)
        self._own = _window(fine.owned, rank, fine.first)
        self._event = petsc().Log.Event("LambertHalo")

    def interpolate(self, coarse: Singles, fine: Singles, wall: Singles, walled: bool, add: bool) -> None:
        """Put the interpolant of `coarse` into `fine`, or `add` it. If `walled`, it is 0 where `wall` pins a node."""
        values = coarse.reshape(self.block.shape)[self._answer]
        if self._descent.up:
            with self._event:
                values = self._descent.up(self.block.post, values)
        self._wanted[:] = values.reshape(self._wanted.shape)
        self._prolong(wall, walled, add, fine)

    def restrict(self, fine: Singles, coarse: Singles) -> None:
        """Apply the interpolation's transpose to `fine`, scaled to keep a smooth vector's size, into `coarse`.

        Each node counts on the rank that owns it, so the overlap of `fine` is cleared.
        """
        values = fine.reshape(self._fine.shape)
        for own in self._own:
            values[: own.start] = values[own.stop :] = 0
            values = values.transpose(1, 2, 0)
        self._restrict(fine)
        with self._event:
            values = self._descent.down(self.block.post, self._sent)
        coarse.reshape(values.shape)[:] = values


def _window(layout: Layout, rank: int, origin: Sequence[int]) -> Window:
    """Where a rank's block lies in an array that begins at the node `origin`."""
    first, counts = layout.block(rank)
    begins = np.subtract(first, origin) if counts[2] else np.zeros(3, int)
    return tuple(map(slice, begins, begins + counts))[::-1]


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
