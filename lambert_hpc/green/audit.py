"""Ballistic arcs from the start, with the solution's departure velocity, and what they show of the solution."""

from collections.abc import Iterator

import numpy as np

from lambert_hpc.arrays import Array
from lambert_hpc.bridge.marginal import Marginal
from lambert_hpc.bridge.moments import Answer
from lambert_hpc.dynamics.coast import coast_swarm
from lambert_hpc.dynamics.contact import Approach
from lambert_hpc.dynamics.frame import MovingFrame, Pose
from lambert_hpc.green.geometry import Geometry
from lambert_hpc.green.potentials import Potentials
from lambert_hpc.parallel.reductions import global_max, global_sum, mean_and_covariance

_SAMPLE, _SEGMENTS = 4000, 32
"""About so many arcs are followed through the flight, and looked at so many times."""

_FAINT, _SIGMAS, _WIDEST = 1e-6, 5.3, 9.0
"""The snapshots' box holds the arcs from cells with this share of the largest mass, which a Gaussian has out to so many
sigmas. It follows them no further than the last figure."""

_FAR_SIGMAS = 40.0
"""No path strays so far from the arc, in the whole size of the frame's cloud at its largest."""

_NO_MASS = 1e-10
"""Cells with less than this share of the largest mass launch no arc."""


