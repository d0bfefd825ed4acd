"""The policy's transform, against closed forms and an optimiser."""

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.spatial.transform import Rotation

from lambert_hpc.grids.box import Box
from lambert_hpc.grids.lattices import nodes_of
from lambert_hpc.policy.end import EndPotential
from lambert_hpc.policy.support import reflected
from lambert_hpc.policy.transform import Transform, chances

BOX = Box(np.array([-6.0, -6.2, -5.8]), np.array([6.1, 6, 6.3]), (39, 36, 41))
NODES = nodes_of(BOX, np.ones(BOX.shape, bool))
SKEW = np.array([[0.5, 0.2, -0.1], [0.2, 0.7, 0.15], [-0.1, 0.15, 0.4]])
STIFFNESS = np.array([[0.8, -0.3, 0.2], [-0.3, 1.3, 0.4], [0.2, 0.4, 2.0]])
AIMS = np.random.default_rng(0).uniform(-2, 2, (60, 3))


def quadratic(points, matrix):
    return 0.5 * np.einsum("...i,ij,...j", points, matrix, points)


def transform(values, theta, held=None, stiffness=STIFFNESS, whole=None):
    density = np.ones(len(NODES)) if held is None else 1.0 * held
    end = EndPotential(BOX, values.reshape(BOX.shape), density.reshape(BOX.shape), 0.0, smooth=False)
    return Transform(end, stiffness, theta, np.eye(3), 4.0, 60, whole=whole)


@pytest.mark.parametrize("theta", [0, 1e-4, 0.03, 0.5])
def test_a_gaussian_integral_is_exact_however_narrow_the_kernel(theta):
    whole = SKEW + STIFFNESS
    value, arrival = transform(-quadratic(NODES, SKEW), theta)(AIMS)
    expected = -quadratic(AIMS, STIFFNESS - STIFFNESS @ np.linalg.solve(whole, STIFFNESS))
    expected -= theta / 2 * np.log(np.linalg.det(whole) / np.linalg.det(STIFFNESS))
    np.testing.assert_allclose(value, expected, rtol=0, atol=1e-6 + 5e-3 * theta)
    np.testing.assert_allclose(arrival, AIMS @ np.linalg.solve(whole, STIFFNESS).T, rtol=0, atol=2e-3)


@pytest.mark.parametrize("theta", [1e-4, 0.03, 0.5])
def test_draws_have_the_gaussians_law(theta):
    chance = chances(np.random.default_rng(1).standard_normal((40_000, 3)))
    draws = transform(-quadratic(NODES, SKEW), theta)(np.tile(AIMS[0], (40_000, 1)), chance)[1]
    whole = SKEW + STIFFNESS
    white = (draws - np.linalg.solve(whole, STIFFNESS @ AIMS[0])) @ np.linalg.cholesky(whole / theta)
    np.testing.assert_allclose(white.mean(axis=0), 0, atol=0.02)
    np.testing.assert_allclose(np.cov(white.T), np.eye(3), atol=0.03)


def test_without_noise_it_finds_the_maximum_between_the_nodes():
    def potential(eta):
        return 0.1 * np.sin(eta @ [0.9, -0.7, 0.6] + 1) - quadratic(eta, SKEW)

    best = [minimize(lambda eta, z: quadratic(eta - z, STIFFNESS) - potential(eta), aim, (aim,)) for aim in AIMS]
    value, arrival = transform(potential(NODES), 0.0)(AIMS)
    np.testing.assert_allclose(value, [-result.fun for result in best], rtol=0, atol=2e-4)
    np.testing.assert_allclose(arrival, [result.x for result in best], rtol=0, atol=3e-3)


