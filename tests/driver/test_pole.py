"""A tilted pole against the same problem turned so that the pole is z, and the keep-out sphere as a wall."""

import numpy as np
import pytest
from mpi4py import MPI
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation

from lambert_hpc import Gaussian, Gravity, GridSettings, OutputSettings, Scenario, SolverSettings, open_solution, solve
from lambert_hpc.analysis.flights.fly import fly
from lambert_hpc.analysis.verify.report import verify
from lambert_hpc.dynamics.arc import lambert_arc
from lambert_hpc.dynamics.potential import Potential

TURN = Rotation.from_rotvec([0.9, -0.5, 0.4]).as_matrix()
J2 = 0.03
"""Fifteen times that of Mars, so that a wrong pole would stand far above the grid's error."""
START, TARGET = np.array([3300.0, 0, 1500]), np.array([1900.0, 2100, 2300])
CASES = {"green": ("green", 0.01, 5.0), "pde": ("pde", 0.1, 5.0), "wall": ("pde", 8.0, 20.0)}


def scenario(case, turn=None, **gravity):
    method, epsilon, sigma = CASES[case]
    turn = np.eye(3) if turn is None else turn
    ends = [
        Gaussian(turn @ mean, turn @ np.diag((sigma * np.array(shape)) ** 2) @ turn.T)
        for mean, shape in ((START, [1, 1.3, 0.8]), (TARGET, [1.2, 0.7, 1]))
    ]
    gravity = Gravity(**{"body": "Mars", "j2": J2, "pole": turn[:, 2]} | gravity)
    return Scenario(800, epsilon, *ends, gravity, GridSettings(22), SolverSettings(method), OutputSettings(11))


def test_the_arc_about_a_tilted_pole_is_the_integrated_one():
    gravity = Gravity(body="Mars", j2=J2, pole=TURN[:, 2])
    arc = lambert_arc(Potential(gravity), TURN @ START, TURN @ TARGET, 800)

    def rates(time, state):
        position, radius = state[:3], np.linalg.norm(state[:3])
        oblate = 1.5 * J2 * (3396 / radius) ** 2 * (np.array([1, 1, 3]) - 5 * (position[2] / radius) ** 2)
        return [*state[3:], *(-gravity.mu_km3_s2 * position / radius**3 * (1 + oblate))]

    flown = solve_ivp(rates, (0, 800), [*START, *(arc.ends.velocity[0] @ TURN)], "DOP853", rtol=1e-12, atol=1e-12)
    np.testing.assert_allclose(flown.y[:3, -1], TARGET, rtol=0, atol=1e-6)


@pytest.mark.parametrize("case", CASES)
def test_a_tilted_pole_is_the_same_problem_turned(case, tmp_path):
    upright, tilted = solve(scenario(case), tmp_path / "z"), solve(scenario(case, TURN), tmp_path / "tilted")
    assert tilted["cost_km2_s"] == pytest.approx(upright["cost_km2_s"], abs=1e-6)
    for mean, covariance in (
        ("departure_velocity_mean_km_s", "departure_velocity_covariance_km2_s2"),
        ("midpoint_mean_km", "midpoint_covariance_km2"),
    ):
        whiten = np.linalg.inv(np.linalg.cholesky(upright[covariance]))
        assert np.abs(whiten @ (TURN.T @ tilted[mean] - upright[mean])).max() < 1e-5
        assert np.abs(whiten @ TURN.T @ tilted[covariance] @ TURN @ whiten.T - np.eye(3)).max() < 1e-4
    with open_solution(tmp_path / "tilted") as solution:
        assert any(wall.felt for wall in solution.legs[0].walls) == (case == "wall")
        assert [check.name for check in verify(solution, MPI.COMM_SELF, 1024) if check.verdict == "fail"] == []


def test_the_keep_out_sphere_is_a_wall_that_leaves_gravity_alone(tmp_path):
    kept_out = solve(scenario("wall", keep_out_altitude_km=100), tmp_path)
    # The potential holds J2 and the radius only as J2 R^2.
    larger = solve(scenario("wall", radius_km=3496, j2=J2 * (3396 / 3496) ** 2))
    assert kept_out["cost_km2_s"] == pytest.approx(larger["cost_km2_s"], rel=1e-9)
    free = lambert_arc(Potential(Gravity(body="Mars", j2=J2)), START, TARGET, 800)
    assert kept_out["arc"]["lowest_altitude_km"] == pytest.approx(free.lowest_radius_km - 3396, abs=1e-6)
    assert kept_out["arc"]["departure_velocity_km_s"] == pytest.approx(free.ends.velocity[0], abs=1e-9)
    with open_solution(tmp_path) as solution:
        report = fly(solution, 1000, comm=MPI.COMM_SELF)
    assert report["reaches_target"]
    assert report["paths_touching_earth"] == 0
    assert 100 < report["lowest_altitude_km"] < 115
