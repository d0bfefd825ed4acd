"""Closed-loop sample paths, spread over the ranks.

Paths come in blocks, each with its own stream of random numbers, and all arithmetic is done on whole blocks. A path
therefore depends on the seed and its own number alone: not on the rank count, nor on how many others fly.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields

import numpy as np

from lambert_hpc import validate
from lambert_hpc.analysis.flights.integrator import Integrator, Key
from lambert_hpc.analysis.flights.steps import quadrature_weights, steps_between, stiffness
from lambert_hpc.arrays import Array, Indices, Mask
from lambert_hpc.dynamics.frame import MovingFrame
from lambert_hpc.dynamics.schedule import snapshot_steps, step_times
from lambert_hpc.grids.wall import length
from lambert_hpc.solution.reader import Solution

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
    lowest_altitude_km: Array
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


class Flight:
    """`samples` paths from rho0 under a solution's policy, kept at up to `times` times that include 0, T/2 and T."""

    def __init__(self, solution: Solution, samples: int, seed: int, steps: int | None = None, times: int = 3) -> None:
        frame = solution.frame
        steps = _enough_steps(solution) if steps is None else steps
        self.solution, self.samples = solution, validate.whole("samples", samples, 2)
        self.seed = validate.whole("seed", seed, 0, 2**63 - 1)
        self.steps = validate.whole("steps", steps, 4, _MOST_STEPS)
        nodes_s = step_times(frame, self.steps)
        self._kept = snapshot_steps(frame, nodes_s, validate.whole("times", times, 3))
        self.times_s = nodes_s[self._kept]
        self._steps, self._weights = steps_between(frame, nodes_s), quadrature_weights(nodes_s)
        self._poses = [frame.pose(0.0), *(step.end for step in self._steps)]
        self._integrator = Integrator(solution, self._halving_noise)
        self._arc_correction = 0.0
        if isinstance(frame, MovingFrame):  # The arc's action is known, which leaves only the rest to the quadrature.
            arc = frame.arc.at(nodes_s)
            lagrangian = 0.5 * length(arc.velocity) ** 2 - frame.gravity.potential(arc.position)
            self._arc_correction = frame.arc.action_km2_s - float(self._weights @ lagrangian)

    def share(self, rank: int, ranks: int) -> range:
        """The blocks that one rank flies."""
        count = -(-self.samples // BLOCK)
        return range(count * rank // ranks, count * (rank + 1) // ranks)

    def fly(self, blocks: range, on_batch: Callable[[int, Paths], None] = lambda first, paths: None) -> Paths:
        """The ends of these blocks' paths. `on_batch` gets them whole, a batch at a time, with its first's number."""
        nowhere, nothing = np.empty((0, 2, 3)), np.empty(0)
        parts = [Paths(nowhere, nowhere, nothing, nothing, nothing > 0, nothing, nothing > 0)]
        size = max(_BATCH_BLOCKS * _BATCH_TIMES // max(len(self._kept), _BATCH_TIMES), 1)
        for start in range(0, len(blocks), size):
            batch = blocks[start : start + size]
            whole = self._fly_batch(batch)
            paths = Paths(*(self._unblocked(batch, values) for values in whole))
            on_batch(batch[0] * BLOCK, paths)
            parts.append(paths.ends())
        return Paths(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(Paths)))

    def reference(self, block: int) -> Array:
        """Draws from rho1 to set beside a block's arrivals, and independent of them."""
        return self.solution.sample_target(BLOCK, np.random.default_rng([self.seed, _REFERENCE, block]))

    def _unblocked(self, blocks: range, values: np.ndarray) -> np.ndarray:
        return values.reshape(-1, *values.shape[2:])[: self.samples - blocks[0] * BLOCK]

    def _fly_batch(self, blocks: range) -> tuple[np.ndarray, ...]:
        """The fields of `Paths`, with a leading axis for the block."""
        streams = [np.random.default_rng([self.seed, _FLIGHT, block]) for block in blocks]
        numbers = np.array(blocks)[:, None] * BLOCK + np.arange(BLOCK)
        start_km = np.stack([self.solution.sample_start(BLOCK, stream) for stream in streams])
        states = self._integrator.start(self._poses[0], numbers, start_km)
        positions, velocities = np.empty((2, len(blocks), BLOCK, len(self._kept), 3))
        cost = np.full((len(blocks), BLOCK), self._arc_correction)
        for node, (pose, weight) in enumerate(zip(self._poses, self._weights, strict=True)):
            if node:
                states = self._integrator.advance(states, self._steps[node - 1], self._noise(streams), (node,))
            velocity, lagrangian = self._integrator.motion(states, pose, weight)
            cost += weight * lagrangian
            if node in self._kept:
                positions[:, :, self._kept.index(node)] = states.position_km
                velocities[:, :, self._kept.index(node)] = velocity
        history = states.lowest_altitude_km, states.left_grid, states.steps_taken, states.over_tolerance
        return positions, velocities, cost, *history

    def _noise(self, streams: list[np.random.Generator]) -> Array:
        """The noise of one step, as `Integrator` takes it."""
        noise = np.zeros((len(streams), BLOCK, 5))
        for part, stream in zip(noise, streams, strict=True) if self.solution.epsilon_km2_s else []:
            part[:, :3] = stream.standard_normal((BLOCK, 3))
            if self.solution.policy.wall_radius_km:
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


def _enough_steps(solution: Solution) -> int:
    """As many steps as the frame's stiffness calls for. A fixed frame has none, and takes the solver's own number."""
    frame = solution.frame
    needed = STEPS * stiffness(frame, step_times(frame, STEPS)) / _STIFFNESS
    return min(max(STEPS, math.ceil(needed) if frame.moving else solution.summary["time_steps"]), _MOST_STEPS)
