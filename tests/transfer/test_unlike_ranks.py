"""Ranks that round differently, as on different processors, give the answer of like ranks."""

import json

import numpy as np
import pytest

from launch import run_script

SCRIPT = """
import json, sys
import numpy as np
from mpi4py import MPI
from lambert_hpc import *
from lambert_hpc.analysis.flights.fly import fly

comm, (kind, out) = MPI.COMM_WORLD, sys.argv[1:]


def results(out):
    grid, solver, epsilon, route = GridSettings(20), SolverSettings("pde"), 100, {}
    start, target = (Gaussian([distance] * 3, sigma_km=200) for distance in (5000, 7000))
    if kind == "green":
        solver, epsilon = SolverSettings("green"), 1
    if kind == "function":
        start = LogDensity(lambda x: -(((x - 5000) ** 2).sum(axis=1) / 2e5) ** 2, [3000] * 3, [7000] * 3)
    if kind == "route":
        route = {"waypoints": [Waypoint(450, Gaussian([6100] * 3, sigma_km=250))]}
    summary = solve(Scenario(900, epsilon, start, target, Gravity(j2=0), grid, solver, OutputSettings(5), **route), out)
    with open_solution(out) as solution:
        flights = fly(solution, 2048, steps=12, times=9)
    means = [summary[f"{end}_velocity_mean_km_s"] for end in ("departure", "arrival")]
    return [*np.ravel([*means, *summary["departure_velocity_covariance_km2_s2"]]), flights["arrival_moment_error"]]


def rounding_otherwise(function, generator=np.random.default_rng(0)):
    def nudged(matrices, *more, **options):
        noise = generator.normal(size=np.shape(matrices)) * 1e-15 * np.abs(matrices).max(axis=(-1, -2), keepdims=True)
        return function(matrices + noise, *more, **options)

    return nudged


alike = results(out + "/alike")
if comm.rank:
    np.linalg.eigh, np.linalg.svd = map(rounding_otherwise, (np.linalg.eigh, np.linalg.svd))
unlike = results(out + "/unlike")
if comm.rank == 0:
    print(json.dumps([alike, unlike]))
"""


@pytest.mark.parametrize("kind", ["pde", "green", "function", "route"])
def test_a_symmetric_problem_has_one_answer(tmp_path, kind):
    done = run_script(SCRIPT, kind, tmp_path, ranks=2)
    assert done.returncode == 0, done.stderr
    np.testing.assert_allclose(*json.loads(done.stdout), rtol=0, atol=1e-6)
