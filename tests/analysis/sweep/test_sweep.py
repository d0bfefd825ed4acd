"""`sweep`, against single solves."""

import csv
import shutil
import signal
import time
from dataclasses import replace

import numpy as np
import pytest
from mpi4py import MPI

from commands import command
from lambert_hpc import InputError, ResultWarning, UntrustedResult, load_scenario, sweep
from lambert_hpc.analysis.sweep.rows import completed, csv_text
from lambert_hpc.driver import resources
from lambert_hpc.driver.callbacks import Reporter
from lambert_hpc.transfer.solve import run
from launch import ROOT, TESTS, run_cli, start_cli
from oracles.answers import read_answer
from orbits import between, circular, toml_of
from problems import reference, solve_alone
from small import contents

PORKCHOP = ROOT / "run/scenarios/porkchop.toml"
TIMES = "transfer.flight_time_s=1800:2100:4"


@pytest.fixture(autouse=True)
def _no_plots(monkeypatch):
    """The plot takes longer than these sweeps. The sweep on three ranks draws its own."""
    monkeypatch.setattr("lambert_hpc.analysis.plots.sweep.save_sweep", lambda *_: None)


def swept(scenario, out, vary, **options):
    sweep(scenario, out, vary=vary, comm=MPI.COMM_SELF, **options)
    return rows_in(out)


def rows_in(folder):
    with (folder / "sweep.csv").open(newline="") as file:
        return list(csv.DictReader(file))


def column(rows, key):
    return np.array([float(row[key] or "nan") for row in rows])


def test_the_cost_tends_to_that_of_optimal_transport_as_the_noise_falls(tmp_path):
    """The first term of the difference is in proportion to the noise."""
    rows = swept(TESTS / "reference/tenth_eps0.toml", tmp_path, "transfer.epsilon_km2_s=0:0.03:4")
    exact = read_answer(TESTS / "reference/tenth_eps0.json").values["cost_km2_s"]
    costs, errors = column(rows, "cost_km2_s"), column(rows, "cost_error_km2_s")
    assert abs(costs[0] - exact) < errors[0] + 1e-4
    slopes = (costs[1:] - costs[0]) / column(rows, "transfer.epsilon_km2_s")[1:]
    assert slopes == pytest.approx([slopes[0]] * 3, rel=0.1)
    assert abs(slopes[0]) > 0.1


def test_a_porkchop_on_three_ranks_has_the_rows_of_single_solves_and_the_reasons_of_those_that_fail(tmp_path):
    dates = "start.epoch=2026-03-20T13:30:2026-03-20T16:30:2"
    result = run_cli(
        "sweep", PORKCHOP, "--vary", dates, "--vary", "transfer.flight_time_s=2000:4500:2", "--out", tmp_path, ranks=3
    )
    assert result.returncode == 0, result.stdout + result.stderr
    assert "4 cases, on 3 groups of 1 rank" in result.stdout
    rows = rows_in(tmp_path)
    assert [(row["start.epoch"][11:], row["status"], row["legs"]) for row in rows] == [
        ("13:30:00", "converged", "1"),
        ("13:30:00", "converged", "3"),
        *[("16:30:00", "refused", "")] * 2,
    ]
    assert "is outside the file" in rows[2]["reason"]
    assert {"sweep.png", "sweep.pdf"} < contents(tmp_path).keys()
    text = PORKCHOP.read_text().replace("T13:00", "T13:30").replace("data/", f"{PORKCHOP.parent}/data/")
    (tmp_path / "one.toml").write_text(text)
    summary = solve_alone(load_scenario(tmp_path / "one.toml"))
    assert abs(float(rows[1]["cost_km2_s"]) - summary["cost_km2_s"]) <= float(rows[1]["cost_error_km2_s"])
    total = summary["total_delta_v_km_s"]
    found = [float(rows[1][f"total_delta_v_{name}_km_s"]) for name in ("mean", "sigma", "p99")]
    expected = [total["mean"], total["standard_deviation"], total["percentiles"]["99"]]
    assert found == pytest.approx(expected, abs=0.01 * total["standard_deviation"])


@pytest.mark.parametrize(("stop", "group"), [(signal.SIGKILL, 1), (signal.SIGUSR1, 2)])
def test_a_sweep_that_is_killed_or_stopped_goes_on_where_it_was(tmp_path, stop, group):
    journal = tmp_path / "sweep.jsonl"
    with start_cli("sweep", PORKCHOP, "--vary", TIMES, "--out", tmp_path, "--ranks-per-case", group, ranks=2) as job:
        deadline = time.monotonic() + 60
        while (not journal.exists() or journal.read_text().count("\n") < 2) and time.monotonic() < deadline:
            time.sleep(0.005)
        job.kill() if stop == signal.SIGKILL else job.send_signal(stop)
        assert job.finish().returncode in ((-9,) if stop == signal.SIGKILL else (75, 0))
    kept = journal.read_text().splitlines(keepends=True)
    assert len(kept) >= 2
    journal.write_text("".join(kept) + '{"case": 3, "row": {"sta')
    rows = swept(PORKCHOP, tmp_path, TIMES)
    assert journal.read_text().splitlines(keepends=True)[: len(kept)] == kept
    assert journal.read_text().count("\n") == 5
    assert column(rows, "transfer.flight_time_s").tolist() == list(range(1800, 2101, 100))
    assert (np.diff(column(rows, "cost_km2_s")) > 0).all()


