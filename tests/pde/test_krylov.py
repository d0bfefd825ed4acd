"""How a sweep uses its preconditioners. rank_checks.py has the checks of their accuracy and speed."""

import numpy as np
import pytest
from mpi4py import MPI

from lambert_hpc.bridge.engine import frame_for
from lambert_hpc.dynamics.schedule import wall_times
from lambert_hpc.grids.box import Box
from lambert_hpc.grids.grid import Grid
from lambert_hpc.pde import krylov
from lambert_hpc.pde.chebyshev import Chebyshev
from lambert_hpc.pde.multigrid import Multigrid
from lambert_hpc.pde.sweep import Sweeper
from problems import reference


def sweeps(case, points, steps, count=1, tolerance=1e-9):
    """The factor after each of `count` forward sweeps of one sweeper."""
    frame, factors = frame_for(reference(case)), []
    grid = Grid(Box(np.full(3, -5.0), np.full(3, 5.0), points), MPI.COMM_SELF)
    sweeper = Sweeper(grid, frame, wall_times(frame, steps), tolerance=tolerance, rannacher_steps=1)
    for _ in range(count):
        sweeper.factor[:] = np.exp(frame.log_weight(1.2 * grid.coordinates() - 0.5))
        list(sweeper.sweep(forward=True))
        factors.append(sweeper.factor.copy())
    sweeper.destroy()
    return factors


@pytest.mark.parametrize(("kind", "method", "fault"), [(Chebyshev, "improve", np.inf), (Multigrid, "apply", np.nan)])
def test_a_preconditioner_that_fails_gives_way_to_jacobi(monkeypatch, kind, method, fault):
    (plain,), tries = sweeps("split_eps1", (30, 30, 30), 8), []
    if kind is Multigrid:
        monkeypatch.setattr(krylov, "_LEAST_POINTS", 0)
        monkeypatch.setattr(krylov, "_STIFF", 0)
    monkeypatch.setattr(kind, method, lambda *args: tries.append(args[-1].set(fault)))
    np.testing.assert_allclose(sweeps("split_eps1", (30, 30, 30), 8)[0], plain, rtol=0, atol=1e-6 * plain.max())
    assert tries


def test_a_sweep_owes_nothing_to_the_one_before(monkeypatch):
    """A resumed run relies on it. The wall makes multigrid change both its smoother and its tolerance."""
    monkeypatch.setattr(krylov, "_LEAST_POINTS", 0)
    np.testing.assert_array_equal(*sweeps("curtis_eps3000", (44, 41, 46), 9, count=2, tolerance=1e-7))
