"""Reduced snapshots and their projections, against Gaussians' closed forms."""

import functools
from types import SimpleNamespace

import numpy as np
import pytest
from mpi4py import MPI
from scipy.spatial.transform import Rotation
from scipy.stats import multivariate_normal, norm

from lambert_hpc.analysis.plots.cloud import read_cloud
from lambert_hpc.dynamics.pose import Pose
from lambert_hpc.dynamics.spine import EXTENT, Bend
from lambert_hpc.grids.box import Box

CENTRE_KM = np.array([7000.0, -300.0, 40.0])
PEAK = np.array([0.8, -0.5, 0.3])


def stored(
    axes_km, points, density=lambda xi: np.exp(-0.5 * ((xi - PEAK) ** 2).sum(axis=-1)), half_width=7.0, bend=None
):
    """A solution with one snapshot, which refuses to give more than a plane at once."""
    box = Box(np.full(3, -half_width), np.full(3, half_width), points)
    pose = Pose(0.0, CENTRE_KM, np.zeros(3), axes_km, np.zeros((3, 3)), 0.0, bend)

    def read(snapshot, field, planes):
        assert planes.stop - planes.start == 1
        z, y, x = np.meshgrid([planes.start], range(points[1]), range(points[0]), indexing="ij")
        return density(box.first_node + np.stack([x, y, z], axis=-1) * box.spacing)

    return SimpleNamespace(
        begin_s=0, box=box, times_s=[0.0], frame=SimpleNamespace(pose=lambda time_s: pose), read=read
    )


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("shown", [1, 2])
@pytest.mark.parametrize("sigmas_km", [(40, 20, 10), (10, 0.02, 0.003)], ids=["round", "needle"])
def test_projections_are_the_gaussians_marginals(sigmas_km, shown, seed):
    turn, spin, view = Rotation.random(3, random_state=seed).as_matrix()
    axes_km, directions = turn * sigmas_km @ spin, view[:shown]
    cloud = read_cloud(stored(axes_km, (24, 29, 35)), 0, MPI.COMM_SELF)
    projection = cloud.project(directions, CENTRE_KM)

    reach = directions @ axes_km
    exact = multivariate_normal(reach @ PEAK, reach @ reach.T).pdf(projection.offsets_km)
    assert np.abs(projection.density - exact).max() < 2e-3 * exact.max()
    assert np.abs(cloud.principal_axes @ turn).diagonal() == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("share", [0.5, 0.9, 0.99])
def test_a_contour_holds_its_share(share):
    projection = read_cloud(stored(np.eye(3), (32, 32, 32)), 0, MPI.COMM_SELF).project(np.eye(3)[:2], CENTRE_KM)
    assert projection.level(share) == pytest.approx((1 - share) / (2 * np.pi), rel=0.03)


def test_a_fine_grid_is_reduced_and_keeps_its_moments():
    axes_km = np.diag([3.0, 2.0, 1.0])
    cloud = read_cloud(stored(axes_km, (230, 121, 107)), 0, MPI.COMM_SELF)
    assert cloud.mass.size <= 64**3
    assert cloud.mean_km - CENTRE_KM == pytest.approx(axes_km @ PEAK, abs=1e-3)
    dots = cloud.sample(100_000, np.random.default_rng(0))
    assert dots.std(axis=0) == pytest.approx(axes_km.diagonal(), rel=0.015)


def test_a_small_cloud_in_a_large_box_keeps_every_node():
    solution = stored(np.eye(3), (130, 130, 130), half_width=40.0)
    assert read_cloud(solution, 0, MPI.COMM_SELF).spacing == pytest.approx(solution.box.spacing)


def test_edges_and_unknown_nodes_give_a_balls_marginal():
    def ball(xi):
        return np.where(np.linalg.norm(xi, axis=-1) < 5, 1.0, np.where(xi[..., 0] > 0, np.nan, -1e-3))

    cloud = read_cloud(stored(np.eye(3), (48, 50, 52), ball), 0, MPI.COMM_SELF)
    projection = cloud.project(np.array([[0.6, 0.0, 0.8]]), CENTRE_KM)
    exact = 0.15 * np.maximum(1 - (projection.offsets_km[:, 0] / 5) ** 2, 0)
    assert np.abs(projection.density - exact).max() < 0.04 * exact.max()


@functools.cache
def parabola(sag):
    """A needle that lies along z, and strays along x by `sag` thin sigmas at one sigma of its length."""
    shift, axes_km = np.zeros((3, 3)), np.diag([0.003, 0.02, 10])
    shift[2, 0] = sag * EXTENT**2
    solution = stored(axes_km, (24, 29, 35), bend=Bend(shift, 0 * shift, 0 * shift))
    return read_cloud(solution, 0, MPI.COMM_SELF), axes_km.diagonal()


@pytest.mark.parametrize("sag", [0.1, 2, 300])
def test_a_bent_cloud_has_the_mean_and_the_draws_of_its_parabola(sag):
    cloud, sigmas_km = parabola(sag)
    mean = np.add(PEAK, [sag * (1 + PEAK[2] ** 2), 0, 0])
    np.testing.assert_allclose((cloud.mean_km - CENTRE_KM) / sigmas_km, mean, rtol=1e-4)
    x, _, z = ((cloud.sample(20_000, np.random.default_rng(0)) - CENTRE_KM) / sigmas_km).T
    assert (np.mean(x - sag * z**2), np.std(x - sag * z**2)) == pytest.approx((PEAK[0], 1), abs=0.03)
    assert np.abs(cloud.principal_axes[1]).argmax() == (0 if sag == 300 else 1)


@pytest.mark.parametrize("sag", [0.1, 2])
@pytest.mark.parametrize("shown", [[0], [2], [0, 1], [2, 0]], ids=str)
def test_projections_follow_a_bend(sag, shown):
    cloud, sigmas_km = parabola(sag)
    projection = cloud.project(np.eye(3)[shown], CENTRE_KM)
    some = (slice(None, None, 3),) * len(shown)
    places = np.moveaxis(projection.offsets_km[some] / sigmas_km[shown], -1, 0)
    along = dict(zip(shown, places[..., None], strict=True))
    z = along.get(2, np.linspace(-6, 6, 241))
    exact = norm.pdf(z, PEAK[2]) * (1 if 2 in along else 0.05) / sigmas_km[shown].prod()
    for axis in along.keys() - {2}:
        exact = exact * norm.pdf(along[axis], PEAK[axis] + (sag * z**2 if axis == 0 else 0))
    assert np.abs(projection.density[some] - exact.sum(axis=-1)).max() < 0.04 * exact.sum(axis=-1).max()


def test_a_needle_that_sags_by_far_more_than_its_width_is_an_unbroken_curve():
    cloud, sigmas_km = parabola(300)
    x, z = (cloud.project(np.eye(3)[[0, 2]], CENTRE_KM).holding(0.99) / sigmas_km[[0, 2]]).T
    assert np.abs(np.sqrt(np.maximum(x / 300, 0)) - np.abs(z))[np.abs(z) > 1].max() < 0.4
    end_on = cloud.project(np.eye(3)[[0]], CENTRE_KM)
    squares = end_on.offsets_km[:, 0] / (300 * sigmas_km[0])
    tail = (squares > 0.5) & (squares < 9)
    z = np.sqrt(squares[tail])
    exact = (norm.pdf(z, PEAK[2]) + norm.pdf(-z, PEAK[2])) / (2 * z * 300 * sigmas_km[0])
    np.testing.assert_allclose(end_on.density[tail], exact, rtol=0.03)
