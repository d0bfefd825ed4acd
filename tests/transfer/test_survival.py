"""Runs that are stopped or killed go on, on any number of ranks, to the answer of a run that was left alone."""

import itertools
import json
import random
import shutil
import signal
import weakref
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI

from lambert_hpc import GridSettings, InputError, Interrupted, UntrustedResult, load_scenario, solve
from lambert_hpc.driver.callbacks import Reporter
from lambert_hpc.pde.engine import PdeEngine
from lambert_hpc.restart import point as restart
from lambert_hpc.storage.checkpoint import Checkpoint
from launch import TESTS, run_script
from problems import planner_for
from small import ANSWERS, RESULTS, contents, scenario_file, solve_small, summary_in

VICTIM = Path(__file__).with_name("victim.py")
RESUME_ALL = """
import sys
from lambert_hpc import load_scenario, solve
for folder in sys.argv[1:]:
    solve(load_scenario(folder + ".toml"), folder, resume=True)
"""


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    """For each engine, the summary of a whole run and its number of calls in each phase."""
    runs = {}
    for engine in ("pde", "green"):
        out = tmp_path_factory.mktemp(engine) / "out"
        done = run_script(VICTIM, scenario_file(out.with_suffix(".toml"), engine, interval_s=0), out)
        assert done.returncode == 0, done.stderr
        *checkpoints, calls = done.stdout.splitlines()
        runs[engine] = summary_in(out), json.loads(calls)
        assert list(map(int, checkpoints)) == list(range(1, runs[engine][0]["iterations"] + 1))
    return runs


def assert_same_answer(summary, expected):
    share = 1e-8
    assert summary["cost_km2_s"] == pytest.approx(expected["cost_km2_s"], abs=1e-2 * share + 1e-8)
    for key in ANSWERS:
        assert np.abs(np.subtract(summary[key], expected[key])).max() <= share * np.abs(expected[key]).max()
    assert summary["estimated_errors"] == pytest.approx(expected["estimated_errors"], rel=0.01)
    assert summary["iterations"] == expected["iterations"]


