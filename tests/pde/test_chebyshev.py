"""The polynomial that solves short steps."""

import numpy as np
import pytest

from lambert_hpc.pde import chebyshev
from lambert_hpc.pde.coefficients import Step
from launch import run_script
from problems import reference, solve_alone

SWEEPS = """
    import numpy as np
    from mpi4py import MPI
    from lambert_hpc.bridge.engine import frame_for
    from lambert_hpc.dynamics.schedule import wall_times
    from lambert_hpc.grids.box import Box
    from lambert_hpc.grids.grid import Grid
    from lambert_hpc.parallel.reductions import global_max
    from lambert_hpc.pde.sweep import Sweeper
    from problems import reference

    comm, frame = MPI.COMM_WORLD, frame_for(reference("curtis_eps3000"))  # The Earth's surface crosses its box.
    grid = Grid(Box(np.full(3, -5.0), np.full(3, 5.0), (19, 17, 18)), comm)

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
"""


@pytest.mark.parametrize("weight", [0.003, 0.1, 0.5])
@pytest.mark.parametrize("e_folds", [3, 7, 12])
def test_the_polynomial_cuts_every_error_by_about_what_is_asked_and_removes_the_smoothest(weight, e_folds):
    step = Step(1.0, False, np.array([-weight] * 3 + [0] * 3) / 10, None, False)
    eigenvalues = np.linspace(1, step.largest_eigenvalue, 1000)
    weights = chebyshev.relaxations(step, chebyshev.degree_for(step, e_folds))
    left = np.prod([1 - share * eigenvalues / step.centre for share, _ in weights], axis=0)
    assert abs(left[0]) < 1e-12
    assert np.abs(left).max() < np.exp(1 - e_folds)


@pytest.mark.parametrize("ranks", [1, 3])
def test_a_sweep_needs_few_iterations_matches_jacobis_and_repeats_exactly(ranks):
    result = run_script(SWEEPS, ranks=ranks)
    assert result.returncode == 0, result.stderr


def test_a_polynomial_that_overflows_gives_way_to_jacobi(monkeypatch):
    scenario, tries = reference("split_eps1", 30, 8, "pde"), []
    plain = solve_alone(scenario)
    monkeypatch.setattr(chebyshev.Chebyshev, "improve", lambda *args: tries.append(args[-1].set(np.inf)))
    assert solve_alone(scenario)["cost_km2_s"] == pytest.approx(plain["cost_km2_s"], abs=1e-5)
    assert tries
