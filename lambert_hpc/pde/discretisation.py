"""The PDE engine on one grid: the recursion's round trip, and the snapshots of its result."""

import math
from collections.abc import Callable, Generator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from lambert_hpc.arrays import Array, positive_log
from lambert_hpc.bridge import moments
from lambert_hpc.bridge.anderson import Anderson, newest
from lambert_hpc.bridge.checks import Figures
from lambert_hpc.bridge.engine import DEFAULT_SNAPSHOTS, Bridge, Discretisation, Problem
from lambert_hpc.bridge.goals import tightening
from lambert_hpc.bridge.level import Level, WarmStart
from lambert_hpc.bridge.marginal import SUPPORT_CUT, Marginal
from lambert_hpc.bridge.policies import SAMPLED_NODES, sampled_policy
from lambert_hpc.bridge.sinkhorn import Iterate, Sinkhorn, other_factor
from lambert_hpc.bridge.sizing import HALF_WIDTH
from lambert_hpc.bridge.snapshot import Snapshot
from lambert_hpc.dynamics.frame import Pose
from lambert_hpc.dynamics.schedule import Passage, middle_index, nearest_steps, wall_times
from lambert_hpc.grids.grid import Grid
from lambert_hpc.grids.thinning import Thinning
from lambert_hpc.grids.wall import Wall
from lambert_hpc.parallel.collective import on_root
from lambert_hpc.parallel.reductions import global_sum
from lambert_hpc.pde.dips import Dips
from lambert_hpc.pde.krylov import krylov_tolerance
from lambert_hpc.pde.small_start import SmallStart
from lambert_hpc.pde.stash import FileStash, Stash
from lambert_hpc.pde.sweep import Sweeper
from lambert_hpc.pde.wall_velocities import velocities
from lambert_hpc.policy.policy import Policy

_CACHE_BYTES = 32 << 20
"""A rank keeps the last sweeps' snapshots in memory if they fit in this. Otherwise they go to a scratch file."""

_DEPTH, _STALL_ITERATIONS = 10, 12
"""Anderson's depth, and a few iterations more as the sign of a stall."""

_LARGE_GRID, _LARGE_DEPTH = 1_000_000, 2
"""A larger grid has this smaller depth. It starts from a good guess, and each step of history takes 8 bytes a point."""

_FEWEST_INTERVALS = 10
"""However many snapshots a quick passage over the Earth takes, by default the rest of the flight keeps these. If an
end has edges it keeps all, as the policy changes ever faster towards an edge."""

_FORWARD = "forward"
"""In a warm start, the name of 2 epsilon log(u-hat/g) at the target. The other blocks are Anderson's history."""


def snapshot_times(problem: Problem) -> Array:
    """Each snapshot is taken at the step that is nearest to one of these."""
    count = problem.scenario.output.snapshots
    return Passage(problem.frame).times(count - 1) if count else _default_times(problem)


def _default_times(problem: Problem) -> Array:
    passage, intervals = Passage(problem.frame), DEFAULT_SNAPSHOTS - 1
    return passage.times(max(intervals, passage.enough(_FEWEST_INTERVALS if problem.smooth else intervals)))


def scratch_bytes(level: Level, snapshots: int, ranks: int) -> int:
    """The size of all ranks' scratch files."""
    size = 2 * 8 * snapshots * level.box.size
    return size if size > _CACHE_BYTES * ranks else 0


def _schedule(problem: Problem, level: Level) -> tuple[Array, list[int], bool, list[Pose], list[int]]:
    """The ends of the steps, the snapshots' places among them, whether those fit in memory, and their poses. Last come
    the places at which the policy is tested, which are those of the default snapshots."""
    frame, times_s = problem.frame, wall_times(problem.frame, level.time_steps)
    fewest = [0, middle_index(times_s), level.time_steps]
    places = nearest_steps(frame, times_s, snapshot_times(problem)) if level.candidate else fewest
    small = not scratch_bytes(level, len(places), problem.comm.size)
    places = places if small or problem.stored else fewest
    tested = nearest_steps(frame, times_s, _default_times(problem)) if level.candidate else []
    return times_s, places, small, frame.poses(times_s[places]), tested


@dataclass(frozen=True)
class PdeIterate(Iterate):
    sweeps: tuple[Stash | FileStash, Stash | FileStash]
    """The blocks of u and of u-hat."""
    samples: list[Array]
    """This rank's part of the thinned u, at the times that the policy is tested with."""


