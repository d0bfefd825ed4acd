"""How much of the loss on several ranks is the solver's, and how much the machine's."""

import time
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial

import numpy as np
from mpi4py import MPI

from lambert_hpc.bench.harness import Bench, Row
from lambert_hpc.bench.stepping import CASE, sweeping, take

_STEPS_PER_POINT = 3
"""The time steps for each point along an axis, as default settings choose for this case at 96^3."""

_TURN = 6
"""The steps in a turn. The three sweeps take turns, so that a drift in the machine's speed falls on all alike."""

_NAP_S = 0.002
"""The sleep of a rank between two looks at the barrier: short against a turn, and long enough to free its core."""


def sharing(bench: Bench) -> list[Row]:
    """A sweep that all ranks share, against the same on one rank while the others sleep. The ceiling is the efficiency
    of the machine itself: every rank sweeps a whole grid of its own, and they only wait for each other after a step."""
    sizes = [bench.points] if bench.points else (48, 96) if bench.full else (48,)
    return [_row(bench, points) for points in sizes]


def _row(bench: Bench, points: int) -> Row:
    comm = bench.comm
    with ExitStack() as stack:

        def steps(on: MPI.Intracomm) -> Iterator[int]:
            sweeper = stack.enter_context(sweeping(on, CASE, points, steps_per_point=_STEPS_PER_POINT))
            take(places := sweeper.sweep(forward=False), 1)
            return places

        shared, own, lone = steps(comm), steps(MPI.COMM_SELF), None if comm.rank else steps(MPI.COMM_SELF)
        turns = [
            (
                _alone_s(comm, lone),
                bench.once(partial(_abreast, comm, own))[0],
                bench.once(partial(take, shared, _TURN))[0],
            )
            for _ in range(_STEPS_PER_POINT * points // _TURN)
        ]
    alone_s, abreast_s, shared_s = np.sum(turns, axis=0).tolist()
    times = {"points": points, "alone_s": alone_s, "abreast_s": abreast_s, "shared_s": shared_s}
    return times | {"efficiency": alone_s / (comm.size * shared_s), "ceiling": alone_s / abreast_s}


def _alone_s(comm: MPI.Intracomm, steps: Iterator[int] | None) -> float:
    """The time of a turn on rank 0. The others sleep, as a rank that waits in MPI keeps its core busy."""
    began = time.perf_counter()
    if steps:
        take(steps, _TURN)
    seconds, barrier = time.perf_counter() - began, comm.Ibarrier()
    while not barrier.Test():
        time.sleep(_NAP_S)
    return float(comm.bcast(seconds))


def _abreast(comm: MPI.Intracomm, steps: Iterator[int]) -> None:
    for _ in range(_TURN):
        take(steps, 1)
        comm.Barrier()
