"""The public functions, in a notebook's one process and on two ranks."""

import csv
import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
from mpi4py import MPI

import lambert_hpc
from commands import command
from lambert_hpc import Gaussian, GridSettings, InputError, Interrupted, ResultWarning, Scenario, SolverSettings
from launch import TESTS, run_script

SMALL = Scenario(
    3600,
    1.0,
    Gaussian([5000, 10000, 2100], sigma_km=[40, 20, 10]),
    Gaussian([-14600, 2500, 7000], sigma_km=[25, 20, 15]),
    grid=GridSettings(14, 8),
)
TIMES = {"transfer.flight_time_s": [3600, 3500]}


@pytest.fixture
def folder(tmp_path):
    (out := tmp_path / "out").mkdir()
    for name in ("solution.h5", "summary.json"):
        shutil.copy(TESTS / "fixtures/green_v1" / name, out)
    return out


def test_fly_returns_its_report_and_writes_the_commands_files(folder, tmp_path):
    report = lambert_hpc.fly(str(folder), samples=300, seed=3, csv=True, to=tmp_path / "ours")
    assert command("fly", folder, "--samples", 300, "--seed", 3, "--csv").returncode == 0
    assert report == json.loads((folder / "flights.json").read_text())
    for name in ("flights.json", "flights.h5", "flights.csv"):
        assert (tmp_path / "ours" / name).read_bytes() == (folder / name).read_bytes()


def test_a_failed_check_is_in_the_report_and_is_a_warning_at_the_callers_line(folder):
    (folder / "summary.json").write_text("{}")
    with pytest.warns(ResultWarning, match="the solution fails summary_file") as caught:
        report = lambert_hpc.verify(folder, samples=100)
    assert [warning.filename for warning in caught] == [__file__]
    assert report == json.loads((folder / "verification.json").read_text())
    assert not report["passed"]


def test_export_warns_of_rough_moments(folder):
    with pytest.warns(ResultWarning, match="are rough"):
        assert lambert_hpc.export(folder, str(folder / "path.oem")).read_text().startswith("CCSDS_OEM_VERS")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda out: lambert_hpc.fly(None), "out must be a path"),
        (lambda out: lambert_hpc.fly(out, csv=-1), "csv must be at least 0"),
        (lambda out: lambert_hpc.verify(out, samples="many"), "samples must be a whole number"),
        (lambda out: lambert_hpc.plot(out, only="clouds"), "moving_frame"),
        (lambda out: lambert_hpc.export(out, out / "a.oem", object_id=7), "object-id must be"),
        (lambda out: lambert_hpc.paraview(out, out / "view", [0.5]), "there is no snapshot 0.5"),
        (lambda out: lambert_hpc.refine({}, out / "new"), "scenario must be a Scenario or a path"),
        (lambda out: lambert_hpc.refine(SMALL, out / "new", tolerance=0), "tolerance must be positive"),
        (lambda out: lambert_hpc.sweep(SMALL, out / "new", vary={}), "once, or twice"),
        (lambda out: lambert_hpc.sweep(SMALL, out / "new", vary=TIMES, ranks_per_case=2), "the job has only 1"),
        (lambda out: lambert_hpc.sweep(SMALL, vary=TIMES, resume=True), "apply to an output folder"),
    ],
)
def test_bad_arguments_are_named_and_nothing_is_written(folder, call, message):
    with pytest.raises(InputError, match=message):
        call(folder)
    assert sorted(path.name for path in folder.iterdir()) == ["solution.h5", "summary.json"]


def test_a_sweep_of_an_object_stops_and_goes_on_and_returns_its_table(tmp_path):
    vary, journal = {"transfer.flight_time_s": np.array([3600, -1, 3500])}, tmp_path / "sweep.jsonl"
    with pytest.raises(Interrupted, match="1 of 3 cases kept"):
        lambert_hpc.sweep(SMALL, tmp_path, vary=vary, should_stop=lambda: journal.read_text().count("\n") > 1)
    with pytest.raises(InputError, match="another sweep"):
        lambert_hpc.sweep(replace(SMALL, epsilon_km2_s=2), tmp_path, vary=vary)
    first = json.loads(journal.read_text().splitlines()[1])["row"]
    with pytest.warns(ResultWarning, match="1 of 3 cases failed.*flight_time_s must be positive"):
        rows = lambert_hpc.sweep(SMALL, tmp_path, vary=vary)
    assert [row["status"] for row in rows] == ["converged", "refused", "converged"]
    assert rows[0]["wall_s"] == first["wall_s"]
    with (tmp_path / "sweep.csv").open(newline="") as file:
        texts = [{key: "" if value is None else str(value) for key, value in row.items()} for row in rows]
        assert list(csv.DictReader(file)) == texts
    alone = lambert_hpc.solve(replace(SMALL, flight_time_s=3500), comm=MPI.COMM_SELF)
    assert rows[2]["cost_km2_s"] == pytest.approx(alone["cost_km2_s"], abs=rows[2]["cost_error_km2_s"])


