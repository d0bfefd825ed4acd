"""Steps of many paths at once, with error control for each path.

A step's error is estimated by the gap between Heun's rule and Euler's. A path with too large a gap takes the step again
in two halves, on the same Brownian path, and so on. In a thin cloud a few paths in the tails meet a feedback far
stiffer than the rest do, and one step that is too long for it throws them far off.

Arrays have two leading axes, (blocks, paths) or (paths, 1). NumPy multiplies matrices separately along the first, so
a path's rounding does not depend on which others are flown with it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from lambert_hpc.arrays import Array, Indices, Mask
from lambert_hpc.dynamics.pose import Pose
from lambert_hpc.flights.steps import Step, lowest_between, mirrored, repelled, steps_between
from lambert_hpc.grids.wall import length, log_hard_factor_gradient
from lambert_hpc.policy.interpolated import InterpolatedPolicy

_TOLERANCE_CELLS = 0.1
"""The largest gap that a step may have. The policy has no detail finer than a cell, and Heun's error is smaller."""

_MOST_HALVINGS = 5
"""A step is halved at most this often. The policy jumps where the grid ends and is singular at a target's edge, so
there no step is short enough."""

_CLEAR_OF_WALL = 5.0
"""A step that begins within this many of its noise's sigmas of the wall is not halved. Its halves would not follow the
same path there, and repeating only the paths that ended low would thin out the lowest layer."""

_LAYER = 0.2
"""The squared thickness of the lowest layer, over epsilon dt. A path crosses that layer in about a tenth of a step."""


@dataclass
class States:
    """Paths at one time, and what has happened to them so far."""

    numbers: Indices
    """Each path's number within the whole flight."""
    xi: Array
    position_km: Array
    gradient: Array
    """The gradient in xi of the policy's remainder q."""
    lowest_altitude_km: Array
    left_grid: Mask
    steps_taken: Array
    over_tolerance: Mask
    """True after a step that was too inaccurate even at the shortest length."""

    def take(self, chosen: Mask) -> "States":
        """The chosen paths, with the leading axes (paths, 1)."""
        return States(*(values[chosen][:, None] for values in vars(self).values()))

    def put(self, chosen: Mask, part: "States") -> None:
        """Write back the paths that `take` gave."""
        for name, values in vars(self).items():
            values[chosen] = getattr(part, name)[:, 0]


Key = tuple[int, ...]
"""The number of a step, followed by 0 or 1 for each halving that led to a part of it."""


