"""Files of every released format open whole."""

import json
import shutil
from dataclasses import replace

import h5py
import numpy as np
import pytest
from mpi4py import MPI

from lambert_hpc import GridSettings, InputError, load_scenario, open_solution, solve
from lambert_hpc.analysis.flights.fly import fly
from lambert_hpc.analysis.plots.draw import FIGURES
from lambert_hpc.analysis.plots.scene import read_scene
from lambert_hpc.analysis.verify.report import verify
from lambert_hpc.grids.wall import Wall
from lambert_hpc.storage import layout
from launch import TESTS
from problems import coasted
from small import contents

DEPARTURES_KM_S = [[0.0180071368, 7.4065107831, 1.0691897163], [0.2646944929, 7.4564093341, 1.1151479824]]
"""What the policy of solution_v2.h5 gave at two points when that file was written."""


def test_a_version_1_solution_gives_what_a_new_one_does(tmp_path):
    scenario = load_scenario(TESTS / "fixtures/solution_v1.toml")
    summary = solve(scenario, tmp_path)
    solve(replace(scenario, grid=GridSettings(20, 40)), tmp_path / "fine")
    with h5py.File(TESTS / "fixtures/solution_v1.h5") as old, h5py.File(tmp_path / "solution.h5") as new:
        for name in ("snapshots/0002", "snapshots/0002/velocity"):
            assert dict(new[name].attrs).items() >= dict(old[name].attrs).items()
    with (
        open_solution(TESTS / "fixtures/solution_v1.h5") as old,
        open_solution(tmp_path) as new,
        open_solution(tmp_path / "fine") as fine,
    ):
        assert old.summary["format_version"] == 1
        assert old.summary["cost_km2_s"] == pytest.approx(summary["cost_km2_s"], abs=1e-4)
        assert len(old.history["marginal_error"]) == old.summary["iterations"]
        for snapshot, time_s in enumerate(old.times_s):
            fields = {field: old.read(snapshot, field)[3:-3, 3:-3, 3:-3] for field in layout.FIELDS}
            assert all(np.isfinite(values).all() for values in fields.values())
            stored, found, exact = (solution.velocity(fields["position"], time_s) for solution in (old, new, fine))
            np.testing.assert_allclose(stored, fields["velocity"], atol=1e-5)
            # A later release may come nearer to the exact policy on the same grid.
            assert np.abs(found - exact).max() < np.abs(stored - exact).max() + 1e-5
            for solution in (old, new):
                np.testing.assert_allclose(solution.density(fields["position"], time_s), fields["density"], rtol=1e-3)


def test_a_version_2_solution_keeps_its_bend_and_its_policy():
    with open_solution(TESTS / "fixtures/solution_v2.h5") as old, h5py.File(old.path, locking=False) as file:
        assert file.attrs["format_version"] == 2
        for snapshot, time_s in enumerate(old.times_s):
            fields = {field: old.read(snapshot, field)[3:-3, 3:-3, 3:-3] for field in layout.FIELDS}
            assert all(np.isfinite(values).all() for values in fields.values())
            # The stored velocity takes differences and the policy takes cubics, across cells of 100 m at the target.
            allowed = 1e-6 if time_s < 2000 else 1e-4
            assert np.abs(old.velocity(fields["position"], time_s) - fields["velocity"]).max() < allowed
            np.testing.assert_allclose(old.density(fields["position"], time_s), fields["density"], rtol=1e-3)

        points = np.array([[7000.01, 300, -0.05], [6999.98, -120, 0.03]])
        departure = old.velocity(points, 0)
        np.testing.assert_allclose(departure, DEPARTURES_KM_S, rtol=0, atol=1e-9)
        position, velocity, _ = coasted(points, departure, 600)
        np.testing.assert_allclose(old.velocity(position, 600), velocity, rtol=0, atol=1e-5)
        assert np.abs((coasted(points, departure, 2000)[0] - [-3500, 6100, 900]) / [0.1, 0.2, 0.05]).max() < 3


def test_a_version_2_solution_keeps_its_turned_frame_and_its_sharp_wall():
    with open_solution(TESTS / "fixtures/solution_v2_pde.h5") as old:
        assert not np.allclose(old.legs[0].frame.turn, np.eye(3), atol=0.1)
        assert (type(old.legs[0].walls[1]), old.legs[0].walls[1].felt) == (Wall, True)
        for snapshot, time_s in enumerate(old.times_s):
            position, density, velocity = (old.read(snapshot, name) for name in ("position", "density", "velocity"))
            core = density > 0.1 * density.max()
            assert not density[np.linalg.norm(position, axis=-1) < 6300].any()
            np.testing.assert_allclose(old.density(position[core], time_s), density[core], rtol=1e-6)
            error = np.linalg.norm(old.velocity(position[core], time_s) - velocity[core], axis=-1)
            assert error.mean() < 0.02 * np.linalg.norm(velocity[core].std(axis=0))


@pytest.mark.filterwarnings("ignore::lambert_hpc.OutsideGridWarning")
def test_a_version_3_solution_keeps_its_policy():
    target = load_scenario(TESTS / "fixtures/solution_v3.toml").target
    with open_solution(TESTS / "fixtures/solution_v3.h5") as old:
        assert old.file.attrs["format_version"] == 3
        start = old.sample_start(2000, np.random.default_rng(0))
        arrivals = coasted(start, old.velocity(start, 0), old.flight_time_s)[0]
    assert np.mean(np.isfinite(target.log_density(arrivals))) > 0.999
    np.testing.assert_allclose(np.cov(arrivals.T), target.covariance_km2, atol=0.1 * target.covariance_km2.max())


