import numpy as np
import pytest

from lambert_hpc import Gravity
from lambert_hpc.dynamics.coast import coast_swarm
from lambert_hpc.dynamics.potential import Potential
from problems import FREE_SPACE, coasted

REFERENCES = {"low": [6800.0, 300, -900, 0.2, 5.5, 5.3], "eccentric": [5000.0, 10000, 2100, -5.99, 1.93, 3.25]}


@pytest.mark.parametrize("orbit", REFERENCES)
@pytest.mark.parametrize(("count", "size_km"), [(1, 10), (63, 1), (130, 100)])
def test_a_swarm_flies_as_scipy_has_it(orbit, count, size_km):
    """The counts fill less than a batch, just one, and more than two."""
    reference = np.array(REFERENCES[orbit])
    offsets = np.random.default_rng(count).normal(size=(count, 6)) * np.repeat([size_km, size_km / 2000], 3)
    offset, rate, excess = coast_swarm(
        Potential(Gravity()), np.append(reference, 0), 2500, offsets[:, :3], offsets[:, 3:], action=True
    )

    position, velocity, action = coasted(*np.hsplit(np.vstack([reference, reference + offsets]), 2), 2500)
    linear = (position[1:] - position[0]) @ velocity[0] - offsets[:, :3] @ reference[3:]
    expected = position[1:] - position[0], velocity[1:] - velocity[0], action[1:] - action[0] - linear
    for found, exact in zip((offset, rate, excess), expected, strict=True):
        np.testing.assert_allclose(found, exact, rtol=0, atol=1e-7 * np.abs(exact).max())


def test_a_swarm_in_free_space_goes_straight():
    offset, rate = np.random.default_rng(0).normal(size=(2, 5, 3))
    found = coast_swarm(Potential(FREE_SPACE), np.append(REFERENCES["low"], 0), 7, offset, rate, action=True)
    for part, exact in zip(found, (offset + 7 * rate, rate, 3.5 * (rate**2).sum(axis=1)), strict=True):
        np.testing.assert_allclose(part, exact, rtol=1e-13)
