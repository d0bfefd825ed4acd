"""The mean's path: every kind of arc, the choice among them, and what is said of it."""

import argparse
import json
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI
from scipy.spatial.transform import Rotation

from lambert_hpc import Gaussian, Gravity, InputError, Scenario, Waypoint
from lambert_hpc.cli import solve
from lambert_hpc.dynamics.arc import lambert_arc
from lambert_hpc.dynamics.kepler import ArcKind, conics
from lambert_hpc.dynamics.potential import Potential
from lambert_hpc.route.advice import route_warnings
from lambert_hpc.route.choice import choose_trajectories
from lambert_hpc.route.course import rough_segments
from lambert_hpc.route.legs import plan_route
from orbits import EARTH, LOW_ORBIT, between, circular, cloud_at, coasting, flown, random_orbit, toml_of

PUBLISHED = json.loads((Path(__file__).parent / "published_arcs.json").read_text())
TWO_BODY = Gravity(j2=0)


def trajectory_of(scenario):
    (trajectory,) = choose_trajectories(scenario, rough_segments(scenario))
    return trajectory


def points(start_km, target_km, duration_s, gravity, sigma_km=1e-3, **route):
    ends = (Gaussian(mean, sigma_km=sigma_km) for mean in (start_km, target_km))
    return Scenario(duration_s, 0, *ends, gravity=gravity, **route)


def assert_arrives(trajectory, target_km, gravity, tolerance_km):
    state = np.concatenate([trajectory.coasts[0].position_km, trajectory.departure_km_s])
    for part in trajectory.coasts:
        state = flown(np.concatenate([state[:3], part.velocity_km_s]), part.duration_s, gravity)(part.duration_s)
    np.testing.assert_allclose(state[:3], target_km, rtol=0, atol=tolerance_km)


