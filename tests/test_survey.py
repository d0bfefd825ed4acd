"""Random transfers of every family, solved with default settings and judged by their flights and by `verify`."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from mpi4py import MPI
from scipy.spatial.transform import Rotation

from lambert_hpc import (
    Gaussian,
    Mixture,
    OutputSettings,
    SampleCloud,
    Scenario,
    SolverSettings,
    UniformBox,
    UniformEllipsoid,
    open_solution,
    solve,
)
from lambert_hpc.analysis.verify.report import verify
from lambert_hpc.bench.families import FAMILIES, random_transfer
from lambert_hpc.bench.survey import faults
from lambert_hpc.bridge.engine import frame_for
from lambert_hpc.bridge.goals import goals
from lambert_hpc.green import answer
from lambert_hpc.scenario.record import problem_fingerprint
from lambert_hpc.transfer.solve import run
from small import Notes

QUICK = {
    "rendezvous": (6, "green"),
    "insertion": (3, "pde"),
    "wide": (5, "green"),
    "deployment": (2, "green"),
    "banana": (53, "green"),
    "noisy": (6, "pde"),
    "hohmann": (0, "pde"),
    "shapes": (16, "pde"),
    "debris": (3, "green"),
}
"""A seed of each family, and its engine. They cover both engines, with and without noise."""


@pytest.mark.parametrize("family", FAMILIES)
def test_default_settings_steer_the_flights_to_the_target(tmp_path, family):
    seed, engine = QUICK[family]
    summary = solve(random_transfer(family, seed), tmp_path, comm=MPI.COMM_SELF)
    with open_solution(tmp_path) as solution:
        assert list(faults(solution, MPI.COMM_SELF)) == []
        assert solution.legs[0].frame.pose(0.0).bend or family != "debris"
    assert summary["method"] == engine


def on_orbit(anomaly_deg, perigee_km, apogee_km):
    """A place on an inclined ellipse, its radial, along-track and cross-track axes, and the time since perigee."""
    semi_major_km, true = (perigee_km + apogee_km) / 2, np.radians(anomaly_deg)
    eccentricity = 1 - perigee_km / semi_major_km
    eccentric = 2 * np.arctan(np.sqrt((1 - eccentricity) / (1 + eccentricity)) * np.tan(true / 2))
    axes = Rotation.from_euler("zx", [true, 0.9]).as_matrix().T
    time_s = (eccentric - eccentricity * np.sin(eccentric)) * np.sqrt(semi_major_km**3 / 398600.4415)
    return semi_major_km * (1 - eccentricity * np.cos(eccentric)) * axes[0], axes, time_s


def gaussian(place, sigmas_km, ahead_km=0):
    return Gaussian(place[0] + ahead_km * place[1][1], place[1].T * np.square(sigmas_km) @ place[1])


def checks_of(folder, samples):
    with open_solution(folder) as solution:
        return {check.name: check for check in verify(solution, MPI.COMM_SELF, samples=samples)}


def hard_transfer(kind):
    """Each is near the limit of a family, where one part of the Green's function is needed."""
    (sweep_deg, *heights_km), spread_km = {
        "needle into a box": ((160, 6700, 30000), 1.0),
        "growing needle": ((120, 6750, 7000), 0.3),
        "nearly opposite": ((179.2, 6670, 9000), 0.0),
        "noisy lobes": ((60, 12000, 14000), 25.0),
    }[kind]
    first, last = on_orbit(0, *heights_km), on_orbit(sweep_deg, *heights_km)
    start, target = {
        "needle into a box": (gaussian(first, [0.03, 60, 0.07]), UniformBox(last[0], [8, 30, 12], last[1])),
        "growing needle": (gaussian(first, [0.006, 1.2, 0.014]), gaussian(last, [0.04, 80, 0.08])),
        "nearly opposite": (gaussian(first, [0.3, 0.3, 0.7]), gaussian(last, [0.3, 0.5, 0.6])),
        "noisy lobes": (gaussian(first, [8] * 3), Mixture([1, 1.5], [gaussian(last, [4] * 3, s) for s in (-25, 25)])),
    }[kind]
    return Scenario(last[2], spread_km**2 / (2 * last[2]), start, target, solver=SolverSettings("green"))


