"""A model of both engines on a cluster: counted messages and measured work, on the network of parallel/network.py."""

import os
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from mpi4py import MPI

from lambert_hpc.bench import stepping
from lambert_hpc.bench.cases import scenario_of
from lambert_hpc.bench.harness import Bench, Row, Value
from lambert_hpc.bench.messages import StepPlan, step_plan, transposes
from lambert_hpc.bench.profile import profiled, totals
from lambert_hpc.bridge.engine import DEFAULT_SNAPSHOTS, Problem, frame_for
from lambert_hpc.bridge.level import Level
from lambert_hpc.bridge.sinkhorn import Progress
from lambert_hpc.bridge.sizing import HALF_WIDTH, frame_box
from lambert_hpc.driver.callbacks import Reporter
from lambert_hpc.dynamics.schedule import wall_times
from lambert_hpc.grids.block import Block
from lambert_hpc.grids.box import Box
from lambert_hpc.grids.decomposition import GHOSTS, Layout
from lambert_hpc.parallel import network
from lambert_hpc.parallel.messages import tally
from lambert_hpc.pde.coefficients import Coefficients
from lambert_hpc.pde.discretisation import LEAST_BLOCK
from lambert_hpc.pde.hierarchy import Halving, hierarchy
from lambert_hpc.pde.operators import MatrixFreeOperator, parts_to_overlap
from lambert_hpc.pde.smoother import Smoother
from lambert_hpc.scenario.model import GridSettings, OutputSettings
from lambert_hpc.storage.writer import solution_bytes
from lambert_hpc.transfer import solve

_POINTS, _RANKS = 1024, (512, 4096, 32768)
"""The edge of the grid that is modelled, and the sizes of the jobs."""

_GREEN_CASE = "tenth_eps0"

_SMALL, _END_POINTS = 24, 64
"""The edges of the grids of whole solves, which time the Green's function, the set-up and the output."""

_COARSE_PASSES = 7
"""A cycle costs a coarse point as much as this many passes of the smoother: five, its diagonal and its transfers."""


def model(bench: Bench) -> list[Row]:
    """A PDE step and an iteration of the Green's function at 1024^3, on jobs of several sizes: a model, not a
    measurement. Each case's first row is for this run, and sets the model's messages beside the counted ones."""
    points = bench.points or (256 if bench.full else 128)
    return [row for case in stepping.CASES for row in _of_pde(bench, case, points)] + _of_green(
        bench, min(points, _END_POINTS)
    )


