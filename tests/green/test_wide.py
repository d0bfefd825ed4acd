"""A cloud so wide that the gauge fails in its far tails."""

import numpy as np
import pytest

from lambert_hpc import Gaussian, Scenario, open_solution, solve


def test_arcs_from_the_far_tails_do_not_count_the_cloud_twice(tmp_path):
    start = Gaussian([4081, 4875, 9528], [[107111, 8246, -16826], [8246, 84039, 26519], [-16826, 26519, 102495]])
    spread = [[2492790, -392312, -52281], [-392312, 1709501, 1276631], [-52281, 1276631, 1374149]]
    summary = solve(Scenario(4354.65, 0, start, Gaussian([-4252, 11128, -9252], spread)), tmp_path)
    with open_solution(tmp_path) as solution:
        velocities = solution.velocity(solution.sample_start(100_000, np.random.default_rng(0)), 0)
    assert summary["diagnostics"]["aiming_error"] < 5e-3
    assert np.trace(summary["departure_velocity_covariance_km2_s2"]) == pytest.approx(
        velocities.var(axis=0).sum(), 0.02
    )
