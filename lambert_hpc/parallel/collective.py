"""Errors that one rank finds, raised on all, so that no rank is left waiting."""

from collections.abc import Callable, Iterator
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


def on_root(comm: MPI.Intracomm, function: Callable[[], Result]) -> Result:
    """Call `function` on rank 0 alone. Every rank returns its result, or raises its LambertError."""
    with collective_errors(comm):
        result = function() if comm.rank == 0 else None
    shared = comm.bcast(result)  # This is a copy, even on rank 0.
    return cast(Result, result if comm.rank == 0 else shared)