@pytest.mark.parametrize("kind", ["needle into a box", "growing needle", "nearly opposite", "noisy lobes"])
def test_the_greens_function_holds_at_the_limits_of_the_families(kind):
    """It needs no finer level than the first candidate, and the flights arrive to within three standard errors."""
    notes = Notes()
    summary = run(hard_transfer(kind), None, MPI.COMM_SELF, notes)
    assert notes.text == ""
    assert summary["diagnostics"]["lost_arcs"] < 1e-5
    assert summary["diagnostics"]["arrival_moment_error"] < 3 * np.sqrt(2 / 8000)


def test_the_forward_factor_of_noisy_lobes_is_an_average_over_paths(tmp_path):
    solve(replace(hard_transfer("noisy lobes"), output=OutputSettings(7)), tmp_path, comm=MPI.COMM_SELF)
    checks = checks_of(tmp_path, samples=200)
    assert checks["feynman_kac_forward"].figure < 0.6 * checks["feynman_kac_forward"].threshold


def test_the_summary_of_a_small_cloud_in_strong_noise_describes_its_fields(tmp_path):
    """The goal of the mean velocity is over a tenth of the spread here, so extrapolating by that much would show."""
    first, last = on_orbit(0, 6875, 6875), on_orbit(75, 6875, 6875)
    ends = gaussian(first, [1] * 3), gaussian(last, [2] * 3)
    solve(Scenario(last[2], 186, *ends, output=OutputSettings(5)), tmp_path, comm=MPI.COMM_SELF)
    checks = checks_of(tmp_path, samples=200)
    assert checks["summary_moments"].figure < 0.021


def test_aim_points_that_stray_far_do_not_blur_the_edge_of_a_box():
    """Near half an orbit the tails' aim points stray by ten sigmas."""
    first, last = on_orbit(0, 6700, 26000), on_orbit(171, 6700, 26000)
    ends = gaussian(first, [0.15, 17, 0.075]), UniformBox(last[0], [5.5, 31, 31], last[1])
    summary = solve(Scenario(last[2], 0, *ends), comm=MPI.COMM_SELF)
    assert summary["diagnostics"]["arrival_moment_error"] < 0.03


def test_noisy_flights_into_a_long_row_of_slots_keep_to_its_plane():
    """The slots' own slopes must not pass for a sign of where a flight began, or the gauge pushes it aside."""
    first, last = on_orbit(0, 7650, 7650), on_orbit(122, 7650, 7650)
    tilt = Rotation.from_rotvec(0.3 * last[1][0])
    places = [on_orbit(122 + 0.77 * n, 7650, 7650) for n in np.arange(-6.5, 7)]
    slots = [gaussian((tilt.apply(x), tilt.apply(axes)), [3.5, 6.9, 3.5]) for x, axes, _ in places]
    ends = Gaussian(first[0], [[50, -52, -10], [-52, 88, 9], [-10, 9, 73]]), Mixture([1] * 14, slots)
    summary = solve(Scenario(last[2], 0.19, *ends, solver=SolverSettings("green")), comm=MPI.COMM_SELF)
    assert summary["diagnostics"]["arrival_moment_error"] < 3 * np.sqrt(2 / 8000)


def test_a_thin_box_throws_no_sliver_to_the_furthest_tails_of_its_target():
    """Its faces cross the cells at a shallow angle, so in places they reach beyond the potential's own edge."""
    axes = Rotation.from_matrix([[-0.556, 0.8119, -0.1781], [0.5362, 0.1867, -0.8232], [-0.6351, -0.5532, -0.5391]])
    start = UniformBox([-5815, 8490, -1862], [0.396, 6.1, 0.73], axes.as_matrix())
    target = Gaussian([1367, 9018, -10864], [[10.6, -0.94, -4.4], [-0.94, 6.79, 1.55], [-4.4, 1.55, 12.5]])
    assert solve(Scenario(1963.4, 0, start, target), comm=MPI.COMM_SELF)["diagnostics"]["stray_share"] < 2e-3


