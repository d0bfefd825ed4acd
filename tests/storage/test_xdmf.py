import shutil

import numpy as np
import pytest
from mpi4py import MPI
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonExecutionModel import vtkStreamingDemandDrivenPipeline
from vtkmodules.vtkIOXdmf2 import vtkXdmfReader

from lambert_hpc import Gaussian, Mixture, OutputSettings, Scenario, SolverSettings, open_solution, solve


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


@pytest.mark.parametrize("order", [1, -1])
def test_vtk_shows_every_leg_whole_though_their_grids_differ(tmp_path, order):
    lobes = Mixture([1, 1], [Gaussian([7000, y, 0], sigma_km=10) for y in (-20, 20)])
    ends = [lobes, Gaussian([-700, -7100, 300], sigma_km=10)][::order]
    settings = {"arc": "long", "solver": SolverSettings(accuracy=10), "output": OutputSettings(3)}
    solve(Scenario(4300, 0.05, *ends, **settings), tmp_path, comm=MPI.COMM_SELF)
    reader = vtkXdmfReader()
    reader.SetFileName(str(tmp_path / "solution.xdmf"))
    with open_solution(tmp_path) as solution:
        assert len({leg.box.shape for leg in solution.legs}) == 2
        for snapshot, time_s in enumerate(solution.times_s):
            reader.UpdateTimeStep(time_s)
            grid = reader.GetOutputDataObject(0).GetBlock(0)
            shown = {"position": grid.GetPoints().GetData(), "density": grid.GetPointData().GetArray("density")}
            for field, values in shown.items():
                np.testing.assert_allclose(vtk_to_numpy(values).ravel(), solution.read(snapshot, field).ravel(), 1e-6)