class PdeDiscretisation(Discretisation[PdeIterate]):
    """Both factors live on one grid in the frame."""

    def __init__(self, problem: Problem, level: Level, warm: WarmStart | None, on_step: Callable[[], None]) -> None:
        scenario, frame, box, comm = problem.scenario, problem.frame, level.box, problem.comm
        self.grid, self.noise_km2_s, self._on_step = Grid(box, comm), 2 * frame.epsilon_km2_s, on_step
        self.problem = problem
        times_s, self._places, self._small, self.poses, self._tested = on_root(comm, lambda: _schedule(problem, level))
        self.thinned, self.sampled_s = Thinning(self.grid, SAMPLED_NODES), times_s[self._tested]
        cut = SUPPORT_CUT * tightening(scenario)
        self.start = Marginal(self.grid, self.poses[0], scenario.start, frame.obstacle, cut)
        self.target = Marginal(self.grid, self.poses[-1], scenario.target, frame.obstacle, cut)
        x, y, z = (-0.25 * frame.moving * axis**2 for axis in self.grid.axes)
        self._log_weights = z[:, None, None], y[:, None] + x

        settings = scenario.solver.operator, on_root(comm, lambda: krylov_tolerance(scenario, frame))
        rannacher_steps = 1 if problem.smooth else 2  # Edges ring the most.
        self.new_sweeper = partial(Sweeper, self.grid, frame, times_s, *settings, rannacher_steps=rannacher_steps)
        self._sweeper: Sweeper | None = None
        self._small_start = SmallStart.of(self.grid, frame, times_s)

        depth, vectors = scenario.solver.accelerate * (_DEPTH if box.size <= _LARGE_GRID else _LARGE_DEPTH), {}
        if warm is not None:
            with warm.fields(comm) as fields:
                for name in (_FORWARD, *newest(fields, depth)):
                    vectors[name] = self.target.interpolated(fields[name]).astype(
                        float if name == _FORWARD else np.float32
                    )
        guess = self._first_guess(vectors.pop(_FORWARD, 0.0))
        anderson = self._anderson = Anderson(comm, self.target.log_mass, depth, vectors)
        self.recursion = Sinkhorn(self._round_trip, self.start.log_mass, self.target.log_mass, guess, anderson, comm)
        self.retained, self.stall_iterations = {}, _STALL_ITERATIONS if depth else math.inf

    def finish(self, iterate: PdeIterate, hand_on: bool) -> tuple["PdeBridge", WarmStart | None]:
        warm, history = None, self._anderson.history()
        if hand_on:
            blocks = {name: self.target.spread(vector, 0.0) for name, vector in history.items()}
            warm = WarmStart(
                self.grid.box, blocks | {_FORWARD: self.correction(iterate.sweeps[1][len(self.poses) - 1])}
            )
        self._anderson.forget()
        return PdeBridge(self, iterate), warm

    def destroy(self) -> None:
        self._free_sweeper()
        self.grid.destroy()
        del self.recursion  # It refers back to this object, and a cycle would keep the arrays of both.

    def log_weight(self) -> Array:
        """The block of log g."""
        return np.asarray(self._log_weights[0] + self._log_weights[1])

    def correction(self, factor: Array, shift: float = 0.0) -> Array:
        """2 epsilon (log(u/g) + shift), from a block of u."""
        values = positive_log(factor)
        values -= self._log_weights[0] - shift
        values -= self._log_weights[1]
        values *= self.noise_km2_s
        return values

    def snapshot(self, pose: Pose, correction: Array, forward: Array) -> Snapshot:
        """From the blocks of p and of u-hat. The density is u u-hat, less what is negative."""
        density, cell = correction / self.noise_km2_s, self.grid.box.cell_volume
        density += self._log_weights[0]
        density += self._log_weights[1]
        np.exp(density, out=density)
        density *= forward
        figures = {"negative_mass": float(global_sum(self.grid.comm, -density.sum(where=density < 0)))}
        np.maximum(density, 0, out=density)
        density /= cell
        forward, wall = (
            self.correction(forward, -math.log(cell)),
            Wall(self.problem.frame.obstacle.radius_km, pose, self.grid.box),
        )
        return Snapshot(self.grid, pose, correction, forward, density, figures, wall if wall.felt else None)

    def _first_guess(self, forward_correction: Array | float) -> Array:
        """log u on the target, from 2 epsilon log(u-hat/g) there. That is zero in the frame's own bridge."""
        weight = self.log_weight()[self.target.support]
        guess = self.target.log_mass - 2 * weight - forward_correction / self.noise_km2_s
        guess[np.isnan(guess)] = -np.inf
        return guess - self.target.mean_of(guess) + weight

    def _round_trip(self, guess: Array) -> PdeIterate:
        """Memory peaks here, so a large grid holds its work space only while it sweeps."""
        sweeper = self._sweeper = self._sweeper or self.new_sweeper()
        _load(sweeper.factor, self.target, guess.copy())
        backward, samples = self._sweep(sweeper, forward=False)
        first = Dips(self.start, sweeper.factor)
        _load(sweeper.factor, self.start, other_factor(self.start.log_mass, first.filled_log(sweeper.factor)))
        forward, _ = self._sweep(sweeper, forward=True)
        last = Dips(self.target, sweeper.factor)
        at_target = last.filled_log(sweeper.factor)
        if not self._small:
            self._free_sweeper()
        unmet = first.unmet_mass, last.unmet_mass
        return PdeIterate(
            guess, first.filled_log(backward[0]), at_target, (backward, forward), samples[::-1], unmet_mass=unmet
        )

    def _sweep(self, sweeper: Sweeper, forward: bool) -> tuple[Stash | FileStash, list[Array]]:
        folder = None if self._small else self.problem.scratch
        stash = FileStash(self.grid, folder) if folder else Stash()
        places, samples = sweeper.sweep(forward), []
        if self._small_start and not forward:
            places = self._small_start.mending(sweeper, places)
        for place in places:
            self._on_step()
            if place in self._places:
                stash[self._places.index(place)] = sweeper.factor if folder else sweeper.factor.copy()
            if place in self._tested and not forward:
                samples.append(self.thinned.own(sweeper.factor))
        if not self._small:
            sweeper.solver.rest()
        return stash, samples

    def _free_sweeper(self) -> None:
        if self._sweeper is not None:
            self._sweeper.destroy()
        self._sweeper = None


