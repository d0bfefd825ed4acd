"""Ends beside a chief, and detours round its keep-out zones."""

import json
from dataclasses import replace

import h5py
import numpy as np
import pytest
from mpi4py import MPI
from scipy.linalg import expm

import lambert_hpc as lh
from lambert_hpc import Chief, Gaussian, Gravity, InputError, KeepOut, Mixture, Relative, Scenario, UniformBox
from lambert_hpc.route import detour
from lambert_hpc.route.legs import plan_route
from launch import TESTS
from orbits import EARTH, circular, flown
from problems import solve_alone

STATION = np.array([6778, 0, 0, 0, 4.763356, 6.009860])
CHIEF = Chief(STATION[:3], STATION[3:])
SPHERE = [KeepOut(0.2)]
EXAMPLES = TESTS.parent / "run/scenarios"


def at(offset_km, sigma_km=0.005, velocity_km_s=None):
    return Relative(Gaussian(offset_km, sigma_km=sigma_km), velocity_km_s)


def hop(epsilon=0.0, duration_s=400, zones=SPHERE, **settings):
    ends = {"start": at([0, -0.5, 0]), "target": at([0, 0.5, 0]), "chief": CHIEF}
    return Scenario(duration_s, epsilon, keep_out=zones, output=lh.OutputSettings(5), **ends | settings)


def seen_from_chief(times_s, points_km, state=STATION):
    """Points (..., times, 3) along R, T and N of the chief as SciPy flies it."""
    chief = flown(state, times_s[-1])(times_s).T
    normal = np.cross(chief[:, :3], chief[:, 3:])
    axes = np.stack([chief[:, :3], np.cross(normal, chief[:, :3]), normal], axis=1)
    return np.einsum("tij,...tj->...ti", axes / np.linalg.norm(axes, axis=2, keepdims=True), points_km - chief[:, :3])


def mean_path(route, count=400):
    times_s, begin_s, points = [], 0, []
    for coast in route.coasts:
        own_s = np.linspace(0, coast.duration_s, count)
        points.append(flown([*coast.position_km, *coast.velocity_km_s], coast.duration_s)(own_s)[:3].T)
        times_s, begin_s = [*times_s, *(begin_s + own_s)], begin_s + coast.duration_s
    return seen_from_chief(np.array(times_s), np.concatenate(points))


@pytest.mark.parametrize("duration_s", [400, 4000, 7000])
def test_the_burns_of_a_hop_are_those_of_clohessy_and_wiltshire(duration_s):
    state, rate = circular(6778, 0), np.sqrt(EARTH.mu_km3_s2 / 6778**3)
    system = np.block(
        [[np.zeros((3, 3)), np.eye(3)], [np.diag([3, 0, -1]) * rate**2, np.cross(np.eye(3), [0, 0, -2 * rate])]]
    )
    first, last, drift, change = (
        np.array([0.02, -0.3, 0.05]),
        np.array([-0.01, 0.1, 0]),
        np.array([1e-4, 0, -2e-4]),
        expm(system * duration_s),
    )
    leaving = np.linalg.solve(change[:3, 3:], last - change[:3, :3] @ first)
    scenario = hop(
        0,
        duration_s,
        (),
        start=at(first, 1e-4, drift),
        target=at(last, 1e-4),
        chief=Chief(state[:3], state[3:]),
        gravity=Gravity(j2=0),
    )
    (trajectory,) = plan_route(scenario).trajectories
    burns = np.linalg.norm(trajectory.guess.velocities_km_s - scenario.orbit_velocities, axis=1)
    assert burns == pytest.approx(np.linalg.norm([leaving - drift, change[3:] @ [*first, *leaving]], axis=1), rel=2e-3)


