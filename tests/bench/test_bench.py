"""That the benchmarks run and count rightly. No test depends on a time."""

import json
from dataclasses import replace

import numpy as np
import pytest
from mpi4py import MPI

from commands import command
from lambert_hpc import GridSettings, SolverSettings, open_solution, solve
from lambert_hpc.bench import pot, records, survey
from lambert_hpc.bench.baseline import direct_cost
from lambert_hpc.bench.cases import GREEN_CASES, PDE_CASES, answer_of, error_share, scenario_of
from lambert_hpc.bench.families import FAMILIES, random_transfer
from lambert_hpc.bench.harness import Bench
from lambert_hpc.bench.scaling import efficiencies
from lambert_hpc.bridge.engine import frame_for
from launch import TESTS, run_script

BRIEFLY = """
    import sys
    from lambert_hpc.bench import harness, model, sharing, stepping
    from lambert_hpc.cli.main import main
    harness.Bench.timed, stepping._FIRST_ITERATIONS = harness.Bench.once, 1
    stepping.CASES, sharing._STEPS_PER_POINT = stepping.CASES[:1], 1
    model._SMALL, model._END_POINTS = 18, 36
    sys.exit(main(sys.argv[1:]))
"""


def bench(*words, ranks=1):
    result = run_script(BRIEFLY, "bench", *words, ranks=ranks) if ranks > 1 else command("bench", *words)
    assert result.returncode == 0, result.stderr


def suites(path):
    return json.loads(path.read_text())["suites"]


@pytest.fixture
def two_ranks(once):
    """The folder of one run on two ranks."""
    options = "--points", 24, "--repeats", 1
    return once("bench", lambda out: bench("scaling", "sharing", *options, "--out", out, ranks=2))


def test_runs_on_several_rank_counts_merge(two_ranks, tmp_path):
    bench("scaling", "kernel", "--points", 24, "--repeats", 1, "--out", tmp_path)
    assert suites(tmp_path / "bench-1-ranks.json")["kernel"][0]["points_per_s"] > 0
    bench("merge", tmp_path, two_ranks, "--out", tmp_path)
    rows = suites(tmp_path / "merged.json")["scaling"]
    assert [row["ranks"] for row in rows] == [1, 2]
    assert rows[1]["speed_up"] == pytest.approx(rows[0]["seconds"] / rows[1]["seconds"])
    assert all(row["error"] < 1 and row["stencil_s"] > 0 and row["output_s"] > 0 for row in rows)
    assert {"merged.md", "merged-scaling.png", "merged-scaling.pdf"} <= {path.name for path in tmp_path.iterdir()}


def test_a_step_sends_its_faces_and_nothing_else(tmp_path):
    options = "--points", 30, "--repeats", 1, "--out", tmp_path, "--", "-pc_type", "jacobi"
    bench("traffic", "step", *options, ranks=3)
    results = suites(tmp_path / "bench-3-ranks.json")
    (row, *_), (free, assembled) = results["traffic"], results["step"]
    solves, audits = (15 + 2) / 15, 3 / 15  # The first and the last step are two solves each.
    assert row["exchanges"] == pytest.approx(row["krylov_iterations"] + solves + audits)
    assert row["messages"] == pytest.approx(2 * row["exchanges"])
    assert row["bytes"] == pytest.approx(row["messages"] * 8 * 2 * 30**2)
    assert free["krylov_iterations"] == assembled["krylov_iterations"]


def test_a_shared_sweep_is_set_against_a_lone_one_and_the_machine(two_ranks):
    (row,) = suites(two_ranks / "bench-2-ranks.json")["sharing"]
    assert row["efficiency"] == pytest.approx(row["alone_s"] / (2 * row["shared_s"]))
    assert row["ceiling"] == pytest.approx(row["alone_s"] / row["abreast_s"])


def test_grid_sequencing_saves_two_thirds_of_the_sweeps(tmp_path):
    bench("iterations", "--out", tmp_path)
    assert suites(tmp_path / "bench-1-ranks.json")["iterations"][0]["ratio"] < 1 / 3


def test_weak_efficiency_allows_for_the_larger_grid():
    runs = (1, 100, 10.0), (8, 200, 12.5)
    rows = efficiencies([{"kind": "weak", "edge": 100, "ranks": r, "points": n, "seconds": s} for r, n, s in runs])
    assert [row["efficiency"] for row in rows] == pytest.approx([1, 0.8])


