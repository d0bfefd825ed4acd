"""The differences and the contraction rate, against exact answers."""

import numpy as np
import pytest

from lambert_hpc.analysis.verify.check import Check
from lambert_hpc.analysis.verify.contraction import contraction_check
from lambert_hpc.analysis.verify.differences import Differences, rate_weights

SPACING = np.array([0.3, 0.2, 0.5])
NODES = SPACING * np.indices((9, 10, 11))[::-1].transpose(1, 2, 3, 0)


@pytest.mark.parametrize("stride", [1, 2])
@pytest.mark.parametrize("order", [2, 4])
def test_differences_are_exact_to_their_order(order, stride):
    generator, differences = np.random.default_rng(order), Differences(SPACING, stride)
    direction, root = generator.standard_normal(3), generator.standard_normal((3, 3))
    values, along, metric = (NODES @ direction) ** order, differences.shifted(NODES) @ direction, root @ root.T
    slope, curvature = order * along ** (order - 1), order * (order - 1) * along ** (order - 2)
    np.testing.assert_allclose(differences.gradient(values, order), slope[..., None] * direction, atol=1e-9)
    expected = curvature * (direction @ metric @ direction)
    np.testing.assert_allclose(differences.laplacian(values, metric, order), expected, atol=1e-9)


def test_a_plane_keeps_its_gradient_beside_a_hole():
    values, differences = NODES @ [1.0, 2, 3], Differences(SPACING)
    values[4, 5, 5] = np.nan
    for gradient in differences.patched_gradients(values):
        assert np.allclose(gradient[np.isfinite(differences.shifted(values))], [1, 2, 3])
    assert np.count_nonzero(~differences.surrounded(np.isfinite(values))) == 13


def test_rates_on_uneven_readings():
    readings = np.array([0.1, 0.12, 0.2, 0.35, 0.4])
    assert rate_weights(readings, 0.12) @ readings**4 == pytest.approx(4 * 0.12**3)


def _history(*grids):
    rows = [(points, steps, distance) for points, steps, distances in grids for distance in distances]
    return dict(zip(("points", "time_steps", "hilbert_distance"), np.array(rows).T, strict=True))


def test_the_rate_ignores_a_change_of_temperature_and_an_abandoned_engine():
    check = contraction_check(_history((100, 16, [1, 2, 4, 8, 16, 32]), (200, 0, [1, 0.5, 4, 2]), (300, 0, [3])))
    assert (check.figure, check.verdict) == (0.5, "pass")


def test_small_rises_after_a_large_fall_are_a_contraction():
    check = contraction_check(_history((100, 16, [32, 31, 8, 2, 3, 3.5, 4])))
    assert (check.figure, check.verdict) == (pytest.approx(8 ** (-1 / 6)), "pass")


@pytest.mark.parametrize(("distances", "verdict"), [([1, 2, 3], "fail"), ([1, 1], "fail"), ([1], "skipped")])
def test_a_recursion_that_does_not_contract(distances, verdict):
    assert contraction_check(_history((100, 16, distances))).verdict == verdict


@pytest.mark.parametrize(("figure", "threshold"), [(np.nan, 1), (0, np.nan), (1, np.inf)])
def test_what_is_not_a_number_fails(figure, threshold):
    assert Check("any", figure, threshold).verdict == "fail"
