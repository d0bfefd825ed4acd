"""The exchange of ghost values by faces: along x, then y, then z. Edges and corners travel with the later faces."""

import math
from collections.abc import Iterator
from operator import itemgetter
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from lambert_hpc.arrays import Triple, lazy_zeros
from lambert_hpc.grids.decomposition import GHOSTS, Layout
from lambert_hpc.grids.redistribution import Window
from lambert_hpc.parallel.messages import Post, Swap, tally


class Face(NamedTuple):
    """What a block shares with one neighbour. `own` is a window in the block, and the rest in the ghosted block."""

    rank: int
    own: Window
    rim: Window
    sent: Window
    received: Window


def faces_of(layout: Layout, rank: int) -> list[list[Face]]:
    """A rank's faces across x, y and z."""
    faces: list[list[Face]] = [[], [], []]
    counts, place = layout.block(rank)[1], layout.place(rank)
    inner = [slice(GHOSTS, GHOSTS + count) for count in counts]
    known = list(inner)

    def window(others: list[slice], axis: int, begin: int) -> Window:
        return tuple(slice(begin, begin + GHOSTS) if a == axis else others[a] for a in (2, 1, 0))

    for axis, (n, count, blocks) in enumerate(zip(place or (), counts, layout.processes, strict=False)):
        for side, begin, beyond in (-1, 0, 0), (1, count - GHOSTS, count + GHOSTS):
            if 0 <= n + side < blocks:
                own, rim = window([slice(None)] * 3, axis, begin), window(inner, axis, begin + GHOSTS)
                windows = window(known, axis, begin + GHOSTS), window(known, axis, beyond)
                faces[axis].append(Face(rank + side * layout.stride(axis), own, rim, *windows))
        known[axis] = slice(GHOSTS * (n == 0), count + GHOSTS * (1 + (n < blocks - 1)))
    return faces


class Halo:
    """A block's ghosts. `values` has the shape of the ghosted block. Only its shell is filled, and 0 beyond the box."""

    def __init__(self, shape: Triple, element: DTypeLike, post: Post, faces: list[list[Face]]) -> None:
        self._shape, ghosted = shape, [count + 2 * GHOSTS for count in shape]
        values = self.values = lazy_zeros(math.prod(ghosted), element).reshape(ghosted)
        self._kind, self.cut = values.dtype.name, [bool(own) for own in faces]
        self.overlaps = post.spans_nodes and any(self.cut[1:])
        """Whether work should go on while messages travel. Within a node the cores copy them, so nothing is gained."""
        self._phases = []
        for axis, own in filter(itemgetter(1), enumerate(faces)):
            sends, receives = ({face.rank: np.empty_like(values[face.sent]) for face in own} for _ in range(2))
            self._phases.append((axis, own, sends, receives, Swap(post, sends, receives)))

    def exchange(self, block: np.ndarray) -> None:
        """Fetch the neighbours' values, given this rank's own. Collective."""
        for _ in self.exchanging(block):
            pass

    def exchanging(self, block: np.ndarray) -> Iterator[int]:
        """Like `exchange`, but yield each axis while its faces are on their way."""
        tally[self._kind] += 1
        block = block.reshape(self._shape)
        for axis, faces, sends, receives, swap in self._phases:
            for face in faces:
                if bordered := any(self.cut[:axis]):  # The face takes along the ghosts that have come.
                    self.values[face.rim] = block[face.own]
                sends[face.rank][:] = self.values[face.sent] if bordered else block[face.own]
            swap.start()
            yield axis
            swap.wait()
            for face in faces:
                self.values[face.received] = receives[face.rank]
