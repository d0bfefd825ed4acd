"""Fields as whole lines along one axis, dealt evenly to the ranks, so that a rank can transform each line alone."""

import math
from typing import Any

import numpy as np
from mpi4py import MPI

from lambert_hpc.arrays import Array, Indices, Triple
from lambert_hpc.grids.grid import Grid
from lambert_hpc.grids.remote import Exchange


class Lines:
    """The lines along `axis`, numbered in grid order. A rank's values have `shape`: its lines, by their nodes."""

    def __init__(self, points: Triple, axis: int, comm: MPI.Intracomm) -> None:
        self.points, self._axis, self._others = points, axis, [a for a in range(3) if a != axis]
        self._edges = np.arange(comm.size + 1) * (math.prod(points) // points[axis]) // comm.size
        self._numbers = np.arange(*self._edges[comm.rank : comm.rank + 2])[:, None]
        self.shape = len(self._numbers), points[axis]

    def nodes(self) -> list[Indices]:
        """Return the numbers i, j and k of this rank's nodes, as arrays that broadcast to `shape`."""
        nodes = list(np.divmod(self._numbers, self.points[self._others[0]])[::-1])
        nodes.insert(self._axis, np.arange(self.shape[1]))
        return nodes

    def owner(self, *nodes: Indices) -> Indices:
        """Return the ranks whose lines hold the nodes (i, j, k)."""
        return np.searchsorted(self._edges[1:-1], self._line(nodes), side="right")

    def place(self, *nodes: Indices) -> Indices:
        """Return where the nodes (i, j, k) lie in their owners' flattened values."""
        return (self._line(nodes) - self._edges[self.owner(*nodes)]) * self.shape[1] + nodes[self._axis]

    def _line(self, nodes: Any) -> Indices:
        return np.asarray(nodes[self._others[0]] + self.points[self._others[0]] * nodes[self._others[1]])


class Transpose:
    """Moves a field from a grid's blocks or from other lines to these lines, and back. Every method is collective."""

    def __init__(self, source: Grid | Lines, lines: Lines, comm: MPI.Intracomm) -> None:
        nodes = lines.nodes()
        owners, places = np.broadcast_arrays(source.owner(*nodes), source.place(*nodes))
        self._exchange = Exchange(comm, source.shape, owners, places)
        self.destroy = self._exchange.destroy

    def __call__(self, values: Array) -> Array:
        return self._exchange.fetch(values)

    def back(self, values: Array) -> Array:
        return self._exchange.hand_back(values)
