import numpy as np
import pytest
from mpi4py import MPI

from lambert_hpc import kernels
from lambert_hpc.arrays import staggered
from lambert_hpc.bridge.engine import frame_for
from lambert_hpc.grids.box import Box
from lambert_hpc.grids.grid import Grid
from lambert_hpc.pde.coefficients import Coefficients, Diagonal
from lambert_hpc.pde.operators import PRODUCT, RELAXATION, RESIDUAL, Stencil
from problems import reference


@pytest.mark.parametrize("lanes", kernels.lane_counts())
def test_a_large_result_is_the_same_whether_it_is_streamed_or_too_ill_aligned_for_that(lanes):
    grid = Grid(Box(np.full(3, -5.0), np.full(3, 5.0), (128, 128, 128)), MPI.COMM_SELF)
    coefficients = Coefficients(grid, frame_for(reference("curtis_eps15000")), np.array([900.0, 1000]))
    coefficients.fill(step := coefficients.steps[0], diagonal := Diagonal(grid))
    doubles = Stencil("stencil", grid, grid.halo, diagonal, step.stencil, lanes)
    singles = Stencil("single_stencil", grid, grid.single_halo, diagonal, step.stencil, lanes)
    values = np.random.default_rng(0).normal(size=grid.box.size)
    for stencil, kind, given, result in (
        (doubles, PRODUCT, "d", "d"),
        (doubles, RESIDUAL, "d", "f"),
        (singles, RELAXATION, "f", "f"),
    ):
        vector, (streamed, plain) = values.astype(given), (staggered(values.size + 1).view(result) for _ in range(2))
        for out in streamed[: values.size], plain[1 : values.size + 1]:
            stencil(kind, vector, vector, out, 0.7, 9.0)
        assert streamed.any()
        assert np.array_equal(streamed[: values.size], plain[1 : values.size + 1])
    grid.destroy()
