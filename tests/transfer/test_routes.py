"""Routes of several legs, solved, stored, stopped and resumed, against answers from elsewhere."""

import itertools
import json
import shutil
from dataclasses import replace
from xml.etree import ElementTree

import h5py
import numpy as np
import pytest
from mpi4py import MPI

import damage
from lambert_hpc import (
    Gravity,
    GridSettings,
    InputError,
    Interrupted,
    OutputSettings,
    Scenario,
    SolverSettings,
    UniformEllipsoid,
    UntrustedResult,
    Waypoint,
    open_solution,
    solve,
)
from lambert_hpc.analysis.expand import expand
from lambert_hpc.analysis.flights.fly import fly
from lambert_hpc.analysis.verify.report import verify
from launch import run_cli
from orbits import EARTH, LOW_ORBIT, between, circular, coasting, flown, toml_of
from problems import FREE_SPACE, ExactBridge, reference, solve_alone

SMALL = {"grid": GridSettings(16, 12), "output": OutputSettings(7)}
SMALL_TOML = "[grid]\npoints = 16\ntime_steps = 12\n[output]\nsnapshots = 7\n"
LONG_WAY = coasting(4300, arc="long", **SMALL)


def stored(scenario, folder, **options):
    return solve(scenario, folder, comm=MPI.COMM_SELF, **options)


def failed_checks(folder):
    with open_solution(folder) as solution:
        return {check.name for check in verify(solution, MPI.COMM_SELF, samples=1024) if check.verdict == "fail"}


def assert_same_burns(summary, flights):
    """In shares of each burn's sigma. With 8,000 draws each, chance moves a 99th percentile by about 0.08."""
    pairs = [(summary[key], flights[key]) for key in summary if key.endswith("_delta_v_km_s")]
    both = zip(summary.get("waypoints", ()), flights.get("waypoints", ()), strict=True)
    pairs += [(own["delta_v_km_s"], flown["delta_v_km_s"]) for own, flown in both]
    assert len(pairs) >= 3
    for own, flown_burn in pairs:
        sigma = flown_burn["standard_deviation"]
        assert own["mean"] == pytest.approx(flown_burn["mean"], abs=0.05 * sigma)
        assert own["standard_deviation"] == pytest.approx(sigma, rel=0.05)
        assert own["percentiles"] == pytest.approx(flown_burn["percentiles"], abs=0.3 * sigma)


@pytest.fixture(scope="module")
def long_way(once):
    return once("long_way", lambda folder: stored(LONG_WAY, folder))


@pytest.mark.parametrize(
    ("duration_s", "epsilon", "legs", "grid"), [(2888, 0, 2, GridSettings(16)), (7300, 1e-5, 3, GridSettings(18, 16))]
)
def test_a_coast_is_followed_with_small_jumps_and_its_flights_arrive(tmp_path, duration_s, epsilon, legs, grid):
    summary = stored(coasting(duration_s, epsilon=epsilon, grid=grid, output=OutputSettings(9)), tmp_path)
    assert (len(summary["legs"]), summary["route"]["optimal_given_waypoints"]) == (legs, True)
    assert np.linalg.norm(summary["departure_velocity_mean_km_s"] - LOW_ORBIT[3:]) < 1e-6
    assert all(point["jump_rms_km_s"] < 1e-3 and not point["given"] for point in summary["waypoints"])
    assert np.linalg.norm(summary["midpoint_mean_km"] - flown(LOW_ORBIT, duration_s)(duration_s / 2)[:3]) < 1e-3
    assert {path.name for path in tmp_path.iterdir()} == {"solution.h5", "solution.xdmf", "summary.json"}
    with open_solution(tmp_path) as solution:
        flights = fly(solution, 8000, comm=MPI.COMM_SELF, steps=32)
        if not epsilon:
            arrivals = solution.transport_map(solution.sample_start(4000, np.random.default_rng(0)))
            white = np.linalg.solve(np.linalg.cholesky(summary["target_covariance_km2"]), arrivals.T)
            np.testing.assert_allclose(np.cov(white), np.eye(3), atol=0.08)
    assert flights["reaches_target"]
    assert flights["cost_km2_s"] == pytest.approx(summary["cost_km2_s"], abs=4 * flights["cost_standard_error_km2_s"])
    assert_same_burns(summary, flights)
    assert not failed_checks(tmp_path)


