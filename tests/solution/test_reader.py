"""An opened solution."""

import json
import shutil

import h5py
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from lambert_hpc.endpoints.record import endpoint_from_record
from lambert_hpc.errors import InputError
from lambert_hpc.solution.reader import OutsideGridWarning, open_solution
from launch import run_script


@pytest.fixture(scope="module")
def split(solved):
    with open_solution(solved("split_eps0.2")) as solution:
        yield solution


@pytest.fixture
def copied(solved, tmp_path):
    return shutil.copy(solved("curtis_eps100") / "solution.h5", tmp_path / "solution.h5")


def test_it_starts_no_mpi(solved):
    script = """
        import sys, lambert_hpc
        with lambert_hpc.open_solution(sys.argv[1]) as solution:
            print(solution.velocity([5000, 10000, 2100], 0).round().tolist())
        assert not {"mpi4py.MPI", "petsc4py"} & set(sys.modules)
    """
    result = run_script(script, solved("split_eps0.2"))
    assert (result.stdout, result.stderr) == ("[-6.0, 2.0, 3.0]\n", "")


def test_the_density_at_the_ends_is_the_endpoints(split):
    generator = np.random.default_rng(0)
    for end, time_s, sample in (("start", 0, split.sample_start), ("target", 3600, split.sample_target)):
        points = sample(1000, generator)
        exact = np.exp(endpoint_from_record(split.scenario[end]).log_density(points))
        assert np.abs(split.density(points, time_s) / exact - 1).mean() < 3e-3


@pytest.mark.parametrize("time_s", [10.0, 1000.0, 2650.0, 3590.0])
def test_the_density_has_unit_mass_and_the_velocity_is_the_potentials_gradient(split, time_s):
    pose, xi = split.legs[0].frame.pose(time_s), np.moveaxis(np.mgrid[-24:25, -24:25, -24:25] / 5, 0, -1)
    assert split.density(pose.position(xi), time_s).sum() * pose.volume_km3 / 125 == pytest.approx(1, abs=1e-3)
    point, steps = pose.position(np.array([0.3, -0.7, 0.55])), 1e-3 * np.eye(3)
    slope = (split.potential(point + steps, time_s) - split.potential(point - steps, time_s)) / 2e-3
    assert split.velocity(point, time_s) == pytest.approx(slope, abs=1e-6)


def test_outside_the_grid_it_warns_and_falls_back(split):
    pose = split.legs[0].frame.pose(900.0)
    points = pose.position(np.array([[0.0, 0, 0], [0, 20, 0]]))
    assert split.covers(points, 900).tolist() == [True, False]
    with pytest.warns(OutsideGridWarning, match="1 of 2 points"):
        velocity = split.velocity(points, 900)
    assert velocity[1] == pytest.approx(pose.velocity_km_s + pose.gain_per_s @ (points[1] - pose.centre_km))
    with pytest.warns(OutsideGridWarning):
        assert split.density(points, 900)[1] == 0


def test_with_no_noise_the_map_is_a_coast_along_which_the_policy_holds(solved):
    with open_solution(solved("tenth_eps0")) as solution:
        start, gravity = solution.sample_start(1, np.random.default_rng(2))[0], solution.legs[0].frame.gravity
        orbit = solve_ivp(
            lambda _, state: [*state[3:], *-gravity.gradient(state[:3])],
            (0, 3600),
            [*start, *solution.velocity(start, 0)],
            "DOP853",
            t_eval=[1000, 3000, 3600],
            rtol=1e-11,
        )
        assert solution.transport_map(start) == pytest.approx(orbit.y[:3, -1], abs=0.01)
        for time_s, state in zip(orbit.t, orbit.y.T, strict=True):
            assert solution.velocity(state[:3], time_s) == pytest.approx(state[3:], abs=2e-4)


def test_an_endpoint_without_a_formula_is_drawn_from_the_stored_density(split, tmp_path):
    with h5py.File(shutil.copy(split.path, tmp_path), "r+") as file:
        file["scenario"][()] = json.dumps(split.scenario | {"target": {"kind": "samples"}})
    with open_solution(tmp_path) as solution:
        drawn = solution.sample_target(200_000, np.random.default_rng(3))
    exact = split.sample_target(200_000, np.random.default_rng(4))
    shares = [0.05, 0.25, 0.6, 0.95]
    assert np.quantile(drawn, shares, axis=0) == pytest.approx(np.quantile(exact, shares, axis=0), abs=1.5)
    assert drawn.std(axis=0) == pytest.approx(np.diag(split.summary["target_covariance_km2"]) ** 0.5, rel=5e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: s.velocity([1, 2], 0), "shape"),
        (lambda s: s.velocity("here", 0), "array of numbers"),
        (lambda s: s.density([1, 2, np.nan], 0), "finite"),
        (lambda s: s.density([1, 2, 3], -1), "time_s"),
        (lambda s: s.covers([1, 2, 3], 3601), "flight time"),
        (lambda s: s.transport_map([1, 2, 3]), "epsilon_km2_s = 0"),
        (lambda s: s.read(0, "speed"), "choose from"),
        (lambda s: s.read(999, "density"), "no snapshot"),
    ],
)
def test_bad_arguments_are_named(split, call, message):
    with pytest.raises(InputError, match=message):
        call(split)


def test_files_that_are_no_solution_are_refused(tmp_path):
    with pytest.raises(InputError, match="there is no solution"):
        open_solution(tmp_path)
    (tmp_path / "solution.h5").write_text("text")
    with pytest.raises(InputError, match="not an HDF5 file"):
        open_solution(tmp_path)
    h5py.File(tmp_path / "solution.h5", "w").close()
    with pytest.raises(InputError, match="not a lambert-hpc solution"):
        open_solution(tmp_path)


def test_damaged_and_newer_files_are_refused(copied):
    with h5py.File(copied, "r+") as file:
        del file["snapshots/0003"]
    with pytest.raises(InputError, match="damaged"):
        open_solution(copied)
    with h5py.File(copied, "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(InputError, match="format version 99"):
        open_solution(copied)
    with copied.open("r+b") as file:
        file.truncate(100_000)
    with pytest.raises(InputError, match="truncated"):
        open_solution(copied)
