"""The delta-v from orbits whose velocity depends on the position, and scatters."""

import json
from dataclasses import replace

import h5py
import numpy as np
import pytest
from mpi4py import MPI

import lambert_hpc as lh
from lambert_hpc import Gaussian, GridSettings, InputError, Mixture, SampleCloud, Scenario, SolverSettings, UniformBox
from lambert_hpc.flights.burns import GOAL
from launch import run_cli
from orbits import circular, flown
from problems import FREE_SPACE, solve_alone

ALONE = {"comm": MPI.COMM_SELF}


def random_covariance(seed):
    root = np.random.default_rng(seed).standard_normal((6, 6)) * np.repeat([0.05, 1e-3], 3)[:, None]
    return root @ root.T


def drawn(orbit, points_km, generator):
    parts = orbit.parts_of(points_km, generator.random(len(points_km)))
    return orbit.velocities_at(points_km, parts, generator.standard_normal(points_km.shape))


def joint_covariance(end, count=40000):
    points_km = end.sample(count, generator := np.random.default_rng(0))
    return np.cov(np.hstack([points_km, drawn(end.motion, points_km, generator)]).T)


def assert_alike(covariance, expected, share):
    whitening = np.linalg.inv(np.linalg.cholesky(expected))
    np.testing.assert_allclose(whitening @ covariance @ whitening.T, np.eye(6), atol=share)


def assert_within_goal(own, other):
    allowed = GOAL * other["percentiles"]["99"]
    assert own["mean"] == pytest.approx(other["mean"], abs=allowed)
    assert own["percentiles"] == pytest.approx(other["percentiles"], abs=allowed)


def opm(path, state, covariance, frame):
    names = "X", "Y", "Z", "X_DOT", "Y_DOT", "Z_DOT"
    lines = ["CCSDS_OPM_VERS = 2.0", "CREATION_DATE = 2026-01-01T00:00:00", "ORIGINATOR = TEST", "OBJECT_NAME = A"]
    lines += [
        "OBJECT_ID = A",
        "CENTER_NAME = EARTH",
        "REF_FRAME = GCRF",
        "TIME_SYSTEM = UTC",
        "EPOCH = 2026-03-20T12:00:00",
    ]
    lines += [f"{name} = {value:.17g}" for name, value in zip(names, state, strict=True)] + [f"COV_REF_FRAME = {frame}"]
    lines += [f"C{names[i]}_{names[j]} = {covariance[i, j]:.17g}" for i, j in zip(*np.tril_indices(6), strict=True)]
    path.write_text("\n".join(lines))
    return path


@pytest.mark.parametrize("frame", ["GCRF", "RTN", "RSW_ROTATING"])
def test_an_orbit_file_gives_its_whole_covariance(tmp_path, frame):
    state, covariance = circular(7000, 90), random_covariance(0)
    axes = np.eye(3) if frame == "GCRF" else np.array([[0, -1, 0], [1, 0, 0], [0, 0, 1.0]])
    turning = np.cross(np.eye(3), [0, 0, -state[3] / 7000]) * frame.endswith("ROTATING")
    change = np.block([[axes, 0 * axes], [turning @ axes, axes]])
    end = lh.read_orbit(opm(tmp_path / "a.opm", state, covariance, frame))
    start = Scenario(1000, 0, end, Gaussian(flown(state, 1000)(1000)[:3], sigma_km=1)).start
    assert_alike(joint_covariance(start), change @ covariance @ change.T, 0.03)


def test_faulty_rows_for_the_velocity_are_not_dropped_in_silence(tmp_path):
    covariance = random_covariance(0)
    covariance[4, 4] *= -1
    assert [
        "velocity is faulty" in text
        for text in lh.read_orbit(opm(tmp_path / "a.opm", circular(7000, 0), covariance, "RTN")).warnings
    ] == [True]
    covariance[3:], covariance[:, 3:] = 0, 0
    assert not lh.read_orbit(opm(tmp_path / "a.opm", circular(7000, 0), covariance, "RTN")).warnings


