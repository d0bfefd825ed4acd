"""A copy of a distributed field that every rank holds. It keeps so few nodes that its size is bounded on any grid."""

import numpy as np

from lambert_hpc.arrays import Array, Indices, triple
from lambert_hpc.grids.box import Box
from lambert_hpc.grids.decomposition import Layout
from lambert_hpc.grids.grid import Grid
from lambert_hpc.grids.redistribution import Redistribution


def thinned_points(box: Box, most_points: int) -> tuple[Indices, Indices]:
    """Return the strides that leave at most so many nodes, and the numbers of those along each axis."""
    strides = np.ones(3, int)
    while (points := -(-np.array(box.points) // strides)).prod() > most_points:
        strides[points.argmax()] += 1
    return strides, points


class Thinning:
    """A grid's nodes at a fixed stride along each axis, at most `most_points` in all. `box` has those nodes."""

    def __init__(self, grid: Grid, most_points: int) -> None:
        whole, (strides, points) = np.array(grid.box.points), thinned_points(grid.box, most_points)
        skipped, spacing = (whole - 1) % strides // 2, strides * grid.box.spacing
        lower = grid.box.first_node + skipped * grid.box.spacing - spacing
        self.box = Box(lower, lower + (points + 1) * spacing, triple(points))
        self._own = tuple(
            slice(first, None, stride) for first, stride in zip((skipped - grid.first) % strides, strides, strict=True)
        )[::-1]
        kept = [-((skip - own) // stride) for skip, own, stride in zip(skipped, grid.owned.spans, strides, strict=True)]
        parts = Layout(self.box.points, kept)
        everywhere = Layout(
            self.box.points, [np.tile([0, n], (len(own), 1)) for n, own in zip(points, kept, strict=True)]
        )
        self._grid, self._gather = grid, Redistribution(parts, everywhere, grid.comm.rank)

    def own(self, block: Array) -> Array:
        """Return this rank's part of the thinned field."""
        return block[self._own].copy()

    def joined(self, own: Array) -> Array:
        """Return the whole thinned field, given this rank's part of it. Collective."""
        whole, comm = self._gather(self._grid.post, own), self._grid.comm
        if self._grid.team is comm:
            return whole.copy()
        comm.Bcast(whole := whole.copy() if whole.size else np.empty(self.box.shape))
        return whole

    def __call__(self, block: Array) -> Array:
        """Return the whole thinned field, given this rank's block. Collective."""
        return self.joined(block[self._own])
