from dataclasses import replace

import numpy as np
import pytest
from mpi4py import MPI
from scipy.linalg import expm

from lambert_hpc import Gaussian
from lambert_hpc.bridge.engine import frame_for
from lambert_hpc.dynamics.obstacle import Obstacle
from lambert_hpc.dynamics.potential import Potential
from lambert_hpc.dynamics.schedule import step_times
from lambert_hpc.dynamics.transfer import transfer_frame
from lambert_hpc.grids.box import Box
from lambert_hpc.grids.grid import Grid
from lambert_hpc.pde.small_start import SmallStart
from lambert_hpc.pde.sweep import Sweeper
from oracles.answers import FOLDER, VELOCITY_COVARIANCE, distance, read_answer
from pde.one_level import answers
from problems import FREE_SPACE, ExactBridge, reference

EXACT = ExactBridge()


@pytest.fixture
def grid():
    return Grid(Box(np.full(3, -5.0), np.array([5.0, 5.5, 5]), (20, 22, 19)), MPI.COMM_SELF)


def shrunk(scenario, factor):
    return replace(scenario, start=Gaussian(scenario.start.mean_km, factor**2 * scenario.start.covariance_km2))


def test_the_frames_memory_is_the_decay_of_its_slowest_modes():
    frame = frame_for(reference("skim_eps1000"))
    assert not np.allclose(frame.turn, np.eye(3))
    times_s, decay = np.append(0, np.geomspace(1e-4, 0.7, 400)), np.eye(3)
    for mobility in frame.mobilities(times_s):
        decay = expm(-frame.epsilon_km2_s * mobility) @ decay
    assert frame.memory(0.7) == pytest.approx(decay, abs=1e-4)


@pytest.mark.parametrize("sigma_km", [1e-2, 1e-4])
def test_the_factors_curvature_is_right_however_small_the_start(grid, sigma_km):
    """The sweep alone misses it by a fifth on the one, and by many times its size on the other."""
    duration, noise = EXACT.flight_time_s, 2 * EXACT.epsilon_km2_s
    start = Gaussian([0.3, 0, 0], sigma_km**2 * EXACT.skew)
    frame = transfer_frame(
        Potential(FREE_SPACE), Obstacle(), start, EXACT.density(duration), duration, EXACT.epsilon_km2_s
    )
    xi, times_s = grid.coordinates(), step_times(frame, 400)

    def exact(pose):
        return np.log(EXACT.factor(False, pose.position(xi), pose.time_s)) - pose.value_function(xi, 0) / noise

    def bend(values):
        """What is left of them near the centre, once their best plane is taken out."""
        near = np.linalg.norm(xi, axis=-1) < 3
        planes = np.insert(xi[near], 0, 1, axis=1)
        return np.linalg.norm(values[near] - planes @ np.linalg.lstsq(planes, values[near], rcond=None)[0])

    sweeper = Sweeper(grid, frame, times_s, tolerance=1e-10, rannacher_steps=1)
    sweeper.factor[:] = np.exp(exact(frame.pose(duration)) + frame.log_weight(xi))
    assert list(SmallStart.of(grid, frame, times_s).mending(sweeper, sweeper.sweep(forward=False)))[-1] == 0
    wanted = exact(frame.pose(0))
    error = np.log(sweeper.factor) - frame.log_weight(xi) - wanted
    assert bend(error) < 0.02 * bend(wanted)


def test_the_formula_is_kept_from_wide_starts_and_from_the_wall(grid):
    small = shrunk(reference("skim_eps1000"), 0.1)
    radius_km = np.linalg.norm(small.start.mean_km)
    low = replace(small, start=Gaussian(small.start.mean_km * 6388 / radius_km, small.start.covariance_km2))
    for scenario, used in [(small, True), (low, False), (reference("curtis_eps3000"), False)]:
        frame = frame_for(scenario)
        assert (SmallStart.of(grid, frame, step_times(frame, 50)) is not None) == used


def test_a_start_of_a_hundred_metres_gets_the_policy_of_one_of_ten_kilometres():
    """Both are far smaller than the noise, so the velocities' spread shrinks with the start."""
    sizes = [((19, 19, 13), 150), ((29, 29, 17), 600)]
    _, answer = answers(shrunk(reference("skim_eps1000"), 0.01), sizes, 1e-3)
    covariance = read_answer(FOLDER / "skim_eps1000.json").values[VELOCITY_COVARIANCE]
    assert distance(1e4 * np.array(answer[VELOCITY_COVARIANCE]), covariance) < 0.02 * np.linalg.norm(covariance)