def test_a_waypoint_at_the_bridges_own_density_changes_nothing(tmp_path):
    """By the Markov property, the two legs are then the two parts of that bridge."""
    exact, points = ExactBridge(), np.array([[0.5, 0.3, 0], [1.2, -0.4, 0.2]])
    ends, through = (exact.density(0), exact.density(100)), [Waypoint(37, exact.density(37))]
    summary = stored(Scenario(100, exact.epsilon_km2_s, *ends, FREE_SPACE, waypoints=through), tmp_path)
    assert summary["cost_km2_s"] == pytest.approx(exact.cost(), abs=1e-4 * exact.epsilon_km2_s)
    spread = np.sqrt(np.trace(summary["departure_velocity_covariance_km2_s2"]))
    assert summary["waypoints"][0]["jump_rms_km_s"] < 0.02 * spread
    for key, value in {
        "mean_km": exact.density(50).mean_km,
        "covariance_km2": exact.density(50).covariance_km2,
    }.items():
        np.testing.assert_allclose(summary[f"midpoint_{key}"], value, atol=2e-3)
    with open_solution(tmp_path) as solution:
        gauges = []
        for time_s in (0, 20, 37, 70, 100):
            np.testing.assert_allclose(
                solution.density(points, time_s), np.exp(exact.density(time_s).log_density(points)), rtol=0.01
            )
            gauges += list(
                solution.potential(points, time_s)
                - 2 * exact.epsilon_km2_s * np.log(exact.factor(False, points, time_s))
            )
        assert np.ptp(gauges) < 0.01 * exact.epsilon_km2_s


def test_a_waypoint_with_edges_is_passed_through(tmp_path):
    gate = UniformEllipsoid(flown(LOW_ORBIT, 700)(700)[:3] + np.array([5, 0, 0]), [0.5, 0.6, 0.4])
    settings = {"grid": GridSettings(36, 32), "output": OutputSettings(9)}
    summary = stored(coasting(1500, epsilon=1e-4, waypoints=[Waypoint(700, gate)], **settings), tmp_path)
    with open_solution(tmp_path) as solution:
        flights = fly(solution, 2000, comm=MPI.COMM_SELF)
    own, flown_jump = (results["waypoints"][0]["delta_v_km_s"] for results in (summary, flights))
    assert own["percentiles"]["50"] == pytest.approx(flown_jump["percentiles"]["50"], rel=0.01)
    assert flights["reaches_target"]
    with h5py.File(tmp_path / "flights.h5") as file:
        there = file["position_km"][:, list(file["time_s"]).index(700)]
        assert file["waypoint_delta_v_km_s"].shape == (2000, 1)
    assert np.mean(np.linalg.norm((there - gate.mean_km) / [0.5, 0.6, 0.4], axis=1) <= 1) == 1


@pytest.mark.parametrize("case", ["curtis_eps100", "split_eps0.2"])
def test_the_burns_of_one_bridge_are_those_of_its_flights(tmp_path, case):
    orbits = {"start_velocity_km_s": [-5.97, 1.9, 3.25], "target_velocity_km_s": [-3.3, -4.2, -0.37]}
    summary = stored(reference(case, snapshots=9, **orbits), tmp_path)
    with open_solution(tmp_path) as solution:
        assert_same_burns(summary, fly(solution, 8000, comm=MPI.COMM_SELF, steps=48, times=3))


def test_a_hohmann_transfer_tends_to_the_textbooks_burns():
    low, high, mu = 6678.0, 42164.0, EARTH.mu_km3_s2
    burns = np.sqrt(mu / np.array([low, high])) * np.abs(np.sqrt(2 * np.array([high, low]) / (low + high)) - 1)
    assert burns == pytest.approx([2.426, 1.467], abs=5e-4)
    errors, duration_s = [], np.pi * np.sqrt(((low + high) / 2) ** 3 / mu)
    for sigma_km in (10, 0.1):
        ends = circular(low, 0), circular(high, 180)
        summary = solve_alone(
            between(*ends, duration_s, 0, (sigma_km,) * 3, gravity=Gravity(j2=0), grid=GridSettings(16))
        )
        assert summary["arc"]["swept_angle_deg"] == pytest.approx(180)
        errors.append(summary["total_delta_v_km_s"]["mean"] - burns.sum())
    assert 0 < errors[1] < 2e-4
    assert errors[0] == pytest.approx(100 * errors[1], rel=0.1)


