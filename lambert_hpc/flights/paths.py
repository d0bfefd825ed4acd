"""Closed-loop sample paths, spread over the ranks.

Paths come in blocks, each with its own stream of random numbers, and all arithmetic is done on whole blocks. A path
therefore depends on the seed and its own number alone: not on the rank count, nor on how many others fly.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from functools import partial
from typing import Any, Protocol

import numpy as np
from mpi4py import MPI

from lambert_hpc import validate
from lambert_hpc.arrays import Array, Indices, Mask
from lambert_hpc.dynamics.chief import ChiefPath
from lambert_hpc.dynamics.frame import Frame, MovingFrame
from lambert_hpc.dynamics.schedule import Passage, nearest_steps, step_times
from lambert_hpc.flights.approach import Approach
from lambert_hpc.flights.integrator import Key, States
from lambert_hpc.flights.stepper import LegStepper
from lambert_hpc.flights.steps import stiffness
from lambert_hpc.grids.wall import length
from lambert_hpc.parallel.collective import on_root
from lambert_hpc.policy.policy import Policy

BLOCK = 1024
"""The number of paths in a block. Changing it changes the paths that a seed gives."""

STEPS = 96
"""The least number of steps by default. It gives about five between two snapshots, for the integral of the cost."""

_DRAWN_STEPS = 32
"""The least default with noise and an exact policy. Such steps are exact and costly, and only the cost's integral needs
them."""

_EXACT_STEPS = 8
"""The steps of noisy flights whose arrivals alone count, if each step is exact. They try the feedback on the way."""

_FEWEST_STEPS = 4
"""The fewest steps that may be asked for. The cubic quadrature of the cost needs that many nodes."""

_MOST_STEPS = 10**5
"""The most steps that may be asked for, which bounds the memory of their poses."""

_STIFFNESS = 0.25
"""The largest exponent of the frame's feedback in a step. A steady push is then off by its square over 12, or 0.5%."""

_BATCH_BLOCKS = 32
"""The most blocks that fly together."""

_BATCH_TIMES = 33
"""If paths are kept at more times than this, fewer blocks fly together in proportion. A batch then stays under 50
MB."""

_FLIGHT, _REFERENCE, _HALVING, _APPROACH, ORBITS = range(5)
"""Labels that give each use of random numbers its own streams."""


class Leg(Protocol):
    """What a flight needs of a solved leg. The summary has the target's moments, and the solver's `time_steps`."""

    @property
    def frame(self) -> Frame: ...

    @property
    def policy(self) -> Policy: ...

    @property
    def summary(self) -> dict[str, Any]: ...

    @property
    def begin_s(self) -> float: ...

    @property
    def gaussian_ends(self) -> tuple[bool, bool]: ...

    def sample_start(self, count: int, generator: np.random.Generator, /) -> Array: ...

    def sample_target(self, count: int, generator: np.random.Generator, /) -> Array: ...

    def target_log_density(self, points_km: Array, /) -> Array: ...


@dataclass(frozen=True)
class Paths:
    """Consecutive paths. Positions and velocities have shape (paths, times, 3), and come after any jump."""

    position_km: Array
    velocity_km_s: Array
    cost_km2_s: Array
    """The integral of |v|^2/2 - V."""
    leg_velocities_km_s: Array
    """As each leg begins and ends, with shape (paths, legs, 2, 3). The burns are measured from these."""
    approach_km: Array
    """With a chief, each path's least distance from it, and then its least clearance of each keep-out zone."""
    lowest_altitude_km: Array
    """Each path's least height above the wall, which a keep-out altitude raises."""
    left_grid: Mask
    """True for a path that flew a step or more on the fallback policy."""
    steps_taken: Array
    over_tolerance: Mask
    """True for a path with a step that no halving made accurate enough."""

    @property
    def arrival_km(self) -> Array:
        return self.position_km[:, -1]

    @property
    def waypoint_delta_v_km_s(self) -> Array:
        """The size of each jump, with shape (paths, waypoints)."""
        return length(self.leg_velocities_km_s[:, 1:, 0] - self.leg_velocities_km_s[:, :-1, 1])

    @classmethod
    def joined(cls, parts: Sequence["Paths"]) -> "Paths":
        return cls(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)))

    def ends(self) -> "Paths":
        """A copy with the first and last times only."""
        ends = {name: getattr(self, name)[:, [0, -1]] for name in ("position_km", "velocity_km_s")}
        return Paths(**vars(self) | ends)