def test_a_study_without_a_folder_warns_when_its_grids_run_out(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scenario = replace(SMALL, epsilon_km2_s=0, grid=GridSettings(12), solver=SolverSettings("green"))
    with pytest.warns(ResultWarning, match="ran out of grids"):
        study = lambert_hpc.refine(scenario, tolerance=1e-9, max_points=26)
    assert (study["reached_tolerance"], len(study["grids"])) == (False, 3)
    assert not any(tmp_path.iterdir())


def test_a_notebook_is_left_as_it_was_and_can_show_the_figures(folder):
    script = """
        import signal, sys, warnings
        import matplotlib
        import lambert_hpc

        matplotlib.use("svg")
        matplotlib.rcParams["font.size"] = 21
        warnings.simplefilter("ignore", lambert_hpc.ResultWarning)

        def state():
            return dict(matplotlib.rcParams), [signal.getsignal(number) for number in signal.valid_signals()]

        before, out = state(), sys.argv[1]
        for _ in range(2):
            lambert_hpc.fly(out, samples=100)
            lambert_hpc.export(out, f"{out}/path.oem", overwrite=True)
            figures = lambert_hpc.plot(out, only="convergence")
        assert figures["convergence"]._repr_png_().startswith(b"\\x89PNG")
        assert state() == before
        assert "matplotlib.pyplot" not in sys.modules
    """
    result = run_script(script, folder)
    assert (result.returncode, result.stdout, result.stderr) == (0, "", "")


def test_two_ranks_return_the_same_results_and_raise_together(folder):
    """The scenario holds a function that cannot be pickled, and only rank 0's flight time counts."""
    script = """
        import json, sys, warnings
        from pathlib import Path
        from mpi4py import MPI
        from lambert_hpc import *

        comm, out = MPI.COMM_WORLD, Path(sys.argv[1])
        warnings.simplefilter("ignore", ResultWarning)

        def alike(value):
            assert comm.allgather(value) == [value] * comm.size
            return value

        def stored(path):
            return json.loads(path.read_text())

        assert alike(fly(out, samples=200)) == stored(out / "flights.json")
        assert alike(verify(out, samples=100)) == stored(out / "verification.json")
        assert alike(list(plot(out, only=["convergence"]))) == ["convergence"]
        assert alike(export(out, out / "path.oem")).exists()
        assert alike(paraview(out, out / "view", [0])).exists()
        if comm.rank == 1:
            assert fly(out, samples=200, to=out / "alone", comm=MPI.COMM_SELF) == stored(out / "flights.json")

        mean = [5000, 10000, 2100]
        start = LogDensity(lambda x: -((x - mean) ** 2).sum(-1) / 800, [4850, 9850, 1950], [5150, 10150, 2250])
        target = Gaussian([-14600, 2500, 7000], sigma_km=20)
        scenario = Scenario(3600 + comm.rank, 1, start, target, grid=GridSettings(14, 8))
        rows = alike(sweep(scenario, vary={"target.sigma_km": [20, -1]}, ranks_per_case=2))
        assert [(row["status"], row["flight_time_s"]) for row in rows] == [("converged", 3600), ("refused", None)]

        for call in (
            lambda: export(out, out / "path.oem"),
            lambda: refine(scenario, out / "study", max_points=15),
            lambda: sweep(scenario, vary={"start.mean_km.1": [1, 2]}),
        ):
            try:
                call()
            except InputError as error:
                alike(str(error))
            else:
                raise AssertionError
    """
    result = run_script(script, folder, ranks=2)
    assert (result.returncode, result.stdout, result.stderr) == (0, "", "")
