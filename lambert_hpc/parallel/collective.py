"""Agreement between ranks: on errors, so that no rank is left waiting, and on results that depend on rounding."""

import io
import pickle
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TypeVar, cast

import numpy as np
from mpi4py import MPI

from lambert_hpc.errors import LambertError

Result = TypeVar("Result")


@contextmanager
def collective_errors(comm: MPI.Intracomm) -> Iterator[None]:
    """If the block raises a LambertError on any rank, every rank leaves it with the lowest such rank's error.

    The block must not communicate, since a rank that fails skips the rest of it. Success costs one reduction.
    """
    error = None
    try:
        yield
    except LambertError as raised:
        error = raised
    first = np.array([comm.size if error is None else comm.rank], dtype=np.int64)
    comm.Allreduce(MPI.IN_PLACE, first, op=MPI.MIN)
    if first[0] < comm.size:
        shared = comm.bcast(error, root=int(first[0]))
        raise error if error is not None and comm.rank == first[0] else shared


def on_root(comm: MPI.Intracomm, function: Callable[[], Result], local: Sequence[object] = ()) -> Result:
    """Call `function` on rank 0 alone. Every rank returns its result, or raises its LambertError.

    Ranks may have different processors, and so round differently. Whatever they must agree on is therefore found here.
    The objects in `local` are not sent: where the result refers to one, each rank puts in its own.
    """
    if comm.size == 1:
        return function()
    stream, places = io.BytesIO(), {id(item): place for place, item in enumerate(local)}

    class Packer(pickle.Pickler):
        def persistent_id(self, item: object) -> int | None:
            return places.get(id(item))

    class Unpacker(pickle.Unpickler):
        def persistent_load(self, place: int) -> object:
            return local[place]

    with collective_errors(comm):
        if comm.rank == 0:
            Packer(stream, pickle.HIGHEST_PROTOCOL).dump(result := function())
    packed = comm.bcast(stream.getvalue())
    return result if comm.rank == 0 else cast(Result, Unpacker(io.BytesIO(packed)).load())