def test_coasts_from_a_thin_curved_start_have_the_whole_variance_of_their_target(tmp_path):
    first, last = on_orbit(0, 6960, 6960), on_orbit(110, 6960, 6960)
    height_km, side_km, angle = np.random.default_rng(0).normal(0, [1.2, 1.2, 0.039], (20_000, 3)).T
    samples_km = np.column_stack([(6960 + height_km) * np.cos(angle), (6960 + height_km) * np.sin(angle), side_km])
    target = gaussian(last, [3.7, 3.4, 2.5])
    solve(
        Scenario(last[2], 0, SampleCloud(samples_km @ first[1]), target, output=OutputSettings(3)),
        tmp_path,
        comm=MPI.COMM_SELF,
    )
    with open_solution(tmp_path) as solution:
        arrivals_km = solution.transport_map(solution.sample_start(100_000, np.random.default_rng(0)))
    white = np.linalg.solve(np.linalg.cholesky(target.covariance_km2), (arrivals_km - target.mean_km).T)
    np.testing.assert_allclose(np.linalg.eigvalsh(np.cov(white)), 1, atol=0.025)


def test_noisy_flights_from_a_needle_into_a_tiny_target_have_the_solutions_cost(tmp_path):
    """Their feedback grows through five decades of the time that is left, which few steps do not integrate."""
    first, last = on_orbit(0, 6840, 6840), on_orbit(133, 6840, 6840)
    ends = gaussian(first, [0.03, 42, 0.03]), gaussian(last, [0.01, 0.65, 0.008])
    solve(Scenario(last[2], 1.15e-3, *ends, solver=SolverSettings("green")), tmp_path, comm=MPI.COMM_SELF)
    checks = checks_of(tmp_path, samples=2048)
    assert checks["cost_from_flights"].figure < 0.5 * checks["cost_from_flights"].threshold


def test_the_summary_of_a_point_that_fills_a_shape_describes_its_fields(tmp_path):
    """The start's aim points span a tiny part of the policy's tables."""
    first, last = on_orbit(0, 13500, 16000), on_orbit(50, 13500, 16000)
    ends = gaussian(first, [0.025, 0.015, 0.025]), UniformEllipsoid(last[0], [267, 587, 585])
    solve(Scenario(last[2], 0.053, *ends, output=OutputSettings(5)), tmp_path, comm=MPI.COMM_SELF)
    checks = checks_of(tmp_path, samples=200)
    assert checks["summary_moments"].figure < 0.025


def test_noisy_flights_fill_a_flat_box_whose_faces_are_oblique_to_its_grid():
    """Late in the flight, a step along the stiffer axis moves an arrival by four cells along the weaker."""
    first, last = on_orbit(0, 42164, 42164), on_orbit(109, 42164, 42164)
    ends = gaussian(first, [2.1, 25, 6.2]), UniformBox(last[0], [5.5, 55, 55], last[1])
    notes = Notes()
    summary = run(Scenario(last[2], 2.7e-6, *ends), None, MPI.COMM_SELF, notes)
    assert notes.text == ""
    assert summary["diagnostics"]["arrival_moment_error"] < 0.04


def test_a_needle_into_a_box_converges_as_fast_on_the_second_level_as_on_the_first():
    """The potential falls to a sliver of the last plane by thousands of times its variation within that plane."""
    first, last = on_orbit(0, 6700, 24000), on_orbit(135, 6700, 24000)
    ends = gaussian(first, [0.02, 45, 0.03]), UniformBox(last[0], [8, 30, 12], last[1])
    assert solve(Scenario(last[2], 0, *ends), comm=MPI.COMM_SELF)["iterations"] < 12


