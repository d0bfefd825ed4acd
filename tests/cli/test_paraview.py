"""`lambert-hpc paraview` writes the full form, and overwrites nothing unasked."""

import shutil

import h5py
import numpy as np
import pytest
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonExecutionModel import vtkStreamingDemandDrivenPipeline
from vtkmodules.vtkIOXdmf2 import vtkXdmfReader

from lambert_hpc import InputError, open_solution, paraview, verify
from lambert_hpc.storage import layout
from launch import TESTS, run_cli
from small import RESULTS, contents

GREEN, PDE = (TESTS / f"fixtures/compact_v2_{engine}.h5" for engine in ("green", "pde"))


def test_three_ranks_write_what_one_does_and_it_is_a_whole_solution(tmp_path, monkeypatch):
    done = run_cli("paraview", GREEN, "--out", tmp_path / "three", ranks=3)
    assert done.returncode == 0, done.stderr
    assert "3 of 3 snapshots" in done.stdout
    assert set(contents(tmp_path / "three")) == RESULTS
    monkeypatch.setattr("lambert_hpc.storage.checksums.PIECE_BYTES", 24_000)
    paraview(GREEN, tmp_path / "one")
    with open_solution(GREEN) as source:
        for folder in ("one", "three"):
            with open_solution(tmp_path / folder) as full:
                assert (full.legs[0].compact, full.summary) == (False, source.summary)
                for where in [(0, layout.TRANSPORT_MAP), *((n, field) for n in range(3) for field in layout.FIELDS)]:
                    np.testing.assert_allclose(full.read(*where), source.read(*where), rtol=1e-13, atol=1e-12)
    verdicts = {name: check["verdict"] for name, check in verify(tmp_path / "three", samples=100)["checks"].items()}
    assert [verdicts[name] for name in ("checksums", "summary_file", "derived_fields")] == ["pass", "pass", "skipped"]


@pytest.mark.parametrize("source", [PDE, GREEN, TESTS / "fixtures/green_v1"])
def test_vtk_reads_some_snapshots_and_no_policy_is_taken_from_them(source, tmp_path):
    reader = vtkXdmfReader()
    reader.SetFileName(str(paraview(source, tmp_path, [-1, 1, 1])))
    reader.UpdateInformation()
    times = reader.GetOutputInformation(0).Get(vtkStreamingDemandDrivenPipeline.TIME_STEPS())
    reader.UpdateTimeStep(times[-1])
    grid = reader.GetOutputDataObject(0)
    with open_solution(source) as solution:
        assert times == pytest.approx(solution.times_s[[1, -1]])
        density = vtk_to_numpy(grid.GetPointData().GetArray("density"))
        mean_km = density @ vtk_to_numpy(grid.GetPoints().GetData()) / density.sum()
        sigma_km = np.trace(solution.summary["target_covariance_km2"]) ** 0.5
        assert mean_km == pytest.approx(solution.summary["target_mean_km"], abs=0.05 * sigma_km)
    with pytest.raises(InputError, match="only some snapshots"):
        open_solution(tmp_path)


@pytest.mark.parametrize("name", [layout.SOLUTION, layout.XDMF, layout.CHECKPOINT, "flights.csv"])
def test_nothing_is_replaced_without_permission(name, tmp_path):
    (tmp_path / name).write_text("mine")
    with pytest.raises(InputError, match=f"already holds {name}.*--overwrite"):
        paraview(PDE, tmp_path)
    assert contents(tmp_path) == {name: b"mine"}
    paraview(PDE, tmp_path, overwrite=True)
    assert set(contents(tmp_path)) == RESULTS


def test_its_own_folder_a_missing_snapshot_and_a_damaged_source_are_refused(tmp_path):
    shutil.copy(PDE, path := tmp_path / layout.SOLUTION)
    with pytest.raises(InputError, match="holds the solution itself"):
        paraview(tmp_path, tmp_path, overwrite=True)
    with pytest.raises(InputError, match="no snapshot 3"):
        paraview(tmp_path, tmp_path / "new", [0, 3])
    with h5py.File(path, "r+") as file:
        file[layout.dataset(1, layout.LOG_FACTOR)][5, 5, 5, 0] ^= 1
    with pytest.raises(InputError, match="0001/log_factor fails its checksum"):
        paraview(tmp_path, tmp_path / "new")
    assert list(tmp_path.iterdir()) == [path]
