"""Checks that must hold on any number of ranks. test_ranks.py calls them, or runs this file with their names."""

import itertools
import sys
from contextlib import contextmanager
from unittest import mock

import numpy as np
from mpi4py import MPI

from lambert_hpc import kernels
from lambert_hpc.bridge.engine import frame_for
from lambert_hpc.bridge.marginal import Marginal
from lambert_hpc.dynamics.schedule import wall_times
from lambert_hpc.grids.box import Box
from lambert_hpc.grids.coarsening import Coarsening
from lambert_hpc.grids.grid import Grid
from lambert_hpc.parallel.messages import post_of
from lambert_hpc.parallel.reductions import global_max
from lambert_hpc.parallel.startup import petsc
from lambert_hpc.pde.coefficients import Coefficients, Diagonal
from lambert_hpc.pde.dips import Dips
from lambert_hpc.pde.operators import OPERATORS
from lambert_hpc.pde.smoother import Smoother
from lambert_hpc.pde.sweep import Sweeper
from problems import reference

comm, rounding = MPI.COMM_WORLD, np.finfo(np.float32).eps


def grid_of(points):
    return Grid(Box(np.full(3, -5.0), np.full(3, 5.0), points), comm)


@contextmanager
def only_lanes(lanes):
    """As on a processor whose vectors hold this many doubles."""
    kernels._function.cache_clear()
    try:
        with mock.patch.object(kernels, "lane_counts", return_value=[lanes]):
            yield
    finally:
        kernels._function.cache_clear()


def the_kernel_is_the_assembled_operator_and_symmetric():
    frame, widths = frame_for(reference("curtis_eps15000")), kernels.lane_counts()
    sizes = [(13, 11, 10), (23, 6, 7), (5, 6, 6), (900, 21, 6), (32, 9, 8), (5, 24, 6), (5, 17, 22)]
    for points, overlaps in itertools.product(sizes, [False, True][: comm.size]):
        with mock.patch.object(post_of(comm), "spans_nodes", overlaps):
            grid = grid_of(points)
            assert grid.halo.overlaps == grid.single_halo.overlaps == (overlaps and any(grid.halo.cut[1:]))
        assert points != (13, 11, 10) or comm.size != 8 or grid.processes == (2, 2, 2)
        coefficients = Coefficients(grid, frame, np.array([900.0, 1000]))
        x, y, product = (grid.vector() for _ in range(3))
        x.array[:], y.array[:] = np.random.default_rng(comm.rank).normal(size=(2, x.getLocalSize()))
        products, step = [], coefficients.steps[0]
        coefficients.fill(step, parts := Diagonal(grid))
        diagonal = parts.whole()
        free = diagonal < 1e9  # The wall holds the other nodes at zero.
        x.array[:], y.array[:] = x.array * free, y.array * free
        for kind, lanes in ("assembled", 2), *(("matrix_free", lanes) for lanes in widths):
            with only_lanes(lanes):
                operator = OPERATORS[kind](grid)
                coefficients.fill(step, operator.diagonal)
                operator.update(step.stencil)
                operator.matrix.mult(x, product)
                products.append(product.array * free)
                across = product.dot(y)
                operator.matrix.mult(y, product)
                assert abs(product.dot(x) - across) <= 1e-12 * product.norm() * x.norm()
                if kind == "matrix_free":
                    assert not product.array[~free].any()
                    allowed, residual = 1e-13 * np.abs(products[0]).max(initial=0), y.array - products[0]
                    assert np.abs(products[-1] - products[0]).max(initial=0) <= allowed
                    smoother, single = Smoother(grid, operator.diagonal, operator.weights), grid.singles()
                    operator.residual(y, x, single)
                    assert (np.abs(single - residual) <= allowed + rounding * np.abs(residual)).all()
                    rounded, allowed = (y.array.astype("f"), x.array.astype("f")), 1e13 * allowed * 8 * rounding
                    smoother.residual(*rounded, single)
                    assert np.abs(single - residual).max(initial=0) <= allowed
                    smoother.relax([(0.7, np.inf)], *rounded, single)
                    assert np.abs(single - x.array - 0.7 * residual / diagonal).max(initial=0) <= allowed


