"""Interpolation of the stored fields, against fields that are known everywhere."""

import numpy as np
import pytest

from lambert_hpc.dynamics.arc import Arc
from lambert_hpc.dynamics.frame import MovingFrame
from lambert_hpc.dynamics.gravity import Gravity
from lambert_hpc.dynamics.obstacle import Obstacle
from lambert_hpc.dynamics.potential import Potential
from lambert_hpc.dynamics.schedule import step_times
from lambert_hpc.grids.box import Box
from lambert_hpc.policy.interpolated import InterpolatedPolicy
from lambert_hpc.policy.tiles import TILE, Series, Tiling
from lambert_hpc.solution.reader import open_solution
from lambert_hpc.storage import layout

EPSILON, DURATION = 0.05, 100.0
CENTRES = np.array([[100.8, 0.3, 0], [99.2, -0.3, 0.2]])


def test_a_cubic_is_exact_across_tiles_that_are_read_one_by_one():
    tiling, windows = Tiling(Box(-np.ones(3), np.ones(3), (2 * TILE + 1, 9, TILE + 20))), []
    readings = np.array([0, 0.1, 0.35, 0.5, 0.9, 1])

    def load(snapshot, tile):
        windows.append(tiling.window(tile))
        x, y, z = np.moveaxis(tiling.nodes(tile), -1, 0)
        return x**3 * y + readings[snapshot] ** 3 * z**2

    series = Series(tiling, readings, load)
    series(np.zeros(3), 0.4)
    assert len(windows) == 4
    points = np.random.default_rng(0).uniform(-0.85, 0.85, (2000, 3))
    x, y, z = points.T
    for reading in (0, 0.03, 0.4, 0.5, 0.97, 1):
        value, gradient = series(points, reading)
        assert value == pytest.approx(x**3 * y + reading**3 * z**2, abs=1e-12)
        assert gradient == pytest.approx(np.stack([3 * x**2 * y, x**3, 2 * reading**3 * z], axis=1), abs=1e-10)
    assert max(span.stop - span.start for window in windows for span in window) < 1.2 * TILE
    assert np.isnan(series(np.array([0, 1.1, 0]), 0.4)[0])
    assert series(np.empty((0, 3)), 0.4)[1].shape == (0, 3)


def test_a_factor_fades_towards_a_hole_and_is_unknown_between_two():
    tiling = Tiling(Box(-np.ones(3), np.ones(3), (8, 8, 8)))
    levels = [1.0, 2.0, 3.0, -np.inf, -np.inf]
    series = Series(tiling, np.arange(5.0), lambda n, tile: np.full((8, 8, 8), levels[n]), two_epsilon=2.0)
    values = [float(series(np.zeros(3), reading)[0]) for reading in (1.5, 2.75, 3.0, 3.5)]
    assert values[:2] == pytest.approx([2.5, 3 + 2 * np.log(0.25)])
    assert np.isnan(values[3])


def two_peaks(position, time_s):
    """psi and its gradient for a backward factor that is a sum of Gaussians, which solves the heat equation."""
    variance = 1 + 2 * EPSILON * (DURATION - time_s)
    offsets = CENTRES - position[..., None, :]
    terms = np.exp(-(offsets**2).sum(axis=-1) / (2 * variance)) / variance**1.5
    pull = np.einsum("...n,...ni", terms, offsets) / (variance * terms.sum(axis=-1)[..., None])
    return 2 * EPSILON * np.log(terms.sum(axis=-1)), 2 * EPSILON * pull


def velocity_error(snapshots):
    arc = Arc(Potential(Gravity(0, 0, 0)), np.array([100.0, 0, 0]), np.array([1e-3, 0, 0]), DURATION)
    frame = MovingFrame.between(arc, Obstacle(), EPSILON, np.diag([0.01, 1, 1]), np.diag([1.5, 1.1, 1]))
    box, times_s = Box(np.full(3, -3.0), np.full(3, 3.0), (44, 42, 40)), step_times(frame, snapshots - 1)

    def read(snapshot, field, window):
        assert field == layout.BACKWARD
        pose, xi = frame.pose(times_s[snapshot]), Tiling(box).nodes(0)
        return two_peaks(pose.position(xi), pose.time_s)[0] - pose.value_function(xi, 0.0)

    policy, xi = InterpolatedPolicy(frame, box, times_s, [], read), np.random.default_rng(1).uniform(-2, 2, (500, 3))
    errors = []
    for pose in frame.poses((times_s[1:] + times_s[:-1]) / 2):
        exact = two_peaks(pose.position(xi), pose.time_s)[1]
        errors.append(np.linalg.norm(policy.velocity(pose, xi)[0] - exact) / np.linalg.norm(exact))
    return np.array(errors)


def test_the_feedback_is_accurate_between_snapshots_and_at_both_ends():
    coarse, fine = velocity_error(11), velocity_error(21)
    assert fine.max() < 0.01
    assert max(fine[0], fine[-1]) < 1e-3
    assert fine.max() < coarse.max() / 6


@pytest.mark.parametrize("time_s", [700.0, 1800.0, 2500.0])
def test_the_earth_is_a_hard_wall(solved, time_s):
    with open_solution(solved("curtis_eps15000")) as solution:
        radius, centre = solution.legs[0].frame.gravity.radius_km, solution.legs[0].frame.pose(time_s).centre_km
        up = centre / np.linalg.norm(centre)
        points = np.outer(radius + np.array([1.0, 10.0]), up)
        assert solution.velocity(points, time_s) @ up == pytest.approx([30000, 3000], rel=3e-3)
        low, high = solution.density(points, time_s)
        assert high / low == pytest.approx(100, rel=0.02)
        assert not solution.covers((radius - 1) * up, time_s)
