"""Clouds of a tenth of their radius, in whose tails gravity is far from linear."""

from dataclasses import replace

import numpy as np
from mpi4py import MPI

from lambert_hpc import Gaussian, OutputSettings, Scenario, SolverSettings, open_solution, solve
from lambert_hpc.flights.arrival import judge
from lambert_hpc.flights.paths import Flight


def wide(duration, epsilon, *ends):
    gaussians = (Gaussian(mean, np.array(root) @ np.transpose(root)) for mean, root in ends)
    return Scenario(duration, epsilon, *gaussians, solver=SolverSettings("green"), output=OutputSettings(3))


NOISY = wide(
    4470,
    76,
    ([12780, 0, 0], [[360, 0, 0], [60, 400, 0], [-110, -220, 520]]),
    ([-7610, 11860, 0], [[790, 0, 0], [-410, 1170, 0], [430, -120, 960]]),
)


def test_a_start_whose_tail_the_earth_cuts_off_loses_no_mass_there(tmp_path):
    """About one draw in a thousand would lie inside the Earth."""
    start = [9850, 0, 0], [[1100, 0, 0], [0, 600, 0], [0, -650, 500]]
    scenario = wide(3400, 0, start, ([-4000, 15000, 0], [[800, 0, 0], [300, 800, 0], [300, 300, 500]]))
    assert solve(scenario, tmp_path, comm=MPI.COMM_SELF)["diagnostics"]["arrival_moment_error"] < 0.03
    with open_solution(tmp_path) as solution:
        points_km = solution.sample_start(20_000, np.random.default_rng(0))
    assert np.linalg.norm(points_km, axis=1).min() > scenario.obstacle.radius_km


def test_flights_reach_the_target_under_strong_noise(tmp_path):
    solve(replace(NOISY, solver=SolverSettings("green", accuracy=3)), tmp_path, comm=MPI.COMM_SELF)
    with open_solution(tmp_path) as solution:
        flight = Flight(solution.legs, 50_000, seed=0, arrivals_only=True)
        assert judge(flight, flight.fly(flight.share(0, 1)).arrival_km, MPI.COMM_SELF).miss is None


def test_the_amplitude_fits_a_needle_that_is_far_thinner_than_the_noise_scatters():
    start = [6940, 0, 0], np.diag([0.05, 1.8, 0.06])
    along = np.array([-np.sin(2.81), np.cos(2.81), 0])
    axes = np.column_stack([np.cross(along, [0, 0, 1]), along, [0, 0, 1]])
    scenario = wide(2610, 8e-4, start, (7110 * axes[:, 0], axes * [0.01, 95, 0.05]))
    assert solve(scenario, comm=MPI.COMM_SELF)["diagnostics"]["action_fit_error_km2_s"] < 1e-3 * scenario.epsilon_km2_s


def test_the_gauge_follows_the_mass_where_gravity_is_far_from_linear():
    start = [14380, 0, 0], [[1200, 0, 0], [440, 1350, 0], [-270, -520, 770]]
    scenario = wide(10500, 0, start, ([-15680, 25050, 0], [[1420, 0, 0], [60, 1850, 0], [370, 70, 1020]]))
    assert solve(scenario, comm=MPI.COMM_SELF)["diagnostics"]["lost_arcs"] < 5e-4
