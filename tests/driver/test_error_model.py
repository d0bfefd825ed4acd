import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lambert_hpc.bridge.level import Level
from lambert_hpc.driver.error_model import Sample, fit

LIMIT, IN_SPACE, IN_TIME = np.array([3.0, -1]), np.array([0.1, 0.2]), np.array([-300.0, 40])
LEVEL = Level(box=None, order=2)


def samples(levels, order):
    return [Sample([h], steps, {"x": LIMIT + IN_SPACE * h**order + IN_TIME / steps**2}) for h, steps in levels]


@pytest.mark.parametrize("order", [2, 3, 4])
@pytest.mark.parametrize("last_steps", [32, 50])
def test_power_laws_in_space_and_time_are_told_apart(order, last_steps):
    levels = samples([(3, 16), (3, 32), (2**0.5, 32), (1, last_steps)], order)
    space, time = fit(levels, "x", LEVEL)
    assert space.observed_order == pytest.approx(order, abs=1e-3)
    assert space.correction == pytest.approx(-IN_SPACE, rel=1e-3)
    assert time.correction == pytest.approx(-IN_TIME / last_steps**2)
    assert 1 < space.error / np.linalg.norm(IN_SPACE) < 4
    assert 1 < time.error / np.linalg.norm(time.correction) < 1.5


def test_a_change_that_is_small_by_accident_is_not_believed():
    levels = [Sample([h], 0, {"x": value}) for h, value in ((2, 1.4), (2**0.5, 0.9), (1, 0.9001))]
    space, time = fit(levels, "x", LEVEL)
    assert (space.correction, time.error) == (0, 0)
    assert space.error > 0.03


def test_the_error_in_time_is_unknown_until_the_steps_have_changed():
    assert math.isnan(fit(samples([(2, 32), (1, 32)], 2), "x", LEVEL)[1].error)
    levels = samples([(2, 16), (1, 32)], 2)
    space, time = fit(levels, "x", LEVEL)
    assert space.error + time.error == pytest.approx(2 * np.linalg.norm(levels[-1].answer["x"] - LIMIT))


@given(st.floats(1.5, 6), st.floats(1.3, 2), st.floats(1.3, 2))
def test_the_estimate_covers_any_power_law_near_the_order_counted_on(order, first_ratio, second_ratio):
    levels = samples(
        [(first_ratio * second_ratio, 16), (first_ratio * second_ratio, 32), (second_ratio, 32), (1, 32)], order
    )
    space, _ = fit(levels, "x", LEVEL)
    assert space.error > np.linalg.norm(IN_SPACE + space.correction)
