"""Optimal mass transport, and the limit of little noise."""

import itertools
import json
from dataclasses import replace

import h5py
import numpy as np
import pytest
from mpi4py import MPI
from scipy.integrate import solve_ivp
from scipy.stats import chi, kstest, norm

from lambert_hpc import (
    Gaussian,
    Gravity,
    GridSettings,
    Mixture,
    OutputSettings,
    Scenario,
    SolverSettings,
    UniformEllipsoid,
    open_solution,
    solve,
)
from lambert_hpc.dynamics.arc import lambert_arc
from lambert_hpc.dynamics.coast import coast_swarm
from lambert_hpc.dynamics.potential import Potential
from lambert_hpc.endpoints.endpoint import Endpoint
from launch import TESTS
from problems import START_KM, TARGET_KM, coasted, needle, reference, solve_alone


class Flown(Endpoint):
    """Where a Gaussian arrives if it leaves with the gradient of a chosen potential, which has a ripple.

    The potential is the action's own curvature plus a convex function, so that its arcs are optimal.
    """

    start = Gaussian(START_KM, sigma_km=[60, 90, 50])
    wave, strength = np.array([0.008, -0.006, 0.009]), 0.3

    def __init__(self):
        ends = lambert_arc(Potential(Gravity()), START_KM, TARGET_KM, 3600).ends
        drift, reach = np.split(ends.transition[1], 2, axis=1)
        self._velocity, self._gain = ends.velocity[0], np.eye(3) / 3600 - np.linalg.solve(reach, drift)
        nodes, weights = np.polynomial.hermite_e.hermegauss(10)
        weights = np.prod(list(itertools.product(weights / weights.sum(), repeat=3)), axis=1)
        arrivals = self._flow(START_KM + np.array(list(itertools.product(nodes, repeat=3))) * [60, 90, 50])
        self.mean_km, self.covariance_km2 = weights @ arrivals, np.cov(arrivals.T, aweights=weights, bias=True)
        self._inverse = np.linalg.inv(reach / 3600)

    def velocity(self, points):
        ripple = self.strength / 3600 * np.sin((points - START_KM) @ self.wave + 1) / (self.wave @ self.wave)
        return self._velocity + (points - START_KM) @ self._gain + np.outer(ripple, self.wave)

    def _flow(self, points):
        reference = np.concatenate([START_KM, self._velocity, [0]])
        offsets = coast_swarm(
            Potential(Gravity()), reference, 3600, points - START_KM, self.velocity(points) - self._velocity
        )[0]
        return TARGET_KM + offsets

    def log_density(self, points_km):
        """Each origin comes from Newton's method with linearised gravity's Jacobian. Differences give the true one."""
        targets, along = points_km.reshape(-1, 3), self._inverse.T @ self.wave
        origins = START_KM + (targets - self.mean_km) @ self._inverse.T
        for _ in range(7):
            bend = self.strength * np.cos((origins - START_KM) @ self.wave + 1)
            miss = targets - self._flow(origins)
            origins += miss @ self._inverse.T - np.outer(bend / (1 + bend) * (miss @ along), self.wave) / (
                self.wave @ self.wave
            )
        arrivals = self._flow(origins)
        has_mass = np.linalg.norm((origins - START_KM) / [60, 90, 50], axis=1) < 7
        assert np.abs(arrivals - targets)[has_mass].max(initial=0) < 0.01
        x, y, z = ((self._flow(origins + step) - arrivals) / 1e-3 for step in 1e-3 * np.eye(3))
        return (self.start.log_density(origins) - np.log((np.cross(x, y) * z).sum(axis=1))).reshape(
            points_km.shape[:-1]
        )

    def sample(self, count, generator):
        return self._flow(self.start.sample(count, generator))

    def extent(self, whitening, tail):
        return np.full(3, -6.0), np.full(3, 6.0)

    def finest_scale(self, whitening):
        return np.full(3, 0.9)

    def describe(self):
        return {"kind": "flown"}


