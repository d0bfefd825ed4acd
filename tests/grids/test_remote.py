from launch import run_script

POLYNOMIALS = """
    import numpy as np
    from mpi4py import MPI
    from lambert_hpc.grids.grid import Field, Grid
    from lambert_hpc.grids.remote import extended
    from lambert_hpc.grids.box import Box

    def cubic(p):
        return p[..., 0] ** 3 * p[..., 1] - p[..., 2] ** 2

    def slope(p):
        return np.stack([3 * p[..., 0] ** 2 * p[..., 1], p[..., 0] ** 3, -2 * p[..., 2]], axis=-1)

    world = MPI.COMM_WORLD
    for comm in world, world.Split([0, 1, 1, 1, 2, 2, 2, 2][world.rank]):
        grid = Grid(Box(np.array([-2.0, -3, -2]), np.array([3.0, 2, 2]), (13, 12, 11)), comm)
        xi = grid.coordinates()
        inner = np.all(np.abs(xi) < 1.1, axis=-1)
        np.testing.assert_allclose(grid.gradient(cubic(xi))[inner], slope(xi)[inner], atol=1e-12)

        plane = xi @ [1.0, 2, -3]
        np.testing.assert_allclose(extended(Field(grid, np.where(inner, plane, -np.inf)), 8).values, plane, atol=1e-12)

        steep = plane - 1000 * xi[..., 2] ** 4
        sliver = (xi[..., 2] < 1) | ((xi[..., 2] < 1.5) & (xi[..., 0] < -1.2))
        fields = extended(Field(grid, np.where(sliver, steep, np.nan)), 3).values
        np.testing.assert_allclose(fields[xi[..., 2] < 1.5], steep[xi[..., 2] < 1.5], atol=1e-9)
"""


def test_polynomials_pass_exactly_across_8_4_3_and_1_ranks():
    result = run_script(POLYNOMIALS, ranks=8)
    assert result.returncode == 0, result.stderr