def test_the_long_way_from_the_earth_to_mars_has_the_burns_of_its_ellipse():
    """The ellipse leaves the Earth's circle at its perihelion, and meets that of Mars on its way back in."""
    sun, earth_km, mars_km, eccentricity = Gravity(body="Sun"), 1.496e8, 2.279e8, 0.25
    mu, parameter = sun.mu_km3_s2, earth_km * (1 + eccentricity)
    anomaly = 2 * np.pi - np.arccos((parameter / mars_km - 1) / eccentricity)
    eccentric = 2 * np.arctan(np.sqrt((1 - eccentricity) / (1 + eccentricity)) * np.tan(anomaly / 2)) % (2 * np.pi)
    duration_s = (eccentric - eccentricity * np.sin(eccentric)) * np.sqrt((earth_km / (1 - eccentricity)) ** 3 / mu)
    radial, transverse = np.sqrt(mu / parameter) * np.array([eccentricity * np.sin(anomaly), parameter / mars_km])
    ends = circular(earth_km, 0, mu), circular(mars_km, np.degrees(anomaly), mu)
    summary = solve_alone(between(*ends, duration_s, 1e-4, (100, 100, 100), gravity=sun, arc="long", **SMALL))
    departure = np.sqrt(mu / earth_km) * (np.sqrt(1 + eccentricity) - 1)
    assert summary["departure_delta_v_km_s"]["mean"] == pytest.approx(departure, abs=1e-6)
    assert summary["arrival_delta_v_km_s"]["mean"] == pytest.approx(
        np.hypot(radial, transverse - np.sqrt(mu / mars_km)), abs=1e-6
    )


def test_paraview_gets_one_series_also_from_the_compact_form(long_way, tmp_path):
    stored(replace(LONG_WAY, output=OutputSettings(7, compact=True)), tmp_path / "compact")
    with open_solution(tmp_path / "compact") as compact:
        expand(compact, tmp_path / "all", MPI.COMM_SELF)
        expand(compact, tmp_path / "some", MPI.COMM_SELF, [-1])
        times_s, last = compact.times_s.tolist(), compact.read(-1, "position")
    assert (np.diff(times_s) > 0).all()
    for folder, expected in (long_way, times_s), (tmp_path / "all", times_s), (tmp_path / "some", times_s[-1:]):
        grids = ElementTree.parse(folder / "solution.xdmf").findall("Domain/Grid/Grid")
        assert [float(grid.find("Time").get("Value")) for grid in grids] == pytest.approx(expected)
        with h5py.File(folder / "solution.h5") as file:
            np.testing.assert_allclose(file[grids[-1].find("Geometry/DataItem").text.split(":")[1]], last)
    assert not failed_checks(tmp_path / "all")


@pytest.fixture(scope="module")
def on_second_leg(once):
    """The folder of a route that was stopped as it began, within its first leg, and then within its second."""

    def make(out):
        def after(polls, leg):
            count = itertools.count()
            return lambda: (out / f"checkpoint.legs/{leg - 1}").exists() and next(count) >= polls

        for polls, leg in (1, 1), (60, 1), (40, 2):
            with pytest.raises(Interrupted, match=f"with a checkpoint in {out}, on leg {leg} of 2"):
                stored(LONG_WAY, out, should_stop=after(polls, leg), resume=True)
            with pytest.raises(InputError, match="already holds a checkpoint: go on with --resume"):
                stored(LONG_WAY, out)

    return once("on_second_leg", make)


