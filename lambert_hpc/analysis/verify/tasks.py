"""Work that is cut up in the same way on any number of ranks, so that its result is the same to the last bit."""

from collections.abc import Callable, Sequence
from typing import TypeVar

from mpi4py import MPI

from lambert_hpc.parallel.collective import collective_errors

Task = TypeVar("Task")
Result = TypeVar("Result")

SLAB_NODES = 1 << 17
"""About the most nodes that one task reads of a field. A scalar field's slab then takes a megabyte."""


def share_out(comm: MPI.Intracomm, work: Callable[[Task], Result], tasks: Sequence[Task]) -> list[Result]:
    """Deal the tasks round the ranks. Every rank returns all results, in the tasks' order, so keep them small."""
    with collective_errors(comm):
        mine = [work(task) for task in tasks[comm.rank :: comm.size]]
    dealt = comm.allgather(mine)
    return [dealt[n % comm.size][n // comm.size] for n in range(len(tasks))]
