"""Error control, under feedback laws whose flows are known exactly."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from lambert_hpc import Gravity, open_solution
from lambert_hpc.dynamics.frame import FixedFrame
from lambert_hpc.dynamics.obstacle import Obstacle
from lambert_hpc.dynamics.potential import Potential
from lambert_hpc.flights.integrator import halved_noise
from lambert_hpc.flights.paths import STEPS, Flight
from lambert_hpc.policy.policy import Policy


def flight_under(feedback, epsilon, samples, steps, radius_km=0.0):
    """From a unit Gaussian, for one second with no gravity, on cells of 0.1 km."""
    frame = FixedFrame(Potential(Gravity(0, 0, radius_km)), Obstacle(radius_km), 1.0, epsilon, np.array([50.0, 0, 0]))
    fields = SimpleNamespace(
        frame=frame,
        box=SimpleNamespace(spacing=np.full(3, 0.1)),
        wall_radius_km=radius_km,
        remainder=lambda _, xi: (None, feedback(xi), np.ones(xi.shape[:-1], dtype=bool)),
    )
    leg = SimpleNamespace(
        begin_s=0.0,
        summary={"cost_km2_s": 0.0, "time_steps": steps},
        frame=frame,
        policy=Policy(frame, fields),
        sample_start=lambda count, generator: generator.normal([50, 0, 0], 1, (count, 3)),
    )
    flight = Flight([leg], samples, 0, steps)
    paths = flight.fly(flight.share(0, 1))
    return paths, paths.position_km[:, 0] - [50, 0, 0], paths.arrival_km - [50, 0, 0]


def test_only_the_paths_in_a_stiff_tail_take_more_steps_and_none_is_thrown_off():
    """Heun's rule with these steps is unstable beyond about 3 sigmas."""
    paths, start, end = flight_under(lambda x: -0.1 * x**7, 1e-12, 4000, 32)
    assert np.abs(end - start / (1 + 0.6 * start**6) ** (1 / 6)).max() < 0.01
    assert np.median(paths.steps_taken) == 32 < paths.steps_taken.max()


def test_halving_on_the_same_brownian_path_keeps_the_variance_of_a_stiff_feedback():
    """The steps are up to three times the relaxation time, and the stationary variance is epsilon over the gain."""
    _, _, end = flight_under(lambda x: -15 * x, 0.6, 4000, 8)
    assert end.var() == pytest.approx(0.6 / 15, rel=0.05)


def test_a_step_that_halving_cannot_mend_is_counted():
    paths, _, _ = flight_under(lambda x: -20 * np.sign(x), 1e-12, 10, 4)
    assert paths.over_tolerance.all()


def test_the_halves_have_independent_noise_that_adds_up_to_the_whole():
    generator, count = np.random.default_rng(0), 20_000
    noise = np.column_stack([generator.normal(size=(count, 3)), generator.exponential(size=count), np.zeros(count)])
    more = np.column_stack(
        [generator.normal(size=(count, 3)), generator.exponential(size=(count, 2)), generator.random((count, 2))]
    )
    first, second = halved_noise(noise, more)
    np.testing.assert_allclose((first + second)[:, :3] / np.sqrt(2), noise[:, :3], atol=1e-12)
    both = np.hstack([first, second])
    assert np.corrcoef(both.T) == pytest.approx(np.eye(10), abs=0.03)
    for column, law in zip(both.T, ["norm", "norm", "norm", "expon", "uniform"] * 2, strict=True):
        assert stats.kstest(column, law).pvalue > 1e-4


def test_a_stiff_frame_gets_more_steps(solved):
    with open_solution(solved("thin_eps0.01")) as thin, open_solution(solved("split_eps0.2")) as mild:
        assert Flight(thin.legs, 2, 0).steps > Flight(mild.legs, 2, 0).steps == STEPS


def test_steps_that_can_reach_the_earth_are_not_halved():
    """Halving only those that end low would thin out the lowest layer, and so lower the mean cost."""
    near, free = (flight_under(lambda x: 5 * np.sin(x), 20.0, 200, 4, radius)[0] for radius in (45.0, 0.0))
    assert np.median(near.steps_taken) == 4 < free.steps_taken.min()
