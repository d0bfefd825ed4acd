"""The separable transform and its coupling, against sums and maxima over every node."""

import functools
import itertools

import numpy as np
import pytest
from mpi4py import MPI
from scipy.special import logsumexp

from lambert_hpc.green.coupling import Coupling
from lambert_hpc.green.separable import SeparableTransform
from lambert_hpc.grids.box import Box
from lambert_hpc.grids.grid import Grid

ORDERS = list(itertools.permutations(range(3)))
STIFFNESS, CONTRACTION = np.array([0.8, 1.3, 2.0]), np.array([0.9, 0.7, 1.0])
SINGLE = 2e-7
"""The weights are kept in single precision, and windows end where they fall below that."""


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
    np.testing.assert_allclose(values.ravel(), expected, rtol=0, atol=SINGLE * theta)


@pytest.mark.parametrize(("seed", "order"), list(enumerate(ORDERS)))
def test_with_three_parameters_mass_arrives_by_the_weights_of_the_nested_sum(seed, order):
    parameters, masses = np.array([0.05, 0.12, 0.3]), np.random.default_rng(seed).random(grids()[1].shape)
    expected, weights = nested_sum(rough(seed), order, parameters)
    coupling = Coupling(transform_in(order), parameters, masses, rough(seed))
    np.testing.assert_allclose(coupling.envelope.ravel(), expected, rtol=0, atol=SINGLE * 0.3)
    np.testing.assert_allclose(coupling.arrived, np.tensordot(masses.ravel(), weights, 1), rtol=SINGLE, atol=SINGLE)
    assert not coupling.arrived[rough(seed) == -np.inf].max() > 1e-30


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
    np.testing.assert_allclose(derivative(first), (ahead - behind) / 2e-5, rtol=1e-6, atol=100 * SINGLE)
    assert np.vdot(second, derivative(first)) == pytest.approx(np.vdot(first, derivative(second)), rel=100 * SINGLE)
    assert np.vdot(first, derivative(first)) > 0
    assert np.abs(derivative(np.ones_like(first))).max() < 100 * SINGLE


@pytest.mark.parametrize(("seed", "order"), list(enumerate(ORDERS)))
def test_the_mean_arrival_is_that_of_the_nested_sum(seed, order):
    parameters = np.array([0.05, 0.12, 0.3])
    expected = np.tensordot(nested_sum(rough(seed), order, parameters)[1], grids()[0].coordinates(), 3)
    arrivals = transform_in(order).with_arrivals(rough(seed), parameters)[1]
    np.testing.assert_allclose(arrivals.reshape(-1, 3), expected, rtol=0, atol=10 * SINGLE)
