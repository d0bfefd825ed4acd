"""Runs that are stopped or killed go on, on any number of ranks, to the answer of a run that was left alone."""

import itertools
import json
import random
import re
import shutil
import signal
import weakref
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI

from lambert_hpc import GridSettings, Interrupted, UntrustedResult, load_scenario, solve
from lambert_hpc.pde.engine import PdeEngine
from lambert_hpc.restart import point as restart
from lambert_hpc.storage.checkpoint import Checkpoint
from launch import TESTS, run_script
from problems import planner_for
from small import ANSWERS, RESULTS, Notes, contents, scenario_file, solve_small, summary_in

VICTIM = Path(__file__).with_name("victim.py")
RESUME = """
import json, sys
from mpi4py import MPI
from lambert_hpc import load_scenario, solve
from petsc4py import PETSc  # Some ranks take no part in the first solve.
for ranks, scenario, folder in json.loads(sys.argv[1]):
    if comm := MPI.COMM_WORLD.Split(0 if MPI.COMM_WORLD.rank < ranks else MPI.UNDEFINED):
        solve(load_scenario(scenario), folder, comm=comm, resume=True)
"""


@pytest.fixture(scope="module")
def undisturbed(once):
    """For each engine, the summary of a whole run and its number of calls in each phase."""

    def make(out):
        engine = out.name.removeprefix("undisturbed_")
        done = run_script(VICTIM, scenario_file(out.with_suffix(".toml"), engine, interval_s=0), out)
        assert done.returncode == 0, done.stderr
        *checkpoints, calls = done.stdout.splitlines()
        assert list(map(int, checkpoints)) == list(range(1, summary_in(out)["iterations"] + 1))
        (out / "calls.json").write_text(calls)

    folders = {engine: once(f"undisturbed_{engine}", make) for engine in ("pde", "green")}
    return {engine: (summary_in(out), summary_in(out, "calls.json")) for engine, out in folders.items()}


def assert_same_answer(summary, expected):
    share = 1e-8
    assert summary["cost_km2_s"] == pytest.approx(expected["cost_km2_s"], abs=1e-2 * share + 1e-8)
    for key in ANSWERS:
        assert np.abs(np.subtract(summary[key], expected[key])).max() <= share * np.abs(expected[key]).max()
    assert summary["estimated_errors"] == pytest.approx(expected["estimated_errors"], rel=0.01)
    assert summary["iterations"] == expected["iterations"]


def killed(out, engine, ranks, moment):
    """Kill a run at this moment, and return the iterations that it had saved."""
    done = run_script(VICTIM, scenario_file(out.with_suffix(".toml"), engine, interval_s=0), out, moment, ranks=ranks)
    assert done.returncode == -signal.SIGKILL or (ranks > 1 and done.returncode), (moment, done.stderr)
    assert any(out.glob(".running.*"))
    return max((int(line) for line in done.stdout.splitlines() if line.isdecimal()), default=0)


