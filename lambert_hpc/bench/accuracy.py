"""Time and work to a given accuracy."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial

from lambert_hpc.bench.baseline import direct_cost
from lambert_hpc.bench.cases import GREEN_CASES, PDE_CASES, SKIMS, error_share, is_covered, scenario_of
from lambert_hpc.bench.harness import Bench, Row
from lambert_hpc.bridge.level import Level
from lambert_hpc.bridge.sinkhorn import Progress
from lambert_hpc.driver.callbacks import Reporter
from lambert_hpc.driver.state import Plan
from lambert_hpc.errors import UntrustedResult
from lambert_hpc.scenario.model import GridSettings, SolverSettings
from lambert_hpc.transfer.solve import run


def accuracy(bench: Bench) -> list[Row]:
    """Default solves of the reference cases, with output. An error of 1 is the tolerance."""
    rows = []
    for case in PDE_CASES + GREEN_CASES if bench.full else PDE_CASES[:3:2]:
        seconds, summary = bench.timed(partial(bench.solve, scenario_of(case)))
        grid = {key: summary[key] for key in ("method", "grid_points", "iterations")}
        rows.append({"case": case, **grid, "seconds": seconds, "error": error_share(case, summary)})
    return rows


def coverage(bench: Bench) -> list[Row]:
    """Whether the estimated errors cover the true ones, on default grids and on given ones. An error of 1 is the goal.
    A grid that is refused for its error counts neither way."""
    rows: list[Row] = []
    for case in PDE_CASES + GREEN_CASES + SKIMS if bench.full else ("thin_eps0.01",):
        for points in (None, 24, 34) if bench.full else (None, 16):
            solver = SolverSettings("auto" if points is None else "green" if case in GREEN_CASES else "pde")
            row: Row = {"case": case, "points": points, "error": None, "estimate": None, "covered": None}
            with suppress(UntrustedResult):
                scenario = replace(scenario_of(case), grid=GridSettings(points), solver=solver)
                summary = run(scenario, None, bench.comm, Reporter())
                row |= {"error": error_share(case, summary), "estimate": summary["diagnostics"]["error_share"]}
                row["covered"] = is_covered(case, summary)
            rows.append(row)
    verdicts = [row["covered"] for row in rows if row["covered"] is not None]
    return [*rows, {"case": "all", "share_covered": sum(verdicts) / len(verdicts)}]


def baseline(bench: Bench) -> list[Row]:
    """The direct method on curtis_eps15000, with no output. Its error is that of the cost alone."""
    rows, case = [], PDE_CASES[0]
    for points in [bench.points] if bench.points else (48, 64, 96, 128) if bench.full else (40, 56):
        seconds, cost = bench.timed(partial(direct_cost, scenario_of(case), points, points, bench.comm))
        error = error_share(case, {"cost_km2_s": cost})
        rows.append({"case": case, "method": "direct", "grid_points": [points] * 3, "seconds": seconds, "error": error})
    return rows


def iterations(bench: Bench) -> list[Row]:
    """The work to a marginal error of 1e-6, in sweeps of the finest grid, against the plain recursion on it."""
    rows = []
    for case in ("curtis_eps100", "split_eps0.2") if bench.full else ("curtis_eps100",):
        scenario = replace(scenario_of(case), solver=SolverSettings("pde", tolerance=1e-6))
        sequence, alone = _Work(), _Work()
        run(scenario, None, bench.comm, sequence)
        plain = replace(scenario, solver=replace(scenario.solver, accelerate=False))
        with suppress(_Counted):
            run(plain, None, bench.comm, alone, new_study=partial(_OneLevel, sequence.levels[-1]))
        sizes = [level.box.size * level.time_steps for level in sequence.levels]
        sweeps, plain_sweeps = 2 * sum(sizes) / sizes[-1], 2 * len(alone.levels)
        rows.append({"case": case, "sweeps": sweeps, "plain_sweeps": plain_sweeps, "ratio": sweeps / plain_sweeps})
    return rows


class _Work(Reporter):
    """Notes the level of each iteration."""

    def __init__(self) -> None:
        self.levels: list[Level] = []

    def grid(self, level: Level) -> None:
        self._level = level

    def iteration(self, number: int, progress: Progress) -> None:
        self.levels.append(self._level)


class _Counted(Exception):
    """Ends a run whose recursion has converged."""


@dataclass
class _OneLevel:
    level: Level
    settings: dict[str, float] = field(default_factory=dict)
    tolerance = 1.0

    def reshape(self, plan: Plan) -> Plan:
        return replace(plan, levels=(self.level,), automatic=False)

    def require_complete(self) -> None:
        """One level has no estimate of its error, and only its work is wanted."""
        raise _Counted

    def record(self) -> Row:
        return {}

    def satisfied(self, *_: object) -> bool:
        return True
