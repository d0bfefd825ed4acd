"""Random transfers have no reference answers, so each is judged by where its flights arrive, and by `verify`."""

import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np
from mpi4py import MPI

from lambert_hpc.analysis.flights.fly import fly
from lambert_hpc.analysis.verify.report import verify
from lambert_hpc.bench.families import FAMILIES, random_transfer
from lambert_hpc.bench.harness import Bench, Row
from lambert_hpc.errors import LambertError
from lambert_hpc.parallel.collective import collective_errors, on_root
from lambert_hpc.scenario.model import Scenario
from lambert_hpc.solution.reader import OutsideGridWarning, Solution, open_solution
from lambert_hpc.transfer.solve import solve

_FLIGHTS = 20_000
"""The flights of each case. Chance then moves their mean by about 0.012 sigmas, and their covariance by about 0.02."""

_MOST_MEAN_ERROR = 0.04
"""The limit on the arrivals' mean, in the target's sigmas: over three times what chance gives."""

_MOST_COVARIANCE_ERROR = 0.07
"""The limit on the arrivals' whitened covariance: over three times what chance gives."""

_LEAST_P_VALUE = 1e-4
"""The limit on the energy test. Chance then fails one full survey of 45 cases in 200."""


def survey(bench: Bench) -> list[Row]:
    """Default solves of random transfers, with output. A case with no fault is right. The times are those of the
    solves alone, and the last row's count every case, right or not."""
    rows = [
        {"family": family, "seed": bench.seed, "number": n, **trial(bench, random_transfer(family, bench.seed, n))}
        for family in FAMILIES
        for n in range(5 if bench.full else 1)
    ]
    return [*rows, _total(rows)]


def trial(bench: Bench, scenario: Scenario) -> Row:
    """The engine, the solve's time, and what is wrong with the result, which is None if it is right. Collective."""
    with bench.clearing_scratch():
        seconds, (engine, fault) = bench.once(partial(_attempt, bench, scenario))
        return {"engine": engine, "seconds": seconds, "fault": fault or _judge(bench)}


def faults(solution: Solution, comm: MPI.Intracomm) -> Iterator[str]:
    """What is wrong with a solution. The reports of `fly` and `verify` are written beside it. Collective."""
    if not solution.epsilon_km2_s:
        mean, covariance = on_root(comm, partial(_coasting_errors, solution))
        if not _on_target(mean, covariance):
            yield f"coasts miss the target's mean by {mean:.2g} and its covariance by {covariance:.2g}"
    exact = not any(leg.policy.interpolated for leg in solution.legs)  # Any number of its steps gives the same law.
    flown = fly(solution, _FLIGHTS, comm=comm, steps=8 if exact else None, times=3)
    mean, covariance = flown["arrival_mean_error_sigmas"], flown["arrival_covariance_error"]
    p_value = flown["energy_distance_p_value"]
    if not (flown["reaches_target"] and _on_target(mean, covariance) and p_value > _LEAST_P_VALUE):
        yield f"flights miss the target's mean by {mean:.2g} and its covariance by {covariance:.2g}, p = {p_value:.1g}"
    if failed := [check.name for check in verify(solution, comm) if check.verdict == "fail"]:
        yield f"verify fails {', '.join(failed)}"


def pooled(rows: list[Row]) -> list[Row]:
    """The cases of several runs, with one last row for each number of ranks in place of the runs' own."""
    cases = [row for row in rows if "share_right" not in row]
    counts = sorted({row["ranks"] for row in cases})
    return cases + [{"ranks": n, **_total([row for row in cases if row["ranks"] == n])} for n in counts]


def _attempt(bench: Bench, scenario: Scenario) -> tuple[str | None, str | None]:
    """The engine that solved it, or else the refusal."""
    try:
        return solve(scenario, bench.scratch, comm=bench.comm)["method"], None
    except LambertError as error:
        return None, f"refused: {error}"


def _judge(bench: Bench) -> str | None:
    try:
        with collective_errors(bench.comm):
            solution = open_solution(bench.scratch)
        with solution:
            return "; ".join(faults(solution, bench.comm)) or None
    except LambertError as error:
        return f"cannot be checked: {error}"


def _total(cases: list[Row]) -> Row:
    times = np.percentile([row["seconds"] for row in cases], [50, 90, 100]).tolist()
    share = sum(row["fault"] is None for row in cases) / len(cases)
    return {"family": "all", "share_right": share, **dict(zip(("median_s", "p90_s", "worst_s"), times, strict=True))}


def _on_target(mean_error: float, covariance_error: float) -> bool:
    return mean_error < _MOST_MEAN_ERROR and covariance_error < _MOST_COVARIANCE_ERROR


def _coasting_errors(solution: Solution) -> tuple[float, float]:
    """The errors of the arrivals' mean and covariance, with no feedback after departure to correct them."""
    with warnings.catch_warnings(action="ignore", category=OutsideGridWarning):
        arrivals_km = solution.transport_map(solution.sample_start(_FLIGHTS, np.random.default_rng(0)))
    whitening = np.linalg.inv(np.linalg.cholesky(solution.summary["target_covariance_km2"]))
    white = (arrivals_km - solution.summary["target_mean_km"]) @ whitening.T
    if not np.isfinite(white).all():
        return np.inf, np.inf
    return float(np.linalg.norm(white.mean(axis=0))), float(np.linalg.norm(np.cov(white.T) - np.eye(3), 2))
