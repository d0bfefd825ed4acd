"""Closed-loop sample paths, spread over the ranks.

Paths come in blocks, each with its own stream of random numbers, and all arithmetic is done on whole blocks. A path
therefore depends on the seed and its own number alone: not on the rank count, nor on how many others fly.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial

import numpy as np
from mpi4py import MPI

from lambert_hpc import validate
from lambert_hpc.analysis.flights.integrator import Integrator, Key, States
from lambert_hpc.analysis.flights.steps import quadrature_weights, steps_between, stiffness
from lambert_hpc.arrays import Array, Indices, Mask
from lambert_hpc.dynamics.frame import MovingFrame
from lambert_hpc.dynamics.schedule import Passage, nearest_steps, step_times
from lambert_hpc.grids.wall import length
from lambert_hpc.parallel.collective import on_root
from lambert_hpc.solution.leg import Leg

BLOCK = 1024
STEPS = 96
"""The least number of steps by default. It gives about five between two snapshots, for the integral of the cost."""

_MOST_STEPS = 10**5
_STIFFNESS = 0.25
"""The largest exponent of the frame's feedback in a step. A steady push is then off by its square over 12, or 0.5%."""

_BATCH_BLOCKS, _BATCH_TIMES = 32, 33
"""So many blocks fly together, and fewer if they are kept at more times than this. That bounds a batch at 50 MB."""

_FLIGHT, _REFERENCE, _HALVING = range(3)
"""Each use of random numbers has streams of its own."""


@dataclass(frozen=True)
class Paths:
    """Consecutive paths. Positions and velocities have shape (paths, times, 3)."""

    position_km: Array
    velocity_km_s: Array
    cost_km2_s: Array
    """The integral of |v|^2/2 - V."""
    waypoint_delta_v_km_s: Array
    """The size of each jump, with shape (paths, waypoints). The velocity that is kept there is the one after it."""
    lowest_altitude_km: Array
    """Above the wall, which a keep-out altitude raises."""
    left_grid: Mask
    """True for a path that flew a step or more on the fallback policy."""
    steps_taken: Array
    over_tolerance: Mask
    """True for a path with a step that no halving made accurate enough."""

    @property
    def arrival_km(self) -> Array:
        return self.position_km[:, -1]

    def ends(self) -> "Paths":
        """A copy with the first and last times only."""
        ends = {name: getattr(self, name)[:, [0, -1]] for name in ("position_km", "velocity_km_s")}
        return Paths(**vars(self) | ends)


class _Crossing:
    """The steps across one leg. `first` is the number of steps before it."""

    def __init__(
        self, leg: Leg, nodes_s: Array, kept: list[int], first: int, more_noise: Callable[[Key, Indices], Array]
    ) -> None:
        frame, self.first, self.integrator = leg.frame, first, Integrator(leg, more_noise)
        self.kept, self.times_s = kept, nodes_s[kept]
        self.steps, self.weights = steps_between(frame, nodes_s), quadrature_weights(nodes_s)
        self.poses = [frame.pose(0.0), *(step.end for step in self.steps)]
        self.arc_correction = 0.0
        if isinstance(frame, MovingFrame):  # The arc's action is known, which leaves only the rest to the quadrature.
            arc = frame.arc.at(nodes_s)
            lagrangian = 0.5 * length(arc.velocity) ** 2 - frame.gravity.potential(arc.position)
            self.arc_correction = frame.arc.action_km2_s - float(self.weights @ lagrangian)