def test_samples_give_their_joint_covariance_and_each_lobe_its_own_velocity():
    generator = np.random.default_rng(1)
    states = generator.multivariate_normal(circular(7000, 0), random_covariance(1), 3000)
    assert_alike(joint_covariance(SampleCloud(states[:, :3], velocities_km_s=states[:, 3:])), np.cov(states.T), 0.04)
    lobes = generator.integers(3, size=3000)
    points_km = generator.normal(0, 0.1, (3000, 3)) + np.outer(lobes - 1, [0, 5, 0])
    cloud = SampleCloud(points_km, None, 0.1, np.outer(lobes == 1, [1e-3, 0, 0]))
    speeds = drawn(cloud.motion, np.repeat([[0, -5.0, 0], [0, 0, 0], [0, 5, 0]], 100, axis=0), generator)[:, 0]
    assert speeds.reshape(3, 100).mean(axis=1) == pytest.approx([0, 1e-3, 0], abs=1e-4)


@pytest.mark.parametrize(
    ("header", "scales"),
    [
        ("x,y,z,vx,vy,vz", (1, 1)),
        ("x_m,y_m,z_m,VX,VY,VZ", (1e3, 1e3)),
        ("X (km),Y (km),Z (km),Vx (m/s),Vy (m/s),Vz (m/s)", (1, 1e3)),
        ("x_km,y_km,z_km,vx_km_s,vy_km_s,vz_km_s", (1, 1)),
        ("x,y,z,x_dot,y_dot,z_dot\nm,m,m,km/s,km/s,km/s", (1e3, 1)),
        ("x,y,z,vx_mps,vy_mps,vz_mps", (1, 1e3)),
        ("npy", (1, 1)),
    ],
)
def test_a_table_gives_velocities_in_their_own_unit(tmp_path, header, scales):
    states = np.random.default_rng(0).multivariate_normal(circular(7000, 0), random_covariance(2), 100)
    np.savetxt(tmp_path / "a.csv", states * np.repeat(scales, 3), delimiter=",", header=header, comments="")
    np.save(tmp_path / "a.npy", states)
    start = f'[start]\nfile = "a.{"npy" if header == "npy" else "csv"}"\n'
    (tmp_path / "a.toml").write_text(
        f"{start}[transfer]\nflight_time_s = 900\nepsilon_km2_s = 0\n[target]\nmean_km = [4000, 6000, 0]\nsigma_km = 1"
    )
    assert lh.load_scenario(tmp_path / "a.toml").orbit_velocities[0] == pytest.approx(states[:, 3:].mean(axis=0))


def test_the_burns_are_those_of_a_monte_carlo_of_the_whole_state(tmp_path):
    """In free space, between clouds of one shape, every spacecraft needs the same velocity."""
    covariance, needed = random_covariance(3), np.array([2e-3, 0, 0])
    start = Gaussian.of_state([0, 0, 0, 1e-3, 0, 0], covariance)
    orbit = {"target_velocity_km_s": needed, "target_velocity_sigma_km_s": [1e-3, 0, 0]}
    summary = lh.solve(
        Scenario(1000, 0, start, Gaussian(1000 * needed, covariance[:3, :3]), FREE_SPACE, **orbit), tmp_path, **ALONE
    )
    jumps = needed - np.random.default_rng(0).multivariate_normal([1e-3, 0, 0], covariance[3:, 3:], 10**6)
    departure, arrival = summary["departure_delta_v_km_s"], summary["arrival_delta_v_km_s"]
    for own, vectors in (departure, jumps), (departure["correction"], jumps - jumps.mean(axis=0)):
        assert own["percentiles"]["99"] == pytest.approx(np.percentile(np.linalg.norm(vectors, axis=1), 99), rel=0.03)
    assert departure["mean_vector"] == pytest.approx([1e-3, 0, 0], abs=2e-5)
    assert arrival["percentiles"]["99"] == pytest.approx(2.576e-3, rel=0.02)
    assert summary["total_delta_v_km_s"]["of_mean"] == pytest.approx(1e-3, abs=3e-5)
    report = lh.fly(tmp_path, times=3, steps=4, **ALONE)
    for burn in ("departure", "arrival", "total"):
        assert_within_goal(summary[f"{burn}_delta_v_km_s"], report[f"{burn}_delta_v_km_s"])
    with h5py.File(tmp_path / "flights.h5") as file:
        assert file["departure_delta_v_km_s"][()].mean() == pytest.approx(report["departure_delta_v_km_s"]["mean"])
    with pytest.raises(InputError, match="orbits' velocities differ"):
        lh.solve(
            Scenario(
                1000, 0, start, Gaussian(1000 * needed, covariance[:3, :3]), FREE_SPACE, target_velocity_km_s=needed
            ),
            tmp_path,
            resume=True,
            **ALONE,
        )


