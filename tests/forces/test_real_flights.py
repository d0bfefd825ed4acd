"""Dated scenarios, against the coasts of real spacecraft and the published figures of a launch window.

Stella's states are from the NERC Space Geodesy Facility's laser ranging, and Orion's from NASA Johnson's ephemeris of
Artemis II. The bounds on their burns are three times those of an independent model, and at least 2 mm/s.
"""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest

import lambert_hpc as lh
from commands import command
from lambert_hpc.route.legs import plan_route
from lambert_hpc.transfer.frames import leg_frame
from launch import ROOT, TESTS

SCENARIOS = ROOT / "run" / "scenarios"
STELLA = {
    "00:06": [3363.975044, -3899.384139, -5010.4426, 1.8048401, -5.1289767, 5.2142155],
    "00:42": [-708.920796, -1155.002544, 7037.996243, -3.097919, 6.8246274, 0.80981169],
}
DAY_S = 86400


def opm(path, state, epoch, frame="ICRF", centre="EARTH", system="UTC"):
    keys = {"CCSDS_OPM_VERS": "2.0", "OBJECT_NAME": "PROBE", "CENTER_NAME": centre, "REF_FRAME": frame}
    keys |= {
        "TIME_SYSTEM": system,
        "EPOCH": epoch,
        **dict(zip(["X", "Y", "Z", "X_DOT", "Y_DOT", "Z_DOT"], state, strict=True)),
    }
    path.write_text("".join(f"{key} = {value}\n" for key, value in keys.items()))
    return path


def stella(tmp_path, year=2023, **settings):
    files = (
        opm(tmp_path / f"{n}.opm", state, f"{year}-12-08T{time}", "ITRF2014")
        for n, (time, state) in enumerate(STELLA.items())
    )
    return lh.Scenario(None, 0, *(lh.read_orbit(path, sigma_km=0.005) for path in files), **settings)


def burn_m_s(scenario):
    route = plan_route(scenario)
    return 1e3 * np.linalg.norm(leg_frame(route, 0).arc.ends.velocity[0] - scenario.start_velocity_km_s), route.forces


@pytest.fixture(scope="module")
def flyby():
    return replace(lh.load_scenario(SCENARIOS / "flyby.toml"), output=lh.OutputSettings(9))


def test_a_low_coast_costs_nothing_and_starts_where_the_iers_puts_it(tmp_path):
    scenario = stella(tmp_path)
    burn, forces = burn_m_s(scenario)
    assert burn < 0.002
    np.testing.assert_allclose(scenario.start.mean_km, [4515.148874, 2455.481488, -5020.966154], rtol=0, atol=5e-5)
    assert forces["third_bodies"] == ["Moon", "Sun"]
    assert 30 < forces["degree"] <= 120
    old = lh.Gravity(third_bodies=[], degree=2, order=0)
    assert burn_m_s(stella(tmp_path, gravity=old))[0] > 0.05


def test_beyond_the_iers_table_the_run_says_what_that_leaves(tmp_path):
    (warning, *_) = stella(tmp_path, 2045).warnings
    assert "to within about" in warning
    assert "the IERS's table stops at 20" in warning


def test_drag_and_sunlight_are_given_as_misses():
    """In a quarter of a circular orbit, a steady drag a costs a T^2 times 0.52, by Hill's equations."""
    radius, gravity = 6778.1363, lh.Gravity(j2=0, third_bodies=[])
    duration = np.pi / 2 * np.sqrt(radius**3 / gravity.mu_km3_s2)
    ends = (lh.Gaussian(mean, sigma_km=0.001) for mean in ([radius, 0, 0], [0, radius, 0]))
    route = plan_route(lh.Scenario(duration, 0, *ends, gravity, epoch="2024-06-01"))
    drag, angle = 0.5 * 3.7e-12 * 0.022 * 1e3 * gravity.mu_km3_s2 / radius, np.pi / 2
    hill = np.hypot(2 * (angle - 1), 4 - 1.5 * angle**2) / angle**2
    assert route.forces["left_out"]["drag"]["miss_km"] == pytest.approx(hill * drag * duration**2, rel=1e-2)
    assert 0 < route.forces["left_out"]["sunlight"]["miss_km"] < 6e-11 * duration**2