class Flight:
    """`samples` paths under the policies of consecutive legs, with `steps` steps in each. Building it is collective.

    The paths are kept at about `times` times, which are counted from the first leg's beginning and include each leg's
    ends and middle. They leave from `start_km`, or else from draws of the start. With `arrivals_only` they take only
    the steps that their arrivals need, which are too few for their costs. They note how near they come to a `chief`.
    Ranks beyond `most_ranks` fly none.
    """

    def __init__(
        self,
        legs: Sequence[Leg],
        samples: int,
        seed: int,
        steps: int | None = None,
        times: int = 3,
        comm: MPI.Intracomm = MPI.COMM_SELF,
        start_km: Array | None = None,
        arrivals_only: bool = False,
        chief: ChiefPath | None = None,
        most_ranks: int | None = None,
    ) -> None:
        self._start_km, self._most_ranks = start_km, most_ranks
        self.legs, self.samples = legs, validate.whole("samples", samples, 2)
        self.seed = validate.whole("seed", seed, 0, 2**63 - 1)
        each = max((validate.whole("times", times, 3) - 1) // len(legs) + 1, 3)
        self._steppers: list[tuple[LegStepper, list[int], Approach | None]] = []
        """Each leg's stepper, the nodes at which the paths are kept, and its watch on the chief."""
        self._approaches = 1 + len(chief.centres_km) if chief else 0
        self.steps, times_s = 0, list[float]()
        for leg in legs:
            nodes_s, kept = on_root(comm, partial(_nodes, leg, steps, each, arrivals_only))
            approach = Approach(chief, leg.frame, leg.begin_s, nodes_s) if chief else None
            self._steppers.append((LegStepper(leg.policy, nodes_s, self.steps, self._halving_noise), kept, approach))
            self.steps += len(nodes_s) - 1
            times_s[-1:] = leg.begin_s - legs[0].begin_s + nodes_s[kept]
        self.times_s = np.array(times_s)

    @property
    def solution_cost_km2_s(self) -> float:
        return float(sum(leg.summary["cost_km2_s"] for leg in self.legs))

    def share(self, rank: int, ranks: int) -> range:
        """The blocks that one rank flies."""
        count, ranks = -(-self.samples // BLOCK), min(ranks, self._most_ranks or ranks)
        return range(min(count * rank // ranks, count), min(count * (rank + 1) // ranks, count))

    def fly(self, blocks: range, on_batch: Callable[[int, Paths], None] = lambda first, paths: None) -> Paths:
        """Fly these blocks, and return their paths at the first and last time.

        `on_batch` is given each batch at all times, with the number of its first path.
        """
        parts = [self.no_paths()]
        for batch in self.batches(blocks):
            on_batch(batch[0] * BLOCK, paths := self.fly_batch(batch))
            parts.append(paths.ends())
        return Paths.joined(parts)

    def batches(self, blocks: range) -> list[range]:
        """The blocks in runs that fly together."""
        size = max(_BATCH_BLOCKS * _BATCH_TIMES // max(len(self.times_s), _BATCH_TIMES), 1)
        return [blocks[start : start + size] for start in range(0, len(blocks), size)]

    def fly_batch(self, batch: range) -> Paths:
        return Paths(*(self._unblocked(batch, values) for values in self._fly_batch(batch)))

    def no_paths(self) -> Paths:
        """Empty arrays with the shapes of the paths' ends."""
        nowhere, nothing = np.empty((0, 2, 3)), np.empty(0)
        others = np.empty((0, len(self.legs), 2, 3)), np.empty((0, self._approaches))
        return Paths(nowhere, nowhere, nothing, *others, nothing, nothing > 0, nothing, nothing > 0)

    def reference(self, block: int) -> Array:
        """Draws from the target to compare with a block's arrivals, and independent of them."""
        return self.legs[-1].sample_target(BLOCK, np.random.default_rng([self.seed, _REFERENCE, block]))

    def _unblocked(self, blocks: range, values: np.ndarray) -> np.ndarray:
        return values.reshape(len(blocks) * BLOCK, *values.shape[2:])[: self.samples - blocks[0] * BLOCK]

    def _fly_batch(self, blocks: range) -> tuple[np.ndarray, ...]:
        """The fields of `Paths`, with a leading axis for the block."""
        streams = [np.random.default_rng([self.seed, _FLIGHT, block]) for block in blocks]
        numbers = np.array(blocks)[:, None] * BLOCK + np.arange(BLOCK)
        if self._start_km is None:
            start_km = np.stack([self.legs[0].sample_start(BLOCK, stream) for stream in streams])
        else:
            start_km = self._start_km[numbers % self.samples]
        positions, velocities = np.empty((2, len(blocks), BLOCK, len(self.times_s), 3))
        cost, of_legs, place = np.zeros(numbers.shape), np.empty((*numbers.shape, len(self.legs), 2, 3)), 0
        nearest_km, before_km = np.full((*numbers.shape, self._approaches), np.inf), start_km
        dips = [np.random.default_rng([self.seed, _APPROACH, block]) for block in blocks]
        altitude_km = length(start_km) - self.legs[0].frame.obstacle.radius_km
        states = States(numbers, start_km, start_km, 0 * start_km, altitude_km, cost > 0, cost.copy(), cost > 0)
        for number, (stepper, kept, approach) in enumerate(self._steppers):
            cost += stepper.cost_correction_km2_s
            for node, (states, velocity, lagrangian) in enumerate(stepper.fly(states, streams)):  # noqa: B020
                cost += stepper.weights_s[node] * lagrangian
                if not node:
                    of_legs[:, :, number, 0], place = velocity, max(place - 1, 0)
                elif approach:
                    uniforms = np.array([stream.random(BLOCK) for stream in dips])
                    np.minimum(
                        nearest_km, approach.least_km(node - 1, before_km, states.position_km, uniforms), out=nearest_km
                    )
                before_km = states.position_km
                if node in kept:
                    positions[:, :, place], velocities[:, :, place] = states.position_km, velocity
                    place += 1
            of_legs[:, :, number, 1] = [
                _arriving(self.legs[number], *own) for own in zip(before_km, velocity, strict=True)
            ]
        history = states.lowest_altitude_km, states.left_grid, states.steps_taken, states.over_tolerance
        return positions, velocities, cost, of_legs, nearest_km, *history

    def _halving_noise(self, key: Key, numbers: Indices) -> Array:
        """The random numbers with which these paths halve a step. Each block has a stream for each `key`."""
        blocks, counts = np.unique(numbers // BLOCK, return_counts=True)
        parts = []
        for block, count in zip(blocks.tolist(), counts.tolist(), strict=True):
            stream = np.random.default_rng([self.seed, _HALVING, block, len(key), *key])
            normals, exponentials = stream.standard_normal((count, 3)), stream.standard_exponential((count, 2))
            parts.append(np.hstack([normals, exponentials, stream.random((count, 2))]))
        return np.concatenate(parts)[:, None]


def _arriving(leg: Leg, position_km: Array, commanded_km_s: Array) -> Array:
    """The velocity that a burn at the leg's end must cancel.

    Under noise the feedback holds the term 2 epsilon grad log rho, which has no bound at a target's edge. There it is
    replaced by its least-squares line, -2 epsilon C^-1 (x - m), which has the same mean and correlation with position.
    """
    exact = leg.policy.exact
    if not (exact and leg.frame.epsilon_km2_s) or exact.terminal.potential.smooth:
        return commanded_km_s
    line = (position_km - leg.summary["target_mean_km"]) @ np.linalg.inv(leg.summary["target_covariance_km2"])
    velocity_km_s = exact.arrival_km_s(position_km, -line)
    return np.where(np.isfinite(velocity_km_s), velocity_km_s, commanded_km_s)


def _nodes(leg: Leg, steps: int | None, times: int, arrivals_only: bool) -> tuple[Array, list[int]]:
    """The ends of a leg's steps, and the indices among them of the times at which paths are kept."""
    passage = Passage(leg.frame, walled=bool(leg.policy.wall_radius_km))
    steps = min(passage.enough(_enough_steps(leg, arrivals_only)), _MOST_STEPS) if steps is None else steps
    nodes_s = passage.times(validate.whole("steps", steps, _FEWEST_STEPS, _MOST_STEPS))
    return nodes_s, nearest_steps(leg.frame, nodes_s, step_times(leg.frame, min(times, len(nodes_s)) - 1))


def _enough_steps(leg: Leg, arrivals_only: bool) -> int:
    """The default number of steps, which follows the frame's stiffness. A fixed frame takes the solver's own number."""
    frame = leg.frame
    if not frame.epsilon_km2_s:
        revolutions = frame.arc.swept_angle_deg / 360 if isinstance(frame, MovingFrame) else 1
        return _FEWEST_STEPS if arrivals_only else max(STEPS, round(STEPS * revolutions))
    if arrivals_only and not leg.policy.interpolated:
        return _EXACT_STEPS
    least, stiffest = STEPS if leg.policy.interpolated and not arrivals_only else _DRAWN_STEPS, _STIFFNESS
    if arrivals_only and all(leg.gaussian_ends) and not leg.policy.wall_radius_km:
        least, stiffest = _EXACT_STEPS, 1.0  # Steps are exact for the frame's own feedback, which is then nearly all.
    needed = STEPS * stiffness(frame, step_times(frame, STEPS)) / stiffest
    return max(least, math.ceil(needed) if frame.moving else leg.summary["time_steps"])