def test_a_long_needle_fills_a_small_box():
    """Its arcs bend by many times the box's size, and the arrival tells little of where in the tails they began."""
    first, last = on_orbit(0, 6700, 30000), on_orbit(168, 6700, 30000)
    ends = gaussian(first, [0.05, 70, 0.05]), UniformBox(last[0], [6, 9, 6], last[1])
    assert solve(Scenario(last[2], 0, *ends), comm=MPI.COMM_SELF)["diagnostics"]["arrival_moment_error"] < 0.03


@pytest.mark.parametrize("shape", [UniformBox, UniformEllipsoid])
def test_noisy_flights_from_a_needle_fill_a_shape_as_thin(shape):
    """On the way, an error of a hundredth of a cell along the needle moves an arrival by most of a cell across it."""
    first, last = on_orbit(0, 6900, 6900), on_orbit(70, 6900, 6900)
    ends = gaussian(first, [0.03, 4, 0.04]), shape(last[0], [0.06, 9, 0.08], last[1])
    scenario = Scenario(last[2], 1e-7, *ends, solver=SolverSettings("green"))
    assert solve(scenario, comm=MPI.COMM_SELF)["diagnostics"]["arrival_moment_error"] < 0.04


def test_the_snapshots_of_a_noisy_needle_into_a_box_have_the_summarys_moments(tmp_path):
    """The box's faces reach beyond the potential's own edge, and that sliver must not come from the furthest tails."""
    solve(random_transfer("insertion", 31, 0), tmp_path, comm=MPI.COMM_SELF)
    checks = checks_of(tmp_path, samples=8000)
    assert checks["summary_moments"].figure < 0.025
    assert checks["flight_arrivals"].details["arrival_moment_error"] < 0.04


def test_a_users_own_noisy_steps_under_the_velocity_end_inside_a_box(tmp_path):
    first, last = on_orbit(0, 6900, 6900), on_orbit(10, 6900, 6900)
    target, epsilon, generator = UniformBox(last[0], [1, 2, 1.5]), 1e-6, np.random.default_rng(0)
    solve(Scenario(last[2], epsilon, gaussian(first, [1, 3, 2]), target), tmp_path, comm=MPI.COMM_SELF)
    with open_solution(tmp_path) as solution:
        position_km = solution.sample_start(2000, generator)
        for left_s, later_s in itertools.pairwise([*np.geomspace(last[2], 1e-3, 12), 0]):
            step_s, pull = left_s - later_s, -398600.4415 * position_km / 6900**3
            position_km += step_s * (solution.velocity(position_km, last[2] - left_s) + step_s * pull / 2)
            position_km += generator.normal(0, np.sqrt(2 * epsilon * step_s * later_s / left_s), position_km.shape)
    assert np.isfinite(target.log_density(last[0] + (position_km - last[0]) / 1.001)).all()


def test_the_snapshots_of_a_noisy_ring_of_slots_have_the_solutions_entropy(tmp_path):
    """Each slot is narrower than a cell of the snapshots."""
    first, last = on_orbit(0, 6900, 6900), on_orbit(45, 6900, 6900)
    turns = Rotation.from_rotvec(np.outer(np.arange(6) * np.pi / 3, [0.6, 0.48, 0.64]))
    slots = [Gaussian(last[0] + offset, 0.022 * np.eye(3)) for offset in turns.apply([1.1, 0, -1.03])]
    scenario = Scenario(last[2], 1.1e-4, gaussian(first, [0.5, 0.15, 0.2]), Mixture([1] * 6, slots))
    solve(replace(scenario, solver=SolverSettings("green")), tmp_path, comm=MPI.COMM_SELF)
    checks = checks_of(tmp_path, samples=200)
    assert all(
        checks[name].figure < 0.75 * checks[name].threshold for name in ("relative_entropy", "feynman_kac_forward")
    )


