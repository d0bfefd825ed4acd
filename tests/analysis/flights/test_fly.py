"""Flights arrive as the target is distributed, at the reference's cost."""

import json

import h5py
import numpy as np
import pytest

from lambert_hpc import fly, load_scenario, solve
from lambert_hpc.flights.paths import Flight
from lambert_hpc.solution.reader import open_solution
from launch import TESTS

FREE_SPACE = """
transfer = {flight_time_s = 100, epsilon_km2_s = 0.02}
gravity = {mu_km3_s2 = 0, radius_km = 0}
start = {mean_km = [-1, 0, 0], sigma_km = [1, 1, 1]}
"""


def assert_arrival(report, tolerance=0.03):
    error = np.subtract(report["arrival_mean_km"], report["target_mean_km"])
    covariance, target = np.array(report["arrival_covariance_km2"]), np.array(report["target_covariance_km2"])
    assert np.all(np.abs(error) < 4 * np.sqrt(np.diag(target) / report["samples"]))
    assert np.linalg.eigvals(np.linalg.solve(target, covariance)).real == pytest.approx(1, abs=tolerance)
    assert report["energy_distance_p_value"] > 1e-3
    assert report["reaches_target"]


@pytest.mark.parametrize(
    "case", ["curtis_eps15000", "curtis_eps100", "split_eps0.2", "split_eps0.05", "tenth_eps0", "thin_eps0.01"]
)
def test_reference_cases(solved, case, tmp_path):
    report = fly(solved(case), 50_000, to=tmp_path, times=3)
    midpoint = np.array(json.loads((solved(case) / "summary.json").read_text())["midpoint_covariance_km2"])
    reference = json.loads((TESTS / "reference" / f"{case}.json").read_text())
    assert_arrival(report)
    assert abs(report["cost_km2_s"] - reference["cost_km2_s"]["value"]) < 4 * report["cost_standard_error_km2_s"]
    assert report["paths_touching_earth"] == 0
    assert report["paths_leaving_grid"] < 50
    if case.startswith("split"):
        assert report["component_shares"] == pytest.approx([0.6, 0.4], abs=0.01)
    with h5py.File(tmp_path / "flights.h5") as file:
        flown = np.cov(file["position_km"][:, 1].T)
    assert np.linalg.eigvals(np.linalg.solve(midpoint, flown)).real == pytest.approx(1, abs=0.03)


def test_with_no_noise_each_path_follows_the_map_at_the_cost_of_its_arc(solved):
    with open_solution(solved("tenth_eps0")) as solution:
        paths = Flight(solution.legs, 500, 1).fly(range(1))
        start = paths.position_km[:, 0]
        assert np.linalg.norm(paths.arrival_km - solution.transport_map(start), axis=1).mean() < 0.2
        action = solution.potential(paths.arrival_km, 3600) - solution.potential(start, 0)
    assert np.abs(paths.cost_km2_s - action).mean() < 1e-3 * action.std()


def test_a_path_does_not_depend_on_how_many_fly(solved):
    with open_solution(solved("curtis_eps15000")) as solution:
        few, many = (Flight(solution.legs, samples, 7, steps=8) for samples in (10, 3000))
        assert np.array_equal(few.fly(range(1)).position_km, many.fly(range(3)).position_km[:10])


def solve_and_fly(folder, scenario, samples):
    (folder / "scenario.toml").write_text(FREE_SPACE + scenario)
    solve(load_scenario(folder / "scenario.toml"), folder)
    return fly(folder, samples, times=3)


def test_the_fixed_frame_flies_the_gaussian_bridge(tmp_path):
    scenario = """
    target = {mean_km = [1, 0.5, 0], sigma_km = [1, 1, 1]}
    grid = {frame = "fixed", lower_km = [-9, -8, -8], upper_km = [9, 8, 8], points = [34, 30, 28], time_steps = 40}
    """
    report = solve_and_fly(tmp_path, scenario, 10_000)
    assert_arrival(report, tolerance=0.06)
    # Per axis the ends have the covariance c, and the cost is epsilon times twice the relative entropy from free paths.
    variance = 2 * 0.02 * 100
    c = np.hypot(1, variance / 2) - variance / 2
    entropy = (4.25 + 6 * (1 - c)) / (2 * variance) - 1.5 - 1.5 * np.log((1 - c**2) / variance)
    assert abs(report["cost_km2_s"] - 2 * 0.02 * entropy) < 4 * report["cost_standard_error_km2_s"]


def test_paths_are_steered_inside_a_target_with_edges(tmp_path):
    scenario = """
    target = {shape = "ellipsoid", mean_km = [1, 0.5, 0], semi_axes_km = [3, 3, 3]}
    grid = {points = 32, time_steps = 60}
    solver = {method = "pde"}
    """
    solve_and_fly(tmp_path, scenario, 5000)
    with h5py.File(tmp_path / "flights.h5") as file:
        radii = np.linalg.norm(file["position_km"][:, -1] - [1, 0.5, 0], axis=1)
    assert radii.max() <= 3
    assert np.median(radii) == pytest.approx(3 / 2 ** (1 / 3), rel=0.03)