def test_a_potential_that_is_not_quadratic_is_recovered(tmp_path):
    target = Flown()
    summary = solve(Scenario(3600, 0, target.start, target, output=OutputSettings(3)), tmp_path, comm=MPI.COMM_SELF)
    points = target.start.sample(2000, np.random.default_rng(0))
    exact = target.velocity(points)
    design = np.column_stack([points - START_KM, np.ones(len(points))])
    not_linear = exact - design @ np.linalg.lstsq(design, exact, rcond=None)[0]
    with open_solution(tmp_path) as solution:
        assert np.linalg.norm(solution.velocity(points, 0) - exact) < 0.03 * np.linalg.norm(not_linear)
    assert 0 <= summary["duality_gap_km2_s"] < 1e-3 * 3600 * exact.var(axis=0).sum()


def test_coasting_from_the_departure_velocity_reaches_the_target(solved):
    scenario, gravity = reference("tenth_eps0"), Gravity()
    points = scenario.start.sample(4000, np.random.default_rng(1))

    def rates(_, state):
        position, velocity = state.reshape(2, -1, 3)
        return np.ravel([velocity, -gravity.gradient(position)])

    with open_solution(solved("tenth_eps0")) as solution:
        flight = solve_ivp(rates, (0, 3600), np.ravel([points, solution.velocity(points, 0)]), "DOP853", rtol=1e-10)
        arrivals = flight.y[:, -1].reshape(2, -1, 3)[0]
        np.testing.assert_allclose(solution.transport_map(points), arrivals, atol=1e-3)
    whitened = (arrivals - TARGET_KM) / [146, 25, 70]
    assert min(kstest(column, "norm").pvalue for column in whitened.T) > 1e-3
    assert kstest((whitened**2).sum(axis=1), "chi2", args=(3,)).pvalue > 1e-3

    with h5py.File(solved("tenth_eps0") / "solution.h5") as file:
        mapped, weights = file["transport_map"][:].reshape(-1, 3), file["snapshots/0000/density"][:].ravel()
    held = weights > 0
    stored = np.cov(((mapped[held] - TARGET_KM) / [146, 25, 70]).T, aweights=weights[held], bias=True)
    np.testing.assert_allclose(stored, np.eye(3), atol=2e-3)


@pytest.mark.parametrize(
    "case", json.loads((TESTS / "dynamics/lambert_arcs.json").read_text())[:4], ids=lambda c: c["id"]
)
def test_small_clouds_leave_on_the_published_arc(case):
    ends = Gaussian(case["r0"], sigma_km=[0.002, 0.001, 0.003]), Gaussian(case["r1"], sigma_km=[0.001, 0.004, 0.002])
    scenario = Scenario(case["tof"], 0, *ends, gravity=Gravity(case["mu"], 0))
    velocity = solve_alone(scenario)["departure_velocity_mean_km_s"]
    np.testing.assert_allclose(
        velocity,
        lambert_arc(Potential(scenario.gravity), case["r0"], case["r1"], case["tof"]).ends.velocity[0],
        atol=1e-9,
    )
    np.testing.assert_allclose(velocity, case["v0"], atol=1e-4)  # the fewest published decimals


@pytest.mark.parametrize(
    ("case", "points", "noises"),
    [("curtis_eps30", 20, (1, 1e-2, 1e-4)), ("split_eps1", 26, (1e-2, 1e-4)), ("thin_eps0.01", 20, (1e-4, 1e-6))],
)
def test_the_cost_tends_to_that_of_no_noise(case, points, noises):
    """To first order it differs by epsilon times the log of the ratio of the ends' volumes, which is of order 10."""
    scenario = reference(case, points, method="green")
    limit = solve_alone(replace(scenario, epsilon_km2_s=0))["cost_km2_s"]
    gaps = [abs(solve_alone(replace(scenario, epsilon_km2_s=noise))["cost_km2_s"] - limit) for noise in noises]
    assert gaps == sorted(gaps, reverse=True)
    assert all(gap < 20 * noise for gap, noise in zip(gaps, noises, strict=True))


def test_a_needle_is_followed_all_the_way(tmp_path):
    summary = solve(reference("thin_eps0.01", 22, snapshots=13, epsilon_km2_s=0), tmp_path, comm=MPI.COMM_SELF)
    assert summary["diagnostics"]["arrival_moment_error"] < 1e-3


