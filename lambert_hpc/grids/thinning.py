"""A copy of a distributed field that single ranks hold whole. It keeps a bounded number of nodes."""

from functools import cached_property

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
        self._grid, self._parts = grid, Layout(self.box.points, kept)

    def own(self, block: Array) -> Array:
        """Return this rank's part of the thinned field."""
        return block[self._own].copy()

    def on_first(self, ranks: int, own: np.ndarray) -> np.ndarray:
        """Return the whole thinned field on the first `ranks` ranks, and nothing on the rest. Collective."""
        post, rank = self._grid.post, self._grid.comm.rank
        whole = self._to_first(post, own)
        if not rank:
            post.swap([(other, whole) for other in range(1, ranks)], [])
        elif rank < ranks:
            post.swap([], [(0, whole := np.empty(self.box.shape, own.dtype))])
        return whole

    def __call__(self, block: Array) -> Array:
        """Return the whole thinned field on every rank, given this rank's block. Collective."""
        whole, comm = self._to_all(self._grid.post, block[self._own]), self._grid.comm
        if self._grid.team is comm:
            return whole.copy()
        comm.Bcast(whole := whole.copy() if whole.size else np.empty(self.box.shape))
        return whole

    @cached_property
    def _to_first(self) -> Redistribution:
        return self._gathering(everywhere=False)

    @cached_property
    def _to_all(self) -> Redistribution:
        return self._gathering(everywhere=True)

    def _gathering(self, everywhere: bool) -> Redistribution:
        """The exchange that puts the whole field on all ranks that have blocks, or else on the first."""
        holders = (everywhere | (np.arange(len(spans)) == 0) for spans in self._parts.spans)
        whole = Layout(
            self.box.points, [np.outer(held, [0, n]) for held, n in zip(holders, self.box.points, strict=True)]
        )
        return Redistribution(self._parts, whole, self._grid.comm.rank)
