"""The speed of the operator and of a time step, and what a step communicates."""

import itertools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
from mpi4py import MPI

from lambert_hpc import kernels
from lambert_hpc.bench.cases import scenario_of
from lambert_hpc.bench.harness import Bench, Row
from lambert_hpc.bench.profile import profiled
from lambert_hpc.bridge.engine import frame_for
from lambert_hpc.bridge.sizing import HALF_WIDTH
from lambert_hpc.dynamics.schedule import step_times
from lambert_hpc.grids.box import Box
from lambert_hpc.grids.grid import Grid
from lambert_hpc.pde.krylov import krylov_tolerance
from lambert_hpc.pde.sweep import Sweeper

CASE = "curtis_eps100"
STEPS_PER_POINT = 1.5
"""As in the grids of meshes/."""

_SETTLING, _TIMED = 6, 4
"""Steps that fill the history of first guesses, and steps in each timing."""


@contextmanager
def _sweeping(bench: Bench, points: int, operator: str = "matrix_free") -> Iterator[tuple[Sweeper, Iterator[int]]]:
    """A sweep that is a third of the way through its flight, with a smooth factor that is not the frame's own."""
    scenario = scenario_of(CASE)
    frame = frame_for(scenario)
    grid = Grid(Box(np.full(3, -HALF_WIDTH), np.full(3, HALF_WIDTH), (points,) * 3), bench.comm)
    times_s = step_times(frame, round(STEPS_PER_POINT * points))
    sweeper = Sweeper(grid, frame, times_s[len(times_s) // 3 :], operator, krylov_tolerance(scenario, frame))
    for slab in grid.slabs():
        xi = grid.coordinates(slab)
        sweeper.factor[slab] = np.exp(frame.log_weight(xi - 0.5)) + np.exp(frame.log_weight(1.2 * xi + 0.5))
    steps = sweeper.sweep(forward=True)
    _take(steps, 1 + _SETTLING)
    yield sweeper, steps
    sweeper.destroy()
    grid.destroy()


def _take(steps: Iterator[int], count: int = _TIMED) -> None:
    assert len(list(itertools.islice(steps, count))) == count


def _repeat(count: int, function: Callable[..., None], *arguments: Any) -> None:
    for _ in range(count):
        function(*arguments)


def _step_row(bench: Bench, points: int, operator: str) -> Row:
    with _sweeping(bench, points, operator) as (sweeper, steps):
        before = sweeper.solver.iterations
        times = [bench.once(partial(_take, steps))[0] for _ in range(3)]
        seconds, iterations = sorted(times)[1] / _TIMED, (sweeper.solver.iterations - before) / (3 * _TIMED)
    row = {"operator": operator, "points": points, "krylov_iterations": iterations, "seconds": seconds}
    return row | {"ns_per_point": 1e9 * seconds / points**3}


def kernel(bench: Bench) -> list[Row]:
    """Applications of the operator, halo exchange included, against STREAM's triad on the same cores."""
    rows = []
    for points in [bench.points] if bench.points else (64, 128, 256) if bench.full else (64, 128):
        with _sweeping(bench, points) as (sweeper, _):
            matrix, count = sweeper.operator.matrix, max(5, (1 << 26) // points**3)
            source, product = matrix.createVecs()
            source.set(1.0)
            applying, _ = bench.timed(partial(_repeat, count, matrix.mult, source, product))
            source.destroy(), product.destroy()
        rate, triad = count * points**3 / applying, _triad_rate(bench)
        rows.append({"points": points, "points_per_s": rate, "triad_per_s": triad, "ratio": rate / triad})
    return rows


def _triad_rate(bench: Bench) -> float:
    """Elements a second over all ranks, on arrays far larger than any cache."""
    arrays = np.ones((3, 1 << (24 if bench.full else 23)))
    seconds, _ = bench.timed(partial(_repeat, 5, kernels.call, "triad", arrays.shape[1], *arrays))
    return float(5 * arrays.shape[1] * bench.comm.size / seconds)


def step(bench: Bench) -> list[Row]:
    """A time step with the matrix-free and the assembled operator, to the same residual."""
    points = bench.points or (128 if bench.full else 40)
    rows = [_step_row(bench, points, operator) for operator in ("matrix_free", "assembled")]
    return [row | {"ratio": row["seconds"] / rows[0]["seconds"]} for row in rows]


def growth(bench: Bench) -> list[Row]:
    """The time for a point and a step as the grid grows, with steps in proportion."""
    rows = [_step_row(bench, points, "matrix_free") for points in ((64, 128, 256) if bench.full else (48, 96))]
    return [row | {"ratio": row["ns_per_point"] / rows[0]["ns_per_point"]} for row in rows]


def traffic(bench: Bench) -> list[Row]:
    """What the busiest rank sends in one step, as PETSc counts it."""
    points = bench.points or 96
    with _sweeping(bench, points) as (sweeper, steps):
        before = sweeper.solver.iterations
        with profiled() as events:
            _take(steps)
        iterations = (sweeper.solver.iterations - before) / _TIMED
    halo, solves = events["LambertHalo"], events["KSPSolve"]
    counts = {
        "exchanges": halo["count"],
        "messages": halo["numMessages"] / 2,  # PETSc counts both sending and receiving
        "bytes": halo["messageLength"] / 2,
        "reductions": solves["numReductions"],
    }
    busiest = {name: bench.comm.allreduce(count, MPI.MAX) / _TIMED for name, count in counts.items()}
    return [{"points": points, "krylov_iterations": iterations, **busiest}]
