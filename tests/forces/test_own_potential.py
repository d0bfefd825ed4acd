"""The user's potential, against three problems in one dimension, and through the life of a solution."""

import json
import shutil
from dataclasses import replace

import h5py
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation

import lambert_hpc as lh
from lambert_hpc.bridge.goals import goals
from launch import run_script
from oracles import wells

AXES = Rotation.from_rotvec([0.4, -0.7, 0.9]).as_matrix()
STARTS, TARGETS = np.array([[-1, 0.8], [0.5, 1.0], [1, 0.7]]), np.array([[1, 1.0], [-0.5, 0.7], [0, 0.9]])
PARTS = (
    lambda x, t: 0.6 * x**2 - 0.5 * x * np.sin(3 * t),
    lambda x, t: 0.004 * x**4,
    lambda x, t: 0.5 * np.exp(-0.5 * ((x - 2 * t + 1) / 2.5) ** 2),
)
NOWHERE, FEW = lh.Gravity(body="none"), lh.OutputSettings(snapshots=9)


def wells_scenario(epsilon, axes=AXES, **settings):
    def potential(points_km, time_s):
        return sum(part((points_km @ axes)[..., n], time_s) for n, part in enumerate(PARTS))

    ends = (lh.Gaussian(axes @ own[:, 0], axes * own[:, 1] ** 2 @ axes.T) for own in (STARTS, TARGETS))
    return lh.Scenario(1.0, epsilon, *ends, NOWHERE, output=FEW, potential=potential, **settings)


def assert_right(summary, scenario, axes=AXES):
    epsilon = scenario.epsilon_km2_s
    problems = zip(PARTS, STARTS, TARGETS, strict=True)
    cost, mean, variance = np.transpose(
        [wells.with_noise(*own, 1.0, epsilon) if epsilon else wells.without_noise(*own, 1.0) for own in problems]
    )
    answer = {
        "cost_km2_s": cost.sum(),
        "departure_velocity_mean_km_s": axes @ mean,
        "departure_velocity_covariance_km2_s2": axes * variance @ axes.T,
    }
    for key, goal in goals(scenario, answer).items():
        assert np.linalg.norm(summary[key] - answer[key]) < goal, key


@pytest.fixture
def stored(once):
    return once("wells", lambda out: lh.solve(wells_scenario(0.3, solver=lh.SolverSettings("pde")), out))


def test_without_noise_it_is_the_monotone_map():
    scenario = wells_scenario(0)
    assert_right(summary := lh.solve(scenario), scenario)
    assert summary["forces"]["potential"] is True


def test_with_noise_it_is_the_dense_bridge_and_needs_its_function_no_more(stored, tmp_path):
    out = shutil.copytree(stored, tmp_path / "out")
    assert_right(json.loads((out / "summary.json").read_text()), wells_scenario(0.3))
    report = lh.verify(out, samples=2000)
    assert report["passed"], report["message"]
    assert report["checks"]["forces"]["verdict"] == "pass"


def test_a_fixed_frame_gives_the_same():
    grid = lh.GridSettings(36, 32, "fixed", lower_km=[-6] * 3, upper_km=[6] * 3)
    scenario = wells_scenario(0.6, np.eye(3), grid=grid)
    assert_right(lh.solve(scenario), scenario, np.eye(3))


def scaled(name, factor):
    def change(file):
        file[name][...] = factor * file[name][()]

    return change


def restated(file):
    scenario = json.loads(file["scenario"][()])
    del file["scenario"]
    file["scenario"] = json.dumps(scenario | {"forces": {"potential": "another"}})


@pytest.mark.parametrize("tamper", [scaled("forces/table/terms", 1 + 1e-9), lambda file: file.pop("forces"), restated])
def test_verify_fails_forces_that_were_tampered_with(stored, tmp_path, tamper):
    out = shutil.copytree(stored, tmp_path / "out")
    with h5py.File(out / "solution.h5", "r+") as file:
        tamper(file)
    assert lh.verify(out, samples=100)["checks"]["forces"]["verdict"] == "fail"