def test_a_stored_sweep_of_version_1_is_finished_and_no_other_replaces_it_unasked(tmp_path):
    shutil.copytree(TESTS / "fixtures/sweep_v1", tmp_path, dirs_exist_ok=True)
    before, scenario = contents(tmp_path), tmp_path / "scenario.toml"
    with pytest.raises(InputError, match="already holds another sweep"):
        swept(scenario, tmp_path, "transfer.flight_time_s=100:3600:4")
    assert contents(tmp_path) == before
    for options in {}, {"resume": True, "overwrite": True}:
        swept(scenario, tmp_path, "transfer.flight_time_s=1:3601:3", **options)
        assert contents(tmp_path)["sweep.jsonl"] == before["sweep.jsonl"]
        for new, old in zip(rows_in(tmp_path), rows_in(TESTS / "fixtures/sweep_v1"), strict=True):
            assert new == dict.fromkeys(new, "") | old
    assert len(swept(scenario, tmp_path, "transfer.flight_time_s=3500:3600:2", overwrite=True)) == 2


def test_a_want_of_memory_destroys_no_rows_and_is_tried_again(tmp_path, monkeypatch):
    times = "transfer.flight_time_s=1800:1900:2"
    before = contents(shutil.copytree(TESTS / "fixtures/sweep_v1", tmp_path / "earlier"))
    with monkeypatch.context() as patch:
        patch.setattr(resources, "available_memory_bytes", lambda ranks: 1e7)
        with pytest.raises(UntrustedResult, match=r"earlier sweep .* is kept.*memory"):
            swept(PORKCHOP, tmp_path / "earlier", times, overwrite=True)
        with pytest.raises(UntrustedResult, match=r"no case was solved.*memory"):
            swept(PORKCHOP, tmp_path / "new", times)
    assert contents(tmp_path / "earlier") == before
    assert "2 cases, on" in command("sweep", PORKCHOP, "--out", tmp_path / "new", "--vary", times).stdout
    assert [row["status"] for row in rows_in(tmp_path / "new")] == ["converged"] * 2


def test_a_case_that_cannot_be_posed_is_not_tried_again(tmp_path):
    words = "sweep", PORKCHOP, "--out", tmp_path, "--vary", "start.epoch=2026-03-20T13:30:2026-03-20T16:30:2"
    assert "1 of 2 cases failed" in command(*words).stdout
    assert "2 cases, of which 2 are done" in command(*words).stdout


def test_a_row_has_the_warnings_of_its_route(tmp_path):
    (tmp_path / "a.toml").write_text(toml_of(between(circular(20000, 0), circular(24000, -60), 6000), 'arc = "short"'))
    with pytest.warns(ResultWarning, match="2 of 2 cases gave a warning"):
        rows = swept(tmp_path / "a.toml", tmp_path / "out", "transfer.flight_time_s=6000:6100:2")
    assert all("against the direction" in row["warning"] for row in rows)


def test_a_fault_of_every_case_is_refused_before_any_folder_is_made(tmp_path):
    with pytest.raises(InputError, match="did you mean 'flight_time_s'"):
        swept(PORKCHOP, tmp_path / "out", "transfer.flight_time=1800:2500:3")
    assert not (tmp_path / "out").exists()
    with pytest.raises(UntrustedResult, match=r"no case was solved.*passes through the Earth"):
        swept(PORKCHOP.with_name("needle.toml"), tmp_path / "out", "transfer.flight_time_s=100:200:2")


def test_a_reason_stays_text():
    refused = completed({"status": "refused", "reason": '=HYPERLINK("a",\n"b")'})
    (row,) = csv.DictReader(csv_text([], [refused]).splitlines())
    assert row["reason"] == '\'=HYPERLINK("a", "b")'


@pytest.mark.parametrize("case", ["curtis_eps100", "curtis_eps30"])
def test_a_case_ends_on_a_coarser_grid_than_a_solve_and_its_estimates_stay_honest(case):
    scenario = reference(case)
    coarse = run(scenario, None, MPI.COMM_SELF, Reporter(), economical=True)
    assert coarse["grid_points"][0] < 30
    fine = solve_alone(replace(scenario, solver=replace(scenario.solver, accuracy=0.1)))
    for key, error in coarse["estimated_errors"].items():
        assert np.linalg.norm(np.subtract(coarse[key], fine[key])) <= error + fine["estimated_errors"][key], key
