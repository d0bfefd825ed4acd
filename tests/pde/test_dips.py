import pytest

from launch import run_script

DIPS = """
    import numpy as np
    from mpi4py import MPI
    from lambert_hpc.bridge.engine import frame_for
    from lambert_hpc.bridge.marginal import Marginal
    from lambert_hpc.grids.box import Box
    from lambert_hpc.grids.grid import Grid
    from lambert_hpc.pde.dips import Dips
    from problems import reference

    comm, scenario = MPI.COMM_WORLD, reference("thin_eps0.01")
    grid, frame = Grid(Box(np.full(3, -5.0), np.full(3, 5.0), (12, 12, 12)), comm), frame_for(scenario)
    end, xi = Marginal(grid, frame.pose(0), scenario.start, frame.obstacle), grid.coordinates()
    steep = np.exp(xi @ [9.0, -4, 2])
    dips = Dips(end, steep)
    assert np.array_equal(dips.filled_log(steep), np.log(steep[end.support])) and dips.unmet_mass == 0

    dipped = np.all(np.rint(grid.box.index_of(xi)) % 2 == 1, axis=-1) & (np.abs(xi).max(axis=-1) < 3)
    dips = Dips(end, factor := np.where(dipped, 0.03 * steep, steep))
    values, unmet = np.exp(dips.filled_log(factor)), dips.unmet_mass
    np.testing.assert_allclose(values, np.where(dipped, 0.3 * steep, steep)[end.support], rtol=1e-12)
    np.testing.assert_allclose(unmet, 0.9 * np.exp(end.log_mass[dipped[end.support]]).sum(), rtol=1e-12)
    assert comm.allreduce(unmet) > 0.1
"""


@pytest.mark.parametrize("ranks", [1, 3])
def test_dips_are_filled_across_ranks_and_a_steep_factor_is_left_alone(ranks):
    result = run_script(DIPS, ranks=ranks)
    assert result.returncode == 0, result.stderr
