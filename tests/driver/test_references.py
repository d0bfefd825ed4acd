"""Whole solves against independent answers."""

import json
from dataclasses import replace

import numpy as np
import pytest
from mpi4py import MPI

from lambert_hpc import (
    Gaussian,
    GridSettings,
    OutputSettings,
    Scenario,
    SolverSettings,
    load_scenario,
    open_solution,
    solve,
)
from oracles.answers import (
    FOLDER,
    case_names,
    distance,
    read_answer,
)
from oracles.tolerances import shares, tolerances
from oracles.transfer import read_transfer
from problems import FREE_SPACE, START_KM, TARGET_KM, ExactBridge, reference, solve_alone

PDE_CASES = {
    "curtis_eps15000",
    "curtis_eps3000",
    "curtis_eps100",
    "split_eps1",
    "split_eps0.2",
    "thin_eps0.01",
    "skim_eps1000",
    "edges_eps0.0005",
}
IN_MEMORY = {"curtis_eps3000", "edges_eps0", "edges_eps0.0005", "lobes_eps0", "lobes_eps0.0002", "skim_eps1000"}
"""No other test reads the files of these."""


def assert_estimates_cover_the_errors(case, summary):
    """The estimates are judged by the refined answers, whose own errors are far smaller."""
    refined = FOLDER / "refined" / f"{case}.json"
    answer = read_answer(refined if refined.exists() else FOLDER / f"{case}.json")
    allowed = tolerances(read_transfer(FOLDER / f"{case}.toml"), answer.values)
    for key, value in answer.values.items():
        assert distance(summary[key], value) <= summary["estimated_errors"][key] + answer.uncertainties[key], key
        assert summary["estimated_errors"][key] <= 1.05 * summary["accuracy"] * allowed[key], key


@pytest.mark.parametrize("case", case_names())
def test_default_settings_meet_the_reference(solved, case):
    if case in IN_MEMORY:
        summary = solve_alone(load_scenario(FOLDER / f"{case}.toml"))
    else:
        summary = json.loads((solved(case) / "summary.json").read_text())
    assert (summary["status"], summary["method"]) == ("converged", "pde" if case in PDE_CASES else "green")
    errors = shares(case, summary)
    assert max(errors.values()) <= 1, errors
    assert summary["marginal_error"] < 1e-4
    assert_estimates_cover_the_errors(case, summary)


@pytest.mark.parametrize(
    ("case", "accuracy"),
    [("curtis_eps3000", 0.01), ("thin_eps0.01", 0.01), ("tenth_eps0", 5e-4), ("curtis_eps30", 0.08)],
)
def test_a_tighter_accuracy_is_reached(case, accuracy):
    summary = solve_alone(reference(case, solver=SolverSettings(accuracy=accuracy)))
    assert_estimates_cover_the_errors(case, summary)
    if case == "curtis_eps3000":  # The other references are less accurate than is asked here.
        assert max(shares(case, summary).values()) <= accuracy


def test_a_given_grid_with_long_steps_at_the_wall_knows_its_error():
    summary = solve_alone(reference("curtis_eps3000", 50, 25))
    assert (summary["grid_points"], summary["time_steps"]) == ([50] * 3, 25)
    assert_estimates_cover_the_errors("curtis_eps3000", summary)


def test_a_skimming_cloud_is_within_its_goals_and_its_estimates():
    assert_estimates_cover_the_errors("skims/skim_6", solve_alone(reference("skims/skim_6")))


def test_auto_says_why_it_chose_its_engine(solved):
    assert (
        "the PDE is not resolved" in json.loads((solved("curtis_eps30") / "summary.json").read_text())["method_reason"]
    )


@pytest.mark.parametrize("case", ["curtis_eps100", "split_eps0.2"])
def test_the_engines_confirm_each_other(case):
    assert max(shares(case, solve_alone(reference(case, method="green"))).values()) <= 1


