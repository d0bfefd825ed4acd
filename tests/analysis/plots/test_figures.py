"""What the figures of real solutions hold."""

import functools
import re
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from matplotlib.dates import date2num
from matplotlib.figure import Figure
from mpi4py import MPI
from mpl_toolkits.mplot3d import proj3d
from scipy.stats import kstest, norm, skew

from lambert_hpc import Gravity, OutputSettings, load_scenario, open_solution, solve
from lambert_hpc.analysis.plots.cloud import Projection, read_cloud
from lambert_hpc.analysis.plots.draw import FIGURES
from lambert_hpc.analysis.plots.marginals import _draw_arrival
from lambert_hpc.analysis.plots.scene import read_scene
from lambert_hpc.analysis.plots.sweep import draw_curves, draw_porkchop
from lambert_hpc.analysis.plots.track import Track
from lambert_hpc.analysis.plots.transfer import hidden
from lambert_hpc.analysis.sweep.axis import axes_of
from lambert_hpc.analysis.sweep.rows import completed
from lambert_hpc.dynamics.frame import FixedFrame
from lambert_hpc.dynamics.obstacle import Obstacle
from lambert_hpc.dynamics.potential import Potential
from launch import TESTS
from problems import coasted

KM = {"10³ km": 1e3, "km": 1.0, "m": 1e-3, "mm": 1e-6}


@pytest.fixture(scope="module")
def scene(solved):
    @functools.cache
    def of(case):
        with open_solution(solved(case)) as solution:
            return read_scene(solution, MPI.COMM_SELF)

    return of


def km_in(label):
    return KM[re.search(r"\((?:per )?(.+?)(?:/s)?\)", label)[1]]


@pytest.mark.parametrize("name", ["transfer", "moving_frame", "marginals", "velocity"])
def test_every_axis_has_a_unit(scene, name):
    panels = FIGURES[name](scene("tenth_eps0")).axes
    labels = [
        getattr(panel, f"get_{axis}label")() for panel in panels for axis in "xyz"[: 3 if panel.name == "3d" else 2]
    ]
    assert labels
    assert all(label == "time (min)" or km_in(label) for label in labels)


def test_the_sphere_hides_what_is_inside_it_or_behind_it():
    points = np.array([[0, 0, 2], [0.5, 0, 0.9], [0, 0, 0.9], [0.9, 0, -5], [1.1, 0, -5]])
    assert hidden(points, np.array([0, 0, 1.0]), 1.0).tolist() == [False, False, True, True, False]
    assert not hidden(points, np.array([0, 0, 1.0]), 0.0).any()


def test_nothing_behind_the_earth_is_drawn_over_it(scene):
    """Judged by matplotlib's own projection, in which depth grows away from the eye."""
    wide = scene("curtis_eps15000")
    (panel,) = FIGURES["transfer"](wide).axes
    radius = wide.gravity.radius_km / km_in(panel.get_xlabel())

    def on_screen(points):
        return np.array(proj3d.proj_transform(*points, panel.get_proj())).T

    centre = on_screen(np.zeros((3, 1)))[0]
    sphere = np.random.default_rng(0).normal(size=(3, 5000))
    distances = np.linalg.norm((on_screen(radius * sphere / np.linalg.norm(sphere, axis=0)) - centre)[:, :2], axis=1)
    dots = np.array(panel.collections[-1]._offsets3d)
    drawn = on_screen(np.hstack([dots, *(line.get_data_3d() for line in panel.lines if line.zorder > 3)])) - centre
    over_disc = np.linalg.norm(drawn[:, :2], axis=1) < 0.999 * distances.max()
    assert over_disc.any()
    assert (drawn[over_disc, 2] < 0).all()
    assert np.linalg.norm(dots, axis=0).min() >= radius


def test_the_arrival_panels_show_the_targets_mixture(scene):
    split = scene("split_eps0.2")
    centre_km, axes = split.track.at(3600.0)
    assert axes[0] == pytest.approx(centre_km / np.linalg.norm(centre_km))
    parts = (0.6, [-14550, 2520, 7000], [25, 20, 15]), (0.4, [-14675, 2470, 7000], [20, 25, 20])

    def exact(offsets_km, axis):
        return sum(w * norm.pdf(offsets_km, axis @ (m - centre_km), np.linalg.norm(axis * s)) for w, m, s in parts)

    for panel, axis in zip(FIGURES["marginals"](split).axes[1::2], axes, strict=True):
        assert km_in(panel.get_xlabel()) == km_in(panel.get_ylabel()) == 1
        (x, solution), (middles, flown) = (line.get_data() for line in panel.lines[:2])
        target, edges, _ = panel.patches[0].get_data()
        assert solution == pytest.approx(exact(x, axis), abs=0.01 * solution.max())
        assert target == pytest.approx(exact((edges[1:] + edges[:-1]) / 2, axis), abs=0.03 * solution.max())
        assert flown == pytest.approx(exact(middles, axis), abs=0.15 * solution.max())


