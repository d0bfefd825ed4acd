"""Every result has an estimate of its error, and whatever is doubtful about it is said in every place."""

import json
from fractions import Fraction

import pytest
from mpi4py import MPI

from lambert_hpc import Gaussian, ResultWarning, Scenario, UntrustedResult, open_solution, solve
from launch import run_cli
from oracles.answers import FOLDER, distance, read_answer
from problems import FREE_SPACE, reference, solve_alone


@pytest.mark.parametrize(
    ("case", "points", "steps"),
    [("curtis_eps100", 24, 4), ("curtis_eps100", 12, 2), ("curtis_eps3000", 9, 9), ("curtis_eps3000", 12, None)],
)
def test_the_estimates_of_a_coarse_grid_cover_its_errors(case, points, steps):
    summary, answer = solve_alone(reference(case, points, steps)), read_answer(FOLDER / f"{case}.json")
    assert summary["grid_points"] == [points] * 3
    for key, value in answer.values.items():
        assert distance(summary[key], value) <= summary["estimated_errors"][key], key


@pytest.mark.parametrize(("case", "points", "steps"), [("skim_eps1000", 11, None), ("thin_eps0.01", 20, 2)])
def test_a_grid_with_nothing_coarser_to_compare_is_measured_and_refused(case, points, steps):
    with pytest.raises(UntrustedResult, match=r"the estimated error is \d{3} times the accuracy goal"):
        solve_alone(reference(case, points, steps))


def test_the_estimate_of_a_large_cost_covers_its_rounding():
    """A rigid shift in free space costs the square of the distance over twice the time."""
    start, target, duration_s = [7.7e7, -1.3e8, 0.1], [9e6, 2.33e8, 4.6e6], 17478661.0
    summary = solve_alone(Scenario(duration_s, 0, *(Gaussian(end, sigma_km=1) for end in (start, target)), FREE_SPACE))
    exact = sum((Fraction(b) - Fraction(a)) ** 2 for a, b in zip(start, target, strict=True)) / Fraction(2 * duration_s)
    assert 0 < abs(Fraction(summary["cost_km2_s"]) - exact) < summary["estimated_errors"]["cost_km2_s"] < 1e-12 * exact


def test_a_grid_that_misses_the_goals_says_so_everywhere(tmp_path):
    path, out = tmp_path / "a.toml", tmp_path / "out"
    path.write_text((FOLDER / "curtis_eps100.toml").read_text() + "\n[grid]\npoints = 14\ntime_steps = 4\n")
    printed = [run_cli("solve", path, "--out", out, "--resume").stdout for _ in range(2)]
    (warning,) = json.loads((out / "summary.json").read_text())["warnings"]
    assert "times the solver's accuracy goal" in warning
    assert [text.count(warning) for text in printed] == [1, 1]
    for options in {}, {"out": out, "resume": True}:
        with pytest.warns(ResultWarning, match=warning[:40]):
            solve(reference("curtis_eps100", 14, 4), comm=MPI.COMM_SELF, **options)
    run_cli("sweep", path, "--vary", "transfer.flight_time_s=3600:3601:2", "--out", tmp_path / "sweep")
    assert (tmp_path / "sweep/sweep.csv").read_text().count("times the solver's accuracy goal") == 2


@pytest.mark.parametrize(("steps", "asked", "stored"), [(None, 60, 60), (14, 14, 14), (12, 210, 13)])
def test_every_snapshot_is_stored_or_the_run_says_why_not(tmp_path, steps, asked, stored):
    summary = solve(reference("curtis_eps100", 14, steps, snapshots=asked), tmp_path, comm=MPI.COMM_SELF)
    with open_solution(tmp_path) as solution:
        assert len(solution.times_s) == stored
    assert [f"asks for {asked}, and only {stored}" in text for text in summary["warnings"]] == [True] * (stored < asked)
