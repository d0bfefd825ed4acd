"""Ranks that round differently, as on different processors, give the answer of like ranks.

As a script, this solves each kind of problem on such ranks, and prints the results.
"""

import json
import sys
from pathlib import Path

import numpy as np
from mpi4py import MPI

from lambert_hpc import (
    Gaussian,
    Gravity,
    GridSettings,
    LogDensity,
    OutputSettings,
    Scenario,
    SolverSettings,
    Waypoint,
    open_solution,
    solve,
)
from lambert_hpc.analysis.flights.fly import fly
from launch import run_script

KINDS = "pde", "green", "function", "route"


def results(kind, out):
    grid, solver, epsilon, route = GridSettings(16, 8), SolverSettings("pde"), 100, {}
    start, target = (Gaussian([distance] * 3, sigma_km=200) for distance in (5000, 7000))
    if kind == "green":
        grid, solver, epsilon = GridSettings(16), SolverSettings("green"), 1
    if kind == "function":
        grid = GridSettings(20, 8)
        start = LogDensity(lambda x: -((((x - 5000) ** 2).sum(axis=1) / 2e5) ** 2), [3000] * 3, [7000] * 3)
    if kind == "route":
        route = {"waypoints": [Waypoint(450, Gaussian([6100] * 3, sigma_km=250))]}
    summary = solve(Scenario(900, epsilon, start, target, Gravity(j2=0), grid, solver, OutputSettings(5), **route), out)
    with open_solution(out) as solution:
        flights = fly(solution, 2048, steps=12, times=9)
    means = [summary[f"{end}_velocity_mean_km_s"] for end in ("departure", "arrival")]
    return [*np.ravel([*means, *summary["departure_velocity_covariance_km2_s2"]]), flights["arrival_moment_error"]]


def rounding_otherwise(function):
    generator = np.random.default_rng(0)

    def nudged(matrices, *more, **options):
        noise = generator.normal(size=np.shape(matrices)) * 1e-15 * np.abs(matrices).max(axis=(-1, -2), keepdims=True)
        return function(matrices + noise, *more, **options)

    return nudged


def test_a_symmetric_problem_has_one_answer(tmp_path):
    done = run_script(Path(__file__), tmp_path / "unlike", ranks=2)
    assert done.returncode == 0, done.stderr
    for kind, unlike in zip(KINDS, json.loads(done.stdout), strict=True):
        np.testing.assert_allclose(unlike, results(kind, tmp_path / kind), rtol=0, atol=1e-6, err_msg=kind)


if __name__ == "__main__":
    if MPI.COMM_WORLD.rank:
        np.linalg.eigh, np.linalg.svd = map(rounding_otherwise, (np.linalg.eigh, np.linalg.svd))
    found = [results(kind, Path(sys.argv[1], kind)) for kind in KINDS]
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(found))