def test_the_direct_method_solves_the_same_problem():
    cost = direct_cost(scenario_of("curtis_eps15000"), 40, 20, MPI.COMM_SELF)
    assert cost == pytest.approx(answer_of("curtis_eps15000")["cost_km2_s"], rel=0.03)


def test_every_reference_case_is_benchmarked():
    assert sorted(PDE_CASES + GREEN_CASES) == sorted(path.stem for path in (TESTS / "reference").glob("*.toml"))


@pytest.mark.parametrize(("case", "across"), [("curtis_eps30", 12), ("tenth_eps0", 9)])
def test_pot_solves_the_same_problem(case, across):
    pytest.importorskip("ot")
    frame = frame_for(scenario := scenario_of(case))
    _, _, answer = pot._by_pot(scenario, frame, pot._fitted_action(frame), across)
    assert error_share(case, answer) < 1


def test_a_refused_transfer_is_a_row_of_the_survey(tmp_path, monkeypatch):
    hopeless = replace(scenario_of("curtis_eps100"), grid=GridSettings(16, 8), solver=SolverSettings("pde", 1))
    monkeypatch.setattr(survey, "random_transfer", lambda *_: hopeless)
    *cases, total = survey.survey(Bench(MPI.COMM_SELF, tmp_path / "scratch", 1, False))
    assert tuple(row["family"] for row in cases) == FAMILIES
    assert all(row["engine"] is None and row["fault"].startswith("refused") for row in cases)
    assert total["share_right"] == 0
    assert not any(tmp_path.iterdir())


def test_each_judge_of_the_survey_sees_a_target_missed_by_a_tenth_of_a_sigma(tmp_path):
    solve(scenario := random_transfer("rendezvous", 6), tmp_path, comm=MPI.COMM_SELF)
    with open_solution(tmp_path) as solution:
        shift_km = 0.1 * np.linalg.cholesky(scenario.target.covariance_km2)[:, 0]
        for summary in solution.summary, solution.legs[0].summary:
            summary["target_mean_km"] = (scenario.target.mean_km + shift_km).tolist()
        assert [fault.split()[0] for fault in survey.faults(solution, MPI.COMM_SELF)] == ["coasts", "flights", "verify"]


def test_merged_surveys_have_one_total(tmp_path):
    for seed, times in enumerate([range(1, 6), range(6, 12)]):
        case = {"ranks": 2, "family": "wide", "seed": seed, "engine": "pde"}
        rows = [case | {"seconds": float(time), "fault": "refused" if time == 11 else None} for time in times]
        records.write({"survey": survey.pooled(rows)}, tmp_path / f"bench-{seed}")
    bench("merge", tmp_path, "--out", tmp_path)
    *cases, total = suites(tmp_path / "merged.json")["survey"]
    assert len(cases) == 11
    assert [total[key] for key in ("share_right", "median_s", "p90_s", "worst_s")] == [10 / 11, 6, 10, 11]
    assert (tmp_path / "merged-survey.png").exists()


@pytest.mark.parametrize(
    "words", [["nonsense"], ["merge", "missing.json"], ["merge", __file__], ["--points", "0"], ["--seed", "-1"]]
)
def test_bad_arguments_get_one_message(tmp_path, words):
    result = command("bench", *words, "--out", tmp_path)
    assert (result.returncode, len(result.stderr.splitlines())) == (2, 1)


def test_the_models_messages_are_those_that_are_counted(tmp_path):
    bench("model", "--points", 64, "--repeats", 1, "--out", tmp_path, ranks=3)
    rows = suites(tmp_path / "bench-3-ranks.json")["model"]
    (pde, green), far = ([row for row in rows if row["job"] == job] for job in (3, 32768))
    assert pde["kilobytes"] == pytest.approx(pde["counted_kilobytes"], rel=0.02)
    assert pde["messages"] == pytest.approx(pde["counted_messages"], rel=0.1)
    assert green["messages"] == pytest.approx(green["counted_messages"], rel=0.3)
    assert far[0]["messages"] < 2.5 * next(row["messages"] for row in rows if row["job"] == 512)
    assert far[1]["messages"] < green["messages"] * 1.5 * (32768 / 3) ** 0.5