def test_twenty_runs_killed_at_random_moments_are_all_resumed(undisturbed, tmp_path):
    chance, runs, torn = random.Random(6), [], 0
    phases = ["checkpoint", "iteration", "checkpoint", "output", "install"] * 4
    for number, phase in enumerate(phases):
        engine, out = "green" if number in (1, 7, 12, 18) else "pde", tmp_path / f"run{number}"
        ranks = 2 if number in (0, 13) else 1
        # Two ranks make a few calls more or less than the one that was counted.
        call = chance.randint(1, undisturbed[engine][1][phase] // ranks)
        scenario = scenario_file(out.with_suffix(".toml"), engine, interval_s=0)
        done = run_script(VICTIM, scenario, out, phase, call, ranks=ranks)
        assert done.returncode == -signal.SIGKILL or (ranks > 1 and done.returncode), (phase, call, done.stderr)
        torn += any(out.glob("*.partial"))
        finished = (out / "solution.h5").exists()
        saved = max((int(word) for word in done.stdout.splitlines() if word.isdecimal()), default=0)
        runs.append((out, engine, 0 if finished else saved, 1 if finished else 1 + number % 3))
    assert torn >= 5

    for ranks in (1, 2, 3):
        done = run_script(RESUME_ALL, *(run[0] for run in runs if run[3] == ranks), ranks=ranks)
        assert done.returncode == 0, done.stderr
    for out, engine, saved, ranks in runs:
        summary = summary_in(out)
        assert set(contents(out)) == RESULTS
        assert summary["ranks"] == ranks
        assert summary["resumed_from_iteration"] >= saved
        assert_same_answer(summary, undisturbed[engine][0])


class StopAt(Reporter):
    """Asks to stop from the given event on."""

    def __init__(self, event, count):
        self.events, self.due = itertools.count(1), False
        setattr(self, event, lambda *_: setattr(self, "due", self.due or next(self.events) >= count))


@pytest.mark.parametrize(
    ("engine", "event", "count"),
    [
        ("pde", "grid", 1),
        ("pde", "step", 50),
        ("pde", "grid", 2),
        ("pde", "iteration", 11),
        ("pde", "snapshot", 2),
        ("green", "grid", 2),
        ("green", "iteration", 2),
        ("green", "snapshot", 3),
    ],
)
def test_a_stop_at_any_stage_loses_nothing(undisturbed, tmp_path, engine, event, count):
    out, reporter = tmp_path / "out", StopAt(event, count)
    with pytest.raises(Interrupted, match=r"on request.*--resume"):
        solve_small(out, engine, should_stop=lambda: reporter.due, reporter=reporter)
    assert set(contents(out)) == {"checkpoint.h5"}
    summary = solve_small(out, engine, resume=True)
    assert_same_answer(summary, undisturbed[engine][0])
    if event == "iteration":
        assert summary["resumed_from_iteration"] == count
    if event == "snapshot":
        assert summary["resumed_from_iteration"] == summary["iterations"]


def test_a_run_out_of_iterations_goes_on_with_more(undisturbed, tmp_path):
    out, needed = tmp_path / "out", undisturbed["pde"][0]["iterations"]
    for limit in range(1, needed):
        with pytest.raises(UntrustedResult, match="max_iterations"):
            solve_small(out, changes={"max_iterations": limit}, resume=True)
        summary = summary_in(out)
        assert (summary["status"], summary["iterations"]) == ("not_converged", limit)
        assert summary["resumed_from_iteration"] == limit - 1
    assert_same_answer(solve_small(out, resume=True), undisturbed["pde"][0])
    assert set(contents(out)) == RESULTS


def test_a_request_on_one_rank_stops_all(tmp_path):
    script = """
    import itertools, sys
    from mpi4py import MPI
    from lambert_hpc import Interrupted, load_scenario, solve
    polls, rank = itertools.count(), MPI.COMM_WORLD.rank
    try:
        solve(load_scenario(sys.argv[1]), sys.argv[2], should_stop=lambda: rank == 1 and next(polls) == 40)
    except Interrupted:
        assert MPI.COMM_WORLD.allreduce(1) == 2
    """
    done = run_script(script, scenario_file(tmp_path / "a.toml"), tmp_path / "out", ranks=2)
    assert done.returncode == 0, done.stderr
    assert set(contents(tmp_path / "out")) == {"checkpoint.h5"}


@pytest.mark.parametrize(
    ("name", "iterations"), [("v1", 3), ("v1_green", 6), ("v2", 3), ("v2_green", 3), ("v3", 3), ("v3_green", 3)]
)
def test_a_checkpoint_of_each_format_version_and_engine_resumes(tmp_path, name, iterations):
    shutil.copy(TESTS / f"fixtures/checkpoint_{name}.h5", tmp_path / "checkpoint.h5")
    scenario = load_scenario(TESTS / f"fixtures/checkpoint_{'v1' + name[2:]}.toml")
    resumed, fresh = solve(scenario, tmp_path, resume=True), solve(scenario)
    assert resumed["resumed_from_iteration"] == iterations
    assert resumed["grid_points"] == list(scenario.grid.points)
    assert resumed["cost_km2_s"] == pytest.approx(fresh["cost_km2_s"], abs=1e-4)


@pytest.mark.parametrize("automatic", [False, True])
def test_a_version_1_checkpoint_of_the_greens_function_plans_its_levels_anew(automatic):
    """The user's points hold, unless the release had set them aside as meant for the PDE."""
    checkpoint = Checkpoint(TESTS / "fixtures/checkpoint_v1_green.h5", MPI.COMM_SELF)
    assert not checkpoint.record["position"]["plan"]["automatic"]
    checkpoint.record["position"]["plan"]["automatic"] = automatic
    scenario = load_scenario(TESTS / "fixtures/checkpoint_v1_green.toml")
    earlier = restart.load(checkpoint, planner_for(scenario).engines, 1)
    fresh = planner_for(replace(scenario, grid=GridSettings()) if automatic else scenario).first()
    assert list(map(str, earlier.state.plan.levels)) == list(map(str, fresh.levels))
    assert (earlier.state.plan.automatic, earlier.state.index, earlier.restore) == (automatic, 0, None)
    assert earlier.state.history == checkpoint.record["position"]["history"]


def test_levels_that_are_too_small_for_the_ranks_are_passed_over():
    checkpoint = Checkpoint(TESTS / "fixtures/checkpoint_v1.h5", MPI.COMM_SELF)
    engines = planner_for(load_scenario(TESTS / "fixtures/checkpoint_v1.toml")).engines
    earlier = restart.load(checkpoint, engines, 7)
    assert earlier.restore is None
    assert earlier.state.level.box.points == (14, 15, 16)
    assert len(earlier.state.history) == earlier.iterations == 3
    with pytest.raises(InputError, match=r"11 ranks cannot share.*use 10 ranks"):
        restart.load(checkpoint, engines, 11)


def test_a_finished_level_is_let_go_before_the_next_is_built(tmp_path, monkeypatch):
    build, targets = PdeEngine.discretise, []

    def engine(*arguments):
        assert all(target() is None for target in targets)
        built = build(*arguments)
        targets.append(weakref.ref(built.target))
        return built

    monkeypatch.setattr(PdeEngine, "discretise", engine)
    solve_small(tmp_path / "out", changes={"interval_s": 0})
    assert len(targets) > 1