def test_each_component_has_its_own_orbit_and_its_own_row_on_any_ranks(tmp_path):
    own = [{"velocity_km_s": [0, 0, 2e-3]}, {}, {}]
    lobes = [Gaussian([x, 0, 0], sigma_km=0.1, **more) for x, more in zip((-0.5, 9, 0.5), own, strict=True)]
    ends = Gaussian([0, 0, 0], sigma_km=0.1, velocity_km_s=[0, 0, 0]), Mixture([1, 0, 3], lobes)
    scenario = Scenario(1000, 0, *ends, FREE_SPACE, target_velocity_km_s=[0, 0, 0], output=lh.OutputSettings(3))
    summary = lh.solve(scenario, tmp_path, **ALONE)
    first, empty, last = summary["target_components"]
    assert (first["share"], empty["share"], empty["arrival_delta_v_km_s"]) == (pytest.approx(0.25, abs=0.005), 0, None)
    assert summary["target_velocity_km_s"] == pytest.approx([0, 0, 5e-4])
    # The start's lowest quarter has its mean 1.271 sigmas down, and the rest 0.424 up.
    assert first["arrival_delta_v_km_s"]["mean_vector"] == pytest.approx([5e-4 - 1.271e-4, 0, 2e-3], abs=5e-6)
    assert last["departure_delta_v_km_s"]["of_mean"] == pytest.approx(5e-4 - 0.424e-4, abs=5e-6)
    report = lh.fly(tmp_path, 3000, times=3, steps=4, **ALONE)
    assert_within_goal(first["arrival_delta_v_km_s"], report["target_components"][0]["arrival_delta_v_km_s"])
    assert run_cli("fly", tmp_path, "--samples", 3000, "--times", 3, "--steps", 4, ranks=3).returncode == 0
    assert json.loads((tmp_path / "flights.json").read_text()) == report
    with pytest.raises(InputError, match="for those of its components that have none"):
        replace(scenario, target_velocity_km_s=None)


def test_the_burn_at_an_edge_under_noise_does_not_depend_on_the_grid_or_the_engine(tmp_path):
    ends = Gaussian([0, 0, 0], sigma_km=1), UniformBox([0, 0, 0], [1, 1.5, 2])
    scenario = Scenario(100, 5e-3, *ends, FREE_SPACE, target_velocity_km_s=[0, 0, 0], output=lh.OutputSettings(9))
    coarse = lh.solve(
        replace(scenario, grid=GridSettings(32, 24), solver=SolverSettings("pde", accuracy=5)), tmp_path, **ALONE
    )
    other, flights = (
        solve_alone(replace(scenario, solver=SolverSettings("green"))),
        lh.fly(tmp_path, 4000, times=3, **ALONE),
    )
    for results in other, flights:
        assert_within_goal(coarse["arrival_delta_v_km_s"], results["arrival_delta_v_km_s"])


def test_a_tail_that_the_flights_cannot_measure_earns_a_warning():
    parts = [Gaussian([0, 0, 0], sigma_km=0.1, velocity_km_s=[speed, 0, 0]) for speed in (1e-3, 1)]
    with pytest.warns(lh.ResultWarning, match="departure delta-v has a long tail"):
        lh.solve(Scenario(100, 0, Mixture([99, 1], parts), Gaussian([0, 0, 0], sigma_km=0.1), FREE_SPACE), **ALONE)
