"""The separable transform and its coupling, against sums and maxima over every node."""

import functools
import itertools

import numpy as np
import pytest
from mpi4py import MPI
from scipy.optimize import minimize
from scipy.special import logsumexp

from lambert_hpc.green.coupling import Coupling
from lambert_hpc.green.density import not_negative
from lambert_hpc.green.separable import SeparableTransform
from lambert_hpc.grids.box import Box
from lambert_hpc.grids.grid import Grid

ORDERS = list(itertools.permutations(range(3)))
STIFFNESS, CONTRACTION = np.array([0.8, 1.3, 2.0]), np.array([0.9, 0.7, 1.0])
SKEW = np.array([[0.5, 0.2, -0.1], [0.2, 0.7, 0.15], [-0.1, 0.15, 0.4]])


@functools.cache
def grids():
    source = Box(np.array([-3.0, -3.2, -2.8]), np.array([3.1, 3, 3.3]), (17, 14, 19))
    points = Box(np.array([-2.5, -3, -2.2]), np.array([2.2, 3.4, 2.6]), (6, 7, 5))
    return Grid(source, MPI.COMM_SELF), Grid(points, MPI.COMM_SELF)


def transform_in(order):
    return SeparableTransform(*grids(), STIFFNESS, CONTRACTION, order)


def aim_points():
    return grids()[1].coordinates().reshape(-1, 3) * CONTRACTION


def rough(seed):
    """A source with two wells, noise, scattered holes, a gap and a ragged edge, which leave whole lines empty."""
    generator, eta = np.random.default_rng(seed), grids()[0].coordinates()
    source = 0.8 * np.abs(eta[..., 2]) - 0.5 * (eta**2).sum(axis=-1) + 0.2 * generator.normal(size=eta.shape[:-1])
    holes = (np.abs(eta[..., seed % 3]) < 0.4) | (np.linalg.norm(eta, axis=-1) > 3)
    return np.where(holes | (generator.random(source.shape) < 0.1), -np.inf, source)


def smooth(eta):
    """A concave source that is not quadratic."""
    return 0.1 * np.sin(eta @ [0.9, -0.7, 0.6] + 1) - 0.5 * np.einsum("...i,ij,...j", eta, SKEW, eta)


def terms(source):
    """The source less the cost, indexed [point, z, y, x]."""
    return source - 0.5 * (grids()[0].coordinates() - aim_points()[:, None, None, None]) ** 2 @ STIFFNESS


def nested_sum(source, order, parameters):
    """The soft maximum along each axis in turn, and the weight of each node for each point."""
    values, weights = np.maximum(terms(source), -1e30), 1.0
    for axis, theta in zip(order, parameters, strict=True):
        soft = theta * logsumexp(values / theta, axis=3 - axis, keepdims=True)
        weights = weights * np.exp(np.minimum((values - soft) / theta, 0))
        values = soft + theta * np.log(grids()[0].box.spacing[axis] * np.sqrt(STIFFNESS[axis] / (2 * np.pi * theta)))
    return values.ravel(), weights


@pytest.mark.parametrize(("seed", "order"), list(enumerate(ORDERS)))
@pytest.mark.parametrize("theta", [0.01, 0.3])
def test_with_one_parameter_any_order_gives_the_dense_sum(seed, order, theta):
    cell = grids()[0].box.cell_volume * np.sqrt(np.prod(STIFFNESS / (2 * np.pi * theta)))
    expected = theta * logsumexp(terms(rough(seed)) / theta, axis=(1, 2, 3), b=cell)
    values, _ = transform_in(order).soft(rough(seed), np.full(3, theta))
    np.testing.assert_allclose(values.ravel(), expected, rtol=0, atol=1e-9)


@pytest.mark.parametrize(("seed", "order"), list(enumerate(ORDERS)))
def test_with_three_parameters_mass_arrives_by_the_weights_of_the_nested_sum(seed, order):
    parameters, masses = np.array([0.05, 0.12, 0.3]), np.random.default_rng(seed).random(grids()[1].shape)
    expected, weights = nested_sum(rough(seed), order, parameters)
    coupling = Coupling(transform_in(order), parameters, masses, rough(seed))
    np.testing.assert_allclose(coupling.envelope.ravel(), expected, rtol=0, atol=1e-9)
    np.testing.assert_allclose(coupling.arrived, np.tensordot(masses.ravel(), weights, 1), rtol=0, atol=1e-8)
    assert not coupling.arrived[rough(seed) == -np.inf].max() > 1e-50


@pytest.mark.parametrize(("seed", "order"), list(enumerate(ORDERS)))
def test_the_couplings_derivative_is_that_of_its_arrivals_and_is_symmetric(seed, order):
    generator, transform, parameters = np.random.default_rng(seed), transform_in(order), np.array([0.05, 0.12, 0.3])
    masses, (first, second) = generator.random(grids()[1].shape), generator.normal(size=(2, *grids()[0].shape))
    coupling, lines = Coupling(transform, parameters, masses, rough(seed)), transform.moves[0]

    def derivative(change):
        return lines.back(coupling.derivative(lines(change)))

    ahead, behind = (
        np.tensordot(masses.ravel(), nested_sum(rough(seed) + step * first, order, parameters)[1], 1)
        for step in (1e-5, -1e-5)
    )
    np.testing.assert_allclose(derivative(first), (ahead - behind) / 2e-5, rtol=1e-6, atol=1e-6)
    assert np.vdot(second, derivative(first)) == pytest.approx(np.vdot(first, derivative(second)), rel=1e-10)
    assert np.vdot(first, derivative(first)) > 0
    assert np.abs(derivative(np.ones_like(first))).max() < 1e-12


