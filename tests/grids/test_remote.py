import pytest

from launch import run_script

POLYNOMIALS = """
    import numpy as np
    from mpi4py import MPI
    from lambert_hpc.grids.grid import Field, Grid
    from lambert_hpc.grids.remote import extended
    from lambert_hpc.grids.box import Box

    comm = MPI.COMM_WORLD
    grid = Grid(Box(np.array([-2.0, -3, -2]), np.array([3.0, 2, 2]), (13, 12, 11)), comm)
    xi = grid.coordinates()

    def cubic(p):
        return p[..., 0] ** 3 * p[..., 1] - p[..., 2] ** 2

    def slope(p):
        return np.stack([3 * p[..., 0] ** 2 * p[..., 1], p[..., 0] ** 3, -2 * p[..., 2]], axis=-1)

    inner = np.all(np.abs(xi) < 1.1, axis=-1)
    differences = np.concatenate([gradient for _, gradient in grid.gradients(cubic(xi))])
    np.testing.assert_allclose(differences[inner], slope(xi)[inner], atol=1e-12)

    plane = xi @ [1.0, 2, -3]
    np.testing.assert_allclose(extended(Field(grid, np.where(inner, plane, -np.inf)), 8).values, plane, atol=1e-12)
"""


@pytest.mark.parametrize("ranks", [1, 3, 8])
def test_polynomials_pass_exactly_across_ranks(ranks):
    result = run_script(POLYNOMIALS, ranks=ranks)
    assert result.returncode == 0, result.stderr