class PdeBridge(Bridge):
    def __init__(self, level: PdeDiscretisation, iterate: PdeIterate) -> None:
        self._level, self._sweeps, self._samples = level, iterate.sweeps, iterate.samples
        self._log_factors = iterate.backward_at_start, iterate.backward_at_target
        self.problem, self.ends = level.problem, (level.start, level.target)
        self.times_s = np.array([pose.time_s for pose in level.poses])

    @cached_property
    def answer(self) -> moments.Answer:
        (start, target), (first, last), of = self.ends, self.corrections(), partial(velocities, self.frame)
        departure = moments.velocity_moments(start, of(start, start.spread(first, np.nan)))
        arrival = moments.on_arrival(target, last, self.departure_potential_km2_s, self.frame, of)
        return arrival | moments.of_velocity("departure", *departure) | self._middle[0]

    @cached_property
    def departure_potential_km2_s(self) -> float:
        return moments.mean_value_function(self.ends[0], self.corrections()[0])

    def policy(self) -> Policy:
        level = self._level
        weight = level.thinned.own(level.log_weight())
        parts = (level.noise_km2_s * (positive_log(own) - weight) for own in self._samples)
        fields, last = map(level.thinned.joined, parts), partial(self._snapshot, len(self.times_s) - 1)
        return sampled_policy(self.frame, self.ends[1], level.thinned.box, level.sampled_s, fields, last)

    @property
    def tail_mass(self) -> float:
        """The layers beyond the outermost would fall off as a Gaussian's do. A fixed box counts as the standard one."""
        box = self.grid.box
        half_width = float(np.mean(box.upper - box.lower)) / 2 if self.frame.moving else HALF_WIDTH
        return float(np.sum(self._middle[1] / np.expm1(2 * half_width**2 / (np.array(box.points) + 1))))

    @cached_property
    def _middle(self) -> tuple[moments.Answer, Array]:
        snapshot = self._snapshot(middle_index(self.times_s))
        return moments.midpoint(snapshot), moments.face_masses(snapshot)

    def corrections(self) -> tuple[Array, Array]:
        weight, pairs = self._level.log_weight(), zip(self.ends, self._log_factors, strict=True)
        first, last = (self._level.noise_km2_s * (log_factor - weight[end.support]) for end, log_factor in pairs)
        return first, last

    def audit(self) -> Figures:
        return {"factor_step": max(map(_step_across_cells, self.ends, self.corrections())) / self._level.noise_km2_s}

    def snapshots(self) -> Generator[Snapshot]:
        yield from map(self._snapshot, range(len(self.times_s)))

    def _snapshot(self, index: int) -> Snapshot:
        level, (backward, forward) = self._level, self._sweeps
        return level.snapshot(level.poses[index], level.correction(backward[index]), forward[index])


def _load(factor: Array, end: Marginal, logarithm: Array) -> None:
    """Fill a block from its logarithm on an end's support, which is used up."""
    factor[:] = 0
    factor[end.support] = np.exp(np.minimum(logarithm, 100, out=logarithm), out=logarithm)


def _step_across_cells(end: Marginal, values: Array) -> float:
    """The root mean square change of a vector from one node to the next, along its gradient."""
    mass, spacing = end.spread(np.exp(end.log_mass), 0.0), end.grid.box.spacing
    squares = sum(
        np.vdot(mass[slab], slope**2 @ spacing**2) for slab, slope in end.grid.gradients(end.spread(values, np.nan))
    )
    return math.sqrt(global_sum(end.grid.comm, squares))
