"""Flies a batch of paths across one leg, with the integrator that suits each part of it."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from lambert_hpc.arrays import Array, Indices
from lambert_hpc.dynamics.frame import MovingFrame
from lambert_hpc.flights.arcs import ArcStepper
from lambert_hpc.flights.integrator import Integrator, Key, States
from lambert_hpc.flights.steps import quadrature_weights, steps_between
from lambert_hpc.grids.wall import length
from lambert_hpc.policy.policy import Policy


class LegStepper:
    """Noisy paths take the `Integrator`'s steps while the policy is interpolated. All other steps follow exact arcs.

    `nodes_s` are the ends of the steps, and `first` is the number of steps in earlier legs.
    """

    def __init__(self, policy: Policy, nodes_s: Array, first: int, more_noise: Callable[[Key, Indices], Array]) -> None:
        frame, self._policy, self._first = policy.frame, policy, first
        interpolated = policy.interpolated if frame.epsilon_km2_s else None
        self._integrator = Integrator(interpolated, more_noise) if interpolated else None
        count = len(nodes_s)
        if policy.exact:
            count = min(int(np.searchsorted(nodes_s, policy.exact_from_s)), count - 2)
        self._steps = steps_between(frame, nodes_s[: count + 1]) if interpolated else []
        self._poses, self.weights_s = frame.poses(nodes_s), quadrature_weights(nodes_s)
        self.cost_correction_km2_s = 0.0
        """The reference arc's known action less its quadrature. A cost with this added has only the quadrature's error
        on what differs from that arc."""
        if isinstance(frame, MovingFrame):
            arc = frame.arc.at(nodes_s)
            lagrangian = 0.5 * length(arc.velocity) ** 2 - frame.potential.value(arc.position, nodes_s)
            self.cost_correction_km2_s = frame.arc.action_km2_s - float(self.weights_s @ lagrangian)

    def fly(self, states: States, streams: list[np.random.Generator]) -> Iterator[tuple[States, Array, Array]]:
        """Yield the states, the velocities and the Lagrangians at each node. Each block has one of the `streams`."""
        policy, poses, done, block = self._policy, self._poses, len(self._steps), states.numbers.shape[1]
        states = replace(states, xi=poses[0].coordinates(states.position_km))
        if integrator := self._integrator:
            states = integrator.begin(poses[0], states)
            for node, step in enumerate(self._steps):
                yield states, *integrator.motion(states, poses[node], self.weights_s[node])
                noise = np.zeros((len(streams), block, 5))
                for part, stream in zip(noise, streams, strict=True):
                    part[:, :3] = stream.standard_normal((block, 3))
                    part[:, 3] = stream.standard_exponential(block) if policy.wall_radius_km else 0
                    part[:, 4] = stream.random(block)
                states = integrator.advance(states, step, noise, (self._first + node + 1,))
            if not policy.exact:
                yield states, *integrator.motion(states, poses[-1], self.weights_s[-1])
                return
        arcs, noise = ArcStepper(policy, poses[done], states), np.empty(0)
        yield states, arcs.velocity_km_s, arcs.lagrangian()
        for pose in poses[done + 1 :]:
            if policy.frame.epsilon_km2_s:
                noise = np.array([np.hstack([s.standard_normal((block, 6)), s.random((block, 1))]) for s in streams])
            yield arcs.advance(pose, noise), arcs.velocity_km_s, arcs.lagrangian()
