"""The parts of a step, against laws that are known exactly."""

import numpy as np
import pytest
from scipy import stats

from lambert_hpc.flights.steps import lowest_between, quadrature_weights, repelled

COUNT = 40_000


@pytest.mark.parametrize("altitude", [0.0, 30.0, 300.0])
def test_a_repelled_step_has_the_law_of_a_bessel_process(altitude):
    generator, before = np.random.default_rng(0), np.tile([0, 6000 + altitude, 0], (COUNT, 1))
    after = repelled(6000, before, generator.normal(before, 50), 2500, generator.exponential(size=COUNT))
    squares = (np.linalg.norm(after, axis=1) - 6000) ** 2 / 2500
    assert stats.kstest(squares, stats.ncx2(3, altitude**2 / 2500 + 1e-12).cdf).pvalue > 1e-3


def test_a_repelled_step_turns_as_far_as_it_should():
    """Any harmonic function that is zero on the surface, over 1 - R/r, is a martingale. This one goes as cos(angle)."""
    generator, before = np.random.default_rng(2), np.tile([0, 0, 1.5], (20 * COUNT, 1))
    after = repelled(1, before, generator.normal(before, 0.3), 0.09, generator.exponential(size=len(before)))
    distance = np.linalg.norm(after, axis=1)
    dipole = after[:, 2] / distance * (distance + 1 + 1 / distance)
    assert dipole.mean() == pytest.approx(1.5 + 1 + 1 / 1.5, abs=1.5e-3)


def test_the_lowest_point_of_a_step_has_the_law_of_the_whole_path():
    """A Brownian path from 1 falls below m with twice the chance that it ends there. A Bessel one ever does so
    with chance m."""
    generator, start = np.random.default_rng(1), np.ones(COUNT)
    free = lowest_between(start, generator.normal(start, 2), 4, generator.random(COUNT), walled=False)
    assert stats.kstest(free, lambda m: 2 * stats.norm(1, 2).cdf(m)).pvalue > 1e-3
    far = np.linalg.norm(generator.normal([1, 0, 0], 1000, (COUNT, 3)), axis=1)
    walled = lowest_between(start, far, 1000**2, generator.random(COUNT), walled=True)
    assert walled.min() > 0
    assert stats.kstest(walled, "uniform").pvalue > 1e-3


def test_the_quadrature_is_exact_for_cubics_on_uneven_nodes():
    times = np.linspace(0, 1.5, 12) ** 2
    assert quadrature_weights(times) @ (times**3 - times) == pytest.approx(2.25**4 / 4 - 2.25**2 / 2)
