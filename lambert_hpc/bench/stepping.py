"""The speed of the operator and of a time step, and what a step communicates."""

import itertools
import math
import statistics
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from mpi4py import MPI

from lambert_hpc import kernels
from lambert_hpc.bench.cases import scenario_of
from lambert_hpc.bench.harness import Bench, Row
from lambert_hpc.bench.profile import profiled
from lambert_hpc.bridge.engine import Problem, frame_for
from lambert_hpc.bridge.level import Level
from lambert_hpc.bridge.sizing import HALF_WIDTH, frame_box
from lambert_hpc.grids.box import Box
from lambert_hpc.parallel.messages import tally
from lambert_hpc.pde.discretisation import PdeDiscretisation
from lambert_hpc.pde.operators import MatrixFreeOperator
from lambert_hpc.pde.sweep import Sweeper
from lambert_hpc.scenario.model import SolverSettings

CASES = "split_eps1", "curtis_eps100", "curtis_eps3000"
"""Two lobes; a cloud whose box reaches the Earth; and a cloud that touches it."""

CASE = CASES[-1]

_FIRST_GRID = 32
"""The points across the grid that gives a timed sweep its first factor, as a solve's coarser level would."""

_FIRST_ITERATIONS = 6
"""The iterations on that coarse grid, after which the factor has its final shape."""

_TIMED = 4
"""The steps that are timed in a part of a sweep, after as many to warm up."""

_TURNS = 3
"""The turns in each repeat. The operator and the triad alternate, so that a drift in speed falls on both alike."""


@contextmanager
def sweeping(
    comm: MPI.Intracomm, case: str, points: int, operator: str = "matrix_free", steps_per_point: float = 0.5
) -> Iterator[Sweeper]:
    """A case's backward sweep, about to begin."""
    scenario = replace(scenario_of(case), solver=SolverSettings(operator=operator))
    problem = Problem(scenario, frame_for(scenario), comm, stored=False)
    lower, upper, _ = frame_box(problem, HALF_WIDTH)
    first, last = (
        Level(box=Box(lower, upper, (n,) * 3), time_steps=int(n * steps_per_point))
        for n in (min(_FIRST_GRID, points), points)
    )
    coarse = PdeDiscretisation(problem, first, None, lambda: None)
    for _ in range(_FIRST_ITERATIONS):
        iterate, progress = coarse.recursion.iterate()
        coarse.recursion.advance(iterate, progress)
    fine = PdeDiscretisation(problem, last, coarse.finish(iterate, hand_on=True)[1], lambda: None)
    coarse.destroy()
    sweeper = fine.new_sweeper()
    try:
        sweeper.factor[:] = fine.target.spread(np.exp(fine.recursion.guess), 0.0)
        yield sweeper
    finally:
        sweeper.destroy()
        fine.destroy()


def take(steps: Iterator[int], count: int) -> None:
    assert len(list(itertools.islice(steps, count))) == count


def _repeat(count: int, function: Callable[..., None], *arguments: Any) -> None:
    for _ in range(count):
        function(*arguments)


def _step_row(bench: Bench, points: int, operator: str) -> Row:
    with sweeping(bench.comm, CASE, points, operator) as sweeper:
        take(steps := sweeper.sweep(forward=False), _TIMED)
        before = sweeper.solver.iterations
        seconds = bench.once(partial(take, steps, _TIMED))[0] / _TIMED
        iterations = (sweeper.solver.iterations - before) / _TIMED
    row = {"operator": operator, "points": points, "krylov_iterations": iterations, "seconds": seconds}
    return row | {"ns_per_point": 1e9 * seconds / points**3}


def kernel(bench: Bench) -> list[Row]:
    """Applications of the operator, halo exchange included, against STREAM's triad on the same cores. A processor with
    AVX-512 also times the version for AVX2."""
    sizes = [bench.points] if bench.points else (64, 128, 256) if bench.full else (64, 128)
    return [_kernel_row(bench, points) for points in sizes]


