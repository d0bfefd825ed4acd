"""The snapshots' particles: their quasi-random numbers, and their spreading against exact Gaussians."""

import numpy as np
import pytest
from mpi4py import MPI
from scipy.special import ndtri

from lambert_hpc import Gaussian, Gravity, Mixture, Scenario, SolverSettings, UniformEllipsoid, open_solution, solve
from lambert_hpc.green.spreading import Swarm, spread
from lambert_hpc.grids.box import Box
from lambert_hpc.grids.lattices import nodes_of, scattered

BOX = Box(np.full(3, -16.0), np.full(3, 16.0), (31, 31, 31))


@pytest.mark.parametrize("centre", np.random.default_rng(0).uniform(15, 25, (4, 3)))
def test_the_draws_of_a_lattice_know_nothing_of_their_places(centre):
    numbers = np.indices((40, 40, 40)).reshape(3, -1).T
    places, draws = (numbers - centre) / 3, ndtri(np.clip(scattered(numbers), 1e-5, 1 - 1e-5))
    joint = np.cov(np.hstack([places, draws]).T, aweights=np.exp(-(places**2).sum(axis=1) / 2))
    np.testing.assert_allclose(joint[:3, 3:], 0, atol=0.015)
    np.testing.assert_allclose(joint[3:, 3:], np.eye(3), atol=0.04)


@pytest.mark.parametrize(
    ("sigma", "blur", "cuts", "error"),
    [(0.7, [0, 0, 0], 1, 0.06), (0.7, [0.5, 0.3, 0], 2, 0.02), (1.0, [3, 0, -2], 1, 0.02)],
)
def test_two_lobes_keep_their_width_and_gain_an_oblique_blur(sigma, blur, cuts, error):
    offsets = sigma * (np.indices((19, 19, 19)).reshape(3, -1).T / 2 - 4.5)
    centres, masses = np.array([[0.3, -6.2, 0.1], [-0.4, 6.5, 0]]), np.exp(-(offsets**2).sum(axis=1) / sigma**2 / 2)
    swarm = Swarm(
        BOX, np.full(3, cuts), np.vstack(centres[:, None] + offsets), np.tile(masses, 2), np.outer(blur, blur)
    )
    (found,) = spread(iter([swarm]), MPI.COMM_SELF)
    apart = nodes_of(BOX, np.ones(BOX.shape, bool)) - centres[:, None]
    exact = np.exp(-(apart @ np.linalg.inv(sigma**2 * np.eye(3) + swarm.covariance) * apart).sum(axis=2) / 2).sum(
        axis=0
    )
    assert np.abs(found.ravel() - exact / exact.sum()).sum() < error


def test_a_uniform_start_in_strong_noise_stays_flat_at_first(tmp_path):
    start = UniformEllipsoid([7000, 0, 0], [6, 14, 12])
    slots = Mixture([1, 1], [Gaussian([7000, y, 0], 9 * np.eye(3)) for y in (-15, 15)])
    scenario = Scenario(1000, 0.02, start, slots, Gravity(0, 0, 0), solver=SolverSettings("green"))
    solve(scenario, tmp_path, comm=MPI.COMM_SELF)
    with open_solution(tmp_path) as solution:
        inner_km = (start.sample(2000, np.random.default_rng(0)) + start.mean_km) / 2
        assert np.std(np.log(solution.density(inner_km, solution.times_s[1]))) < 0.03


def test_planes_of_particles_on_every_second_cut_cell_keep_their_mass():
    """The planes lie on the nodes in one half of the box, and between them in the other."""
    places = np.random.default_rng(0).normal(0, 3, (20_000, 3))
    places[:, 2] = np.round(places[:, 2]) + (places[:, 0] > 0) / 2
    (found,) = spread(iter([Swarm(BOX, np.array([1, 1, 2]), places, np.ones(20_000), np.eye(3) / 4)]), MPI.COMM_SELF)
    assert found[..., :15].sum() == pytest.approx(found[..., 16:].sum(), rel=0.03)
