"""The solver's own waypoints, judged by the gains of the legs' frames."""

from itertools import pairwise

import numpy as np
import pytest

from lambert_hpc.bridge.engine import frame_for
from lambert_hpc.route import covariances
from lambert_hpc.route.legs import plan_route
from orbits import EARTH, coasting, random_orbit


def jumps_km_s(scenario):
    """The root mean square of each, between Gaussians in linearised gravity."""
    frames = [frame_for(leg) for leg in plan_route(scenario).legs]
    sides = [(one.pose(one.flight_time_s), other.pose(0.0)) for one, other in pairwise(frames)]
    return np.array([np.linalg.norm((b.gain_per_s - a.gain_per_s) @ b.axes_km) for a, b in sides])


@pytest.mark.parametrize("seed", range(4))
def test_the_jumps_are_below_those_of_the_plain_guess(seed, monkeypatch):
    state, period_s = random_orbit(np.random.default_rng(seed))
    scenario = coasting((0.75 + seed / 2) * period_s, state, epsilon=1e-6 if seed % 2 else 1e-12)
    chosen = jumps_km_s(scenario)
    monkeypatch.setattr(covariances, "_best_strains", lambda _, count: np.zeros((count, 3, 3)))
    assert np.linalg.norm(chosen) < 0.9 * np.linalg.norm(jumps_km_s(scenario))


@pytest.mark.parametrize("epsilon", [1e-12, 1e-5])
def test_with_no_conjugate_point_the_jump_can_be_made_to_vanish(epsilon, monkeypatch):
    monkeypatch.setattr("lambert_hpc.route.waypoints._LONGEST_DEG", 60.0)
    scenario = coasting(1500, epsilon=epsilon)
    monkeypatch.setattr(covariances, "_PENALTY", 1e-6)
    assert jumps_km_s(scenario) < 1e-4 * 0.4 / 750


def test_strong_noise_does_not_put_a_waypoint_into_the_earth():
    (point,) = plan_route(coasting(4300, epsilon=300, sigmas_km=(10, 10, 10))).waypoints
    radius_km = np.linalg.norm(mean_km := point.density.mean_km)
    radial_km = np.sqrt(mean_km @ point.density.covariance_km2 @ mean_km) / radius_km
    assert radial_km == pytest.approx((radius_km - EARTH.radius_km) / 5)
