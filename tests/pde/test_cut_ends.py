"""Noisy ends with nearly as much mass inside the Earth as a scenario may have."""

import numpy as np
from mpi4py import MPI

from lambert_hpc import Gaussian, GridSettings, Scenario, open_solution, solve
from lambert_hpc.analysis.verify.report import verify

LOW = Gaussian([9370, 0, 0], np.diag([950, 400, 300]) ** 2)
HIGH = Gaussian([7000, 7500, 1000], np.diag([500, 600, 400]) ** 2)


def test_the_departure_covariance_settles_on_finer_grids():
    first, second = (
        solve(Scenario(1200, 3000, LOW, HIGH, grid=GridSettings(points=n, time_steps=60)), comm=MPI.COMM_SELF)[
            "departure_velocity_covariance_km2_s2"
        ]
        for n in (36, 48)
    )
    assert np.linalg.norm(np.subtract(first, second)) < 0.003 * np.linalg.norm(second)


def test_a_node_just_above_the_surface_does_not_spoil_the_cost_integral(tmp_path):
    solve(Scenario(1200, 3000, HIGH, LOW), tmp_path, comm=MPI.COMM_SELF)
    with open_solution(tmp_path) as solution:
        checks = {check.name: check for check in verify(solution, MPI.COMM_SELF, samples=200)}
    for name in ("cost_from_integral", "relative_entropy"):
        assert checks[name].figure < 0.3 * checks[name].threshold
