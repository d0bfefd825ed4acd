import re

import pytest

from commands import command
from lambert_hpc import InputError, SolverSettings, load_scenario, solve
from lambert_hpc.bridge.failures import Shortage
from lambert_hpc.driver import resources
from lambert_hpc.parallel.startup import petsc
from problems import planner_for, reference
from small import scenario_file, solve_small


@pytest.fixture
def prepare(tmp_path, monkeypatch):
    def plan_and_check(memory_bytes, engine="pde", **changes):
        monkeypatch.setattr(resources, "available_memory_bytes", lambda ranks: memory_bytes)
        monkeypatch.setattr(resources, "resident_bytes", lambda: (0, 0))
        scenario = load_scenario(scenario_file(tmp_path / "a.toml", engine, **changes))
        plan = planner_for(scenario).first()
        return plan, resources.Resources(plan.engine.problem)

    return plan_and_check


@pytest.mark.parametrize(
    ("changes", "cure"), [({"operator": "assembled"}, "matrix_free"), ({"engine": "green"}, r"lower \[grid\] points")]
)
def test_memory_is_judged_by_the_engine_and_the_operator(prepare, changes, cure):
    plan, check = prepare(3e9, grid="points = 200")
    check.require(plan, -1)
    plan, check = prepare(3e9, grid="points = 200", **changes)
    with pytest.raises(InputError, match=f"200 x 200 x 200.* of memory .* 3 GB at hand.*{cure}"):
        check.require(plan, -1)


def test_a_want_of_memory_changes_no_choice_and_keeps_the_work(tmp_path, monkeypatch):
    """This accuracy needs more than the first candidate, which is all that fits."""
    scenario = reference("lobes_eps0", snapshots=3, solver=SolverSettings(accuracy=0.3))
    plan = planner_for(scenario).first()
    with monkeypatch.context() as patch:
        patch.setattr(resources, "resident_bytes", lambda: (0, 0))
        fits = resources.Resources(plan.engine.problem).node_memory_bytes(plan, plan.first_candidate())
        patch.setattr(resources, "available_memory_bytes", lambda ranks: fits + 1)
        with pytest.raises(Shortage, match=r"memory.*go on with --resume"):
            solve(scenario, tmp_path)
    summary = solve(scenario, tmp_path, resume=True)
    assert (summary["method"], summary["resumed_from_iteration"] > 0) == ("green", True)


@pytest.mark.parametrize(
    ("operator", "largest", "counted"), [("matrix_free", 1286, "ghost layers"), ("assembled", 327, "matrix")]
)
def test_the_index_range_is_kept(prepare, operator, largest, counted):
    if petsc().IntType().itemsize > 4:
        pytest.skip("this PETSc has 64-bit indices")
    plan, check = prepare(1e15, grid=f"points = {largest}", operator=operator)
    check.require(plan, -1)
    plan, check = prepare(1e15, grid=f"points = {largest + 1}", operator=operator)
    with pytest.raises(InputError, match=f"{counted}.*index range.*64-bit"):
        check.require(plan, -1)


def test_the_disk_forecast_bounds_the_real_file_closely(prepare, tmp_path):
    plan, check = prepare(1e12)
    solve_small(tmp_path / "out")
    assert 1 <= check.solution_bytes(plan, -1) / (tmp_path / "out/solution.h5").stat().st_size < 1.3


def test_a_refusal_leaves_no_folder(tmp_path):
    with pytest.raises(InputError, match="memory"):
        solve(load_scenario(scenario_file(tmp_path / "a.toml", grid="points = 100000")), tmp_path / "new/out")
    assert [path.name for path in tmp_path.iterdir()] == ["a.toml"]


def test_another_job_is_forecast_from_one_rank(tmp_path):
    path = scenario_file(tmp_path / "a.toml", grid="points = 1024")
    assert command("solve", path, "--dry-run").returncode == 2

    def gigabytes(ranks, on_node):
        done = command("solve", path, "--dry-run", "--ranks", ranks, "--ranks-per-node", on_node)
        assert (done.returncode, f"on {ranks} ranks" in done.stdout) == (0, True), done.stdout + done.stderr
        return float(re.search(rf"about (\S+) GB on a node with {on_node} ranks", done.stdout)[1])

    beyond_points = gigabytes(32768, 64) - 64 * 160e-9 * 32**3
    assert gigabytes(64, 64) == pytest.approx(beyond_points + 160e-9 * 1024**3, rel=0.1)
    assert gigabytes(4096, 128) == pytest.approx(2 * gigabytes(4096, 64), rel=0.1)
    assert "--dry-run --ranks N" in command("solve", path, "--out", tmp_path / "out", "--ranks", 4).stderr