def test_an_orbit_at_rest_in_the_chiefs_axes_stays_there_for_a_moment():
    box = Relative(UniformBox([0.3, -0.4, 0.5], [0.01, 0.02, 0.03]))
    scenario = hop(duration_s=1000, start=at([0, -0.5, 0]), target=box)
    points_km = scenario.target.sample(5, np.random.default_rng(0))
    velocities = scenario.orbits[1].velocities_at(points_km, np.zeros(5, int), np.zeros((5, 3)))
    before, after = np.moveaxis(
        seen_from_chief(np.array([999.99, 1000.01]), points_km[:, None] + velocities[:, None] * [[-0.01], [0.01]]), 1, 0
    )
    assert (np.abs(before - [0.3, -0.4, 0.5]) < [0.01, 0.02, 0.03]).all()
    assert np.abs(after - before).max() / 0.02 < 1e-8  # J2 alone turns the axes by a hundred times that.


@pytest.mark.parametrize("epsilon", [0, 2e-8])
def test_no_flight_of_a_hop_enters_the_sphere_and_the_detour_is_no_wider_than_the_cloud_needs(tmp_path, epsilon):
    summary = lh.solve(hop(epsilon), tmp_path, comm=MPI.COMM_SELF)
    report = lh.fly(tmp_path, 6000, steps=48, times=97, comm=MPI.COMM_SELF)
    with h5py.File(tmp_path / "flights.h5") as file:
        ranges_km = np.linalg.norm(seen_from_chief(file["time_s"][()], file["position_km"][()]), axis=2)
    assert 5.3 < ((ranges_km.mean(axis=0) - 0.2) / ranges_km.std(axis=0)).min() < 6
    assert report["closest_approach_km"] == pytest.approx(ranges_km.min(), abs=1e-3 if epsilon else 1e-4)
    assert report["keep_out"][0]["clearance_km"]["min"] == pytest.approx(report["closest_approach_km"] - 0.2)
    assert report["paths_entering_keep_out"] == 0
    assert [point["burn"] for point in summary["waypoints"]] == [True]


def test_flights_that_enter_are_counted_by_fly_and_refused_by_solve(tmp_path, monkeypatch):
    lh.solve(hop(), tmp_path, comm=MPI.COMM_SELF)
    with h5py.File(tmp_path / "solution.h5", "r+") as file:
        record = json.loads(file.pop("scenario")[()])
        record["chief_path"]["semi_axes_km"] = [[0.22] * 3]
        file["scenario"] = json.dumps(record)
    with pytest.warns(lh.ResultWarning, match="flights enter keep-out zone 1"):
        report = lh.fly(tmp_path, 2000, times=193, comm=MPI.COMM_SELF)
    with h5py.File(tmp_path / "flights.h5") as file:
        inside = np.linalg.norm(seen_from_chief(file["time_s"][()], file["position_km"][()]), axis=2) < 0.22
    assert 50 < report["paths_entering_keep_out"] == pytest.approx(inside.any(axis=1).sum(), abs=5)
    monkeypatch.setattr(detour, "REACH_SIGMAS", 2.0)
    with pytest.raises(lh.UntrustedResult, match=r"\d+ of 8,000 flights enter keep-out zone 1"):
        solve_alone(hop())