@functools.cache
def best_between(lowest_z, highest_z):
    """For each point, the maximum over all eta that lie in the cells of these planes."""
    box = grids()[0].box
    lower, upper = (box.first_node + box.spacing * n for n in ([-0.5, -0.5, lowest_z - 0.5], np.add(box.points, -0.5)))
    upper[2] = box.first_node[2] + box.spacing[2] * (highest_z + 0.5)

    def loss(eta, aim):
        return 0.5 * (eta - aim) ** 2 @ STIFFNESS - smooth(eta)

    bounds = list(zip(lower, upper, strict=True))
    return np.array([-minimize(loss, np.clip(aim, lower, upper), (aim,), bounds=bounds).fun for aim in aim_points()])


@pytest.mark.parametrize("order", ORDERS)
def test_the_hard_transform_finds_the_maximum_between_the_nodes(order):
    source, expected = smooth(grids()[0].coordinates()), best_between(0, 18)
    assert (expected - terms(source).max(axis=(1, 2, 3))).max() > 0.05
    np.testing.assert_allclose(transform_in(order).exact(source, 0).ravel(), expected, rtol=0, atol=1e-4)


@pytest.mark.parametrize("order", ORDERS)
def test_the_hard_transform_stops_half_a_cell_into_a_hole(order):
    """Where the two sides of the gap nearly tie, the lines choose between them by their nodes alone."""
    source = smooth(grids()[0].coordinates())
    source[7:11] = -np.inf
    values, sides = transform_in(order).exact(source, 0).ravel(), [best_between(0, 6), best_between(11, 18)]
    clear = np.abs(sides[0] - sides[1]) > 0.1
    assert clear.mean() > 0.8
    np.testing.assert_allclose(values[clear], np.maximum(*sides)[clear], rtol=0, atol=1e-3)
    assert np.all((np.minimum(*sides) - 0.01 < values) & (values < np.maximum(*sides) + 0.01))


@pytest.mark.parametrize(("seed", "order"), list(enumerate(ORDERS)))
def test_the_hard_transform_does_not_overshoot_at_a_cliff_or_a_ragged_hole(seed, order):
    generator, source = np.random.default_rng(seed), np.zeros(grids()[0].shape)
    source[:, :, :3] = source[:, -2:] = source[5] = -1000
    source[generator.random(source.shape) < 0.02] = -np.inf
    assert transform_in(order).exact(source, 0).max() < 1


@pytest.mark.parametrize(("seed", "order"), list(enumerate(ORDERS)))
def test_among_isolated_nodes_the_hard_transform_is_the_best_cell(seed, order):
    """Such a source has no slope to interpolate, so it is constant over each cell."""
    source, spacing = rough(seed), grids()[0].box.spacing
    source[np.any(np.indices(source.shape) % 2, axis=0)] = -np.inf
    apart = np.abs(grids()[0].coordinates() - aim_points()[:, None, None, None])
    best_cell = (source - 0.5 * np.maximum(apart - spacing / 2, 0) ** 2 @ STIFFNESS).max(axis=(1, 2, 3))
    values = transform_in(order).exact(source, 0).ravel()
    assert np.all((terms(source).max(axis=(1, 2, 3)) <= values) & (values <= best_cell + 1e-12))
    assert np.mean(np.abs(values - best_cell) < 1e-12) > 0.7


@pytest.mark.parametrize("theta", [1e-4, 0.03, 0.2])
def test_a_gaussian_integral_is_exact_however_narrow_the_kernel(theta):
    eta, aim, whole = grids()[0].coordinates(), aim_points(), SKEW + np.diag(STIFFNESS)
    values = transform_in((0, 1, 2)).exact(-0.5 * np.einsum("...i,ij,...j", eta, SKEW, eta), theta)
    curvature = np.diag(STIFFNESS) - np.outer(STIFFNESS, STIFFNESS) * np.linalg.inv(whole)
    expected = -0.5 * np.einsum("ni,ij,nj->n", aim, curvature, aim)
    expected -= theta / 2 * np.log(np.linalg.det(whole) / np.prod(STIFFNESS))
    np.testing.assert_allclose(values.ravel(), expected, rtol=0, atol=5e-3 * theta)


def test_ripples_beside_an_edge_are_filled_without_widening_the_cloud():
    grid = grids()[0]
    profile = np.zeros(grid.shape[0])
    profile[3:16] = [0.02, -0.12, 0.5, 1.1, *[1] * 5, 1.1, 0.5, -0.12, 0.02]
    mass = np.broadcast_to(profile[:, None, None], grid.shape) / (profile.sum() * np.prod(grid.shape[1:]))
    filled, squares = not_negative(grid, mass), (np.arange(grid.shape[0])[:, None, None] - 9) ** 2
    assert (filled.min(), filled.sum()) == (0, pytest.approx(1, abs=1e-12))
    clipped = np.maximum(mass, 0) / np.maximum(mass, 0).sum()
    assert ((filled - mass) * squares).sum() < 0.45 * ((clipped - mass) * squares).sum()
