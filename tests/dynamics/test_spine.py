"""The frame that is bent along a needle."""

import functools

import numpy as np
import pytest
from mpi4py import MPI

from lambert_hpc.bridge.engine import Problem, frame_for
from lambert_hpc.dynamics.frame import frame_from_record
from lambert_hpc.green.geometry import Geometry
from problems import coasted, needle

XI = np.random.default_rng(0).uniform(-5, 5, (40, 3))
TIMES_S = [300, 1000, 1900]


@functools.cache
def bent_frame(epsilon=0):
    scenario = needle(epsilon_km2_s=epsilon)
    frame = frame_for(scenario)
    return Geometry(Problem(scenario, frame, MPI.COMM_SELF, stored=True), frame).snapshot_frame


def differences(function, step=1e-3):
    """The derivatives in xi, along the last axis."""
    return np.stack([(function(XI + h) - function(XI - h)) / (2 * step) for h in step * np.eye(3)], axis=-1)


def test_it_is_straight_at_the_ends_and_sags_by_many_sigmas_between():
    sags = [np.abs(pose.straightened(XI) - XI).max() for pose in bent_frame().poses(np.array([0, 1000, 2000.0]))]
    assert max(sags[0], sags[2]) < 1e-4
    assert sags[1] > 20


@pytest.mark.parametrize("time_s", TIMES_S)
def test_coordinates_undo_positions_even_beyond_the_spine(time_s):
    pose = bent_frame().pose(time_s)
    np.testing.assert_allclose(pose.coordinates(pose.position(3 * XI)), 3 * XI, rtol=0, atol=1e-8)


@pytest.mark.parametrize("time_s", TIMES_S)
def test_the_jacobian_is_that_of_the_positions_and_keeps_volumes(time_s):
    pose = bent_frame().pose(time_s)
    jacobian = differences(pose.offset)
    assert np.abs(pose.inverse_jacobian(XI) @ jacobian - np.eye(3)).max() < 1e-6
    np.testing.assert_allclose(np.linalg.det(jacobian), pose.volume_km3, rtol=1e-7)


@pytest.mark.parametrize("time_s", TIMES_S)
def test_gradients_obey_the_chain_rule(time_s):
    pose, slope = bent_frame().pose(time_s), np.array([0.3, -0.5, 0.8])
    in_xi = differences(lambda xi: pose.offset(xi) @ slope)
    assert np.abs(pose.gradient(XI, in_xi) - slope).max() < 1e-6
    expected = differences(pose.spine_correction)
    assert np.all(np.abs(pose.spine_gradient(XI) - expected) < 1e-6 * np.abs(expected).max(axis=0))


@pytest.mark.parametrize("time_s", TIMES_S)
def test_ballistic_arcs_stay_on_the_spine_and_have_its_velocity(time_s):
    first, pose = bent_frame().poses(np.array([0.0, time_s]))
    start = XI * [0, 0, 1]
    position, velocity, _ = coasted(first.position(start), first.velocity(start, first.spine_gradient(start)), time_s)
    xi = pose.coordinates(position)
    assert np.abs(xi[:, :2]).max() < 1e-4
    np.testing.assert_allclose(pose.velocity(xi, pose.spine_gradient(xi)), velocity, rtol=0, atol=1e-8)


@pytest.mark.parametrize("epsilon", [0, 1e-6])
def test_the_drift_is_the_rate_at_which_the_policy_changes_xi(epsilon):
    (before, pose, after), slope = bent_frame(epsilon).poses(np.array([999.99, 1000, 1000.01])), 1e-6 * np.sin(XI)
    position, velocity = pose.position(XI), pose.velocity(XI, slope + pose.spine_gradient(XI))
    rate = (after.coordinates(position + 0.01 * velocity) - before.coordinates(position - 0.01 * velocity)) / 0.02
    found = (pose.drift_gradient(XI, slope, epsilon) - epsilon * XI) @ pose.metric
    np.testing.assert_allclose(found, rate, rtol=0, atol=1e-4 * np.abs(rate).max())


def test_a_record_rebuilds_the_bend():
    rebuilt, pose = frame_from_record(bent_frame().record(), bent_frame().potential).pose(700), bent_frame().pose(700)
    np.testing.assert_array_equal(rebuilt.position(XI), pose.position(XI))
    np.testing.assert_array_equal(rebuilt.spine_correction(XI), pose.spine_correction(XI))