def _of_pde(bench: Bench, case: str, points: int) -> list[Row]:
    counted, rows = stepping.traffic_row(bench, case, points), list[Row]()
    step_s, pass_s = _alone(bench, partial(_step_times, case, points))
    if bench.comm.size <= (os.cpu_count() or 1):  # Ranks that have cores of their own show what sharing memory costs.
        step_s = _step_times(case, points, bench)[0] * bench.comm.size
    ends = _alone(bench, partial(_end_times, case, min(points, _END_POINTS)))
    exchanges, cycles = np.array([counted["in_double"], counted["in_single"]]), max(counted["cycles"], 1)
    present = min(bench.comm.size, max(points**3 // LEAST_BLOCK, 1))
    for edge, ranks in [(points, present), *((_POINTS, ranks) for ranks in _RANKS)]:
        plan = step_plan((edge,) * 3, ranks, _halvings(case, edge) if counted["coarse"] or rows else [])
        messages = exchanges.sum() * sum(map(len, plan.faces)) + cycles * len(plan.coarse)
        size = exchanges @ [8, 4] * sum(map(sum, plan.faces)) + cycles * 4 * sum(plan.coarse)
        talk_s = network.sending_s(messages, size) + counted["reductions"] * network.reduction_s(ranks)
        work_s = step_s * edge**3 / ranks
        lost_s, slow_s = (talk_s + _net_work_s(plan, pace * pass_s, exchanges, cycles) for pace in (1, 2))
        row = _row(case, edge, ranks, messages, size, work_s, lost_s, ends)
        rows.append(row | {"at_half_speed": work_s / (work_s + slow_s / 2), "iteration_s": edge * (work_s + lost_s)})
    return [_checked(rows[0], counted["messages"], counted["bytes"]), *rows[1:]]


def _net_work_s(plan: StepPlan, pass_s: np.ndarray, exchanges: np.ndarray, cycles: float) -> float:
    """The work that a rank repeats on the coarse grids, less what the passes hide of their exchanges."""
    gains_s = [_gain_by_overlap_s(plan, *own) for own in zip(pass_s, (8, 4), strict=True)]
    return float(pass_s[1] * _COARSE_PASSES * cycles * plan.repeated_points - exchanges @ gains_s)


def _gain_by_overlap_s(plan: StepPlan, point_s: float, value_bytes: int) -> float:
    """The time that one pass hides of its exchange, less what it loses by being taken in parts."""
    parts = parts_to_overlap(plan.counts, list(map(bool, plan.faces)))

    def seconds(own: list[tuple[int, int, int, int]]) -> float:
        """A part also runs over the ghost rows on both sides, and stages the ghost planes, which costs one more."""
        return point_s * plan.counts[0] * sum((j1 - j0 + 2 * GHOSTS) * (k1 - k0 + 1) for j0, j1, k0, k1 in own)

    hidden_s = sum(
        min(seconds(own), network.sending_s(0, value_bytes * sum(sizes)))
        for own, sizes in zip(parts, plan.faces, strict=False)
    )
    return hidden_s - sum(map(seconds, parts)) + seconds([(0, plan.counts[1], 0, plan.counts[2])])


def _of_green(bench: Bench, points: int) -> list[Row]:
    counted, rows = _last_iteration(bench, points), list[Row]()
    point_s = _alone(bench, lambda own: _last_iteration(own, points)["seconds"]) / points**3
    ends = _alone(bench, partial(_end_times, _GREEN_CASE, points))
    for edge, ranks in [(points, bench.comm.size), *((_POINTS, ranks) for ranks in _RANKS)]:
        faces = step_plan((edge,) * 3, ranks, []).faces
        kinds = transposes((edge,) * 3, ranks) | {"float64": (sum(map(len, faces)), 8 * sum(map(sum, faces)))}
        messages, size = sum(counted[kind] * np.array(own) for kind, own in kinds.items()) * np.array(ranks > 1)
        talk_s = network.sending_s(messages, size) + counted["reductions"] * network.reduction_s(ranks)
        row = _row(_GREEN_CASE, edge, ranks, messages, size, work_s := point_s * edge**3 / ranks, talk_s, ends)
        rows.append(row | {"at_half_speed": work_s / (work_s + talk_s / 2), "iteration_s": work_s + talk_s})
    return [_checked(rows[0], counted["messages"], counted["bytes"]), *rows[1:]]


def _row(
    case: str, edge: int, ranks: int, messages: float, size: float, work_s: float, lost_s: float, ends: np.ndarray
) -> Row:
    setup_s, output_s = ends @ [1, edge**3 / ranks]
    stored = solution_bytes(
        replace(scenario_of(case), output=OutputSettings(compact=True)), edge**3, DEFAULT_SNAPSHOTS, 0
    )
    sent = {"messages": messages, "counted_messages": None, "kilobytes": size / 1e3, "counted_kilobytes": None}
    return {"case": case, "points": edge, "job": ranks, **sent} | {
        "work_ms": 1e3 * work_s,
        "lost_ms": 1e3 * lost_s,
        "efficiency": work_s / (work_s + lost_s),
        "setup_s": setup_s,
        "output_s": output_s + 2 * stored / network.DISK_BYTES_PER_S,  # A file is read back before it is published.
    }


def _checked(row: Row, messages: float, size: float) -> Row:
    return row | {"counted_messages": messages, "counted_kilobytes": size / 1e3}


def _halvings(case: str, points: int) -> list[Halving]:
    """Multigrid's grids for a sweep with half as many steps as points."""
    scenario = scenario_of(case)
    problem = Problem(scenario, frame_for(scenario), MPI.COMM_SELF, stored=False)
    box = Box(*frame_box(problem, HALF_WIDTH)[:2], (points,) * 3)
    layout = Layout.even(box.points, box.size)
    steps = Coefficients(
        Block(box, MPI.COMM_SELF, layout, layout), problem.frame, wall_times(problem.frame, points // 2), False, 1
    ).steps
    return hierarchy(box.points, np.array([step.stencil for step in steps]))


def _alone(bench: Bench, work: Callable[[Bench], Value]) -> Value:
    """The result of work that rank 0 does by itself. The others sleep, so that it has a core even if they share one."""
    result = work(replace(bench, comm=MPI.COMM_SELF)) if bench.comm.rank == 0 else None
    barrier = bench.comm.Ibarrier()
    while not barrier.Test():
        time.sleep(0.05)
    value: Value = bench.comm.bcast(result)
    return value


def _step_times(case: str, points: int, bench: Bench) -> tuple[float, np.ndarray]:
    """The seconds for one point: of a sweep's mean step, and of a pass of the stencil in each precision."""
    with stepping.sweeping(bench.comm, case, points) as sweeper:
        sweep_s, _ = bench.once(partial(stepping.take, sweeper.sweep(forward=False), points // 2 + 1))
        operator = sweeper.operator
        assert isinstance(operator, MatrixFreeOperator)
        grid, smoother = operator.grid, Smoother(operator.grid, operator.diagonal, operator.weights)
        doubles, singles = [grid.vector() for _ in range(2)], [grid.singles() for _ in range(3)]
        passes = partial(operator.matrix.mult, *doubles), partial(smoother.residual, *singles)
        pass_s = np.array([bench.timed(own)[0] for own in passes])
    return sweep_s / (points // 2) / points**3, pass_s / points**3


def _end_times(case: str, points: int, bench: Bench) -> np.ndarray:
    """Rows for set-up and output: the seconds that no ranks shorten, and those a point. Two solves give them."""
    sizes, seconds = (_SMALL, max(points, 2 * _SMALL)), []
    for edge in sizes:
        timing = bench.solve(replace(scenario_of(case), grid=GridSettings((edge,) * 3)))["timing"]
        seconds.append([timing["setup_s"], timing["output_s"]])
    return np.maximum(np.linalg.solve([[1, edge**3] for edge in sizes], seconds).T, 0)


class _LastGrid(Reporter):
    """Counts and times the iterations on a solve's last grid."""

    def grid(self, level: Level) -> None:
        tally.clear()
        self._began, self._count, self._reductions = time.perf_counter(), 0, _krylov_reductions()

    def iteration(self, number: int, progress: Progress) -> None:
        self._count += 1
        whole = tally + Counter(reductions=_krylov_reductions() - self._reductions)
        self.means = {name: count / self._count for name, count in whole.items()}
        self.means["seconds"] = (time.perf_counter() - self._began) / self._count


def _krylov_reductions() -> int:
    return round(sum(totals()[name]["count"] for name in ("VecMDot", "VecNorm")))


def _last_iteration(bench: Bench, points: int) -> dict[str, float]:
    """The busiest rank's counts in the mean iteration of the Green's function, with its share of the set-up."""
    scenario = replace(scenario_of(_GREEN_CASE), grid=GridSettings((points,) * 3), output=OutputSettings(3))
    with profiled():
        solve.run(scenario, None, bench.comm, counter := _LastGrid())
    names = "messages", "bytes", "reductions", "seconds", "between_pencils", "from_blocks", "float64"
    return {name: bench.comm.allreduce(counter.means.get(name, 0), MPI.MAX) for name in names}
