import numpy as np
import pytest

from lambert_hpc.bridge.engine import frame_for
from lambert_hpc.dynamics.frame import frame_from_record
from lambert_hpc.dynamics.schedule import Passage, nearest_steps, step_times
from problems import reference

CASES = ["curtis_eps15000", "curtis_eps100", "thin_eps0.01", "tenth_eps0"]


@pytest.mark.parametrize("case", CASES)
def test_the_axes_whiten_both_ends(case):
    scenario = reference(case)
    poses = frame_for(scenario).poses(np.array([0, scenario.flight_time_s]))
    for pose, end in zip(poses, (scenario.start, scenario.target), strict=True):
        np.testing.assert_allclose(pose.inverse_axes @ end.covariance_km2 @ pose.inverse_axes.T, np.eye(3), atol=1e-7)
        np.testing.assert_allclose(pose.centre_km, end.mean_km, atol=1e-8)
        assert np.linalg.det(pose.axes_km) > 0


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("time_s", [500, 1800, 3000])
def test_the_frame_solves_the_linearised_problem(case, time_s):
    frame, step = frame_for(reference(case)), 1.0
    before, now, after = frame.poses(time_s + step * np.array([-1, 0, 1]))
    epsilon, gain, inverse = frame.epsilon_km2_s, now.gain_per_s, now.inverse_axes

    def rate(name):
        return (getattr(after, name) - getattr(before, name)) / (2 * step)

    # The axes move with the current velocity, and psi obeys the Hamilton-Jacobi-Bellman equation.
    np.testing.assert_allclose(rate("axes_km") @ inverse, gain + epsilon * inverse.T @ inverse, atol=2e-7)
    np.testing.assert_allclose(rate("gain_per_s") + gain @ gain, -frame.gravity.hessian(now.centre_km), atol=1e-10)
    lagrangian = now.velocity_km_s @ now.velocity_km_s / 2 - frame.gravity.potential(now.centre_km)
    assert rate("potential_km2_s") == pytest.approx(lagrangian - epsilon * np.trace(gain), rel=1e-5)


def test_a_record_rebuilds_the_frame():
    frame = frame_for(reference("thin_eps0.01"))
    np.testing.assert_array_equal(
        frame_from_record(frame.record(), frame.potential).pose(700).axes_km, frame.pose(700).axes_km
    )


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("steps", [2, 3, 7, 200])
def test_steps_and_snapshots_include_the_ends_and_the_middle(case, steps):
    frame = frame_for(reference(case))
    times = step_times(frame, steps)
    assert len(times) == steps + 1
    assert np.all(np.diff(times) > 0)
    for count in (3, 4, 21):
        places = nearest_steps(frame, times, Passage(frame).times(count - 1))
        assert len(places) <= count
        assert {0, 1800, 3600} <= set(times[places])
