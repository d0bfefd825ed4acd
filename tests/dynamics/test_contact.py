"""Small clouds that meet the surface for a few seconds, away from any round share of the flight."""

import math

import numpy as np
import pytest
from mpi4py import MPI

from lambert_hpc import Gaussian, Gravity, Scenario, UntrustedResult, open_solution, solve
from lambert_hpc.analysis.verify.report import verify
from lambert_hpc.bridge.engine import frame_for
from lambert_hpc.dynamics.contact import layer_sigmas, obstacle_contact
from lambert_hpc.dynamics.schedule import Passage, step_times, wall_times
from problems import reference

PERIGEE_KM, ECCENTRICITY = 6700.0, 0.4


def passage(sigma_km, epsilon_km2_s, gap_km, anomalies_deg=(-23, 61)):
    """A Kepler arc whose perigee is `gap_km` above the wall, and the time of that perigee."""
    earth, e, nu = Gravity(), ECCENTRICITY, np.radians(anomalies_deg)
    eccentric = 2 * np.arctan(math.sqrt((1 - e) / (1 + e)) * np.tan(nu / 2))
    times_s = (eccentric - e * np.sin(eccentric)) * math.sqrt((PERIGEE_KM / (1 - e)) ** 3 / earth.mu_km3_s2)
    means = (PERIGEE_KM * (1 + e) / (1 + e * np.cos(nu)) * [np.cos(nu), np.sin(nu), 0 * nu]).T
    ends = (Gaussian(mean, sigma_km**2 * np.diag([1.0, 2, 0.7])) for mean in means)
    gravity = Gravity(j2=0, keep_out_altitude_km=PERIGEE_KM - earth.radius_km - gap_km)
    return Scenario(times_s[1] - times_s[0], epsilon_km2_s, *ends, gravity=gravity), -times_s[0]


@pytest.mark.parametrize("seed", range(6))
def test_no_contact_is_too_brief_to_be_found(seed):
    generator = np.random.default_rng(seed)
    sigma_km = 10 ** generator.uniform(-3, 0)
    scenario, perigee_s = passage(sigma_km, sigma_km**2 / 500, sigma_km, generator.uniform(15, 70, 2) * [-1, 1])
    frame = frame_for(scenario)
    height = frame.clearance_sigmas(np.array([perigee_s]))[0]
    assert obstacle_contact(frame) == pytest.approx(math.exp(-(height**2) / 2), rel=0.06)
    for times_s in (wall_times(frame, 232), Passage(frame).times(Passage(frame).enough(10))):
        assert np.all(np.diff(times_s) > 0)
        assert np.sum(frame.clearance_sigmas(times_s) < height + 1) >= 5


def test_the_layer_is_that_of_a_surface_in_free_fall():
    scenario, perigee_s = passage(0.1, 2e-5, 0.1)
    frame = frame_for(scenario)
    rise_km_s2 = ECCENTRICITY * scenario.gravity.mu_km3_s2 / PERIGEE_KM**2
    sigma_km = 0.1 / frame.clearance_sigmas(np.array([perigee_s]))[0]
    assert layer_sigmas(frame) * sigma_km == pytest.approx((2 * 2e-5**2 / rise_km_s2) ** (1 / 3), rel=0.02)


@pytest.mark.parametrize("case", ["curtis_eps100", "curtis_eps3000", "thin_eps0.01"])
def test_a_slow_or_distant_surface_leaves_the_times_as_they_are(case):
    frame = frame_for(reference(case))
    assert Passage(frame).enough(20) == 20
    np.testing.assert_allclose(Passage(frame).times(20), step_times(frame, 20), atol=20)


def test_arcs_that_cross_the_wall_for_seconds_are_refused():
    with pytest.raises(UntrustedResult, match="of the paths touch the keep-out sphere"):
        solve(passage(0.02, 0.0, 0.02)[0], comm=MPI.COMM_SELF)


def test_a_brief_contact_gets_points_across_the_wall_and_verifies(tmp_path):
    summary = solve(passage(0.5, 1e-3, 1.0)[0], tmp_path, comm=MPI.COMM_SELF)
    across, *along = summary["grid_points"]
    assert across > 4 * max(along)
    with open_solution(tmp_path) as solution:
        assert [check.name for check in verify(solution, MPI.COMM_SELF, 2000) if check.verdict == "fail"] == []
