"""Messages between a few ranks at a time, and the count of them."""

import weakref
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
        self.comm, self._teams = comm.Dup(), dict[int, MPI.Intracomm]()
        node = comm.Split_type(MPI.COMM_TYPE_SHARED)
        self.node_ranks: int = node.size
        self.spans_nodes: bool = node.size < comm.size
        node.Free()

    def swap(self, sends: Parts, receives: Parts) -> None:
        """Send and receive. The arrays that receive must be contiguous, and the others are packed."""
        requests = [self.comm.Irecv(values, rank) for rank, values in receives]
        for rank, values in sends:
            requests.append(self.comm.Isend(np.ascontiguousarray(values), rank))
            tally["messages"] += 1
            tally["bytes"] += values.nbytes
        MPI.Request.Waitall(requests)

    def team(self, count: int) -> MPI.Intracomm:
        """The communicator of the first `count` ranks. Each of the others is alone in its own. Collective."""
        if count not in self._teams:
            self._teams[count] = self.comm.Split(max(self.comm.rank + 1 - count, 0))
        return self._teams[count]

    def free(self) -> None:
        for comm in *self._teams.values(), self.comm:
            comm.Free()


class Swap:
    """A swap that is made again and again, between the same contiguous arrays, so that MPI prepares it once."""

    def __init__(self, post: Post, sends: dict[int, np.ndarray], receives: dict[int, np.ndarray]) -> None:
        self._requests = [post.comm.Recv_init(values, rank) for rank, values in receives.items()]
        self._requests += [post.comm.Send_init(values, rank) for rank, values in sends.items()]
        self._messages, self._bytes = len(sends), sum(values.nbytes for values in sends.values())
        weakref.finalize(self, _free, self._requests)

    def start(self) -> None:
        MPI.Prequest.Startall(self._requests)
        tally["messages"] += self._messages
        tally["bytes"] += self._bytes

    def wait(self) -> None:
        MPI.Request.Waitall(self._requests)


def _free(requests: list[MPI.Prequest]) -> None:
    for request in () if MPI.Is_finalized() else requests:
        request.Free()


def post_of(comm: MPI.Intracomm) -> Post:
    """The communicator's post, which lives as long as it does. The first call is collective."""
    if comm.Get_attr(_key()) is None:
        comm.Set_attr(_key(), Post(comm))
    post: Post = comm.Get_attr(_key())
    return post


@cache
def _key() -> int:
    return MPI.Comm.Create_keyval(delete_fn=lambda _comm, _key, post: post.free())
