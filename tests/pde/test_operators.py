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
from launch import run_script
from problems import reference

COMPARISON = """
    import numpy as np
    from mpi4py import MPI
    from lambert_hpc import kernels
    from lambert_hpc.bridge.engine import frame_for
    from lambert_hpc.grids.grid import Grid
    from lambert_hpc.parallel.reductions import global_sum
    from lambert_hpc.pde.coefficients import Coefficients, Diagonal
    from lambert_hpc.pde.operators import OPERATORS
    from lambert_hpc.pde.smoother import Smoother
    from lambert_hpc.grids.box import Box
    from problems import reference

    comm, rounding, widths = MPI.COMM_WORLD, np.finfo(np.float32).eps, kernels.lane_counts()
    for points in [(13, 11, 10), (23, 6, 7), (5, 6, 6), (900, 21, 6), (32, 9, 8)]:
        grid = Grid(Box(np.full(3, -5.0), np.full(3, 5.0), points), comm)
        assert points != (13, 11, 10) or comm.size != 8 or grid.processes == (2, 2, 2)
        coefficients = Coefficients(grid, frame_for(reference("curtis_eps15000")), np.array([900.0, 1000]))
        x, y, product = (grid.dmda.createGlobalVec() for _ in range(3))
        x.array[:], y.array[:] = np.random.default_rng(comm.rank).normal(size=(2, x.getLocalSize()))
        products, step = [], coefficients.steps[0]
        coefficients.fill(step, parts := Diagonal(grid))
        diagonal = parts.whole()
        free = diagonal < 1e9  # The wall holds the other nodes at zero.
        x.array[:], y.array[:] = x.array * free, y.array * free
        for kind, lanes in ("assembled", 2), *(("matrix_free", lanes) for lanes in widths):
            kernels.lane_counts = lambda: [lanes]
            kernels._function.cache_clear()
            operator = OPERATORS[kind](grid)
            coefficients.fill(step, operator.diagonal)
            operator.update(step.stencil)
            operator.matrix.mult(x, product)
            products.append(product.array * free)
            across = product.dot(y)
            operator.matrix.mult(y, product)
            assert abs(product.dot(x) - across) < 1e-12 * product.norm() * x.norm()
            if kind == "matrix_free":
                assert not product.array[~free].any()
                allowed, residual = 1e-13 * np.abs(products[0]).max(), y.array - products[0]
                assert np.abs(products[-1] - products[0]).max() < allowed
                smoother, single = Smoother(grid, operator.diagonal, operator.weights), grid.singles()
                operator.residual(y, x, single)
                assert (np.abs(single - residual) <= allowed + rounding * np.abs(residual)).all()
                rounded, allowed = (y.array.astype("f"), x.array.astype("f")), 1e13 * allowed * 8 * rounding
                smoother.residual(*rounded, single)
                assert np.abs(single - residual).max() < allowed
                smoother.relax([(0.7, np.inf)], *rounded, single)
                assert np.abs(single - x.array - 0.7 * residual / diagonal).max() < allowed
"""


@pytest.mark.parametrize("ranks", [1, 2, 3, 8])
def test_the_kernel_is_the_assembled_operator_and_symmetric(ranks):
    result = run_script(COMPARISON, ranks=ranks)
    assert result.returncode == 0, result.stderr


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
