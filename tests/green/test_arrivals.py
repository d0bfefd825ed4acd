"""Every spacecraft arrives: between no lobes, beyond no edge, and after any number of revolutions."""

import numpy as np
import pytest
from mpi4py import MPI

from lambert_hpc import (
    Gaussian,
    Mixture,
    OutputSettings,
    Scenario,
    SolverSettings,
    UniformBox,
    Waypoint,
    open_solution,
    solve,
    verify,
)
from lambert_hpc.flights.paths import Flight
from orbits import LOW_ORBIT, coasting, flown
from problems import FREE_SPACE, coasted

FEW = {"output": OutputSettings(3)}
BOX, BALL = (
    UniformBox([10, 0, 0], [1.7, 1.2, 1], [[0.8, 0.6, 0], [-0.6, 0.8, 0], [0, 0, 1]]),
    Gaussian([0, 0, 0], sigma_km=3),
)


def arrivals(scenario, folder):
    """Those of 20,000 flights, under the stored policy."""
    solve(scenario, folder, comm=MPI.COMM_SELF)
    with open_solution(folder) as solution:
        flight = Flight(solution.legs, 20_000, seed=0, arrivals_only=True)
        return flight.fly(flight.share(0, 1)).arrival_km


def in_free_space(start, target, method, epsilon):
    """Only the PDE's policy is made from its snapshots."""
    output = OutputSettings(9 if method == "pde" else 3)
    return Scenario(1, epsilon, start, target, FREE_SPACE, solver=SolverSettings(method), output=output)


@pytest.mark.filterwarnings("ignore::lambert_hpc.OutsideGridWarning")
def test_coasts_to_a_row_of_slots_end_in_the_slots_and_share_them_equally(tmp_path):
    path = flown(LOW_ORBIT, 2100)
    slots = np.array([path(2000 + 2.5 * n)[:3] for n in range(-3, 3)])
    ends = Gaussian(LOW_ORBIT[:3], sigma_km=0.05), Mixture([1] * 6, [Gaussian(slot, sigma_km=1) for slot in slots])
    solve(Scenario(2000, 0, *ends), tmp_path, comm=MPI.COMM_SELF)
    assert verify(tmp_path, 1000)["checks"]["fokker_planck_residual"]["verdict"] == "pass"
    with open_solution(tmp_path) as solution:
        start = solution.sample_start(6000, np.random.default_rng(0))
        distances = np.linalg.norm(coasted(start, solution.velocity(start, 0), 2000)[0][:, None] - slots, axis=2)
    assert np.mean(distances.min(axis=1) > 4.03) < 0.005  # A slot has a thousandth of its own mass beyond that.
    np.testing.assert_allclose(np.bincount(distances.argmin(axis=1)), 1000, atol=4 * np.sqrt(6000 * 5 / 36))


@pytest.mark.parametrize(("method", "epsilon"), [("green", 0), ("green", 0.02), ("green", 2), ("pde", 2)])
def test_no_flight_ends_outside_a_box(tmp_path, method, epsilon):
    points = arrivals(in_free_space(BALL, BOX, method, epsilon), tmp_path)
    assert np.isfinite(BOX.log_density(points)).all()
    white = np.linalg.solve(np.linalg.cholesky(BOX.covariance_km2), points.T)
    assert np.linalg.norm(np.cov(white) - np.eye(3), 2) < 0.05


@pytest.mark.parametrize(("method", "epsilon"), [("green", 0), ("green", 0.02), ("pde", 2)])
def test_flights_from_a_box_have_the_whole_variance_of_a_gaussian(tmp_path, method, epsilon):
    assert arrivals(in_free_space(BOX, BALL, method, epsilon), tmp_path).var() == pytest.approx(9, rel=0.02)


def test_coasts_through_a_box_have_the_whole_variance_of_a_gaussian(tmp_path):
    """The layer at the box's faces supplies all the Gaussian's tails."""
    ends = BALL, Gaussian([20, 0, 0], sigma_km=3)
    scenario = Scenario(2, 0, *ends, FREE_SPACE, waypoints=[Waypoint(1, UniformBox([10, 0, 0], [0.5, 2, 1]))], **FEW)
    assert np.var(arrivals(scenario, tmp_path) - [20, 0, 0]) == pytest.approx(9, rel=0.03)


@pytest.mark.parametrize("duration_s", [4300, 19_000])
def test_without_noise_revolutions_are_one_coast(tmp_path, duration_s):
    scenario = coasting(duration_s, epsilon=0, **FEW)
    summary = solve(scenario, tmp_path, comm=MPI.COMM_SELF)
    assert ("legs" in summary, summary["route"]["optimal_given_waypoints"]) == (False, False)
    with open_solution(tmp_path) as solution:
        start = solution.sample_start(2000, np.random.default_rng(0))
        points = coasted(start, solution.velocity(start, 0), duration_s)[0]
    white = np.linalg.solve(np.linalg.cholesky(scenario.target.covariance_km2), (points - scenario.target.mean_km).T)
    np.testing.assert_allclose(white @ white.T / 2000, np.eye(3), atol=0.1)


def test_coasts_fill_a_box_evenly_up_to_its_faces(tmp_path):
    """The outermost cells take in the Gaussian's tails, which must not pile up on the faces."""
    box = UniformBox([10, 0, 0], [0.5, 2, 1])
    depths = 1 - np.abs((arrivals(in_free_space(BALL, box, "green", 0), tmp_path) - box.mean_km) / [0.5, 2, 1])
    np.testing.assert_allclose([np.mean(depths < depth) / depth for depth in (0.02, 0.05, 0.1)], 1, atol=0.25)


def test_a_noisy_box_is_not_speckled_just_before_the_arrival(tmp_path):
    box, solver = UniformBox([10, 0, 0], [4, 5, 6]), SolverSettings("green", accuracy=5)
    solve(Scenario(1, 0.45, BALL, box, FREE_SPACE, solver=solver), tmp_path, comm=MPI.COMM_SELF)
    with open_solution(tmp_path) as solution:
        inner = box.mean_km + np.random.default_rng(0).uniform(-2, 2, (500, 3))
        assert np.log(solution.density(inner, solution.times_s[-2])).std() < 0.04


def test_between_caustics_the_policy_is_the_velocity_of_each_coast(tmp_path):
    """The stiffness of the flight that remains is negative along one axis or two."""
    scenario = coasting(19_000, epsilon=0, **FEW)
    solve(scenario, tmp_path, comm=MPI.COMM_SELF)
    with open_solution(tmp_path) as solution:
        start = solution.sample_start(500, np.random.default_rng(0))
        for time_s in np.linspace(0, 19_000, 9)[1:-1]:
            points, velocities, _ = coasted(start, solution.velocity(start, 0), time_s)
            assert np.abs(solution.velocity(points, time_s) - velocities).max() < 0.01 * velocities.std(axis=0).max()


@pytest.mark.parametrize("half_widths_km", [[4, 5, 6], [2, 3, 9]])
def test_the_estimate_covers_the_error_in_the_cost_of_filling_a_box(half_widths_km):
    """Each axis matches its quantiles, and a unit Gaussian's mean product with its rank is 1 / (2 sqrt(pi))."""
    half = np.array(half_widths_km)
    summary = solve(Scenario(1, 0, BALL, UniformBox([10, 0, 0], half), FREE_SPACE), comm=MPI.COMM_SELF)
    cost = 50 + np.sum(9 + half**2 / 3 - 6 * half / np.sqrt(np.pi)) / 2
    assert abs(summary["cost_km2_s"] - cost) < summary["estimated_errors"]["cost_km2_s"]