def test_a_bent_needle_coasts_onto_its_target_and_the_policy_holds_on_the_way(tmp_path):
    scenario = needle(output=OutputSettings(3))
    solve(scenario, tmp_path, comm=MPI.COMM_SELF)
    nodes, weights = np.polynomial.hermite_e.hermegauss(5)
    weights = np.prod(list(itertools.product(weights / weights.sum(), repeat=3)), axis=1)
    points = scenario.start.mean_km + np.array(list(itertools.product(nodes, repeat=3))) * [0.02, 150, 0.05]
    with open_solution(tmp_path) as solution:
        assert solution.legs[0].frame.pose(700).bend
        departure = solution.velocity(points, 0)
        position, velocity, _ = coasted(points, departure, 700)
        # This error, held for the rest of the flight, would miss by a fiftieth of the target's least sigma.
        errors = np.abs(solution.velocity(position, 700) - velocity).max(axis=1)
        assert weights @ (errors > 0.02 * 0.05 / 1300) < 1e-3
    whitened = (coasted(points, departure, 2000)[0] - scenario.target.mean_km) / [0.1, 0.2, 0.05]
    np.testing.assert_allclose(weights @ whitened, 0, atol=2e-3)
    np.testing.assert_allclose(whitened.T * weights @ whitened, np.eye(3), atol=5e-3)
    np.testing.assert_allclose(weights @ whitened**4, 3, atol=0.03)


def test_a_uniform_start_spreads_into_a_gaussians_tails_and_no_further(tmp_path):
    """In free space the map is radial, and takes the ball's quantiles to those of the chi distribution."""
    ends = UniformEllipsoid([0, 0, 0], 1), Gaussian([10, 0, 0], sigma_km=0.1)
    scenario = Scenario(1, 0, *ends, Gravity(0, 0, 0), GridSettings(36), SolverSettings("green"), OutputSettings(9))
    shares = (np.arange(100_000) + 0.5) / 100_000
    spread = np.mean((0.1 * chi(3).ppf(shares) - shares ** (1 / 3)) ** 2)
    summary = solve(scenario, tmp_path, comm=MPI.COMM_SELF)
    assert summary["diagnostics"]["face_mass"] < 1e-5
    for found in summary, solve_alone(replace(scenario, epsilon_km2_s=1e-6)):
        assert found["cost_km2_s"] - 50 == pytest.approx(spread / 2, rel=5e-3)
        assert np.trace(found["departure_velocity_covariance_km2_s2"]) == pytest.approx(spread, rel=0.02)


@pytest.mark.parametrize(("weights", "points"), [([1, 2], None), ([1, 1], (15, 15, 81))])
def test_little_mass_is_stranded_between_lobes_that_lie_far_apart(tmp_path, weights, points):
    """Equal lobes part along a plane of nodes, if there is an odd number of those."""
    lobes = Mixture(weights, [Gaussian([10, 0, z], sigma_km=0.2) for z in (-2, 2)])
    scenario = Scenario(1, 0, Gaussian([0, 0, 0], sigma_km=0.4), lobes, Gravity(0, 0, 0), GridSettings(points))
    scenario = replace(scenario, output=OutputSettings(7))
    solve(scenario, tmp_path, comm=MPI.COMM_SELF)
    with open_solution(tmp_path) as solution:
        density, position = (solution.read(-2, field) for field in ("density", "position"))
    assert density[np.abs(position[..., 2]) < 0.9].sum() / density.sum() < 1e-3


def test_a_cloud_that_divides_has_the_cost_and_the_spread_of_the_exact_map():
    """In free space the halves of a unit Gaussian go to two lobes, and each keeps its order."""
    start, lobes = Gaussian([0, 0, 0], np.eye(3)), [Gaussian([x, 0, 0], np.eye(3)) for x in (-5, 5)]
    scenario = Scenario(1.0, 0.0, start, Mixture([1, 1], lobes), gravity=Gravity(0, 0, 0))
    summary = solve_alone(scenario)
    quantiles = (np.arange(20_000) + 0.5) / 20_000
    speeds = 5 + norm.ppf(quantiles) - norm.ppf((1 + quantiles) / 2)
    assert summary["cost_km2_s"] == pytest.approx(np.mean(speeds**2) / 2, rel=2e-3)
    assert summary["departure_velocity_covariance_km2_s2"][0][0] == pytest.approx(np.mean(speeds**2), rel=0.02)