def interpolation_is_cubic_and_restriction_is_its_transpose():
    generator = np.random.default_rng(comm.rank)

    def vector(values):
        return np.ravel(values).astype(np.float32)

    def dot(a, b):
        return comm.allreduce(a.astype(float) @ b)

    def cubic(xi):
        x, y, z = np.moveaxis(xi, -1, 0)
        return (1 + x**3 - x * y * z + y**2 * z**3) * np.exp(-(xi**2).sum(axis=-1) / 4)

    for points, axes in itertools.product(
        [(20, 17, 19), (37, 14, 13), (9, 11, 13)], [(1, 1, 1), (1, 1, 0), (0, 1, 0), (1, 0, 1)]
    ):
        fine = grid_of(points)
        coarsening, wall = Coarsening(fine, np.array(axes, bool), 1.0, (4, 5, 4)), np.zeros(fine.shape, "f")
        coarse, result = coarsening.block, vector(wall)
        coarsening.interpolate(vector(cubic(coarse.coordinates())), result, wall, False, add=False)
        inside = (np.abs(fine.coordinates()) < 5 - 4.1 * fine.box.spacing).all(axis=-1)
        exact = cubic(fine.coordinates())
        errors = np.abs(result.reshape(fine.shape) - exact)[inside]
        assert errors.max(initial=0) < 4 * rounding * global_max(comm, np.abs(exact).max(initial=0))

        whole = np.random.default_rng(0).normal(size=coarse.box.shape)
        held, owned = (np.zeros(whole.shape, bool) for _ in range(2))
        for mask, (first, counts) in (held, coarse.held.block(comm.rank)), (owned, coarse.owned.block(comm.rank)):
            mask[tuple(map(slice, first, np.add(first, counts)))[::-1]] = True
        x, y = vector(generator.normal(size=fine.shape)), vector(whole[held])
        restricted, prolonged = 0 * y, vector(wall)
        coarsening.restrict(x, restricted)
        coarsening.interpolate(y, prolonged, wall, True, add=True)
        size = np.sqrt(dot(x, x) * dot(prolonged, prolonged))
        assert abs(2 ** sum(axes) * dot(restricted * owned[held], y) - dot(prolonged, x)) < rounding * size
        whole[:] = 0
        whole[owned] = restricted[owned[held]]
        np.testing.assert_allclose(restricted, comm.allreduce(whole)[held], atol=8 * rounding)  # The overlap too.


def multigrid_takes_few_cycles_for_long_steps_and_gives_the_same_factor():
    def swept(case, points, preconditioner):
        frame, grid = frame_for(reference(case)), grid_of(points)
        petsc().Options().setValue("pc_type", preconditioner)
        try:
            sweeper = Sweeper(grid, frame, wall_times(frame, 6), tolerance=1e-9, rannacher_steps=1)
        finally:
            petsc().Options().delValue("pc_type")
        sweeper.factor[:] = np.exp(frame.log_weight(1.2 * grid.coordinates() - 0.5))
        list(sweeper.sweep(forward=True))
        result = sweeper.factor.copy(), sweeper.solver.iterations / 8
        sweeper.destroy()
        return result

    for case in "split_eps1", "curtis_eps3000":  # The Earth's surface crosses the second.
        (exact, plain), (found, cycles) = (swept(case, (44, 41, 46), kind) for kind in ("jacobi", "mg"))
        assert global_max(comm, np.abs(found - exact).max()) < 1e-6 * global_max(comm, exact.max())
        assert cycles < plain / 4, (cycles, plain)
        assert swept(case, (64, 61, 66), "mg")[1] < cycles + 2


def chebyshev_needs_few_iterations_matches_jacobi_and_repeats_exactly():
    frame = frame_for(reference("curtis_eps3000"))  # The Earth's surface crosses its box.
    grid = grid_of((19, 17, 18))

    def swept(sweeper):
        sweeper.factor[:] = np.exp(frame.log_weight(1.2 * grid.coordinates() - 0.5))
        list(sweeper.sweep(forward=True))
        return sweeper.factor.copy()

    plain, own = (Sweeper(grid, frame, wall_times(frame, 40), kind, 1e-7) for kind in ("assembled", "matrix_free"))
    exact, found = swept(plain), swept(own)
    assert global_max(comm, np.abs(found - exact).max()) < 1e-5 * global_max(comm, exact.max())
    assert own.solver.iterations < plain.solver.iterations / 10, (own.solver.iterations, plain.solver.iterations)
    assert (swept(own) == found).all()
    plain.destroy(), own.destroy()


def dips_are_filled_and_a_steep_factor_is_left_alone():
    scenario = reference("thin_eps0.01")
    grid, frame = grid_of((12, 12, 12)), frame_for(scenario)
    end, xi = Marginal(grid, frame.pose(0), scenario.start, frame.obstacle), grid.coordinates()
    steep = np.exp(xi @ [9.0, -4, 2])
    dips = Dips(end, steep)
    assert np.array_equal(dips.filled_log(steep), np.log(steep[end.support]))
    assert dips.unmet_mass == 0

    dipped = np.all(np.rint(grid.box.index_of(xi)) % 2 == 1, axis=-1) & (np.abs(xi).max(axis=-1) < 3)
    dips = Dips(end, factor := np.where(dipped, 0.03 * steep, steep))
    values, unmet = np.exp(dips.filled_log(factor)), dips.unmet_mass
    np.testing.assert_allclose(values, np.where(dipped, 0.3 * steep, steep)[end.support], rtol=1e-12)
    np.testing.assert_allclose(unmet, 0.9 * np.exp(end.log_mass[dipped[end.support]]).sum(), rtol=1e-12)
    assert comm.allreduce(unmet) > 0.1


ON_ANY_LAYOUT = [
    the_kernel_is_the_assembled_operator_and_symmetric,
    interpolation_is_cubic_and_restriction_is_its_transpose,
]
ALL = [
    *ON_ANY_LAYOUT,
    multigrid_takes_few_cycles_for_long_steps_and_gives_the_same_factor,
    chebyshev_needs_few_iterations_matches_jacobi_and_repeats_exactly,
    dips_are_filled_and_a_steep_factor_is_left_alone,
]

if __name__ == "__main__":
    for name in sys.argv[1:]:
        globals()[name]()
