"""Stored fields in the ranks' memory, so that each part of the file is read once however many ranks need it."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
from mpi4py import MPI

from lambert_hpc.arrays import Array
from lambert_hpc.errors import LambertError
from lambert_hpc.parallel.collective import collective_errors
from lambert_hpc.parallel.memory import available_memory_bytes
from lambert_hpc.parallel.messages import post_of
from lambert_hpc.policy.tiles import Window
from lambert_hpc.solution.leg import Leg

_SHARE = 0.5
"""The fields may take this share of the free memory. Otherwise each rank reads the file as it needs it."""


class Spread:
    """Some scalar fields of a leg, named by snapshot and field. Each rank holds an equal run of all their planes.

    Others fetch from it by one-sided communication. Building it is collective.
    """

    def __init__(self, leg: Leg, fields: Sequence[tuple[int, str]], comm: MPI.Intracomm) -> None:
        self._numbers, self._shape = {key: number for number, key in enumerate(fields)}, leg.box.shape
        planes, self._rank = self._shape[0], comm.rank
        self._edges = np.arange(comm.size + 1) * len(fields) * planes // comm.size
        begin, end = self._edges[comm.rank : comm.rank + 2].tolist()
        size = (end - begin) * math.prod(self._shape[1:])
        self._window = MPI.Win.Allocate(8 * size, 8, comm=comm) if comm.size > 1 else None
        memory = np.frombuffer(self._window.tomemory()) if self._window and size else np.empty(size)
        self._own = memory.reshape(-1, *self._shape[1:])
        if self._window:
            self._window.Lock_all()
        with collective_errors(comm):
            for plane in range(begin, end):
                snapshot, field = fields[plane // planes]
                self._own[plane - begin] = leg.read(snapshot, field, slice(plane % planes, plane % planes + 1))[0]
            if self._window:
                self._window.Sync()

    def get(self, snapshot: int, field: str, index: slice | Window) -> Array | None:
        """The block with this index, or None if that is not among the fields."""
        parts = (*(index if isinstance(index, tuple) else (index,)), slice(None), slice(None))[:3]
        if (number := self._numbers.get((snapshot, field))) is None:
            return None
        planes, rows = (range(count)[part] for count, part in zip(self._shape, parts[:2], strict=False))
        values, width = np.empty((len(planes), len(rows), self._shape[2])), self._shape[2]
        for plane, place in zip(values, np.add(planes, number * self._shape[0]).tolist(), strict=True):
            rank = int(np.searchsorted(self._edges, place, side="right")) - 1
            own = place - int(self._edges[rank])
            if rank == self._rank or not self._window:
                plane[:] = self._own[own, parts[1]]
            else:
                self._window.Get(plane, rank, ((own * self._shape[1] + rows.start) * width, plane.size, MPI.DOUBLE))
        if self._window:
            self._window.Flush_all()
        return np.ascontiguousarray(values[..., parts[2]])

    def free(self) -> None:
        """Collective."""
        del self._own
        if self._window:
            self._window.Unlock_all()
            self._window.Free()


@contextmanager
def spread_for_flights(legs: Sequence[Leg], comm: MPI.Intracomm) -> Iterator[None]:
    """Within the block, the legs take the fields that flights need from the ranks' memory. Collective."""
    wanted, ranks = [(leg, fields) for leg in legs if (fields := leg.flown_fields())], post_of(comm).node_ranks
    needed = sum(8 * leg.box.size * len(fields) for leg, fields in wanted) / comm.size
    fits = comm.allreduce(needed * ranks < _SHARE * available_memory_bytes(ranks), MPI.LAND)
    spreads = [Spread(leg, fields, comm) for leg, fields in wanted if fits]
    for (leg, _), spread in zip(wanted, spreads, strict=False):
        leg.at_hand = spread.get
    try:
        yield
    except LambertError:  # All ranks have such an error. After any other, they would wait for each other for ever.
        _free(legs, spreads)
        raise
    _free(legs, spreads)


def _free(legs: Sequence[Leg], spreads: list[Spread]) -> None:
    for leg in legs:
        leg.at_hand = None
    for spread in spreads:
        spread.free()
