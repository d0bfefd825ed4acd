"""Problems that several test modules share, some with exact answers."""

import itertools
from dataclasses import replace

import numpy as np
from mpi4py import MPI
from scipy.integrate import solve_ivp

import oracles.gravity
from lambert_hpc import Gaussian, Gravity, GridSettings, Mixture, OutputSettings, SolverSettings, load_scenario, solve
from lambert_hpc.bridge.engine import Problem, frame_for
from lambert_hpc.driver.planner import Planner
from lambert_hpc.transfer.solve import ENGINES
from launch import TESTS

START_KM, TARGET_KM = np.array([5000.0, 10000, 2100]), np.array([-14600.0, 2500, 7000])
FREE_SPACE = Gravity(0, 0, 0)


def reference(case, points=None, time_steps=None, method="auto", snapshots=None, **changes):
    """A reference case with some settings changed."""
    scenario = load_scenario(TESTS / "reference" / f"{case}.toml")
    settings = {
        "grid": GridSettings(points, time_steps),
        "solver": SolverSettings(method),
        "output": OutputSettings(snapshots),
    }
    return replace(scenario, **settings | changes)


def normal(points, mean, covariance):
    offset = points - mean
    exponent = np.einsum("...i,...i", offset @ np.linalg.inv(covariance), offset)
    return np.exp(-exponent / 2) / np.sqrt(np.linalg.det(2 * np.pi * covariance))


class ExactBridge:
    """In free space, factors that are sums of Gaussians stay so, and their product is a mixture at all times."""

    flight_time_s, epsilon_km2_s = 100.0, 0.02
    skew = np.array([[1, 0.3, 0], [0.3, 0.9, -0.2], [0, -0.2, 1.2]])
    forward_terms = ((1.0, [-0.9, 0.2, 0], skew), (0.7, [0.9, -0.3, 0.4], 1.1 * np.eye(3)))
    backward_terms = ((1.0, [2, 1, -0.6], 1.3 * np.eye(3)), (0.6, [1.5, -0.8, 0.7], 1.2 * skew[::-1, ::-1]))

    def terms(self, forward, time_s):
        spread = 2 * self.epsilon_km2_s * (time_s if forward else self.flight_time_s - time_s) * np.eye(3)
        return [
            (w, np.array(m, float), c + spread) for w, m, c in (self.forward_terms if forward else self.backward_terms)
        ]

    def factor(self, forward, points, time_s):
        return sum(
            weight * normal(points, mean, covariance) for weight, mean, covariance in self.terms(forward, time_s)
        )

    def density(self, time_s):
        weights, components = [], []
        for (u, a, first), (w, b, second) in itertools.product(self.terms(True, time_s), self.terms(False, time_s)):
            gain = first @ np.linalg.inv(first + second)
            weights.append(u * w * normal(a, b, first + second))
            components.append(Gaussian(a + gain @ (b - a), (gain @ second + second @ gain.T) / 2))
        return Mixture(np.array(weights) / sum(weights), components)

    def cost(self):
        """2 epsilon (E log phi at the target - E log phi at the start), by Gauss-Hermite quadrature."""
        nodes, weights = np.polynomial.hermite_e.hermegauss(24)
        nodes = np.array(list(itertools.product(nodes, repeat=3)))
        weights = np.prod(list(itertools.product(weights / weights.sum(), repeat=3)), axis=1)
        cost = 0
        for sign, time_s in ((-1, 0), (1, self.flight_time_s)):
            mixture = self.density(time_s)
            for share, part in zip(mixture.weights, mixture.components, strict=True):
                points = part.mean_km + nodes @ np.linalg.cholesky(part.covariance_km2).T
                cost += sign * share * weights @ np.log(self.factor(False, points, time_s))
        return 2 * self.epsilon_km2_s * cost


def solve_alone(scenario):
    """The summary of a solve in memory, on this process alone."""
    return solve(scenario, comm=MPI.COMM_SELF)


def planner_for(scenario, comm=MPI.COMM_SELF):
    problem = Problem(scenario, frame_for(scenario), comm, stored=True)
    return Planner(problem, ENGINES)


def needle(**changes):
    """A needle of 150 km by 20 m that closes on a small cloud, and sags on the way by many times its thickness."""
    scenario = load_scenario(TESTS / "fixtures/solution_v2.toml")
    return replace(scenario, **{"grid": GridSettings(), "output": OutputSettings(9)} | changes)


def coasted(position_km, velocity_km_s, duration_s):
    """Positions, velocities and actions after a ballistic flight, by SciPy in the oracles' own gravity."""
    gravity = oracles.gravity.Gravity()

    def rates(_, state):
        state = state.reshape(7, -1)
        potential, gradient, _ = gravity.derivatives(state[:3])
        return np.vstack([state[3:6], -gradient, (state[3:6] ** 2).sum(axis=0) / 2 - potential]).ravel()

    launch = np.column_stack([position_km, velocity_km_s, np.zeros(len(position_km))]).T.ravel()
    end = solve_ivp(rates, (0, duration_s), launch, "DOP853", rtol=1e-13, atol=1e-12).y[:, -1].reshape(7, -1).T
    return end[:, :3], end[:, 3:6], end[:, 6]
