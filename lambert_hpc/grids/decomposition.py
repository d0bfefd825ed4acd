"""How a grid is cut into blocks, and which rank has which."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from lambert_hpc.arrays import Indices, Mask, Triple, triple

GHOSTS = 2
"""The stencil's reach."""

NARROWEST = 2 * GHOSTS
"""The least width of a block along an axis that is cut. A narrower one would have more ghosts than nodes."""

_CUT_COST = 2.8, 2.02, 2.0
"""A face with a neighbour costs as much as this many more layers of nodes. One across x shortens the kernels' rows, and
a tie goes to z, whose faces are contiguous."""


@cache
def process_grid(points: Triple, ranks: int) -> Triple:
    """The numbers of blocks along x, y and z with which a rank has least to do. Any ranks beyond them idle."""
    most_x, most_y, most_z = (max(count // NARROWEST, 1) for count in points)
    splits = (
        (x, y, min(ranks // (x * y), most_z))
        for x in range(1, min(ranks, most_x) + 1)
        for y in range(1, min(ranks // x, most_y) + 1)
    )

    def work(split: Triple) -> float:
        return math.prod(
            -(-n // cuts) + cost * min(cuts - 1, 2) for n, cuts, cost in zip(points, split, _CUT_COST, strict=True)
        )

    return min(splits, key=work)


@dataclass(frozen=True)
class Layout:
    """Blocks of nodes in a Cartesian array. They may overlap or be empty. Ranks take them with x running fastest."""

    points: Triple
    spans: Sequence[Indices]
    """Along x, y and z, a row for each place in the array, with the nodes at which its blocks begin and end."""

    @classmethod
    def even(cls, points: Triple, ranks: int) -> "Layout":
        """The grid, shared among the ranks."""
        parts = zip(points, process_grid(points, ranks), strict=True)
        edges = [np.arange(cuts + 1) * count // cuts for count, cuts in parts]
        return cls(points, [np.column_stack([own[:-1], own[1:]]) for own in edges])

    @property
    def processes(self) -> Triple:
        return triple([len(own) for own in self.spans])

    @property
    def widest(self) -> Triple:
        return triple([np.diff(own).max() for own in self.spans])

    def place(self, rank: int) -> Triple | None:
        """Where a rank is in the array, or None if it is beyond it."""
        x, y, z = self.processes
        return (rank % x, rank // x % y, rank // (x * y)) if rank < x * y * z else None

    def stride(self, axis: int) -> int:
        """The difference between the ranks of neighbours along an axis."""
        return math.prod(self.processes[:axis])

    def block(self, rank: int) -> tuple[Triple, Triple]:
        """A rank's first node and its numbers of nodes. An empty block has no planes, and lies beyond the last."""
        if place := self.place(rank):
            begins, ends = np.array([own[n] for own, n in zip(self.spans, place, strict=True)]).T
            if (ends > begins).all():
                return triple(begins), triple(ends - begins)
        return (0, 0, self.points[2]), (1, 1, 0)

    def widened(self, layers: Sequence[int] | Indices) -> "Layout":
        """The blocks with as many more layers of nodes on both sides along each axis, within the grid."""
        return self._changed(self.points, lambda axis, own: own + np.array([-1, 1]) * layers[axis])

    def halved(self, axes: Mask, reach: bool = False) -> "Layout":
        """The blocks on the grid of the even nodes along these axes. With `reach`, all that their cubics take."""
        points = triple(np.where(axes, np.add(self.points, 1) // 2, self.points))
        return self._changed(
            points, lambda a, own: own if not axes[a] else own // 2 + [-1, 2] if reach else -(-own // 2)
        )

    def gathered(self) -> "Layout":
        """The same nodes, with neighbours joined in pairs until no block is too narrow. The others become empty."""
        spans = [own.copy() for own in self.spans]
        for own in spans:
            while len(used := np.flatnonzero(np.diff(own))) > 1 and np.diff(own[used]).min() < NARROWEST:
                for group in np.array_split(used, len(used) // 2):
                    own[group[0], 1] = own[group[1:]] = own[group[-1], 1]
        return Layout(self.points, spans)

    def _changed(self, points: Triple, change: Callable[[int, Indices], Indices]) -> "Layout":
        spans = [
            np.clip(change(axis, own), 0, points[axis]) * (np.diff(own) > 0) for axis, own in enumerate(self.spans)
        ]
        return Layout(points, spans)