@pytest.mark.parametrize("axis", range(3))
@pytest.mark.parametrize("theta", [0, 0.05])
def test_no_arrival_lies_in_a_gap(axis, theta):
    generator = np.random.default_rng(axis)
    aims, chance = generator.uniform(-2, 2, (5000, 3)), chances(generator.standard_normal((5000, 3)))
    gapped = transform(0 * NODES[:, 0], theta, np.abs(NODES[:, axis]) > 1.5, np.diag(np.diag(STIFFNESS)))
    across = gapped(aims, chance if theta else None)[1][:, axis]
    assert np.abs(across).min() > 1.5 - 1.5 * BOX.spacing[axis]
    assert np.mean(across > 0) == pytest.approx(0.5, abs=0.06)


def test_points_beyond_an_edge_are_mirrored_in_it_and_others_stay():
    points = np.random.default_rng(2).standard_normal((2000, 3))
    points *= (np.linspace(0.8, 1.1, 2000) / np.linalg.norm(points, axis=1))[:, None]
    held = reflected(lambda eta: np.linalg.norm(eta, axis=1) < 1, points, np.full(3, 0.2))
    before, after = (np.linalg.norm(own, axis=1) for own in (points, held))
    np.testing.assert_array_equal(held[before < 1], points[before < 1])
    assert after.max() < 1
    assert np.mean(np.abs(after - (2 - before))[before > 1]) < 0.005


@pytest.mark.parametrize("tilt", [0.02, 0.05, 0.1])
def test_a_face_nearly_parallel_to_the_lines_raises_no_peak(tilt):
    """With f = 0 in a box, F is 0 inside it and negative outside, and a point inside stays where it is."""
    turn = Rotation.from_rotvec(tilt * np.array([1.0, 0.7, -0.8])).as_matrix()
    flat = transform(np.zeros(len(NODES)), 0.0, (np.abs(NODES @ turn) < 2).all(axis=1), np.diag([1.0, 1.1, 1.2]))
    aims = np.random.default_rng(0).uniform(-2.5, 2.5, (20_000, 3))
    value, arrival = flat(aims)
    inside = (np.abs(aims @ turn) < 2 - BOX.spacing.max()).all(axis=1)
    assert value.max() < 1.2 * BOX.spacing.max() ** 2  # The cost of a miss by a cell's diagonal in a plane.
    assert np.abs(arrival - aims)[inside].max() < BOX.spacing.max()


def test_high_guesses_beyond_an_edge_draw_no_arrivals():
    """The sheared lines run slightly across the face, so their last nodes lie partly beyond it."""
    held, stiffness = NODES[:, 2] < 1, np.array([[1, 0, 0.1], [0, 1, 0], [0.1, 0, 2]])
    value, _ = transform(np.where(held, 0.0, 5), 0, held, stiffness)(AIMS)
    assert value.max() < 1


def test_the_transform_has_no_jump_where_the_potential_bends_sharply():
    aims = np.outer(np.linspace(0, 4, 4001), [0, 0, 1])
    value, arrival = transform(-np.exp(4 * NODES[:, 2] - 4), 0.0, stiffness=np.diag([0.5, 1, 2]))(aims)
    np.testing.assert_allclose(np.gradient(value, 1e-3), 2 * (arrival - aims)[:, 2], atol=0.01)


@pytest.mark.parametrize("lever", [2, 30])
def test_a_later_stiffness_finds_the_same_arrivals_beside_a_steep_axis(lever):
    """A slip of a hundredth of a cell along that axis would move an arrival by `lever` hundredths across it."""
    whole, held = np.array([1, 2, 3000.0]), np.linalg.norm(NODES, axis=1) < 3.6
    values, push = -750 * np.log(np.cosh(2 * NODES[:, 2])), np.array([1, 0, lever])
    later = np.diag(whole) + 3 * np.outer(push, push) + np.diag([0, 0, 3000])
    first = transform(values, 0.0, held, np.diag(whole))(AIMS)[1]
    aims = first - (first - AIMS) * whole @ np.linalg.inv(later)
    np.testing.assert_allclose(transform(values, 0.0, held, later, whole)(aims)[1], first, atol=0.03)
