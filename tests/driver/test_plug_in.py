"""An engine from outside the package, through the real driver. docs/architecture.md walks through it."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from mpi4py import MPI

from lambert_hpc import InputError, Interrupted, OutputSettings, Scenario, UntrustedResult, open_solution, solve
from lambert_hpc.bridge import checks, moments
from lambert_hpc.bridge.anderson import Anderson
from lambert_hpc.bridge.engine import Bridge, Demand, Discretisation, Engine
from lambert_hpc.bridge.failures import Unresolved
from lambert_hpc.bridge.level import Level, WarmStart
from lambert_hpc.bridge.marginal import Marginal
from lambert_hpc.bridge.policies import sampled_policy
from lambert_hpc.bridge.sinkhorn import Sinkhorn, other_factor, round_trip
from lambert_hpc.bridge.snapshot import Snapshot
from lambert_hpc.driver.callbacks import Reporter
from lambert_hpc.grids.box import Box
from lambert_hpc.grids.grid import Grid
from lambert_hpc.transfer.solve import run
from problems import FREE_SPACE, ExactBridge, reference


class NoisyBridge(ExactBridge):
    """The heat kernel is then wider than the cells of a small grid."""

    epsilon_km2_s = 0.03


EXACT = NoisyBridge()
SCENARIO = Scenario(100, EXACT.epsilon_km2_s, EXACT.density(0), EXACT.density(100), gravity=FREE_SPACE)


class DenseEngine(Engine):
    """The heat kernel of free space as a matrix, on one rank."""

    name, title = "dense", "the dense matrix"

    def objection(self):
        return "there is gravity" if self.problem.frame.gravity.mu_km3_s2 else None

    def checks(self):
        return [checks.SAMPLING_ERROR, checks.FACE_MASS, checks.MASS_ERROR]

    def levels(self, grid, half_width):
        boxes = [Box(np.full(3, -half_width), np.full(3, half_width), (points,) * 3) for points in (10, 13)]
        return [Level(box=box, candidate=box is boxes[-1]) for box in boxes], True

    def demand(self, level, ranks):
        sizes = {"bytes_per_point": 32 * level.box.size, "snapshots": 3, "snapshot_box": level.box}
        return Demand(iteration_s=1e-9 * level.box.size**2, iterations=(5, 20), output_s_per_point=1e-6, **sizes)

    def discretise(self, level, warm_start, on_step):
        return DenseLevel(self.problem, level, warm_start, on_step)


class DenseLevel(Discretisation):
    def __init__(self, problem, level, warm_start, on_step):
        scenario, frame, comm = problem.scenario, problem.frame, problem.comm
        self.problem, self.grid, self.retained = problem, Grid(level.box, comm), {}
        self.poses = frame.poses(np.array([0, 0.5, 1]) * frame.flight_time_s)
        self.start = Marginal(self.grid, self.poses[0], scenario.start, frame.obstacle)
        self.target = Marginal(self.grid, self.poses[2], scenario.target, frame.obstacle)
        matrix = self.kernel(self.poses[0], self.start.nodes(), self.poses[2], self.target.nodes())

        def apply(matrix, log_factor):
            on_step()
            return np.log(matrix @ np.exp(log_factor))

        guess = np.zeros(len(matrix.T))
        if warm_start:
            with warm_start.fields(comm) as fields:
                guess = np.nan_to_num(self.target.interpolated(fields["rest"]))
        trip = partial(round_trip, partial(apply, matrix), partial(apply, matrix.T), self.start.log_mass)
        masses = self.start.log_mass, self.target.log_mass
        self.recursion = Sinkhorn(trip, *masses, guess + masses[1], Anderson(comm, masses[1], 5), comm)

    def kernel(self, earlier, xi, later, eta):
        """The mass that diffusion takes from each earlier node into the cell of each later one."""
        variance = 2 * self.problem.frame.epsilon_km2_s * (later.time_s - earlier.time_s)
        squares = ((earlier.position(xi)[:, None] - later.position(eta)) ** 2).sum(axis=-1)
        cell_km3 = later.volume_km3 * self.grid.box.cell_volume
        return np.exp(-squares / (2 * variance)) * cell_km3 / (2 * np.pi * variance) ** 1.5

    def finish(self, iterate, hand_on):
        rest = self.target.spread(iterate.backward_at_target - self.target.log_mass, np.nan)
        return DenseBridge(self, iterate), WarmStart(self.grid.box, {"rest": rest}) if hand_on else None

    def destroy(self):
        self.grid.destroy()


class DenseBridge(Bridge):
    def __init__(self, level, iterate):
        self.problem, self.ends = level.problem, (level.start, level.target)
        self.times_s, self.level, self.iterate = np.array([pose.time_s for pose in level.poses]), level, iterate

    def correction(self, pose, xi, log_factor):
        return 2 * self.problem.frame.epsilon_km2_s * log_factor - pose.value_function(xi, 0)

    def corrections(self):
        factors = self.iterate.backward_at_start, self.iterate.backward_at_target
        return tuple(self.correction(end.pose, end.nodes(), u) for end, u in zip(self.ends, factors, strict=True))

    @property
    def departure_potential_km2_s(self):
        return moments.mean_value_function(self.ends[0], self.corrections()[0])

    @property
    def answer(self):
        (start, target), (first, last) = self.ends, self.corrections()
        departure = moments.velocity_moments(start, moments.velocities(start, start.spread(first, np.nan)))
        arrival = moments.on_arrival(target, last, self.departure_potential_km2_s, self.frame)
        return arrival | moments.of_velocity("departure", *departure)

    def midpoint(self):
        return moments.midpoint(list(self.snapshots())[1])

    def policy(self):
        *_, last = snapshots = list(self.snapshots())
        fields = [snapshot.backward for snapshot in snapshots]
        return sampled_policy(self.frame, self.ends[1], self.grid.box, self.times_s, fields, lambda: last)

    def audit(self):
        return {}

    def snapshots(self):
        (start, target), middle, xi = self.ends, self.level.poses[1], self.grid.coordinates().reshape(-1, 3)
        backward = self.level.kernel(middle, xi, target.pose, target.nodes()) @ np.exp(self.iterate.backward_at_target)
        forward = np.exp(other_factor(start.log_mass, self.iterate.backward_at_start))
        forward = forward @ self.level.kernel(start.pose, start.nodes(), middle, xi)
        ends = zip(self.ends, self.corrections(), strict=True)
        first, last = ((end.spread(p, -np.inf), end.spread(np.exp(end.log_mass), 0.0)) for end, p in ends)
        between = self.correction(middle, xi, np.log(backward)), backward * forward
        for pose, fields in zip(self.level.poses, (first, between, last), strict=True):
            correction, mass = (field.reshape(self.grid.shape) for field in fields)
            yield Snapshot(self.grid, pose, correction, np.zeros_like(mass), mass / self.grid.box.cell_volume)


def solve_with(engines, out=None, scenario=SCENARIO, **options):
    return run(scenario, out, MPI.COMM_SELF, Reporter(), engines=engines, **options)


def test_a_dense_engine_is_sequenced_stopped_resumed_and_stored(tmp_path):
    steps = iter(range(1000))
    with pytest.raises(Interrupted):
        solve_with([DenseEngine], tmp_path, should_stop=lambda: next(steps) > 8)
    summary = solve_with([DenseEngine], tmp_path, resume=True)
    assert (summary["method"], summary["grid_points"]) == ("dense", [13] * 3)
    assert summary["resumed_from_iteration"] > 0
    assert summary["cost_km2_s"] == pytest.approx(EXACT.cost(), abs=1e-3 * EXACT.epsilon_km2_s)
    np.testing.assert_allclose(summary["midpoint_covariance_km2"], EXACT.density(50).covariance_km2, atol=5e-3)
    with open_solution(tmp_path) as solution:
        mean = EXACT.density(50).mean_km
        assert solution.density(mean, 50) == pytest.approx(np.exp(EXACT.density(50).log_density(mean)), rel=0.01)


def test_the_driver_turns_to_the_next_engine_and_says_why():
    class Broken(DenseEngine):
        name, title = "broken", "the first engine"

        def discretise(self, level, warm_start, on_step):
            raise Unresolved("it has no matrix")

    summary = solve_with([Broken, DenseEngine])
    assert summary["method"] == "dense"
    assert summary["method_reason"].startswith("the first engine is not resolved")
    with pytest.raises(UntrustedResult, match="there is gravity"):
        solve_with([DenseEngine], scenario=reference("curtis_eps100"))


def test_a_figure_that_an_engine_owes_and_does_not_measure_is_an_error(tmp_path):
    class Forgetful(DenseEngine):
        def checks(self):
            return [*super().checks(), checks.NEGATIVE_MASS]

    with pytest.raises(UntrustedResult, match="did not measure negative_mass"):
        solve_with([Forgetful], tmp_path)
    assert not (tmp_path / "solution.h5").exists()


@pytest.mark.parametrize("method", ["pde", "green"])
def test_a_solve_with_no_folder_stores_nothing_and_gives_the_same_summary(tmp_path, monkeypatch, method):
    monkeypatch.chdir(tmp_path)
    scenario = replace(reference("curtis_eps100", 20, method=method), output=OutputSettings(7))
    in_memory = solve(scenario, comm=MPI.COMM_SELF)
    assert not list(tmp_path.iterdir())
    stored = solve(scenario, "out", comm=MPI.COMM_SELF)
    assert in_memory.keys() == stored.keys()
    for key in ("cost_km2_s", "departure_velocity_covariance_km2_s2", "iterations", "estimated_errors"):
        assert in_memory[key] == stored[key]


def test_a_solve_with_no_folder_can_be_stopped_but_not_resumed():
    with pytest.raises(Interrupted, match="no checkpoint"):
        solve(SCENARIO, comm=MPI.COMM_SELF, should_stop=lambda: True)
    with pytest.raises(InputError, match="folder"):
        solve(SCENARIO, resume=True)
