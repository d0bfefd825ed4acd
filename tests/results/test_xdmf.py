import shutil

import numpy as np
import pytest
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonExecutionModel import vtkStreamingDemandDrivenPipeline
from vtkmodules.vtkIOXdmf2 import vtkXdmfReader


def test_vtk_finds_an_off_centre_peak_after_the_folder_moves(solved, tmp_path):
    folder = shutil.copytree(solved("split_eps1"), tmp_path / "moved & renamed")
    reader = vtkXdmfReader()
    reader.SetFileName(str(folder / "solution.xdmf"))
    reader.UpdateInformation()
    times = reader.GetOutputInformation(0).Get(vtkStreamingDemandDrivenPipeline.TIME_STEPS())
    assert {0, 1800, 3600} <= set(times)

    reader.UpdateTimeStep(3600)
    grid = reader.GetOutputDataObject(0)
    assert len(set(grid.GetExtent()[1::2])) == 3
    density, velocity = (vtk_to_numpy(grid.GetPointData().GetArray(name)) for name in ("density", "velocity"))
    assert grid.GetPoint(int(density.argmax())) == pytest.approx([-14550, 2520, 7000], abs=8)
    assert density.max() == pytest.approx(0.6 / ((2 * np.pi) ** 1.5 * 25 * 20 * 15), rel=0.1)
    assert density @ velocity / density.sum() == pytest.approx([-3.3128, -4.1964, -0.3867], abs=1e-3)

    # The cells are where the dimensions say: each is a small parallelepiped, not a sliver across the box.
    corners = vtk_to_numpy(grid.GetCell(grid.GetNumberOfCells() // 2).GetPoints().GetData())
    assert np.ptp(corners, axis=0).max() < 25
