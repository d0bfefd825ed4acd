"""Steps of paths along exact arcs. Without noise a path is one coast.

A noisy path is a mixture of paths that are pinned at their arrivals. So at each step it draws an arrival from the
policy's own law, and takes an exact step of the path that is pinned there. The result has the law of the feedback,
however sharp the target is.

Arrays have the leading axes (blocks, paths), and each block is flown by itself.
"""

from dataclasses import replace

import numpy as np

from lambert_hpc.arrays import Array, dot
from lambert_hpc.dynamics.coast import States as ArcStates
from lambert_hpc.dynamics.coast import coast, coast_swarm
from lambert_hpc.dynamics.pose import Pose
from lambert_hpc.flights.integrator import States
from lambert_hpc.flights.steps import lowest_between, mirrored
from lambert_hpc.grids.wall import length
from lambert_hpc.policy.policy import Policy
from lambert_hpc.policy.transform import chances


class ArcStepper:
    """Advances one batch of paths from `pose` on. It keeps their offsets from the frame's centre, for their digits."""

    _rate_km_s: Array
    """The paths' velocities less the centre's."""

    def __init__(self, policy: Policy, pose: Pose, states: States) -> None:
        self._policy, self._frame, self._pose = policy, policy.frame, pose
        self._offset_km, self._states = pose.offset(states.xi), states
        self._steer()

    @property
    def velocity_km_s(self) -> Array:
        return self._pose.velocity_km_s + self._rate_km_s

    def lagrangian(self) -> Array:
        """|v|^2 / 2 - V for each path."""
        potential = self._frame.potential.value(self._states.position_km, self._pose.time_s)
        return dot(self.velocity_km_s, self.velocity_km_s) / 2 - potential

    def advance(self, end: Pose, noise: Array) -> States:
        """Step to the pose `end`, and return the states there.

        For each noisy path, `noise` has three normal deviates for its arrival, three for its step, and a uniform one
        for its lowest altitude.
        """
        frame, before, begin, exact = self._frame, self._states, self._pose, self._policy.exact
        rate_km_s, half_s, wall_km = self._rate_km_s, (end.time_s - begin.time_s) / 2, self._policy.wall_radius_km
        potential, noisy = exact.potential if exact else frame.potential, bool(exact and frame.epsilon_km2_s)
        if exact and noisy:
            feedback = exact.at(begin.time_s)
            drawn = np.array(
                [feedback.draw(own, chances(part[:, :3])) for own, part in zip(self._steerings, noise, strict=True)]
            )
            change = (drawn - np.array([own.eta for own in self._steerings])) @ feedback.arcs.steering.T
            rate_km_s = rate_km_s + np.where(self._known[..., None], change, 0)
        offset_km, rate_km_s = self._offset_km.reshape(-1, 3), rate_km_s.reshape(-1, 3)
        halfway = coast(potential, begin.launch(), half_s)[0]
        middle_km, rate_km_s, _ = coast_swarm(potential, begin.state, half_s, offset_km, rate_km_s)
        reference = np.concatenate([halfway.position[0], halfway.velocity[0], halfway.time])
        offset_km, rate_km_s, _ = coast_swarm(potential, reference, half_s, middle_km, rate_km_s)
        offset_km, self._rate_km_s = (values.reshape(before.xi.shape) for values in (offset_km, rate_km_s))
        if noisy and exact and end.time_s < frame.flight_time_s:
            offset_km += noise[..., 3:6] @ self._pinned_root(coast(potential, halfway, half_s)[0], feedback.arcs.centre)
        elif noisy and exact:
            offset_km = np.where(self._known[..., None], exact.last.offset(drawn), offset_km)
        position_km = end.centre_km + offset_km
        if wall_km and (below := length(position_km) < wall_km).any():
            position_km[below] = mirrored(wall_km, position_km[below])
            offset_km[below] = position_km[below] - end.centre_km
        places = before.position_km, position_km, halfway.position + middle_km.reshape(position_km.shape)
        first, last, middle = (length(place) - frame.obstacle.radius_km for place in places)
        lowest_km = np.minimum(first, last)
        sag_km = np.minimum(middle - lowest_km, 0) * (not wall_km)
        if noisy:
            lowest_km = lowest_between(first, last, 4 * frame.epsilon_km2_s * half_s, noise[..., 6], wall_km > 0)
        self._pose, self._offset_km = end, offset_km
        self._states = replace(
            before,
            xi=end.coordinates_of_offset(offset_km),
            position_km=position_km,
            lowest_altitude_km=np.minimum(before.lowest_altitude_km, lowest_km + sag_km),
            steps_taken=before.steps_taken + 1,
        )
        if noisy:
            self._steer()
        return self._states

    def _steer(self) -> None:
        """Give each path the policy's velocity, or the frame's where the policy is not known."""
        pose, xi, exact = self._pose, self._states.xi, self._policy.exact
        if exact and pose.time_s < self._frame.flight_time_s:
            self._steerings = [exact.at(pose.time_s).steer(block) for block in xi]
            rate_km_s = np.array([own.rate_km_s for own in self._steerings])
            self._known = np.isfinite(rate_km_s[..., 0])
            own_km_s = pose.velocity(xi, pose.spine_gradient(xi)) - pose.velocity_km_s
            self._rate_km_s = np.where(self._known[..., None], rate_km_s, own_km_s)
        else:
            velocity_km_s, self._known = map(
                np.array, zip(*(self._policy.velocity(pose, block) for block in xi), strict=True)
            )
            self._rate_km_s = velocity_km_s - pose.velocity_km_s
        self._states.left_grid = self._states.left_grid | ~self._known

    def _pinned_root(self, step: ArcStates, whole: ArcStates) -> Array:
        """The symmetric root of the covariance after `step`, for paths that are pinned at the end of `whole`."""
        of_start = step.phi_rr[0] - step.phi_rv[0] @ np.linalg.solve(whole.phi_rv[0], whole.phi_rr[0])
        covariance = self._frame.epsilon_km2_s * of_start @ step.phi_rv[0].T
        variances, axes = np.linalg.eigh(covariance + covariance.T)
        return np.asarray(axes * np.sqrt(np.maximum(variances, 0)) @ axes.T)
