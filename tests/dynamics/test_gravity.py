import numpy as np
import pytest

from lambert_hpc.dynamics.gravity import Gravity

POINTS = np.random.default_rng(1).normal(size=(20, 3)) * 9000 + [0, 0, 500]


def central_difference(function, step=0.05):
    return np.stack([(function(POINTS + step * e) - function(POINTS - step * e)) / (2 * step) for e in np.eye(3)], -1)


def test_potential_on_the_equator_and_at_the_pole():
    mu, j2, radius = 398600.4415, 1.08263e-3, 6378.1363
    values = Gravity().potential(np.array([[radius, 0, 0], [0, 0, radius]]))
    assert values == pytest.approx([-mu / radius * (1 + j2 / 2), -mu / radius * (1 - j2)], rel=1e-14)


@pytest.mark.parametrize("gravity", [Gravity(), Gravity(j2=0.3), Gravity(j2=0.3, pole=[2, -1, 0.5])])
def test_derivatives_match_differences(gravity):
    np.testing.assert_allclose(gravity.gradient(POINTS), central_difference(gravity.potential), rtol=1e-6, atol=1e-11)
    np.testing.assert_allclose(gravity.hessian(POINTS), central_difference(gravity.gradient), rtol=1e-6, atol=1e-14)


def test_the_potential_is_harmonic():
    hessian = Gravity(j2=0.3).hessian(POINTS)
    assert np.all(np.abs(np.trace(hessian, axis1=1, axis2=2)) < 1e-13 * np.abs(hessian).max(axis=(1, 2)))


def test_free_space_may_be_crossed_at_the_centre():
    assert Gravity(0, 0, 0).potential(np.zeros(3)) == 0