def test_a_table_that_the_kernels_could_not_read_is_refused(stored, tmp_path):
    out = shutil.copytree(stored, tmp_path / "out")
    with h5py.File(out / "solution.h5", "r+") as file:
        scaled("forces/table/rows", 3)(file)
    with pytest.raises(lh.InputError, match="damaged"):
        lh.open_solution(out)


def springy(stiffness, epsilon=0.0, **settings):
    ends = lh.Gaussian([0, 0, 0], sigma_km=0.3), lh.Gaussian([0, 0, 0], sigma_km=0.4)
    settings |= {
        "output": FEW,
        "potential": lambda points, time: stiffness / 2 * (points**2 * [1, 1, 0.3]).sum(axis=-1),
    }
    return lh.Scenario(1.0, epsilon, *ends, NOWHERE, **settings)


def test_a_checkpoint_refuses_another_potential_and_takes_its_own(tmp_path):
    with pytest.raises(lh.Interrupted):
        lh.solve(springy(1.0, 0.05), tmp_path, should_stop=lambda: True)
    with pytest.raises(lh.InputError, match=r"checkpoint of another problem.*potential"):
        lh.solve(springy(1.001, 0.05), tmp_path, resume=True)
    assert lh.solve(springy(1.0, 0.05), tmp_path, resume=True)["status"] == "converged"


def test_a_well_that_focuses_two_axes_at_once_is_cut_under_noise():
    """Their determinant never changes sign. The legs are shorter than half a swing, which is pi / 4."""
    summary = lh.solve(springy(16.0, 0.02))
    assert [leg["flight_time_s"] for leg in summary["legs"]] == pytest.approx([0.5, 0.5], abs=1e-2)


def test_a_push_that_switches_on_adds_to_the_earths_gravity():
    push, gravity = np.array([2e-5, -1e-5, 3e-5]), lh.Gravity()
    ends = lh.Gaussian([7000, 0, 0], sigma_km=0.5), lh.Gaussian([3000, 6000, 2500], sigma_km=0.5)
    scenario = lh.Scenario(1000, 0, *ends, potential=lambda points, time: -(points @ push) * (time > 333))
    state = np.append(ends[0].mean_km, lh.solve(scenario)["departure_velocity_mean_km_s"])
    for span, force in (((0, 333), 0), ((333, 1000), push)):
        rates = lambda _, s, force=force: np.append(s[3:], force - gravity.gradient(s[:3]))  # noqa: E731
        state = solve_ivp(rates, span, state, "DOP853", rtol=1e-12, atol=1e-12).y[:, -1]
    assert np.linalg.norm(state[:3] - ends[1].mean_km) < 0.002


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda points, time: points, r"returned the shape \(\d+, 3\)"),
        (lambda points, time: 1.0, r"returned the shape \(\)"),
        (lambda points, time: None, "must return real numbers"),
        (lambda points, time: np.where(points[..., 0] > 1, np.nan, 0), "is nan at"),
        (lambda points, time: 1e-2 * np.sin(300 * points[..., 0] * points[..., 1]), "too finely|too fast|no arc"),
    ],
)
def test_a_faulty_function_is_named(function, message):
    with pytest.raises(lh.InputError, match=message):
        lh.solve(replace(springy(1.0), potential=function))


def test_all_ranks_hear_of_a_function_that_raises_and_solve_with_one_that_cannot_be_pickled():
    script = """
        import lambert_hpc as lh
        from mpi4py import MPI
        ends = lh.Gaussian([0, 0, 0], sigma_km=1), lh.Gaussian([3, 0, 0], sigma_km=1)
        def answer(function):
            try:
                return lh.solve(lh.Scenario(1, 0, *ends, lh.Gravity(body="none"), potential=function))["cost_km2_s"]
            except lh.InputError as error:
                return str(error)
        heard = MPI.COMM_WORLD.gather([answer(lambda x, t: 1 / 0), answer(lambda x, t: 0 * x[..., 0] + 2 * t)])
        if heard:
            assert heard[0] == heard[1] and "raised ZeroDivisionError" in heard[0][0], heard
            assert abs(heard[0][1] - 3.5) < 1e-4, heard
    """
    done = run_script(script, ranks=2)
    assert done.returncode == 0, done.stderr