class Departures:
    """One arc for each node of the start, which with noise is the mean of its paths. It is collective."""

    def __init__(self, geometry: Geometry, start: Marginal, correction: Array) -> None:
        self._geometry, self._frame, self._comm, grid = geometry, geometry.frame, start.grid.comm, start.grid
        share = np.exp(start.log_mass - global_max(self._comm, start.log_mass.max(initial=-np.inf)))
        held = (share > _NO_MASS) & np.isfinite(correction)
        self._xi, self._mass, self._share = start.nodes()[held], np.exp(start.log_mass[held]), share[held]
        slope = grid.gradient(start.spread(correction, np.nan))[start.support][held]
        self._offset = start.pose.offset(self._xi)
        self._rate = start.pose.velocity(self._xi, slope) - start.pose.velocity_km_s
        self._ends = geometry.forward_arcs.fly(self._offset, self._rate)

        # A sample that favours the tails, and has the same nodes on any number of ranks.
        chance = np.minimum(_SAMPLE * self._share**0.25 / global_sum(self._comm, np.sum(self._share**0.25)), 1)
        scattered = np.round(grid.box.index_of(self._xi)) @ [0.8191725134, 0.6710436067, 0.5497004779] % 1
        self._chosen = np.flatnonzero(scattered < chance)
        self._weights = (self._mass / chance)[self._chosen]

    def obstacle_contact(self) -> float:
        """An upper estimate of the share of paths that touch the obstacle.

        Noise spreads paths about each arc, and a Brownian bridge reaches a surface n sigmas away with probability
        exp(-n^2/2).
        """
        frame, chance = self._frame, np.zeros(len(self._chosen))
        times_s = np.linspace(0, frame.flight_time_s, _SEGMENTS + 1)
        reach_km = _FAR_SIGMAS * np.linalg.norm(frame.axes_km(times_s), axis=(1, 2)).max()
        if not frame.obstacle or frame.arc.lowest_radius_km - frame.obstacle.radius_km > reach_km:
            return 0.0
        times_s = Approach(frame, times_s).times_s
        for (pose, offset), scatter in zip(self._path(frame, times_s), frame.scatter_km2(times_s[1:]), strict=True):
            position = pose.centre_km + offset
            variance = np.einsum("ni,ni->n", position @ scatter, position) / np.einsum("ni,ni->n", position, position)
            height = np.fmax(frame.obstacle.clearance_km(position), 0)
            chance = np.fmax(chance, np.exp(-0.5 * height**2 / (np.abs(variance) + 1e-30)))
        touching, weight = global_sum(self._comm, [self._weights @ chance, self._weights.sum()])
        return float(touching / weight)

    def extent(self, frame: MovingFrame) -> Array:
        """The lower and the upper corner of a box in this frame that holds the cloud at all times."""
        scenario, times_s = self._geometry.problem.scenario, frame.time_at(np.linspace(0, 1, 9))
        ends = zip((scenario.start, scenario.target), frame.poses(times_s[[0, -1]]), strict=True)
        reaches = [np.array(end.extent(pose.inverse_axes, _FAINT / 10)) * [[-1], [1]] for end, pose in ends]
        visible = self._share[self._chosen] > _FAINT
        for (pose, offset), scatter in zip(
            self._path(frame, times_s[:-1]), frame.scatter_km2(times_s[1:-1]), strict=True
        ):
            xi = np.nan_to_num(pose.coordinates_of_offset(offset[visible]))
            arcs = global_max(self._comm, [(-xi).max(axis=0, initial=0), xi.max(axis=0, initial=0)])
            noise = _SIGMAS * np.sqrt(np.abs(np.diag(pose.inverse_axes @ scatter @ pose.inverse_axes.T)))
            reaches.append(np.minimum(np.minimum(arcs + noise, np.maximum(np.hypot(arcs, noise), _SIGMAS)), _WIDEST))
        return np.asarray(np.max(reaches, axis=0) * [[-1], [1]])

    def midpoint(self, target: Marginal) -> Answer:
        """The moments at T/2. What the arcs leave of the target's moments is put down to noise, and carried back."""
        frame, arcs = self._frame, self._geometry.forward_arcs
        middle, reference = frame.pose(frame.flight_time_s / 2), arcs.first.state
        offset, _, _ = coast_swarm(frame.gravity, reference, middle.time_s, self._offset, self._rate)
        mean, covariance = self._moments(offset)
        last_mean, last_covariance = self._moments(target.pose.offset(self._ends[0]))
        of_target, pinned_km2 = frame.pinned(middle.time_s)
        covariance += pinned_km2 + of_target @ (target.endpoint.covariance_km2 - last_covariance) @ of_target.T
        mean += of_target @ (target.endpoint.mean_km - target.pose.centre_km - last_mean)
        if frame.epsilon_km2_s:
            early, late = _drift_of_scatter(frame)
            mean += early - of_target @ late
        return {"midpoint_mean_km": middle.centre_km + mean, "midpoint_covariance_km2": covariance}

    def arrivals(self) -> tuple[Array, Array]:
        """The mean and the covariance of the arcs' arrivals, in the target's sigmas."""
        return self._moments(np.clip(self._ends[0], -_WIDEST, _WIDEST))

    def duality_gap(self, potentials: Potentials) -> float:
        """For no noise.

        One end's potential, with its exact transform at the other, bounds the cost from below. The gap is the mean
        amount by which each arc does worse under that potential than the best arc from its node.
        """
        arrival, _, cost = self._ends
        arrival, (start, target) = np.clip(arrival, -_WIDEST, _WIDEST), potentials.ends
        if self._geometry.reversed:
            first = -potentials.forward.at_end(self._xi)
            last = -potentials.forward.correction(target.pose, arrival, target.grid.box.spacing)
        else:
            first = potentials.backward.correction(start.pose, self._xi, start.grid.box.spacing)
            last = potentials.backward.at_end(arrival)
        slack = np.minimum(np.abs(first + cost - last), self._frame.coupling_km2_s.max())
        known = np.isfinite(slack)
        gap, weight = global_sum(self._comm, [self._mass[known] @ slack[known], self._mass[known].sum()])
        return float(gap / weight)

    def _moments(self, vectors: Array) -> tuple[Array, Array]:
        known = np.isfinite(vectors[:, 0])
        return mean_and_covariance(self._comm, self._mass[known], vectors[known])

    def _path(self, frame: MovingFrame, times_s: Array) -> Iterator[tuple[Pose, Array]]:
        """The sample's offsets at each time but the first, which is 0."""
        offset, rate, poses = self._offset[self._chosen], self._rate[self._chosen], frame.poses(times_s)
        for before, pose, duration in zip(poses, poses[1:], np.diff(times_s), strict=False):
            offset, rate, _ = coast_swarm(frame.gravity, before.state, duration, offset, rate)
            yield pose, offset


def _drift_of_scatter(frame: MovingFrame) -> tuple[Array, Array]:
    """How far the paths' mean is from their arc at T/2 and at T, as gravity averages otherwise over their scatter."""
    times_s = np.linspace(0, frame.flight_time_s, 2 * _SEGMENTS + 1)
    states, (variances, axes) = frame.arc.at(times_s), np.linalg.eigh(frame.scatter_km2(times_s[1::2]))
    arms = (axes * np.sqrt(3 * np.abs(variances))[:, None]).swapaxes(1, 2)
    centres = states.position[1::2]
    force = frame.gravity.gradient(centres) - frame.gravity.gradient(centres[:, None] + np.hstack([arms, -arms])).mean(
        1
    )
    transitions = np.hstack([states.transition, states.transition_rate])
    kicks = np.linalg.solve(transitions[1::2], np.pad(force, [(0, 0), (3, 0)])[..., None])[..., 0] * times_s[2]
    return states.transition[_SEGMENTS] @ kicks[: _SEGMENTS // 2].sum(axis=0), states.transition[-1] @ kicks.sum(axis=0)