class Flight:
    """`samples` paths under the policy of consecutive legs, each of which takes `steps` steps.

    They are kept at about `times` times, counted from the first leg's beginning, with each leg's ends and middle.
    Building it is collective.
    """

    def __init__(
        self,
        legs: Sequence[Leg],
        samples: int,
        seed: int,
        steps: int | None = None,
        times: int = 3,
        comm: MPI.Intracomm = MPI.COMM_SELF,
    ) -> None:
        self.legs, self.samples = legs, validate.whole("samples", samples, 2)
        self.seed = validate.whole("seed", seed, 0, 2**63 - 1)
        each = max((validate.whole("times", times, 3) - 1) // len(legs) + 1, 3)
        self._crossings: list[_Crossing] = []
        self.steps, times_s = 0, list[float]()
        for leg in legs:
            nodes_s, kept = on_root(comm, partial(_nodes, leg, steps, each))
            self._crossings.append(crossing := _Crossing(leg, nodes_s, kept, self.steps, self._halving_noise))
            self.steps += len(crossing.steps)
            times_s[-1:] = leg.begin_s - legs[0].begin_s + crossing.times_s
        self.times_s = np.array(times_s)
        self.solution_cost_km2_s: float = sum(leg.summary["cost_km2_s"] for leg in legs)

    def share(self, rank: int, ranks: int) -> range:
        """The blocks that one rank flies."""
        count = -(-self.samples // BLOCK)
        return range(count * rank // ranks, count * (rank + 1) // ranks)

    def fly(self, blocks: range, on_batch: Callable[[int, Paths], None] = lambda first, paths: None) -> Paths:
        """The ends of these blocks' paths. `on_batch` gets them whole, a batch at a time, with its first's number."""
        nowhere, nothing = np.empty((0, 2, 3)), np.empty(0)
        parts = [
            Paths(
                nowhere, nowhere, nothing, np.empty((0, len(self.legs) - 1)), nothing, nothing > 0, nothing, nothing > 0
            )
        ]
        size = max(_BATCH_BLOCKS * _BATCH_TIMES // max(len(self.times_s), _BATCH_TIMES), 1)
        for start in range(0, len(blocks), size):
            batch = blocks[start : start + size]
            whole = self._fly_batch(batch)
            paths = Paths(*(self._unblocked(batch, values) for values in whole))
            on_batch(batch[0] * BLOCK, paths)
            parts.append(paths.ends())
        return Paths(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(Paths)))

    def reference(self, block: int) -> Array:
        """Draws from rho1 to set beside a block's arrivals, and independent of them."""
        return self.legs[-1].sample_target(BLOCK, np.random.default_rng([self.seed, _REFERENCE, block]))

    def _unblocked(self, blocks: range, values: np.ndarray) -> np.ndarray:
        return values.reshape(len(blocks) * BLOCK, *values.shape[2:])[: self.samples - blocks[0] * BLOCK]

    def _fly_batch(self, blocks: range) -> tuple[np.ndarray, ...]:
        """The fields of `Paths`, with a leading axis for the block."""
        streams = [np.random.default_rng([self.seed, _FLIGHT, block]) for block in blocks]
        numbers = np.array(blocks)[:, None] * BLOCK + np.arange(BLOCK)
        start_km = np.stack([self.legs[0].sample_start(BLOCK, stream) for stream in streams])
        positions, velocities = np.empty((2, len(blocks), BLOCK, len(self.times_s), 3))
        cost, jumps, place = np.zeros(numbers.shape), np.empty((*numbers.shape, len(self.legs) - 1)), 0
        states = self._crossings[0].integrator.start(self._crossings[0].poses[0], numbers, start_km)
        for number, (leg, crossing) in enumerate(zip(self.legs, self._crossings, strict=True)):
            integrator, cost = crossing.integrator, cost + crossing.arc_correction
            if number:
                states = _continued(states, integrator.start(crossing.poses[0], numbers, states.position_km))
            for node, (pose, weight) in enumerate(zip(crossing.poses, crossing.weights, strict=True)):
                if node:
                    noise = self._noise(leg, streams)
                    states = integrator.advance(states, crossing.steps[node - 1], noise, (crossing.first + node,))
                velocity, lagrangian = integrator.motion(states, pose, weight)
                cost += weight * lagrangian
                if number and not node:
                    place -= 1
                    jumps[..., number - 1] = length(velocity - velocities[:, :, place])
                if node in crossing.kept:
                    positions[:, :, place], velocities[:, :, place] = states.position_km, velocity
                    place += 1
        history = states.lowest_altitude_km, states.left_grid, states.steps_taken, states.over_tolerance
        return positions, velocities, cost, jumps, *history

    def _noise(self, leg: Leg, streams: list[np.random.Generator]) -> Array:
        """The noise of one step, as `Integrator` takes it."""
        noise = np.zeros((len(streams), BLOCK, 5))
        for part, stream in zip(noise, streams, strict=True) if leg.epsilon_km2_s else []:
            part[:, :3] = stream.standard_normal((BLOCK, 3))
            if leg.policy.wall_radius_km:
                part[:, 3] = stream.standard_exponential(BLOCK)
            part[:, 4] = stream.random(BLOCK)
        return noise

    def _halving_noise(self, key: Key, numbers: Indices) -> Array:
        """A block has a stream for each part of a step, from which the paths that halve that part draw in turn."""
        blocks, counts = np.unique(numbers // BLOCK, return_counts=True)
        parts = []
        for block, count in zip(blocks.tolist(), counts.tolist(), strict=True):
            stream = np.random.default_rng([self.seed, _HALVING, block, len(key), *key])
            normals, exponentials = stream.standard_normal((count, 3)), stream.standard_exponential((count, 2))
            parts.append(np.hstack([normals, exponentials, stream.random((count, 2))]))
        return np.concatenate(parts)[:, None]


def _continued(before: States, fresh: States) -> States:
    """The states at the beginning of a leg, with what has happened on the earlier ones."""
    history = {name: getattr(before, name) for name in ("lowest_altitude_km", "steps_taken", "over_tolerance")}
    return replace(fresh, **history, left_grid=before.left_grid | fresh.left_grid)


def _nodes(leg: Leg, steps: int | None, times: int) -> tuple[Array, list[int]]:
    """The ends of so many steps, or of enough, and the places among them of the times that are kept."""
    passage = Passage(leg.frame, walled=bool(leg.policy.wall_radius_km))
    steps = min(passage.enough(_enough_steps(leg)), _MOST_STEPS) if steps is None else steps
    nodes_s = passage.times(validate.whole("steps", steps, 4, _MOST_STEPS))
    return nodes_s, nearest_steps(leg.frame, nodes_s, step_times(leg.frame, min(times, len(nodes_s)) - 1))


def _enough_steps(leg: Leg) -> int:
    """As many steps as the frame's stiffness calls for. A fixed frame has none, and takes the solver's own number."""
    frame = leg.frame
    needed = STEPS * stiffness(frame, step_times(frame, STEPS)) / _STIFFNESS
    return max(STEPS, math.ceil(needed) if frame.moving else leg.summary["time_steps"])