class Integrator:
    """Advances noisy paths under an interpolated policy.

    A step's noise has five numbers for each path: three standard normals, an exponential for the Earth's repulsion, and
    a uniform for the lowest altitude. `more_noise(key, numbers)` gives these paths what halving a step needs: three
    more normals, and an exponential and a uniform for each half.
    """

    def __init__(self, policy: InterpolatedPolicy, more_noise: Callable[[Key, Indices], Array]) -> None:
        self._policy, self._frame, self._more_noise = policy, policy.frame, more_noise
        self._epsilon, self._wall_km = policy.frame.epsilon_km2_s, policy.wall_radius_km
        self._spacing = policy.box.spacing
        self._halves = cache(lambda begin_s, end_s: steps_between(self._frame, np.linspace(begin_s, end_s, 3)))

    def begin(self, pose: Pose, states: States) -> States:
        """The states with the policy's gradient at `pose`, ready for the first step."""
        _, gradient, known = self._policy.remainder(pose, states.xi)
        return replace(states, gradient=gradient, left_grid=states.left_grid | ~known)

    def advance(self, before: States, step: Step, noise: Array, key: Key) -> States:
        """The states after a step, which each path halves as often as it needs."""
        after, gap_cells = self._try(before, step, noise)
        rejected = gap_cells > _TOLERANCE_CELLS
        if self._wall_km:
            rejected &= self._altitude(before.position_km) > _CLEAR_OF_WALL * np.sqrt(step.variance_km2)
        if len(key) > _MOST_HALVINGS:
            after.over_tolerance |= rejected
        elif rejected.any():
            part = before.take(rejected)
            noises = halved_noise(noise[rejected][:, None], self._more_noise(key, part.numbers))
            for half, shorter in enumerate(self._halves(step.begin.time_s, step.end.time_s)):
                part = self.advance(part, shorter, noises[half], (*key, half))
            after.put(rejected, part)
        return after

    def motion(self, states: States, pose: Pose, span_s: float) -> tuple[Array, Array]:
        """The paths' velocities, and Lagrangians that stand for a part of the flight of length `span_s`.

        The wall's part of |v|^2 grows as 1/altitude^2, so its value at a point has no finite variance. It is therefore
        replaced by its mean over the lowest layer, which a path crosses in less than `span_s`.
        """
        velocity = pose.velocity(states.xi, states.gradient + pose.spine_gradient(states.xi))
        lagrangian = -self._frame.potential.value(states.position_km, pose.time_s)
        if self._wall_km:
            altitude_km = self._altitude(states.position_km)
            push = 2 * self._epsilon * log_hard_factor_gradient(self._wall_km, states.position_km)
            push[altitude_km <= 0] = 0
            velocity += push
            layer_km2 = _LAYER * self._epsilon * abs(span_s)
            low = altitude_km**2 < layer_km2
            lagrangian[low] += 0.5 * length(push[low]) ** 2 * (3 * altitude_km[low] ** 2 / layer_km2 - 1)
        return velocity, lagrangian + 0.5 * np.einsum("...i,...i", velocity, velocity)

    def _try(self, before: States, step: Step, noise: Array) -> tuple[States, Array]:
        """The states after one step of the scheme in steps.py, and each path's gap in cells."""
        push = step.begin.drift_gradient(before.xi, before.gradient, self._epsilon)
        xi, lowest_km = self._diffuse(step, (before.xi + push @ step.mobilities[0]) @ step.decays[0], noise)
        xi = xi @ step.decays[1]
        predicted = xi + push @ step.mobilities[1]
        _, gradient, known = self._policy.remainder(step.end, predicted)
        later = step.end.drift_gradient(predicted, gradient, self._epsilon)
        gap_cells = length((later - push) @ (step.mobilities[1] / self._spacing))
        later[~known] = push[~known]
        xi, position_km, altitude_km = self._above_ground(step.end, xi + later @ step.mobilities[1])
        _, gradient, known = self._policy.remainder(step.end, xi)
        lowest_km = np.minimum(before.lowest_altitude_km, np.minimum(lowest_km, altitude_km))
        history = lowest_km, before.left_grid | ~known, before.steps_taken + 1, before.over_tolerance.copy()
        return States(before.numbers.copy(), xi, position_km, gradient, *history), gap_cells

    def _diffuse(self, step: Step, xi: Array, noise: Array) -> tuple[Array, Array]:
        """Add the noise and the Earth's repulsion, and return xi and the least altitude on the way."""
        xi, before_km, altitude_km = self._above_ground(step.middle, xi)
        xi = step.middle.bent(step.middle.straightened(xi) + noise[..., :3] @ step.noise_root)
        after_km = step.middle.position(xi)
        if self._wall_km:
            after_km = repelled(self._wall_km, before_km, after_km, step.variance_km2, noise[..., 3])
            xi = step.middle.coordinates(after_km)
        ends_km = altitude_km, self._altitude(after_km)
        return xi, lowest_between(*ends_km, step.variance_km2, noise[..., 4], self._wall_km > 0)

    def _above_ground(self, pose: Pose, xi: Array) -> tuple[Array, Array, Array]:
        """xi, the position and the altitude of each path, mirrored in the surface if the drift has taken it below."""
        position_km = pose.position(xi)
        altitude_km = self._altitude(position_km)
        if self._wall_km and (below := altitude_km < 0).any():
            position_km[below] = mirrored(self._wall_km, position_km[below])
            xi[below] = pose.coordinates(position_km[below][:, None])[:, 0]
            altitude_km = np.abs(altitude_km)
        return xi, position_km, altitude_km

    def _altitude(self, position_km: Array) -> Array:
        return length(position_km) - self._frame.obstacle.radius_km


def halved_noise(noise: Array, more: Array) -> list[Array]:
    """The noise of each half of a step. A Brownian bridge splits the normals, and the other numbers are new."""
    first, second = (noise[..., :3] + more[..., :3]) / np.sqrt(2), (noise[..., :3] - more[..., :3]) / np.sqrt(2)
    return [np.concatenate([first, more[..., 3::2]], axis=-1), np.concatenate([second, more[..., 4::2]], axis=-1)]