@pytest.mark.parametrize("method", ["pde", "green"])
def test_an_exact_mixture_is_recovered_at_all_times(tmp_path, method):
    exact = ExactBridge()
    ends = exact.density(0), exact.density(exact.flight_time_s)
    settings = {"gravity": FREE_SPACE, "solver": SolverSettings(method), "output": OutputSettings(13)}
    summary = solve(Scenario(exact.flight_time_s, exact.epsilon_km2_s, *ends, **settings), tmp_path, comm=MPI.COMM_SELF)
    assert summary["cost_km2_s"] == pytest.approx(exact.cost(), abs=1e-4 * exact.epsilon_km2_s)
    with open_solution(tmp_path) as solution:
        for time_s in (0, 37, 50, 100):
            density = exact.density(time_s)
            points = density.sample(200, np.random.default_rng(0))
            logs = [
                np.log(exact.factor(False, points + step, time_s) / exact.factor(False, points - step, time_s))
                for step in 1e-4 * np.eye(3)
            ]
            velocity = exact.epsilon_km2_s * np.transpose(logs) / 1e-4
            assert np.std(solution.velocity(points, time_s) - velocity) < 3e-3 * np.std(velocity, axis=0).max()
            assert np.std(solution.density(points, time_s) / np.exp(density.log_density(points)) - 1) < 0.01


def test_the_fixed_frame_converges_to_the_moving_frames_answer():
    """A transfer high enough above the Earth, and noisy enough, for a fixed box to hold it."""
    start, target = (
        Gaussian(3 * START_KM, sigma_km=[1500, 1800, 1600]),
        Gaussian([11000, 29000, 9000], sigma_km=[1700, 1500, 1900]),
    )
    scenario = Scenario(1800, 4000, start, target)
    moving, errors = solve_alone(replace(scenario, grid=GridSettings(24, 48, half_width_sigmas=6)))["cost_km2_s"], []
    middle = (start.mean_km + target.mean_km) / 2
    for points in (19, 39):
        grid = GridSettings((points,) * 3, 160, "fixed", None, tuple(middle - 15000), tuple(middle + 15000))
        errors.append(abs(solve_alone(replace(scenario, grid=grid))["cost_km2_s"] - moving))
    assert errors[1] < 4e-3 * scenario.epsilon_km2_s
    assert np.log2(errors[0] / errors[1]) > 3.5


@pytest.mark.parametrize("mirror", [[1, -1, 1], [1, 1, -1]])
def test_a_mirrored_transfer_has_the_mirrored_answer(mirror):
    scenario = reference("curtis_eps100")
    start, target = (
        Gaussian(mirror * mean, end.covariance_km2)
        for mean, end in ((START_KM, scenario.start), (TARGET_KM, scenario.target))
    )
    answer = solve_alone(replace(scenario, start=start, target=target))
    for key in ("departure_velocity_mean_km_s", "midpoint_mean_km"):
        answer[key] = np.multiply(answer[key], mirror)
    for key in ("departure_velocity_covariance_km2_s2", "midpoint_covariance_km2"):
        answer[key] = answer[key] * np.outer(mirror, mirror)
    assert max(shares("curtis_eps100", answer).values()) <= 1


def test_a_grid_too_large_to_keep_its_snapshots_gives_the_same_file(tmp_path, monkeypatch):
    scenario = reference("curtis_eps100", 16, 12, snapshots=4)
    solve(scenario, tmp_path / "kept", comm=MPI.COMM_SELF)
    monkeypatch.setattr("lambert_hpc.pde.schedule._CACHE_BYTES", 0)
    solve(scenario, tmp_path / "swept", comm=MPI.COMM_SELF)
    with open_solution(tmp_path / "kept") as kept, open_solution(tmp_path / "swept") as swept:
        for field in ("density", "velocity"):
            np.testing.assert_allclose(swept.read(1, field), kept.read(1, field), rtol=1e-9)


def test_a_needle_under_strong_noise_gets_steps_enough():
    """Its departure velocity comes from a mode that decays by 15 e-folds. The Green's function has no steps."""
    pde, green = (solve_alone(reference("thin_eps0.01", method=m, epsilon_km2_s=1)) for m in ("pde", "green"))
    error = np.linalg.norm(np.subtract(pde["departure_velocity_mean_km_s"], green["departure_velocity_mean_km_s"]))
    assert error < 5e-3 * np.sqrt(np.trace(green["departure_velocity_covariance_km2_s2"]))