def test_a_policy_that_is_damaged_is_refused(tmp_path):
    with h5py.File(shutil.copy(TESTS / "fixtures/solution_v3.h5", tmp_path / "solution.h5"), "r+") as file:
        file["policy/potential/rest"][6, 6, 6] += 1e-9
    with pytest.raises(InputError, match="its policy fails its checksum"):
        open_solution(tmp_path)


@pytest.mark.parametrize("engine", ["pde", "green"])
def test_a_version_2_route_keeps_its_legs_and_its_flights_arrive(engine, tmp_path):
    with open_solution(TESTS / f"fixtures/route_v2_{engine}.h5") as old:
        assert ([leg.summary["method"] for leg in old.legs], len(old.times_s)) == ([engine] * 2, 5)
        flights = fly(old, 1000, comm=MPI.COMM_SELF, out=tmp_path, steps=32)
        assert flights["reaches_target"]
        assert flights["total_delta_v_km_s"]["mean"] == pytest.approx(
            old.summary["total_delta_v_km_s"]["mean"], abs=1e-4
        )


def test_a_version_2_checkpoint_of_a_route_resumes(tmp_path):
    folder = shutil.copytree(TESTS / "fixtures/route_checkpoint_v2", tmp_path / "out")
    summary = solve(load_scenario(TESTS / "fixtures/route_v2_pde.toml"), folder, resume=True)
    with open_solution(TESTS / "fixtures/route_v2_pde.h5") as whole:
        assert summary["resumed_from_iteration"] > whole.summary["legs"][0]["iterations"]
        assert summary["cost_km2_s"] == pytest.approx(whole.summary["cost_km2_s"], abs=1e-7)
        assert summary["total_delta_v_km_s"]["mean"] == pytest.approx(
            whole.summary["total_delta_v_km_s"]["mean"], abs=1e-5
        )


@pytest.fixture
def green(tmp_path):
    """A whole folder from the Green's function, with every report."""
    return shutil.copytree(TESTS / "fixtures/green_v1", tmp_path / "out")


def report(folder, name):
    return json.loads((folder / f"{name}.json").read_text())


def test_a_version_1_folder_with_no_noise_opens_whole_and_counts_as_finished(green):
    before = contents(green)
    assert solve(load_scenario(green / "scenario.toml"), green, resume=True) == report(green, "summary")
    assert contents(green) == before
    with open_solution(green) as old, h5py.File(green / "solution.h5", locking=False) as file:
        assert (old.summary["method"], old.epsilon_km2_s) == ("green", 0)
        middle = (slice(3, -3),) * 3
        fields = {field: old.read(0, field, middle) for field in layout.FIELDS}
        assert all(np.isfinite(values).all() for values in fields.values())
        miss_km = old.transport_map(fields["position"]) - file["transport_map"][middle]
        assert np.abs(miss_km).max() < 0.01 * 15  # The stored map takes differences, and the policy takes cubics.


def test_it_verifies_without_checksums_by_every_check_that_it_passed(green):
    old = report(green, "verification")
    with open_solution(green) as solution:
        verify(solution, MPI.COMM_SELF, samples=200)
    new = report(green, "verification")
    assert new.keys() >= old.keys()
    assert (new["passed"], new["checks"]["checksums"]["verdict"]) == (True, "skipped")
    for name, check in old["checks"].items():
        assert (new["checks"][name]["verdict"], new["checks"][name].keys()) == (check["verdict"], check.keys())


def test_its_flights_are_plotted_and_flown_again_from_the_same_departures(green):
    """That release applied feedback on the way, which moved an arrival by a hundredth of a sigma."""
    with open_solution(green) as solution:
        scene = read_scene(solution, MPI.COMM_SELF)
        new = fly(solution, 40, comm=MPI.COMM_SELF, times=5)
    assert scene.paths.source == f"those of {green / 'flights.h5'}"
    assert FIGURES["velocity"](scene).axes
    old = report(green, "flights.previous")
    assert new.keys() >= old.keys()
    assert new["cost_km2_s"] == pytest.approx(old["cost_km2_s"], rel=1e-6)
    with h5py.File(green / "flights.previous.h5") as before, h5py.File(green / "flights.h5") as after:
        assert dict(after.attrs).items() >= dict(before.attrs).items()
        for name, values in before.items():
            assert (after[name].shape, after[name].attrs["units"]) == (values.shape, values.attrs["units"])
        np.testing.assert_allclose(after["velocity_km_s"][:, 0], before["velocity_km_s"][:, 0], rtol=1e-9)
        assert np.abs(after["position_km"][()] - before["position_km"][()]).mean() < 0.2


def test_its_study_agrees_with_the_cost_of_its_solution(green):
    """The solution's grid is coarser than any of the study's, and the solver's goal for the cost is 0.001 T s^2."""
    study, summary = report(green, "refinement"), report(green, "summary")
    assert study["format_version"] == summary["format_version"] == 1
    goal = 1e-3 * 3600 * np.trace(summary["departure_velocity_covariance_km2_s2"])
    assert study["results"]["cost_km2_s"]["extrapolated"] == pytest.approx(summary["cost_km2_s"], abs=goal)