def test_the_policy_follows_a_needle_that_is_pushed_along_into_slots():
    """On the way it lies many times its thickness beside the frame's own cloud."""
    first, last = on_orbit(0, 6950, 6950), on_orbit(59, 6950, 6950)
    slots = Mixture([1, 1, 1], [gaussian(last, [0.05, 1.5, 0.06], ahead) for ahead in (-8.5, 2.7, 5.8)])
    scenario = Scenario(last[2], 6e-8, gaussian(first, [0.005, 0.73, 0.01]), slots, solver=SolverSettings("green"))
    assert solve(scenario, comm=MPI.COMM_SELF)["diagnostics"]["arrival_moment_error"] < 0.06


def test_wide_thin_clouds_lose_no_arcs():
    first, last = on_orbit(-20, 9500, 18000), on_orbit(95, 9500, 18000)
    ends = gaussian(first, [270, 950, 700]), gaussian(last, [700, 720, 1500])
    assert solve(Scenario(last[2] - first[2], 0, *ends), comm=MPI.COMM_SELF)["diagnostics"]["lost_arcs"] < 1e-4


def test_a_wild_arc_in_the_tails_does_not_reach_the_midpoints_covariance(monkeypatch):
    """One faint node of the start is given the velocity that a failing gauge may give it."""
    scenario, midpoint = random_transfer("wide", 5), answer.midpoint

    def with_wild_arc(geometry, target, departures):
        departures.gradient[np.abs(departures.masses - 1e-7).argmin()] = 1e9
        return midpoint(geometry, target, departures)

    sound = solve(scenario, comm=MPI.COMM_SELF)["midpoint_covariance_km2"]
    monkeypatch.setattr(answer, "midpoint", with_wild_arc)
    assert np.trace(solve(scenario, comm=MPI.COMM_SELF)["midpoint_covariance_km2"]) == pytest.approx(
        np.trace(sound), rel=1e-3
    )


@pytest.mark.parametrize("number", [856, 290])
def test_the_gauge_strands_no_mass_in_the_tails_of_the_widest_clouds(number):
    assert solve(random_transfer("wide", 8001, number), comm=MPI.COMM_SELF)["diagnostics"]["lost_arcs"] < 1e-3


@pytest.mark.parametrize("seed", [10, 16])
def test_the_engines_agree_on_wide_noisy_clouds(seed):
    """Between these clouds the kernel's amplitude moves the cost and the midpoint by a goal or more."""
    scenario = random_transfer("wide", seed, 3)
    green, pde = (solve(replace(scenario, solver=SolverSettings(m)), comm=MPI.COMM_SELF) for m in ("green", "pde"))
    allowed = goals(scenario, pde)
    estimates = sum(own["estimated_errors"]["cost_km2_s"] for own in (green, pde))
    assert abs(green["cost_km2_s"] - pde["cost_km2_s"]) < min(estimates, allowed["cost_km2_s"] / 2)
    assert (
        np.linalg.norm(np.subtract(*(own["midpoint_mean_km"] for own in (green, pde))))
        < allowed["midpoint_mean_km"] / 5
    )


@pytest.mark.parametrize("family", FAMILIES)
def test_a_seed_and_a_number_fix_the_transfer(family):
    first, again, *others = (problem_fingerprint(random_transfer(family, *k)) for k in [(1, 0), (1, 0), (1, 1), (2, 0)])
    assert first == again
    assert len({first, *others}) == 3


@pytest.mark.parametrize("family", FAMILIES)
def test_every_transfer_is_well_posed(family):
    for seed in range(5):
        arc = frame_for(random_transfer(family, seed)).arc
        assert arc.lowest_altitude_km > 200
        assert (175 if family == "hohmann" else 25) <= arc.swept_angle_deg <= 179.5


def test_a_hohmann_transfer_leaves_from_its_perigee():
    """Lambert's solver, which knows only the ends and the time, finds the ellipse again, but for J2."""
    for seed in range(5):
        ends = frame_for(random_transfer("hohmann", seed)).arc.ends
        position, velocity = ends.position[0], ends.velocity[0]
        assert abs(position @ velocity) < 3e-3 * np.linalg.norm(position) * np.linalg.norm(velocity)
