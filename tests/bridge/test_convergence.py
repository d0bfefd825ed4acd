import math

import numpy as np
import pytest

from lambert_hpc.bridge.convergence import Sample, trends
from lambert_hpc.bridge.level import Level

LIMIT, IN_SPACE, IN_TIME = np.array([3.0, -1]), np.array([0.1, 0.2]), np.array([-300.0, 40])
LEVEL = Level(box=None, order=2)


def samples(levels, order):
    return [Sample([h], steps, {"x": LIMIT + IN_SPACE * h**order + IN_TIME / steps**2}) for h, steps in levels]


@pytest.mark.parametrize("order", [1.5, 2, 4])
@pytest.mark.parametrize("last_steps", [32, 50])
def test_power_laws_in_space_and_time_are_told_apart(order, last_steps):
    levels = samples([(3, 16), (3, 32), (2**0.5, 32), (1, last_steps)], order)
    space, time = trends(levels, "x", LEVEL)
    assert space.observed_order == pytest.approx(order, abs=1e-3)
    assert space.step == pytest.approx(-IN_SPACE, rel=1e-3)
    assert time.step == pytest.approx(-IN_TIME / last_steps**2)
    assert 0.99 < space.rest / np.linalg.norm(IN_SPACE) < 2


def test_a_change_that_is_small_by_accident_is_not_believed():
    levels = [Sample([h], 0, {"x": value}) for h, value in ((2, 1.4), (2**0.5, 0.9), (1, 0.9001))]
    space, time = trends(levels, "x", LEVEL)
    assert (space.step, space.rest, time.error) == (0, None, 0)
    assert space.error > 0.03


def test_the_error_in_time_is_unknown_until_the_steps_have_changed():
    assert math.isnan(trends(samples([(2, 32), (1, 32)], 2), "x", LEVEL)[1].error)
    levels = samples([(2, 16), (1, 32)], 2)
    space, time = trends(levels, "x", LEVEL)
    assert space.error + time.error == pytest.approx(np.linalg.norm(levels[-1].answer["x"] - LIMIT))
