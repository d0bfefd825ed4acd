"""Messages between a few ranks at a time, and the count of them."""

from collections import Counter
from collections.abc import Iterable
from functools import cache

import numpy as np
from mpi4py import MPI

Parts = Iterable[tuple[int, np.ndarray]]
"""Ranks, each with the values that go to it or come from it."""

tally: Counter[str] = Counter()
"""This process's `messages` and `bytes` so far, and its exchanges of each kind, whether or not it has neighbours."""


class Post:
    """Carries the solver's messages on its own copy of a communicator, where none can be taken for a user's."""

    def __init__(self, comm: MPI.Intracomm) -> None:
        self._comm, self._firsts = comm.Dup(), dict[int, MPI.Intracomm]()
        node = comm.Split_type(MPI.COMM_TYPE_SHARED)
        self.node_ranks: int = node.size
        self.spans_nodes: bool = node.size < comm.size
        node.Free()

    def start(self, sends: Parts, receives: Parts) -> list[MPI.Request]:
        """Begin to send and receive. The arrays that receive must be contiguous, and the others are packed."""
        requests = [self._comm.Irecv(values, rank) for rank, values in receives]
        for rank, values in sends:
            requests.append(self._comm.Isend(np.ascontiguousarray(values), rank))
            tally["messages"] += 1
            tally["bytes"] += values.nbytes
        return requests

    def swap(self, sends: Parts, receives: Parts) -> None:
        MPI.Request.Waitall(self.start(sends, receives))

    def first(self, count: int) -> MPI.Intracomm:
        """The communicator of the first `count` ranks, which is null on the others. Collective."""
        if count not in self._firsts:
            self._firsts[count] = self._comm.Split(0 if self._comm.rank < count else MPI.UNDEFINED)
        return self._firsts[count]

    def free(self) -> None:
        for comm in filter(None, (*self._firsts.values(), self._comm)):
            comm.Free()


def post_of(comm: MPI.Intracomm) -> Post:
    """The communicator's post, which lives as long as it does. The first call is collective."""
    if comm.Get_attr(_key()) is None:
        comm.Set_attr(_key(), Post(comm))
    post: Post = comm.Get_attr(_key())
    return post


@cache
def _key() -> int:
    return MPI.Comm.Create_keyval(delete_fn=lambda _comm, _key, post: post.free())
