"""Small clouds that meet the surface for a few seconds, away from any round share of the flight."""

import itertools
import math
from dataclasses import replace
from statistics import NormalDist

import numpy as np
import pytest
from mpi4py import MPI

from lambert_hpc import (
    Gaussian,
    Gravity,
    GridSettings,
    Interrupted,
    Scenario,
    UniformEllipsoid,
    UntrustedResult,
    open_solution,
    solve,
)
from lambert_hpc.analysis.verify.report import verify
from lambert_hpc.bridge.engine import Problem, frame_for
from lambert_hpc.bridge.goals import goals
from lambert_hpc.dynamics.contact import Contact
from lambert_hpc.dynamics.schedule import Passage, step_times, wall_times
from lambert_hpc.pde.schedule import snapshot_times
from lambert_hpc.transfer.solve import run
from pde.one_level import answers
from problems import reference
from small import Notes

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
    assert Contact(frame).share == pytest.approx(math.exp(-(height**2) / 2), rel=0.06)
    for times_s in (wall_times(frame, 232), Passage(frame).times(Passage(frame).enough(10))):
        assert np.all(np.diff(times_s) > 0)
        assert np.sum(frame.clearance_sigmas(times_s) < height + 1) >= 5


def test_the_error_in_time_stays_under_a_second_order_bound_wherever_the_turn_falls_in_a_step():
    scenario, steps = passage(0.5, 2e-4, 0.7, (-35, 41))[0], np.array([60, 85, 120, 170, 400])
    *found, limit = answers(scenario, [((80, 9, 9), int(count)) for count in steps], 1e-3)
    errors = np.abs([answer["cost_km2_s"] - limit["cost_km2_s"] for answer in found])
    shares = errors / goals(scenario, limit)["cost_km2_s"]
    assert np.all(shares < 0.2 * (steps[0] / steps[:-1]) ** 2), shares


def test_the_layer_is_that_of_a_surface_in_free_fall():
    scenario, perigee_s = passage(0.1, 2e-5, 0.1)
    frame = frame_for(scenario)
    rise_km_s2 = ECCENTRICITY * scenario.gravity.mu_km3_s2 / PERIGEE_KM**2
    sigma_km = 0.1 / frame.clearance_sigmas(np.array([perigee_s]))[0]
    assert Contact(frame).layer_sigmas() * sigma_km == pytest.approx((2 * 2e-5**2 / rise_km_s2) ** (1 / 3), rel=0.02)


def test_the_shadow_is_the_tail_of_the_noise_s_scatter_at_the_perigee():
    scenario, perigee_s = passage(1.0, 2e-4, 1.0, (-30, 30))
    frame = frame_for(scenario)
    pose = frame.pose(perigee_s)
    up = pose.centre_km / np.linalg.norm(pose.centre_km)
    sigma_km, scatter_km2 = np.linalg.norm(up @ pose.axes_km), up @ frame.scatter_km2(np.array([perigee_s]))[0] @ up
    explained_km = math.sqrt(sigma_km**2 - scatter_km2)
    below_km = -NormalDist().inv_cdf(5e-5) * explained_km - 1.0
    shadow = Contact(frame).shadow(scenario.start, scenario.target)
    assert shadow.depth == pytest.approx(below_km**2 / (2 * scatter_km2), rel=0.05)
    assert np.linalg.norm(shadow.slopes) == pytest.approx(below_km * explained_km / scatter_km2, rel=0.05)


def test_a_brief_contact_with_a_deep_shadow_is_solved_at_the_first_attempt_and_verifies(tmp_path):
    """No level fails, the box is not widened, and the points go to the axis across the wall."""
    scenario, notes = passage(1.0, 1.4e-4, 0.6, (-40, 40))[0], Notes()
    assert Contact(frame_for(scenario)).shadow(scenario.start, scenario.target).depth > 15
    summary = run(scenario, tmp_path, MPI.COMM_SELF, notes)
    assert (summary["method"], notes.text) == ("pde", "")
    across, *along = summary["grid_points"]
    assert across > 4 * max(along)
    with open_solution(tmp_path) as solution:
        assert [check.name for check in verify(solution, MPI.COMM_SELF, 2000) if check.verdict == "fail"] == []


@pytest.mark.parametrize("case", ["curtis_eps100", "curtis_eps3000", "thin_eps0.01"])
def test_a_slow_or_distant_surface_leaves_the_times_as_they_are(case):
    frame = frame_for(reference(case))
    assert Passage(frame).enough(20) == 20
    np.testing.assert_allclose(Passage(frame).times(20), step_times(frame, 20), atol=20)


def test_a_brief_contact_takes_no_snapshots_from_the_approach_to_an_edge():
    scenario = passage(0.3, 1e-4, 0.3)[0]
    scenario = replace(scenario, target=UniformEllipsoid(scenario.target.mean_km, np.full(3, 0.6)))
    frame = frame_for(scenario)
    times_s = snapshot_times(Problem(scenario, frame, MPI.COMM_SELF, stored=True))
    assert len(times_s) > 30
    np.testing.assert_allclose(np.diff(times_s)[-3:], np.diff(step_times(frame, 20))[-3:], rtol=0.15)


def test_arcs_that_cross_the_wall_for_seconds_are_refused():
    with pytest.raises(UntrustedResult, match="of the paths touch the keep-out sphere"):
        solve(passage(0.02, 0.0, 0.02)[0], comm=MPI.COMM_SELF)


def test_a_checkpoint_from_a_frame_that_was_not_turned_resumes_in_its_own_axes(tmp_path, monkeypatch):
    scenario, polls = replace(passage(30.0, 5.0, 80.0)[0], grid=GridSettings(22, 60)), itertools.count()
    assert not np.allclose(frame_for(scenario).turn, np.eye(3))
    with monkeypatch.context() as patch:
        patch.setattr("lambert_hpc.dynamics.transfer.TILTED", 0)
        whole = solve(scenario, tmp_path / "whole", comm=MPI.COMM_SELF)
        with pytest.raises(Interrupted):
            solve(scenario, tmp_path / "cut", comm=MPI.COMM_SELF, should_stop=lambda: next(polls) > 300)
    resumed = solve(scenario, tmp_path / "cut", comm=MPI.COMM_SELF, resume=True)
    assert resumed["resumed_from_iteration"] > 0
    assert resumed["cost_km2_s"] == pytest.approx(whole["cost_km2_s"], abs=1e-5)
