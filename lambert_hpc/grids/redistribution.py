"""Moves a field from one layout to another, along x, then y, then z. A rank meets only the ranks in line with it."""

import math
from typing import NamedTuple

import numpy as np

from lambert_hpc.arrays import Indices
from lambert_hpc.grids.decomposition import Layout
from lambert_hpc.parallel.messages import Post, tally

Window = tuple[slice, ...]


class _Phase(NamedTuple):
    """The move along one axis. Each part is a rank, and a window in this rank's array before or after the move."""

    shape: tuple[int, ...]
    sends: list[tuple[int, Window]]
    receives: list[tuple[int, Window]]


class Redistribution:
    """Each node of a `target` block gets the sum of its values in all `source` blocks."""

    def __init__(self, source: Layout, target: Layout, rank: int) -> None:
        self._rank, self._phases, self._source_shape = rank, list[_Phase](), (0, 0, 0)
        if place := source.place(rank):
            counts = [int(np.diff(own[n])[0]) for own, n in zip(source.spans, place, strict=True)]
            self._source_shape = counts[2], counts[1], counts[0]
            for axis, (given, wanted, n) in enumerate(zip(source.spans, target.spans, place, strict=True)):
                ranks = rank + (np.arange(len(given)) - n) * source.stride(axis)
                sends = _overlaps(given[n], wanted, ranks, axis) if math.prod(counts) else []
                counts[axis] = int(np.diff(wanted[n])[0])
                receives = _overlaps(wanted[n], given, ranks, axis) if math.prod(counts) else []
                if not np.array_equal(given, wanted):
                    self._phases.append(_Phase(tuple(counts[::-1]), sends, receives))

    def __call__(self, post: Post, values: np.ndarray) -> np.ndarray:
        """This rank's target block, given its source block. It may be the same array. Collective."""
        tally["coarse"] += 1
        values = values.reshape(self._source_shape)
        for shape, sends, receives in self._phases:
            parts, values = {rank: values[window] for rank, window in sends}, np.zeros(shape, values.dtype)
            got = {rank: np.empty_like(values[window]) for rank, window in receives if rank != self._rank}
            own = {self._rank: parts.pop(self._rank)} if self._rank in parts else {}
            post.swap(parts.items(), got.items())
            for rank, window in receives:
                values[window] += (own if rank == self._rank else got)[rank]
        return values

    def messages(self) -> list[int]:
        """The number of values in each message that this rank sends."""
        shapes = [self._source_shape, *(phase.shape for phase in self._phases)]
        return [
            np.broadcast_to(0, shape)[window].size
            for shape, phase in zip(shapes, self._phases, strict=False)
            for rank, window in phase.sends
            if rank != self._rank
        ]


def _overlaps(own: Indices, spans: Indices, ranks: Indices, axis: int) -> list[tuple[int, Window]]:
    """The ranks whose spans meet this rank's `own`, each with the window in which it does."""
    shared = zip(ranks.tolist(), (np.clip(spans, *own) - own[0]).tolist(), strict=True)
    return [(rank, (*[slice(None)] * (2 - axis), slice(begin, end))) for rank, (begin, end) in shared if end > begin]