@pytest.mark.parametrize("seed", range(5))
def test_any_ellipsoids_are_cleared_and_touched(seed):
    generator = np.random.default_rng(seed)
    zones = [KeepOut(generator.uniform(0.05, 0.25, 3), generator.normal(0, 0.03, 3)) for _ in range(1 + seed % 2)]
    free = hop(0, generator.uniform(200, 450), (), start=at([0, -0.5, 0], 1e-3), target=at([0.02, 0.6, 0.01], 1e-3))
    route = plan_route(replace(free, keep_out=zones, arc=["prograde", "least_delta_v"][seed // 3]))

    def depth(own):
        return min(
            np.linalg.norm((mean_path(own) - zone.relative_km) / np.add(zone.semi_axes_km, 0.0055), axis=1).min()
            for zone in zones
        )

    assert depth(plan_route(free)) < 1
    assert 0.99 < depth(route) < 1.02


def test_a_zone_that_is_not_in_the_way_changes_nothing():
    assert len(plan_route(hop(zones=[KeepOut(0.1, [0.5, 0, 0])])).legs) == 1


def test_a_box_may_lie_closer_to_a_zone_than_a_gaussian_of_its_sigmas():
    box = UniformBox([0, -0.21, 0], 0.005)
    assert len(plan_route(hop(target=Relative(box))).legs) == 1
    with pytest.raises(
        InputError, match=r"target's cloud reaches 5.88 m into keep-out zone 1 \(a sphere of radius 200 m\)"
    ):
        plan_route(hop(target=Relative(Gaussian(box.mean_km, box.covariance_km2))))


def test_a_target_that_is_walled_in_is_refused_by_a_zones_name():
    walls = [
        KeepOut(np.where(axis, 0.02, 0.3), np.array([0, 0.5, 0]) + side * 0.1 * axis)
        for axis in np.eye(3)
        for side in (1, -1)
    ]
    with pytest.raises(InputError, match=r"no route with one mid-course burn .* keep-out zone 4 \(with the semi-axes"):
        plan_route(hop(zones=walls))


def test_a_chief_from_a_file_feels_the_forces_of_its_date(tmp_path):
    """The harmonics move the chief by tens of metres, which a deputy beside it must not pay for."""
    text = (EXAMPLES / "rendezvous.toml").read_text().replace("flight_time_s = 400", "flight_time_s = 1500")
    state = text[text.index("position_km") : text.index("[start]")]
    (tmp_path / "a.toml").write_text(
        text.replace(state, f'file = "{EXAMPLES}/data/depot.oem"\nepoch = "2026-03-20T13:00:00"\n')
    )
    dated = lh.load_scenario(tmp_path / "a.toml")
    routes = [plan_route(own) for own in (dated, replace(dated, gravity=Gravity(third_bodies=[], degree=2, order=0)))]
    assert routes[0].forces["degree"] > 2
    assert np.linalg.norm(routes[0].scenario.target.mean_km - routes[1].scenario.target.mean_km) > 0.02
    full, plain = (route.trajectories[0].delta_v_km_s(route.scenario.orbit_velocities) for route in routes)
    assert full == pytest.approx(plain, rel=1e-3)


def test_a_sweep_moves_a_relative_end_with_the_chief():
    slots = Relative(Mixture([1, 1], [Gaussian([0, 0.5, z], sigma_km=0.02) for z in (-0.02, 0.02)]))
    scenario, vary = hop(zones=(), target=slots), {"transfer.flight_time_s": [300], "start.relative_km.2": [-0.4]}
    (row,) = lh.sweep(scenario, vary=vary, comm=MPI.COMM_SELF)
    summary = solve_alone(replace(scenario, flight_time_s=300, start=at([0, -0.4, 0])))
    assert row["total_delta_v_mean_km_s"] == pytest.approx(summary["total_delta_v_km_s"]["mean"], rel=1e-3)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "[chief]\nposition_km = [6778, 0, 0]\nvelocity_km_s = [0, 4.763356, 6.009860]",
            "",
            r"\[\[keep_out\]\] needs a \[chief\]",
        ),
        ("[0, 4.763356, 6.009860]", "[7, 0, 0]", r"\[chief\] has no RTN axes"),
        ("[0, 4.763356, 6.009860]", "[0, 0.4, 0.6]", r"\[chief\] runs into the Earth"),
        ("[6778, 0, 0]", "[6778000, 0, 0]", "were these metres"),
        ("sigma_km = 0.005", "sigma_km = 0.005\nmean_km = [7000, 0, 0]", "takes relative_km in place of mean_km"),
        ("sigma_km = 0.005", "sigma_km = 0.005\nvelocity_km_s = [0, 7, 0]", "takes relative_velocity_km_s in place"),
        ("relative_km = [0, 0.5, 0]", "relative_km = [0, 0.5]", "relative_km must be a list of 3"),
        ("semi_axes_km = 0.2", "semi_axes_km = [0.2, 0, 0.2]", "keep-out zone 1: each of semi_axes_km must be"),
        ("semi_axes_km = 0.2", "radius_km = 0.2", "keep-out zone 1: has an unknown key"),
        ("[[keep_out]]", "[keep_out]", r"double brackets: \[\[keep_out\]\]"),
    ],
)
def test_refusals(tmp_path, old, new, message):
    (tmp_path / "a.toml").write_text((EXAMPLES / "rendezvous.toml").read_text().replace(old, new))
    with pytest.raises(InputError, match=message):
        lh.load_scenario(tmp_path / "a.toml")