def test_slots_that_are_all_hit_do_not_look_like_a_miss():
    generator, panel = np.random.default_rng(0), Figure().subplots()
    target_km, flown_km = (20 * generator.integers(8, size=n) + generator.standard_normal(n) for n in (400_000, 4096))
    offsets_km = np.linspace(-5, 145, 999)
    exact = norm.pdf(offsets_km, 20 * np.arange(8)[:, None]).mean(axis=0)
    _draw_arrival(panel, Projection(offsets_km[:, None], exact), target_km, flown_km, "along-track")
    middles, flown = panel.lines[1].get_data()
    assert panel.patches[0].get_data()[0].max() == pytest.approx(exact.max(), rel=0.05)
    assert flown == pytest.approx(np.interp(middles, offsets_km, exact), abs=0.25 * exact.max())


def test_a_rendezvous_shows_its_zone_its_orbits_and_each_burn(tmp_path):
    scenario = replace(load_scenario(TESTS.parent / "run/scenarios/rendezvous.toml"), output=OutputSettings(5))
    summary = solve(scenario, tmp_path, comm=MPI.COMM_SELF)
    with open_solution(tmp_path) as solution:
        hop = read_scene(solution, MPI.COMM_SELF)
    plane = FIGURES["relative"](hop).axes[0]
    assert (plane.get_xlabel(), plane.patches[0].width) == ("along-track (m)", pytest.approx(400))
    assert plane.lines[-3].get_xydata()[[0, -1]] == pytest.approx(np.array([[-500, 0], [500, 0]]), abs=0.01)
    assert 200 < np.linalg.norm(plane.lines[-2].get_xydata()) < 260
    burns = [summary["departure_delta_v_km_s"], summary["waypoints"][0]["delta_v_km_s"]]
    burns += [summary[f"{name}_delta_v_km_s"] for name in ("arrival", "total")]
    for panel, burn in zip(FIGURES["burns"](hop).axes, burns, strict=True):
        assert panel.lines[-1].get_xdata()[0] * km_in(panel.get_xlabel()) == pytest.approx(
            burn["percentiles"]["99"], rel=2e-3
        )
    lines = {line.get_label(): line for line in FIGURES["transfer"](hop).axes[0].lines}
    assert np.nanmax(np.linalg.norm(lines["orbit of the start"].get_data_3d(), axis=0)) == pytest.approx(
        6.778, abs=0.01
    )
    assert "mid-course burn" in lines


def test_a_porkchop_plot_has_dates_days_and_labelled_contours():
    axes = axes_of(["transfer.epoch=2020-07-01:2020-08-30:5", "transfer.flight_time_s=12960000:21600000:5"])
    keys = "departure_c3_km2_s2", "arrival_v_infinity_km_s", "total_delta_v_mean_km_s", "total_delta_v_p99_km_s"
    rows = [completed(dict.fromkeys(keys, 5 + (i - 1) ** 2 + (j - 3) ** 2)) for i in range(5) for j in range(5)]
    panels = draw_porkchop(axes, rows).axes
    assert [panel.get_title().split(" (")[0] for panel in panels] == [
        "departure C3",
        "arrival v∞",
        "total Δv, mean",
        "total Δv, 99th percentile",
    ]
    for panel in panels:
        assert (panel.get_xlabel(), panel.get_ylabel()) == ("departure date", "flight time (days)")
        assert panel.lines[-1].get_xydata().tolist() == [[date2num(np.datetime64("2020-07-16")), 225]]
        assert {"8", "10"} <= {text.get_text() for text in panel.texts}


def test_a_needle_is_seen_end_on_in_metres(scene):
    thin = scene("thin_eps0.01")
    panels = np.reshape(FIGURES["moving_frame"](thin).axes, (3, -1))
    assert [km_in(panel.get_xlabel()) for panel in panels[:, 0]] == [1, 1, 1e-3]
    assert km_in(panels[2, -1].get_xlabel()) == 1


