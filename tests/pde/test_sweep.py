import itertools

import numpy as np
import pytest
from mpi4py import MPI

from lambert_hpc.bridge.engine import frame_for
from lambert_hpc.dynamics.frame import FixedFrame
from lambert_hpc.dynamics.obstacle import Obstacle
from lambert_hpc.dynamics.potential import Potential
from lambert_hpc.dynamics.schedule import step_times
from lambert_hpc.dynamics.transfer import transfer_frame
from lambert_hpc.grids.box import Box
from lambert_hpc.grids.grid import Grid
from lambert_hpc.pde.coefficients import Coefficients, Diagonal
from lambert_hpc.pde.sweep import Sweeper
from problems import FREE_SPACE, ExactBridge, reference

EXACT = ExactBridge()


def cube(half_width, points):
    return Grid(Box(np.full(3, -half_width), np.full(3, half_width), points), MPI.COMM_SELF)


def sweep(grid, frame, times, factor, forward=True):
    sweeper = Sweeper(grid, frame, times, tolerance=1e-12)
    sweeper.factor[:] = factor
    assert list(sweeper.sweep(forward)) == list(range(len(times)))[:: 1 if forward else -1]
    return sweeper.factor.copy()


def orders(errors):
    return [np.log2(coarse / fine) for coarse, fine in itertools.pairwise(errors)]


def test_the_backward_sweep_is_the_adjoint_of_the_forward():
    grid, frame = cube(5.0, (14, 12, 17)), frame_for(reference("curtis_eps15000"))
    times, (a, b) = step_times(frame, 12), np.random.default_rng(0).random((2, *grid.shape))
    forward, backward = sweep(grid, frame, times, a), sweep(grid, frame, times, b, forward=False)
    assert abs(np.vdot(forward, b) - np.vdot(a, backward)) < 1e-10 * np.linalg.norm(a) * np.linalg.norm(backward)


def mixture_error(points, steps):
    """Of the exact backward factor, carried through a moving frame whose metric is full and changes."""
    duration = EXACT.flight_time_s
    frame = transfer_frame(
        Potential(FREE_SPACE), Obstacle(), EXACT.density(0), EXACT.density(duration), duration, EXACT.epsilon_km2_s
    )
    grid = cube(6.0, (points,) * 3)
    xi = grid.coordinates()

    def factor(pose):
        known = pose.value_function(xi, 0) / (2 * EXACT.epsilon_km2_s) - frame.log_weight(xi)
        return EXACT.factor(False, pose.position(xi), pose.time_s) * np.exp(-known)

    carried = sweep(grid, frame, step_times(frame, steps), factor(frame.pose(duration)), forward=False)
    return np.linalg.norm((carried / factor(frame.pose(0)) - 1) * np.exp(2 * frame.log_weight(xi))) / points**1.5


def test_second_order_in_time():
    assert orders([mixture_error(47, steps) for steps in (6, 12, 24)]) == pytest.approx([2, 2], abs=0.25)


def test_fourth_order_in_space():
    assert orders([mixture_error(points, 600) for points in (15, 31)]) == pytest.approx([4], abs=0.3)


def test_fourth_order_in_the_fixed_frame():
    frame, errors = FixedFrame(Potential(FREE_SPACE), Obstacle(), 20.0, EXACT.epsilon_km2_s, np.zeros(3)), []
    for points in (23, 47):
        grid = cube(8.0, (points,) * 3)
        first, last = (EXACT.factor(True, grid.coordinates(), time_s) for time_s in (0, 20))
        errors.append(np.abs(sweep(grid, frame, np.linspace(0, 20, 101), first) - last).max())
    assert orders(errors) == pytest.approx([4], abs=0.3)


def test_the_wall_acts_as_an_absorbing_sphere():
    """sin(k (r - R))/r is an eigenfunction outside the sphere. The faces are too far to disturb the shell."""
    origin, errors = np.array([0, 0, 2.0]), []
    for points in (23, 47):
        grid = Grid(Box(-3.6 - origin, 3.6 - origin, (points,) * 3), MPI.COMM_SELF)
        radius = np.linalg.norm(grid.coordinates() + origin, axis=-1)
        mode = np.sin(np.maximum(radius - 1, 0)) / np.maximum(radius, 1)
        carried = sweep(
            grid, FixedFrame(Potential(FREE_SPACE), Obstacle(1), 0.1, 1.0, origin), np.linspace(0, 0.1, 41), mode
        )
        shell = (radius > 1.5) & (radius < 1.9)
        errors.append(np.abs(carried / np.exp(-0.1) - mode)[shell].max())
    assert errors[1] < 5e-4
    assert orders(errors)[0] > 2


@pytest.mark.parametrize("case", ["curtis_eps100", "thin_eps0.01", "split_eps1"])
@pytest.mark.parametrize(("points", "tolerance"), [((8, 9, 10), 1e-13), ((51, 48, 8), 1e-11)])
def test_the_reaction_is_what_the_frame_leaves_of_gravity(case, points, tolerance):
    """On the wider planes it comes from a Chebyshev series, unless the cloud is too large for that."""
    grid, frame = cube(4.0, points), frame_for(reference(case))
    coefficients, reaction = Coefficients(grid, frame, np.array([0.0, 100])), np.empty(grid.shape)
    unused = *np.zeros((2, *grid.shape), np.float32), *np.zeros((2, *grid.shape))
    coefficients.begin(coefficients.steps[0], Diagonal(grid), False, np.zeros(3), reaction, *unused)
    pose, gravity = frame.pose(50), frame.gravity
    offset = grid.coordinates() @ pose.axes_km.T
    # Taylor's remainder as an integral of Hessians, which does not cancel.
    nodes, weights = np.polynomial.legendre.leggauss(12)
    hessians = [gravity.hessian(pose.centre_km + (1 + s) / 2 * offset) - gravity.hessian(pose.centre_km) for s in nodes]
    rest = np.einsum("...i,...ij,...j", offset, np.tensordot(weights * (1 - nodes) / 4, hessians, 1), offset)
    outside = np.linalg.norm(pose.centre_km + offset, axis=-1) > gravity.radius_km
    exponent = 100 * rest[outside] / (4 * frame.epsilon_km2_s)
    np.testing.assert_allclose(np.log(reaction[outside]), exponent, rtol=1e-7, atol=tolerance)
    assert not reaction[~outside].any()