@pytest.mark.parametrize("epsilon", [0, 1e-5])
def test_a_free_return_costs_nothing_and_its_flights_arrive(flyby, tmp_path, epsilon):
    summary = lh.solve(replace(flyby, epsilon_km2_s=epsilon), tmp_path)
    assert (
        1e3 * np.linalg.norm(np.subtract(summary["departure_velocity_mean_km_s"], flyby.start_velocity_km_s)) < 0.0048
    )
    assert summary["forces"]["lowest_altitudes_km"]["Moon"] == pytest.approx(6543, abs=5)
    assert len(summary.get("legs", [summary])) == (2 if epsilon else 1)
    report = lh.verify(tmp_path, samples=2000)
    assert report["passed"], report["message"]


def test_an_arc_or_a_cloud_that_meets_the_moon_is_refused(flyby):
    route = plan_route(flyby)
    moon = route.model.exact.bodies.at(np.array([40000.0, 43000.0]))[:, 0]
    ends = (
        lh.Gaussian(place + side * np.array([1e4, 0, 0]), sigma_km=1) for place, side in zip(moon, (-1, 1), strict=True)
    )
    with pytest.raises(lh.InputError, match="passes through the Moon"):
        plan_route(lh.Scenario(3000, 0, *ends, epoch="2026-04-06T22:08:18.803", inertial_frame="EME2000"))
    wide = replace(flyby, start=lh.Gaussian(flyby.start.mean_km, sigma_km=12000), epsilon_km2_s=0)
    with pytest.raises(lh.InputError, match="into the Moon"):
        leg_frame(plan_route(wide), 0)


def test_planets_by_name_give_the_windows_figures():
    window = lh.load_scenario(SCENARIOS / "mars_window.toml")
    summary = lh.solve(window)
    assert summary["departure_c3_km2_s2"]["mean"] == pytest.approx(14.563, abs=2e-3)
    assert summary["arrival_delta_v_km_s"]["mean"] == pytest.approx(2.5543, abs=2e-4)
    assert summary["departure_declination_deg"]["mean"] == pytest.approx(23.12, abs=0.01)
    other = replace(window, epoch="2020-06-30T12:00", flight_time_s=300 * DAY_S, arc="long")
    (trajectory,) = plan_route(other).trajectories
    assert np.sum((trajectory.departure_km_s - other.start_velocity_km_s) ** 2) == pytest.approx(23.197, abs=2e-3)
    assert np.linalg.norm(trajectory.arrival_km_s - other.target_velocity_km_s) == pytest.approx(2.8364, abs=2e-4)


def test_the_bodies_at_the_ends_are_left_out_by_name_or_by_place():
    window = replace(lh.load_scenario(SCENARIOS / "mars_window.toml"), gravity=lh.Gravity(body="Sun"))
    by_place = lh.Scenario(window.flight_time_s, 0, window.start, window.target, window.gravity, epoch=window.epoch)
    for scenario in (window, by_place):
        taken = set(plan_route(scenario).forces["third_bodies"])
        assert taken >= {"Venus", "Jupiter"}
        assert not taken & {"Earth", "Mars"}


@pytest.mark.parametrize(("centre", "distance_km"), [("MOON", 402448.6), ("EARTH-MOON BARYCENTER", 4890.0)])
def test_a_file_about_another_centre_is_moved(tmp_path, centre, distance_km):
    """At J2000 the Moon was at (-291608.4, -266716.8, -76102.5) km, by DE421."""
    path = opm(tmp_path / "a.opm", [0, 0, 9000, 0.5, 0, 0], "2000-01-01T12:00:00", centre=centre, system="TDB")
    scenario = lh.Scenario(9000, 0, lh.read_orbit(path, sigma_km=1), lh.Gaussian([-3e5, -2e5, 0], sigma_km=1))
    moon = np.array([-291608.4, -266716.8, -76102.5])
    np.testing.assert_allclose(scenario.start.mean_km - [0, 0, 9000], moon * distance_km / 402448.6, rtol=0, atol=0.2)
    assert any("moved from" in note for note in scenario.notes)


def test_a_dated_checkpoint_of_the_last_release_resumes_in_its_own_forces(tmp_path):
    shutil.copytree(TESTS / "fixtures" / "dated_checkpoint_v2", tmp_path / "out")
    done = command("solve", tmp_path / "out/scenario.toml", "--out", tmp_path / "out", "--resume")
    assert done.returncode == 0, done.stderr
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert summary["resumed_from_iteration"] > 0
    assert (summary["forces"]["third_bodies"], summary["forces"]["degree"]) == ([], 2)
    assert any("J2 alone" in warning for warning in summary["warnings"])
