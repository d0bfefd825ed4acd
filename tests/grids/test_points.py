import numpy as np
import pytest

from lambert_hpc.grids.points import bounds
from launch import run_script

SCATTERED = """
    import numpy as np
    from mpi4py import MPI
    from numpy.testing import assert_allclose, assert_array_equal
    from lambert_hpc.grids.box import Box
    from lambert_hpc.grids.grid import Field, Grid
    from lambert_hpc.grids.points import Interpolant, deposit
    from lambert_hpc.parallel.reductions import Moments

    comm = MPI.COMM_WORLD
    grid = Grid(Box(np.array([-2.0, -3, -2]), np.array([3.0, 2, 2]), (13, 12, 11)), comm)
    first, last = grid.box.first_node, grid.box.upper - grid.box.spacing
    count = 0 if comm.rank == 1 else 400
    xi, points = grid.coordinates(), np.random.default_rng(comm.rank).uniform(first - 1, last + 1, (count, 3))
    nearest = np.clip(points, first, last)
    inside = (nearest == points).all(axis=1)

    def cubic(p):
        return p[..., 0] ** 3 * p[..., 1] - p[..., 2] ** 2

    def slope(p):
        return np.stack([3 * p[..., 0] ** 2 * p[..., 1], p[..., 0] ** 3, -2 * p[..., 2]], axis=-1)

    field = Interpolant(Field(grid, cubic(xi)))
    values, gradients = field.with_gradient(points)
    assert_allclose(values, cubic(nearest), atol=1e-12)
    assert_allclose(gradients, slope(nearest), atol=1e-12)
    assert_array_equal(field.within(points)[0], np.where(inside, values, np.nan))
    assert_allclose(field.falling(points), values + np.minimum(gradients * (points - nearest), 0).sum(1), atol=1e-12)
    assert np.isnan(field.within(np.full((1, 3), np.nan))[0]).all()

    # The cells beside a hole are trilinear, and so are exact for x y z. Those that touch it are unknown.
    edge = (first + 6 * grid.box.spacing)[2]
    holed = Interpolant(Field(grid, np.where(xi[..., 2] > edge + 1e-9, -np.inf, xi.prod(axis=-1))))
    values, gradients = holed.with_gradient(points)
    product = np.where(points[:, 2] < edge, nearest.prod(axis=1), np.nan)
    assert_allclose(values, product, atol=1e-12)
    assert_allclose(gradients, product[:, None] / nearest, atol=1e-12)

    masses, given, placed = np.arange(count, dtype=float), Moments(comm), Moments(comm)
    given.add(masses, points / 4)
    placed.add(deposit(grid, points / 4, masses), xi)
    for expected, found in zip(given.result(), placed.result()):
        assert_allclose(found, expected, rtol=1e-12, atol=1e-12)
    assert_allclose(comm.allreduce(deposit(grid, 3 * points, masses).sum()), comm.allreduce(masses.sum()))
"""


@pytest.mark.parametrize("ranks", [1, 3, 8])
def test_polynomials_and_moments_pass_exactly_across_ranks(ranks):
    result = run_script(SCATTERED, ranks=ranks)
    assert result.returncode == 0, result.stderr


def test_bounds_are_the_extremes_of_each_coordinate():
    points = np.random.default_rng(0).standard_normal((3, 101)).T
    np.testing.assert_array_equal(bounds(points), [points.min(axis=0), points.max(axis=0)])