def _kernel_row(bench: Bench, points: int) -> Row:
    with sweeping(bench.comm, CASE, points) as sweeper:
        take(sweeper.sweep(forward=False), 2)
        operator, count = sweeper.operator, max(5, min((1 << 26) // points**3, 256))
        assert isinstance(operator, MatrixFreeOperator)
        source, product = (operator.grid.vector() for _ in range(2))
        source.set(1.0)

        def rate(lanes: int) -> float:
            operator.use_lanes(lanes)
            seconds, _ = bench.once(partial(_repeat, count, operator.matrix.mult, source, product))
            return float(count * points**3 / seconds)

        triad_rate, widths = _triad(bench), [4, 8] if (widest := kernels.lane_counts()[0]) == 8 else [widest]
        turns = np.array([[*map(rate, widths), triad_rate()] for _ in range(_TURNS * bench.repeats)])
        source.destroy(), product.destroy()
    (*rates, triad), ratios = np.median(turns, axis=0).tolist(), np.median(turns / turns[:, -1:], axis=0).tolist()
    row: Row = {"points": points, "points_per_s": rates[-1], "triad_per_s": triad, "ratio": ratios[-2]}
    return row | ({"avx2_ratio": ratios[0]} if rates[1:] else {})


def _triad(bench: Bench) -> Callable[[], float]:
    """A measure of the elements a second over all ranks, on arrays far larger than any cache."""
    arrays = np.ones((3, 1 << (24 if bench.full else 23)))
    work = partial(_repeat, 5, kernels.call, "triad", arrays.shape[1], *arrays)
    return lambda: float(5 * arrays.shape[1] * bench.comm.size / bench.once(work)[0])


def step(bench: Bench) -> list[Row]:
    """A time step with the matrix-free and the assembled operator, to the same residual."""
    points = bench.points or (128 if bench.full else 40)
    rows = [_step_row(bench, points, operator) for operator in ("matrix_free", "assembled")]
    return [row | {"ratio": row["seconds"] / rows[0]["seconds"]} for row in rows]


def growth(bench: Bench) -> list[Row]:
    """The work for a point and a step of a whole sweep, with half as many steps as points, also in STREAM triads."""
    rows, triad_rate = list[Row](), _triad(bench)
    sizes = [bench.points] if bench.points else (64, 128, 256) if bench.full else (48, 96)
    for case, points in itertools.product(CASES, sizes):
        with sweeping(bench.comm, case, points) as sweeper:
            seconds, _ = bench.once(partial(list, sweeper.sweep(forward=False)))
            steps, iterations = points // 2, sweeper.solver.iterations
        each = seconds / (steps * points**3)
        least = next((row["ns_per_point"] for row in rows if row["case"] == case), 1e9 * each)
        triads = each * statistics.median(triad_rate() for _ in range(_TURNS))
        work = {"ns_per_point": 1e9 * each, "triads": triads, "ratio": 1e9 * each / least}
        rows.append({"case": case, "points": points, "krylov_iterations": iterations / steps, **work})
    return rows


def traffic(bench: Bench) -> list[Row]:
    """What the busiest rank sends in the mean step of a sweep. The volume is in exchanges of the finest halo."""
    return [traffic_row(bench, case, bench.points or 96) for case in CASES]


def traffic_row(bench: Bench, case: str, points: int) -> Row:
    with sweeping(bench.comm, case, points) as sweeper:
        tally.clear()
        sweeper.operator.grid.ghosted(sweeper.factor)
        halo_bytes = bench.comm.allreduce(tally["bytes"], MPI.MAX)
        tally.clear()
        with profiled() as events:
            steps = len(list(sweeper.sweep(forward=False))) - 1
        iterations = sweeper.solver.iterations / steps
    kinds = {"in_double": tally["float64"], "in_single": tally["float32"], "coarse": tally["coarse"]}
    counts = {"exchanges": sum(kinds.values()), **kinds, "messages": tally["messages"], "bytes": tally["bytes"]}
    counts["cycles"] = tally["cycles"]
    counts["reductions"] = round(events["KSPSolve"]["numReductions"])
    busiest = {name: bench.comm.allreduce(count, MPI.MAX) / steps for name, count in counts.items()}
    volume = busiest["bytes"] / halo_bytes if halo_bytes else math.nan
    return {"case": case, "points": points, "krylov_iterations": iterations, **busiest, "volume": volume}
