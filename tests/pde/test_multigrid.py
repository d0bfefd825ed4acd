"""The transfers between grids, the cycle, and the solves that it preconditions."""

import numpy as np
import pytest
from mpi4py import MPI

from lambert_hpc.bridge.engine import frame_for
from lambert_hpc.dynamics.schedule import wall_times
from lambert_hpc.grids.box import Box
from lambert_hpc.grids.grid import Grid
from lambert_hpc.pde import krylov, multigrid
from lambert_hpc.pde.sweep import Sweeper
from launch import run_script
from problems import reference, solve_alone

PRELUDE = """
    import itertools
    import numpy as np
    from mpi4py import MPI
    from lambert_hpc.bridge.engine import frame_for
    from lambert_hpc.dynamics.schedule import wall_times
    from lambert_hpc.grids.box import Box
    from lambert_hpc.grids.coarsening import Coarsening
    from lambert_hpc.grids.grid import Grid
    from lambert_hpc.parallel.reductions import global_max
    from lambert_hpc.parallel.startup import petsc
    from lambert_hpc.pde.sweep import Sweeper
    from problems import reference

    comm, generator = MPI.COMM_WORLD, np.random.default_rng(MPI.COMM_WORLD.rank)

    def grid_of(points):
        return Grid(Box(np.full(3, -5.0), np.full(3, 5.0), points), comm)

    def vector(values):
        return np.ravel(values).astype(np.float32)
"""

TRANSFERS = """
    rounding = np.finfo(np.float32).eps

    def dot(a, b):
        return comm.allreduce(a.astype(float) @ b)

    def cubic(xi):
        x, y, z = np.moveaxis(xi, -1, 0)
        return (1 + x**3 - x * y * z + y**2 * z**3) * np.exp(-(xi**2).sum(axis=-1) / 4)

    for points, axes in itertools.product([(20, 17, 19), (37, 14, 13)], [(1, 1, 1), (1, 1, 0), (0, 1, 0), (1, 0, 1)]):
        fine = grid_of(points)
        coarsening, wall = Coarsening(fine, np.array(axes, bool), 1.0), np.zeros(fine.shape, "f")
        coarse, result = coarsening.grid, vector(wall)
        coarsening.interpolate(vector(cubic(coarse.coordinates())), result, wall, False, add=False)
        inside = (np.abs(fine.coordinates()) < 5 - 4.1 * fine.box.spacing).all(axis=-1)
        exact = cubic(fine.coordinates())
        errors = np.abs(result.reshape(fine.shape) - exact)[inside]
        assert errors.max(initial=0) < 4 * rounding * global_max(comm, np.abs(exact).max())

        x, y = (vector(generator.normal(size=grid.shape)) for grid in (fine, coarse))
        restricted, prolonged = 0 * y, vector(wall)
        coarsening.restrict(x, restricted)
        coarsening.interpolate(y, prolonged, wall, True, add=True)
        size = np.sqrt(dot(x, x) * dot(prolonged, prolonged))
        assert abs(2 ** sum(axes) * dot(restricted, y) - dot(prolonged, x)) < rounding * size
"""

SOLVES = """
    def swept(case, points, preconditioner):
        petsc().Options().setValue("pc_type", preconditioner)
        frame, grid = frame_for(reference(case)), grid_of(points)
        sweeper = Sweeper(grid, frame, wall_times(frame, 6), tolerance=1e-9, rannacher_steps=1)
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
"""


@pytest.mark.parametrize("ranks", [1, 3, 8])
def test_interpolation_is_cubic_and_restriction_is_its_transpose(ranks):
    result = run_script(PRELUDE + TRANSFERS, ranks=ranks)
    assert result.returncode == 0, result.stderr


@pytest.mark.parametrize("ranks", [1, 3])
def test_long_steps_take_few_cycles_and_give_the_same_factor(ranks):
    result = run_script(PRELUDE + SOLVES, ranks=ranks)
    assert result.returncode == 0, result.stderr


def test_a_cycle_that_is_not_definite_gives_way_to_jacobi(monkeypatch):
    scenario, cycles = reference("split_eps1", 30, 8, "pde"), []
    plain = solve_alone(scenario)
    monkeypatch.setattr(krylov, "_LEAST_POINTS", 0)
    monkeypatch.setattr(krylov, "_STIFF", 0)
    monkeypatch.setattr(multigrid.Multigrid, "apply", lambda *args: cycles.append(args[-1].set(np.nan)))
    assert solve_alone(scenario)["cost_km2_s"] == pytest.approx(plain["cost_km2_s"], abs=1e-5)
    assert cycles


def test_a_sweep_owes_nothing_to_the_one_before(monkeypatch):
    """A resumed run relies on it. The wall makes the solver change both its smoother and its tolerance."""
    monkeypatch.setattr(krylov, "_LEAST_POINTS", 0)
    frame, factors = frame_for(reference("curtis_eps3000")), []
    grid = Grid(Box(np.full(3, -5.0), np.full(3, 5.0), (44, 41, 46)), MPI.COMM_SELF)
    sweeper = Sweeper(grid, frame, wall_times(frame, 9), tolerance=1e-7, rannacher_steps=1)
    for _ in range(2):
        sweeper.factor[:] = np.exp(frame.log_weight(1.2 * grid.coordinates() - 0.5))
        list(sweeper.sweep(forward=True))
        factors.append(sweeper.factor.copy())
    sweeper.destroy()
    np.testing.assert_array_equal(*factors)
