"""How a solve uses multigrid. rank_checks.py has the checks of the cycle itself."""

import numpy as np
import pytest
from mpi4py import MPI

from lambert_hpc.bridge.engine import frame_for
from lambert_hpc.dynamics.schedule import wall_times
from lambert_hpc.grids.box import Box
from lambert_hpc.grids.grid import Grid
from lambert_hpc.pde import krylov, multigrid
from lambert_hpc.pde.sweep import Sweeper
from problems import reference, solve_alone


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