@pytest.mark.parametrize(
    ("engine", "ranks", "phases", "least_torn"),
    [
        ("pde", 1, {"checkpoint": 6, "iteration": 2, "output": 2, "install": 4}, 4),
        ("pde", 2, {"checkpoint": 1, "output": 1}, 0),
        ("green", 1, {"checkpoint": 2, "iteration": 1, "output": 1}, 1),
    ],
)
def test_twenty_runs_killed_at_random_moments_are_all_resumed(undisturbed, tmp_path, engine, ranks, phases, least_torn):
    (expected, calls), chance = undisturbed[engine], random.Random(6)
    # Two ranks make a few calls more or less than the one that was counted.
    moments = [f"{name}:{n + 1}" for name in phases for n in chance.sample(range(calls[name] // ranks), phases[name])]
    folders = [tmp_path / f"run{number}" for number in range(len(moments))]
    saved = {out: killed(out, engine, ranks, moment) for out, moment in zip(folders, moments, strict=True)}
    assert sum(any(out.glob(".*.partial")) for out in folders) >= least_torn

    finished = [out for out in folders if (out / "solution.h5").exists()]
    sizes = {out: 1 if out in finished else 1 + number % 3 for number, out in enumerate(folders)}
    scenario = scenario_file(tmp_path / "resumed.toml", engine)
    runs = [(size, str(scenario), str(out)) for out, size in sizes.items()]
    done = run_script(RESUME, json.dumps(runs), ranks=max(sizes.values()))
    assert done.returncode == 0, done.stderr
    for out in folders:
        summary = summary_in(out)
        assert set(contents(out)) == RESULTS
        assert summary["ranks"] == sizes[out]
        assert summary["resumed_from_iteration"] >= (0 if out in finished else saved[out])
        assert_same_answer(summary, expected)


class StopAt(Notes):
    """Asks to stop from the given event on."""

    def __init__(self, event, count):
        super().__init__()
        self.events, self.due = itertools.count(1), False
        setattr(self, event, lambda *_: setattr(self, "due", self.due or next(self.events) >= count))


@pytest.mark.parametrize(
    ("engine", "stages"),
    [
        ("pde", [("grid", 1), ("step", 50), ("grid", 2), ("iteration", 2), ("snapshot", 2)]),
        ("green", [("iteration", 2), ("grid", 2), ("snapshot", 3)]),
    ],
)
def test_a_stop_at_any_stage_loses_nothing(undisturbed, tmp_path, engine, stages):
    """Each run goes on from the one before, and is stopped at the next stage."""
    out, saved = tmp_path / "out", None
    for event, count in stages:
        reporter = StopAt(event, count)
        with pytest.raises(Interrupted, match=r"on request.*--resume") as stop:
            solve_small(out, engine, should_stop=lambda heard=reporter: heard.due, reporter=reporter, resume=True)
        assert set(contents(out)) == {"checkpoint.h5"}
        assert saved is None or f"resuming after iteration {saved}\n" in reporter.text
        before, saved = saved or 0, int(re.search(r"after iteration (\d+)", str(stop.value))[1])
        assert saved == before + count if event == "iteration" else saved >= before
    summary = solve_small(out, engine, resume=True)
    assert_same_answer(summary, undisturbed[engine][0])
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


@pytest.mark.parametrize(("engine", "iterations"), [("", (3, 3, 3)), ("_green", (6, 3, 3))])
def test_a_checkpoint_of_each_format_version_and_engine_resumes(tmp_path, engine, iterations):
    scenario = load_scenario(TESTS / f"fixtures/checkpoint_v1{engine}.toml")
    fresh = solve(scenario)
    for version, saved in enumerate(iterations, 1):
        (out := tmp_path / str(version)).mkdir()
        shutil.copy(TESTS / f"fixtures/checkpoint_v{version}{engine}.h5", out / "checkpoint.h5")
        resumed = solve(scenario, out, resume=True)
        assert resumed["resumed_from_iteration"] == saved
        assert resumed["grid_points"] == list(scenario.grid.points)
        assert resumed["cost_km2_s"] == pytest.approx(fresh["cost_km2_s"], abs=1e-4)


@pytest.mark.parametrize("automatic", [False, True])
def test_a_version_1_checkpoint_of_the_greens_function_plans_its_levels_anew(automatic):
    """The user's points hold, unless the release had set them aside as meant for the PDE."""
    checkpoint = Checkpoint(TESTS / "fixtures/checkpoint_v1_green.h5", MPI.COMM_SELF)
    assert not checkpoint.record["position"]["plan"]["automatic"]
    checkpoint.record["position"]["plan"]["automatic"] = automatic
    scenario = load_scenario(TESTS / "fixtures/checkpoint_v1_green.toml")
    earlier = restart.load(checkpoint, planner_for(scenario).engines)
    fresh = planner_for(replace(scenario, grid=GridSettings()) if automatic else scenario).first()
    assert list(map(str, earlier.state.plan.levels)) == list(map(str, fresh.levels))
    assert (earlier.state.plan.automatic, earlier.state.index, earlier.restore) == (automatic, 0, None)
    assert earlier.state.history == checkpoint.record["position"]["history"]


def test_a_finished_level_is_let_go_before_the_next_is_built(tmp_path, monkeypatch):
    build, targets = PdeEngine.discretise, []

    def engine(*arguments):
        assert all(target() is None for target in targets)
        built = build(*arguments)
        targets.append(weakref.ref(built.target))
        return built

    monkeypatch.setattr(PdeEngine, "discretise", engine)
    solve_small(tmp_path / "out", changes={"interval_s": 0, "tolerance": 1e-4})
    assert len(targets) > 1
