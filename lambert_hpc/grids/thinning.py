"""A copy of a distributed field that every rank holds. It keeps so few nodes that its size is bounded on any grid."""

import numpy as np

from lambert_hpc.arrays import Array, triple
from lambert_hpc.grids.box import Box
from lambert_hpc.grids.grid import Grid
from lambert_hpc.parallel.reductions import global_sum


class Thinning:
    """A grid's nodes at a fixed stride along each axis, at most `most_points` in all. `box` has those nodes."""

    def __init__(self, grid: Grid, most_points: int) -> None:
        whole, strides, self._comm = np.array(grid.box.points), np.ones(3, int), grid.comm
        while (points := -(-whole // strides)).prod() > most_points:
            strides[points.argmax()] += 1
        skipped, spacing = (whole - 1) % strides // 2, strides * grid.box.spacing
        lower = grid.box.first_node + skipped * grid.box.spacing - spacing
        self.box = Box(lower, lower + (points + 1) * spacing, triple(points))
        self._own = tuple(
            slice(first, None, stride) for first, stride in zip((skipped - grid.first) % strides, strides, strict=True)
        )[::-1]
        self._corner = -((skipped - grid.first) // strides)[::-1]

    def own(self, block: Array) -> Array:
        """Return this rank's part of the thinned field."""
        return block[self._own].copy()

    def joined(self, own: Array) -> Array:
        """Return the whole thinned field, given this rank's part of it. Collective."""
        whole = np.zeros(self.box.shape)
        whole[tuple(map(slice, self._corner, self._corner + own.shape))] = own
        return global_sum(self._comm, whole)

    def __call__(self, block: Array) -> Array:
        """Return the whole thinned field, given this rank's block. Collective."""
        return self.joined(block[self._own])
