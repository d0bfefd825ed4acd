"""Fields as whole lines along one axis, so that a rank can transform each line alone.

Each rank has a pencil of lines, and the pencils form a nearly square array. A transpose then stays within one of its
rows or columns, so a rank's messages grow as the square root of the ranks.
"""

import math

import numpy as np
from mpi4py import MPI

from lambert_hpc.arrays import Array, Indices, Triple
from lambert_hpc.grids.grid import Grid
from lambert_hpc.grids.remote import Exchange
from lambert_hpc.parallel.messages import tally


def pencil_array(ranks: int) -> tuple[int, int]:
    """The numbers of pencils along the two other axes: the most that are at most three times as many along one."""
    rows = range(max(math.ceil(math.sqrt(ranks / 3)), 1), math.isqrt(ranks) + 1)
    return max(((count, ranks // count) for count in reversed(rows)), key=math.prod, default=(1, ranks))


class Lines:
    """The lines along `axis`, one of the passes' `order`. A rank's values have `shape`: its lines, by their nodes."""

    def __init__(self, points: Triple, axis: int, comm: MPI.Intracomm, order: Triple = (0, 1, 2)) -> None:
        self.points, self._axis, self._others = points, axis, [a for a in order if a != axis]
        cuts = self._cuts = pencil_array(comm.size)
        self._edges = [np.arange(n + 1) * points[a] // n for a, n in zip(self._others, cuts, strict=True)]
        places = (comm.rank % cuts[0], comm.rank // cuts[0]) if comm.rank < math.prod(cuts) else ()
        own = [np.arange(*edges[n : n + 2]) for edges, n in zip(self._edges, places, strict=False)] or [
            np.arange(0)
        ] * 2
        self._numbers = [numbers.reshape(-1, 1) for numbers in np.meshgrid(*own)]
        self.shape = len(self._numbers[0]), points[axis]

    def nodes(self) -> list[Indices]:
        """Return the numbers i, j and k of this rank's nodes, as arrays that broadcast to `shape`."""
        numbers = dict(zip(self._others, self._numbers, strict=True)) | {self._axis: np.arange(self.shape[1])}
        return [numbers[axis] for axis in range(3)]

    def owner(self, *nodes: Indices) -> Indices:
        """Return the ranks whose lines hold the nodes (i, j, k)."""
        first, second = self._pencil(nodes)
        return first + self._cuts[0] * second

    def place(self, *nodes: Indices) -> Indices:
        """Return where the nodes (i, j, k) lie in their owners' flattened values."""
        pencil = self._pencil(nodes)
        first, second = (nodes[a] - edges[n] for a, edges, n in zip(self._others, self._edges, pencil, strict=True))
        return np.asarray((first + np.diff(self._edges[0])[pencil[0]] * second) * self.shape[1] + nodes[self._axis])

    def _pencil(self, nodes: tuple[Indices, ...]) -> list[Indices]:
        pairs = zip(self._others, self._edges, strict=True)
        return [np.searchsorted(edges[1:-1], nodes[axis], side="right") for axis, edges in pairs]


class Transpose:
    """Moves a field from a grid's blocks or from other lines to these lines, and back. Every method is collective."""

    def __init__(self, source: Grid | Lines, lines: Lines, comm: MPI.Intracomm) -> None:
        nodes = lines.nodes()
        owners, places = np.broadcast_arrays(source.owner(*nodes), source.place(*nodes))
        self._exchange = Exchange(comm, source.shape, owners, places)
        self._kind = "from_blocks" if isinstance(source, Grid) else "between_pencils"
        self.destroy = self._exchange.destroy

    def __call__(self, values: Array) -> Array:
        tally[self._kind] += 1
        return self._exchange.fetch(values)

    def back(self, values: Array) -> Array:
        tally[self._kind] += 1
        return self._exchange.hand_back(values)