@pytest.mark.parametrize(
    "case", PUBLISHED, ids=lambda c: f"{c['source'][-1]}-{c['arc']}-{c['revolutions']}-{c['branch']}"
)
@pytest.mark.parametrize("view", ["as_is", "mirrored", "polar"])
def test_published_arcs_of_every_kind(case, view):
    first, normal = np.array(case["r0"]), np.cross(case["r0"], case["r1"])
    upright = np.array([first, normal, np.cross(first, normal)])
    turn = {
        "as_is": np.eye(3),
        "mirrored": np.diag([1, -1, 1]),
        "polar": upright / np.linalg.norm(upright, axis=1)[:, None],
    }
    turn, kind = turn[view], {key: case[key] for key in ("arc", "revolutions", "branch")}
    gravity = Gravity(case["mu"], 0, 0)
    trajectory = trajectory_of(points(turn @ case["r0"], turn @ case["r1"], case["tof"], gravity, **kind))
    assert trajectory.kind == ArcKind(**kind)
    np.testing.assert_allclose(trajectory.departure_km_s @ turn, case["v0"], rtol=0, atol=3e-8)
    if (
        trajectory.lowest_radius_km > 1000
    ):  # Two arcs pass within a few km of the centre, where no integration is exact.
        np.testing.assert_allclose(trajectory.arrival_km_s @ turn, case["v1"], rtol=0, atol=1e-6)
        assert_arrives(trajectory, turn @ case["r1"], gravity, 1e-3)
    if trajectory.lowest_radius_km > EARTH.radius_km:
        oblate = trajectory_of(points(turn @ case["r0"], turn @ case["r1"], case["tof"], EARTH, **kind))
        assert np.linalg.norm(oblate.departure_km_s - trajectory.departure_km_s) > 1e-5
        assert_arrives(oblate, turn @ case["r1"], EARTH, 1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_every_conic_arrives_and_knows_its_angle_and_its_lowest_point(seed):
    generator = np.random.default_rng(seed)
    angle, radii = generator.uniform(0.6, 3.1), generator.uniform(7000, 12000, (2, 1))
    start, target = Rotation.random(random_state=seed).apply(radii * [[1, 0, 0], [np.cos(angle), np.sin(angle), 0]])
    duration = generator.uniform(600, 2000) if seed == 0 else generator.uniform(24000, 28000)
    found = list(conics(EARTH.mu_km3_s2, start, target, duration, range(100)))
    assert [conic.kind for conic in found[:2]] == [ArcKind(), ArcKind("long")]
    assert len(found) >= (4 if seed else 2)
    for low, high in zip(found[2::2], found[3::2], strict=True):
        assert (low.kind.branch, high.kind.branch) == ("low_energy", "high_energy")
        assert np.linalg.norm(low.departure_km_s) < np.linalg.norm(high.departure_km_s)
    for conic in (conic for conic in found if conic.lowest_radius_km > 300):
        path = flown([*start, *conic.departure_km_s], duration, TWO_BODY)(np.linspace(0, duration, 40001)).T
        np.testing.assert_allclose(path[-1], [*target, *conic.arrival_km_s], atol=0.05)
        assert np.linalg.norm(path[:, :3], axis=1).min() == pytest.approx(conic.lowest_radius_km, rel=1e-3)
        units = path[:, :3] / np.linalg.norm(path[:, :3], axis=1)[:, None]
        swept = np.degrees(np.linalg.norm(np.diff(units, axis=0), axis=1).sum())
        assert (swept // 180, swept) == (conic.kind.half_turns, pytest.approx(conic.swept_angle_deg, abs=0.1))


@pytest.mark.parametrize("seed", range(18))
def test_least_delta_v_finds_any_coast_and_its_name_finds_it_again(seed):
    """A third end at any angle, a third near a multiple of 180 degrees, and a third after whole periods."""
    generator = np.random.default_rng(seed)
    state, period_s = random_orbit(generator)
    periods = generator.uniform(0.1, 3), generator.integers(1, 6) / 2 + generator.normal(0, 0.003), 1 + seed % 2
    scenario = coasting(periods[seed % 3] * period_s, state)
    route = plan_route(scenario)
    arcs = [
        lambert_arc(Potential(EARTH), leg.start.mean_km, leg.target.mean_km, leg.flight_time_s) for leg in route.legs
    ]
    leaving, arriving = np.array([arc.ends.velocity for arc in arcs]).swapaxes(0, 1)
    np.testing.assert_allclose(leaving, [state[3:], *arriving[:-1]], rtol=0, atol=1e-6)
    assert len(arcs) == np.ceil(sum(arc.swept_angle_deg for arc in arcs) / 160)
    if (kind := route.trajectories[0].kind) != ArcKind():
        np.testing.assert_allclose(trajectory_of(replace(scenario, **vars(kind))).departure_km_s, state[3:], atol=1e-5)


@pytest.mark.parametrize("arc", ["short", "long"])
@pytest.mark.parametrize("sense", [1, -1])
def test_opposite_ends_are_joined_in_the_given_plane_and_sense(arc, sense):
    """J2 turns an inclined orbit's plane, so the target is reached by a small burn on the way."""
    turn, duration_s = Rotation.from_euler("zx", [40, 50], degrees=True), 18990
    start, target = circular(6678, 0, turn=turn), circular(42164, 180, turn=turn)
    normal = sense * turn.apply([0, 0, 1])
    trajectory = trajectory_of(points(start[:3], target[:3], duration_s, EARTH, arc=arc, plane_normal=3 * normal))
    momentum = np.cross(start[:3], trajectory.departure_km_s)
    np.testing.assert_allclose(momentum / np.linalg.norm(momentum), normal, atol=1e-12)
    assert 1e-4 < trajectory.burn_km_s < 0.02
    assert_arrives(trajectory, target[:3], EARTH, 1e-4)
    by_velocity = trajectory_of(points(start[:3], target[:3], duration_s, EARTH, start_velocity_km_s=sense * start[3:]))
    np.testing.assert_allclose(by_velocity.departure_km_s, trajectory.departure_km_s, atol=1e-9)


@pytest.mark.parametrize("periods", [0.95, 1, 1.1, 2.1])
@pytest.mark.parametrize(("gravity", "tolerance_km_s"), [(TWO_BODY, 1e-8), (EARTH, 0.04)])
def test_phasing_to_the_same_point_takes_the_textbook_burns(periods, gravity, tolerance_km_s):
    """Each is along the track. J2 adds a burn that undoes the drift of the node."""
    state, mu = circular(9000, 0, turn=Rotation.from_euler("x", 50, degrees=True)), EARTH.mu_km3_s2
    axis_km, orbits = 9000 * (periods / round(periods)) ** (2 / 3), (state[3:], state[3:])
    burn = abs(np.sqrt(mu * (2 / 9000 - 1 / axis_km)) - np.sqrt(mu / 9000))
    scenario = between(state, state, periods * 2 * np.pi * np.sqrt(9000**3 / mu), gravity=gravity, arc="least_delta_v")
    trajectory = trajectory_of(scenario)
    assert trajectory.delta_v_km_s(orbits) == pytest.approx(2 * burn, abs=tolerance_km_s)
    assert_arrives(trajectory, state[:3], gravity, 1e-4)


@pytest.mark.parametrize("gravity", [TWO_BODY, EARTH])
def test_a_radial_flight_sweeps_no_angle(gravity):
    turn = Rotation.from_euler("zx", [40, 50], degrees=True)
    ends = (circular(radius_km, 0, turn=turn) for radius_km in (8000, 9000))
    route = plan_route(between(*ends, 600, gravity=gravity, arc="least_delta_v"))
    assert (len(route.legs), route.trajectories[0].swept_angle_deg) == (1, pytest.approx(0, abs=0.01))


@pytest.mark.parametrize(("room_km", "taken"), [(3, False), (8, True)])
def test_a_coast_is_passed_over_only_if_its_cloud_has_no_room_and_never_in_silence(room_km, taken):
    gravity, periapsis = Gravity(j2=0, keep_out_altitude_km=200), circular(TWO_BODY.radius_km + 200 + room_km, 0)
    last = flown(periapsis * [1, 1, 1, 1.05, 1.05, 1.05], 1900, TWO_BODY)(1900)
    first = last * [1, -1, 1, -1, 1, 1]
    scenario = between(first, last, 3800, sigmas_km=(1, 1, 1), gravity=gravity, arc="least_delta_v")
    trajectory = trajectory_of(scenario)
    assert (trajectory.delta_v_km_s((first[3:], last[3:])) < 1e-6) == taken
    assert ["by only 3.0 km" in text for text in route_warnings(scenario, rough_segments(scenario), [trajectory])] == [
        True
    ] * (not taken)


@pytest.mark.parametrize("sigma_km", [1, 1000])
def test_ends_too_near_180_degrees_need_a_plane_and_then_get_a_waypoint(sigma_km):
    """The margin is 4 sigmas of the two ends' joint angular width. Short of it, the short way is one bridge."""

    def legs(degrees, **route):
        ends = circular(20000, 0)[:3], circular(24000, degrees)[:3]
        return len(plan_route(points(*ends, 15000, TWO_BODY, sigma_km, **route)).legs)

    margin = 4 * np.degrees(np.hypot(sigma_km / 20000, sigma_km / 24000))
    assert legs(180 - 1.02 * margin) == 1
    for degrees in (180 - 0.98 * margin, 180):
        with pytest.raises(InputError, match=r"too near 180.*plane_normal"):
            legs(degrees)
        assert legs(degrees, plane_normal=[0, 0, 1]) == legs(degrees, start_velocity_km_s=[0, 4, 0]) == 2


@pytest.mark.parametrize(
    ("duration_s", "route", "message"),
    [
        (2000, {}, r"through the Earth: it sweeps 171.0 degrees.*altitude is -\d+ km"),
        (15000, {"revolutions": 1}, "no arc was found that goes the short way round after 1 full revolution"),
        (15000, {"plane_normal": [1, 0.01, 0]}, "must be perpendicular"),
        (15000, {"branch": "low_energy"}, "set revolutions"),
        (15000, {"arc": "least_delta_v"}, "give the start a velocity_km_s"),
        (15000, {"arc": "shortest"}, 'must be "short" or "long" or "prograde" or "least_delta_v"'),
        (15000, {"waypoints": [Waypoint(15000, Gaussian([0, 22000, 0], sigma_km=1))]}, "the flight ends at 15000 s"),
        (15000, {"waypoints": [Waypoint(7000, Gaussian([0, 6000, 0], sigma_km=1))]}, "waypoint at 7000 s is inside"),
    ],
)
def test_refusals(duration_s, route, message):
    with pytest.raises(InputError, match=message):
        plan_route(points(circular(20000, 0)[:3], circular(24000, 171)[:3], duration_s, EARTH, **route))


@pytest.mark.parametrize("route", [{"arc": "least_delta_v"}, {"arc": "long", "revolutions": 1}])
def test_a_way_that_is_named_is_that_of_the_whole_flight_through_its_waypoints(route):
    path = flown(LOW_ORBIT, 10000)
    waypoints = [Waypoint(time_s, cloud_at(path(time_s))) for time_s in (1000, 5000)]
    planned = plan_route(coasting(10000, waypoints=waypoints, **route))
    assert [trajectory.kind.half_turns for trajectory in planned.trajectories] == [0, 1, 1]
    assert [planned.is_given(point) for point in planned.waypoints] == [True, False, True, False]
    for trajectory, time_s in zip(planned.trajectories, (0, 1000, 5000), strict=True):
        np.testing.assert_allclose(trajectory.departure_km_s, path(time_s)[3:], atol=1e-7)


@pytest.mark.parametrize(
    ("duration_s", "expected"),
    [(1500, []), (4300, ["against the direction", "the long way round would"]), (7300, ["after 1 full revolution"])],
)
def test_a_coast_that_the_short_way_cannot_follow_earns_warnings(duration_s, expected):
    both = coasting(duration_s, arc="short")
    for scenario in both, replace(both, target_velocity_km_s=None):
        warnings = list(route_warnings(scenario, rough_segments(scenario), [trajectory_of(scenario)]))
        assert len(warnings) == len(expected)
        assert all(words in warning for words, warning in zip(expected, warnings, strict=True))


def dry_run(folder, scenario, transfer=""):
    (folder / "a.toml").write_text(toml_of(scenario, transfer))
    solve.add_arguments(parser := argparse.ArgumentParser())
    solve.run(parser.parse_args([str(folder / "a.toml"), "--out", str(folder / "out"), "--dry-run"]), MPI.COMM_SELF)


def test_a_dry_run_lists_the_routes_that_clear_the_body_with_their_delta_v(tmp_path, capsys):
    first, last = circular(9000, 0), circular(11000, 100)
    dry_run(tmp_path, between(first, last, 24000), 'arc = "least_delta_v"')
    printed = capsys.readouterr().out
    rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in printed.splitlines() if line.startswith("|")][
        2:
    ]
    clear = [c for c in conics(EARTH.mu_km3_s2, first[:3], last[:3], 24000, range(9)) if c.lowest_radius_km > 6378]
    burns = {
        c.kind: np.linalg.norm([c.departure_km_s - first[3:], c.arrival_km_s - last[3:]], axis=1).sum() for c in clear
    }
    listed = {ArcKind(row[0], int(row[1]), row[2] or None): float(row[5]) for row in rows}
    assert len(burns) > 3
    assert listed == pytest.approx(burns, abs=0.05)
    assert list(listed.values()) == sorted(listed.values())
    assert sum(map(float, re.findall(r"(\S+) km/s (?:at|on the way)", printed))) < 0.99 * min(listed.values())
    assert all(words in printed for words in ("which takes the least", "makes a mid-course burn of"))
    assert "optimal given its waypoints" in printed
    assert not (tmp_path / "out").exists()


def test_a_refused_transfer_still_shows_its_arc_and_its_burns(tmp_path, capsys):
    last = flown(LOW_ORBIT, 3300)(3300)
    with pytest.raises(InputError, match="through the Earth"):
        dry_run(tmp_path, between(LOW_ORBIT, last, 900), 'arc = "short"')
    printed = capsys.readouterr().out
    assert all(words in printed for words in ("lowest altitude -", "against the direction"))
    leaves = np.array(re.search(r"leaves at \((.*?)\)", printed)[1].split(","), dtype=float)
    burn = float(re.search(r"(\S+) km/s at departure", printed)[1])
    assert burn == pytest.approx(np.linalg.norm(leaves - LOW_ORBIT[3:]), abs=1e-5)