def test_a_route_that_is_stopped_on_any_leg_resumes_to_the_same_result(long_way, on_second_leg, tmp_path):
    shutil.copytree(on_second_leg, folder := tmp_path / "out")
    summary, whole = stored(LONG_WAY, folder, resume=True), json.loads((long_way / "summary.json").read_text())
    assert summary["resumed_from_iteration"] > whole["legs"][0]["iterations"]
    for key in ("cost_km2_s", "iterations", "midpoint_covariance_km2"):
        assert summary[key] == whole[key], key
    assert summary["total_delta_v_km_s"]["percentiles"] == pytest.approx(
        whole["total_delta_v_km_s"]["percentiles"], rel=1e-12
    )
    assert {path.name for path in folder.iterdir()} == {"solution.h5", "solution.xdmf", "summary.json"}


def test_a_run_does_not_resume_with_velocities_that_were_changed_or_removed(long_way, on_second_leg, tmp_path):
    for source, contents in (on_second_leg, "a checkpoint"), (long_way, "the result"):
        shutil.copytree(source, folder := tmp_path / source.name)
        for velocity in np.add(LONG_WAY.target_velocity_km_s, 0.01), None:
            with pytest.raises(InputError, match=f"{contents}.*orbits' velocities differ"):
                stored(replace(LONG_WAY, target_velocity_km_s=velocity), folder, resume=True)


def test_a_finished_leg_that_is_damaged_is_not_joined(on_second_leg, tmp_path):
    shutil.copytree(on_second_leg, folder := tmp_path / "out")
    with h5py.File(folder / "checkpoint.legs/0/solution.h5", "r+") as file:
        file["snapshots/0002/density"][3, 3, 3] += 1
    with pytest.raises(InputError, match=r"finished leg .* is missing or damaged"):
        stored(LONG_WAY, folder, resume=True)
    assert not (folder / "solution.h5").exists()


def test_a_leg_that_fails_is_named_and_the_earlier_result_is_kept(long_way, tmp_path):
    shutil.copytree(long_way, folder := tmp_path / "out")
    with pytest.raises(UntrustedResult, match=r"leg 1 of 2: .*earlier results are kept"):
        stored(
            coasting(4300, grid=GridSettings(8, 2, half_width_sigmas=2), solver=SolverSettings("pde")),
            folder,
            overwrite=True,
        )
    failed = json.loads((folder / "failed_summary.json").read_text())
    assert (failed["status"], failed["cost_km2_s"]) == ("unresolved", None)
    assert {path.name for path in folder.iterdir()} == {path.name for path in long_way.iterdir()} | {
        "failed_summary.json"
    }


def test_verify_sees_damage_to_one_leg_and_to_the_routes_own_figures(long_way, tmp_path):
    shutil.copytree(long_way, folder := tmp_path / "out")
    with damage.document(folder, "summary") as summary:
        summary["cost_km2_s"] += 1e-3
        summary["waypoints"][0]["delta_v_km_s"]["percentiles"]["50"] *= 1.5
    with h5py.File(folder / "solution.h5", "r+") as file:
        file["legs/0001/snapshots/0003/density"][...] *= 1.1
    assert failed_checks(folder) >= {"route_statement", "waypoint_jumps", "checksums", "mass"}
    assert json.loads((folder / "verification.json").read_text())["checks"]["mass"]["details"]["leg"] == 2


def test_three_ranks_refine_a_route_to_the_answer_of_one(long_way, tmp_path):
    (path := tmp_path / "a.toml").write_text(toml_of(coasting(4300), 'arc = "long"', SMALL_TOML))
    result = run_cli("refine", path, "--out", tmp_path / "out", "--max-points", 33, ranks=3)
    assert result.returncode == 0, result.stdout + result.stderr
    assert "optimal given its waypoints" in result.stdout
    study, alone = (
        json.loads(path.read_text()) for path in (tmp_path / "out/refinement.json", long_way / "summary.json")
    )
    cost, summary = study["results"]["cost_km2_s"], json.loads((tmp_path / "out/summary.json").read_text())
    assert cost["value"] == pytest.approx(summary["cost_km2_s"], rel=1e-15)
    assert abs(cost["value"] - alone["cost_km2_s"]) < cost["error_bar"] + alone["estimated_errors"]["cost_km2_s"]
    assert {grid["leg"] for grid in study["grids"]} == {1, 2}
    assert summary["total_delta_v_km_s"]["mean"] == pytest.approx(alone["total_delta_v_km_s"]["mean"], rel=2e-3)
