"""Noisy ends with nearly as much mass inside the Earth as a scenario may have."""

import json
import shutil

import numpy as np
import pytest
from mpi4py import MPI
from scipy.stats import norm, qmc

from lambert_hpc import Gaussian, Scenario, open_solution, solve
from lambert_hpc.analysis.verify.report import verify
from pde.one_level import answers

NOISE, RADIUS_KM, SIGMAS_KM = 3000, 6378.1363, np.array([950, 400, 300])
LOW = Gaussian([9370, 0, 0], np.diag(SIGMAS_KM**2))
HIGH = Gaussian([7000, 7500, 1000], np.diag([500, 600, 400]) ** 2)


def departure(summary):
    return np.array(summary["departure_velocity_mean_km_s"]), np.array(summary["departure_velocity_covariance_km2_s2"])


def shared(once, name, start, target):
    folder = once(name, lambda out: solve(Scenario(1200, NOISE, start, target), out, comm=MPI.COMM_SELF))
    return folder, json.loads((folder / "summary.json").read_text())


@pytest.fixture
def from_low(once):
    return shared(once, "from_a_cut_start", LOW, HIGH)


@pytest.fixture
def to_low(once):
    return shared(once, "to_a_cut_target", HIGH, LOW)


@pytest.fixture(scope="module")
def positions():
    """Even draws from the low cloud, outside the Earth."""
    draws = LOW.mean_km + norm.ppf(qmc.Sobol(3, seed=0).random(2**17)) * SIGMAS_KM
    return draws[np.linalg.norm(draws, axis=1) > RADIUS_KM]


def test_the_departure_moments_settle_on_the_first_candidate_grid(from_low):
    summary = from_low[1]
    assert max(summary["grid_points"]) < 33
    (finer,) = answers(Scenario(1200, NOISE, LOW, HIGH), [((48, 48, 48), 60)], 1e-4)
    (mean, covariance), (finer_mean, finer_covariance) = departure(summary), departure(finer)
    assert np.linalg.norm(mean - finer_mean) < 0.001 * np.sqrt(np.trace(finer_covariance))
    assert np.linalg.norm(covariance - finer_covariance) < 0.003 * np.linalg.norm(finer_covariance)


def test_they_are_those_of_the_policy_with_the_repulsion_softened(from_low, positions):
    folder, summary = from_low
    radius = np.linalg.norm(positions, axis=1, keepdims=True)
    altitude = radius - RADIUS_KM
    repulsion = 2 * NOISE * RADIUS_KM * positions / (radius**2 * altitude)
    with open_solution(folder) as solution:
        velocities = solution.velocity(positions, 0.0) - np.exp(-((altitude / (0.3 * SIGMAS_KM[0])) ** 4)) * repulsion
    mean, covariance = departure(summary)
    assert np.linalg.norm(mean - velocities.mean(axis=0)) < 0.005 * np.sqrt(np.trace(covariance))
    assert np.linalg.norm(covariance - np.cov(velocities.T)) < 0.01 * np.linalg.norm(covariance)


def test_the_arrival_mirrors_the_departure_of_the_reverse_flight(from_low, to_low, positions):
    """The two velocities add up to 2 epsilon times the gradient of the log density."""
    mean, covariance = departure(from_low[1])
    osmotic = 2 * NOISE * (LOW.mean_km - positions.mean(axis=0)) / SIGMAS_KM**2
    miss = to_low[1]["arrival_velocity_mean_km_s"] + mean - osmotic
    assert np.linalg.norm(miss) < 0.005 * np.sqrt(np.trace(covariance))


def test_a_node_just_above_the_surface_does_not_spoil_the_cost_integral(to_low, tmp_path):
    with open_solution(shutil.copytree(to_low[0], tmp_path / "out")) as solution:
        checks = {check.name: check for check in verify(solution, MPI.COMM_SELF, samples=200)}
    for name in ("cost_from_integral", "relative_entropy"):
        assert checks[name].figure < 0.3 * checks[name].threshold