def test_the_excess_velocity_is_the_paths_less_the_arcs(scene):
    calm = scene("tenth_eps0")
    panels = FIGURES["velocity"](calm).axes
    path, arc = (
        np.array([panel.lines[n].get_ydata() * km_in(panel.get_ylabel()) for panel in panels]) for n in (0, -1)
    )
    assert path[:3] == pytest.approx(calm.paths.velocity_km_s[0].T)
    assert arc[:3, 0] == pytest.approx([-5.9925, 1.9254, 3.2456], abs=5e-3)  # Curtis's example, which has no J2.
    assert np.linalg.norm(path[3:], axis=0) == pytest.approx(np.linalg.norm(path[:3] - arc[:3], axis=0))


def test_convergence_lines_break_at_each_grid_and_skip_zeros():
    history = {
        "hilbert_distance": np.array([1, 0.1, 0.5, 0]),
        "marginal_error": np.array([0.1, 0.01, 0.02, 1e-6]),
        "points": np.array([512, 512, 4096, 4096]),
        "time_steps": np.array([8, 8, 0, 0]),
    }
    errors, grids = FIGURES["convergence"](SimpleNamespace(history=history)).axes
    np.testing.assert_array_equal(errors.lines[0].get_ydata(), [1, 0.1, np.nan, 0.5, np.nan])
    sides = {patch.get_label(): patch.get_data().values.tolist() for patch in grids.patches}
    assert sides == {"PDE": [8, 8, 0, 0], "Green's function": [0, 0, 16, 16]}


def test_a_sweep_of_any_values_is_drawn_in_order():
    times, arcs = axes_of({"transfer.flight_time_s": [30, 10, 14], "transfer.arc": ["short", "long"]})
    rows = [completed({"cost_km2_s": time + extra}) for time in times.values for extra in (0, 100)]
    assert draw_curves(times, rows[::2]).axes[0].lines[0].get_xydata().tolist() == [[10, 10], [14, 14], [30, 30]]
    panel = draw_porkchop([times, arcs], rows).axes[0]
    assert panel.collections[0].get_array().ravel().tolist() == [10, 14, 30, 110, 114, 130]
    assert panel.collections[0].get_coordinates()[0, :, 0].tolist() == [8, 12, 22, 38]
    assert [label.get_text() for label in panel.get_yticklabels()] == ["short", "long"]
    (date,) = axes_of({"start.epoch": ["2027-01-01T00:00:00Z"]})
    assert draw_porkchop([date, times], rows[::2]).axes[0].collections[0].get_array().ravel().tolist() == [10, 14, 30]


def track_through(position_km):
    clouds = [SimpleNamespace(time_s=t, mean_km=position_km(t)) for t in np.linspace(0, 1000, 9)]
    return Track({0: FixedFrame(Potential(Gravity()), Obstacle(), 1000.0, 1.0, np.array([9000.0, 0, 0]))}, clouds)


def test_a_fixed_frames_track_follows_the_means():
    track = track_through(lambda t: 9000 * np.array([np.cos(t / 1000), 0, np.sin(t / 1000)]))
    cosine, sine = np.cos(0.3), np.sin(0.3)
    assert track.at(300.0)[1] == pytest.approx(np.array([[cosine, 0, sine], [-sine, 0, cosine], [0, -1, 0]]), abs=1e-5)


def test_a_radial_flight_keeps_the_inertial_axes():
    track = track_through(lambda t: (9000 + t) * np.array([0.6, 0.8, 0]))
    assert track.axis_names == ("x", "y", "z")
    assert (track.at(300.0)[1] == np.eye(3)).all()


def test_a_bent_needles_cloud_lies_where_its_paths_coast():
    with open_solution(TESTS / "fixtures/solution_v2.h5") as solution:
        cloud = read_cloud(*solution.snapshot(1), MPI.COMM_SELF)
        points = solution.sample_start(2000, np.random.default_rng(0))
        flown = coasted(points, solution.velocity(points, 0), cloud.time_s)[0]
    across = cloud.principal_axes[[1]]
    sags = (flown - cloud.mean_km) @ across[0]
    assert abs(skew(sags)) > 1
    view = cloud.project(across, cloud.mean_km)
    order = np.argsort(view.offsets_km[:, 0])
    offsets_km, shares = view.offsets_km[order, 0], view.density[order] / view.density.sum()
    assert kstest(sags, lambda x: np.interp(x, offsets_km, np.cumsum(shares) - shares / 2)).statistic < 0.06
