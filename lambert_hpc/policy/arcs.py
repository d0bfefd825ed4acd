"""Exact ballistic arcs to the end of the flight, and their aim points.

An arc leaves from the coordinates xi and arrives at the coordinates eta. Its cost C is its action, less the rise of the
frame's own value function. In linearised gravity C = (eta - z) . A (eta - z) / 2, where the aim point z = E xi is where
the frame's policy would take it. In true gravity, z is defined by the arc's arrival and the gauge G:

    dC/d eta - grad G = A (eta - z).

Near that arc, C - G is the linearised cost about z plus a constant, so separable transforms serve for true gravity too.
Points have the shape (n, 3). A rate is a velocity less that of the frame's centre.
"""

from typing import NamedTuple

import numpy as np

from lambert_hpc.arrays import Array, dot
from lambert_hpc.dynamics.coast import States, coast
from lambert_hpc.dynamics.pose import Pose
from lambert_hpc.dynamics.potential import Potential
from lambert_hpc.policy.broyden import Broyden
from lambert_hpc.policy.flow import Flow
from lambert_hpc.policy.gauge import Gauge

_STEP_SHARE = 0.5
"""The integrator's `step_share` for transition matrices. It keeps the offsets' relative error near 1e-9."""

_LANDED = 1e-7
"""Newton's method ends within this share of the clouds' size, which is above the rounding of a cloud of centimetres."""

_NUDGE = 1e-4
"""The differences that give its Jacobian move an arrival by this share of that size."""

_MOST_SHOTS = 12
"""Shooting gives up after this many flights. It starts from the linearised arc, and usually needs a few."""


class Origins(NamedTuple):
    """The departures of some arcs. `value` and `gradient` leave out the spine's part of p."""

    xi: Array
    """The points that the arcs leave from."""
    value: Array
    """p there, less the transform F at the aim point."""
    gradient: Array
    """The gradient of p in xi."""


class Arcs:
    """The arcs from near the centre of the pose `first` to near that of `last`, which has no bend."""

    def __init__(self, potential: Potential, first: Pose, last: Pose) -> None:
        self.potential, self.first, self.last, self._duration_s = potential, first, last, last.time_s - first.time_s
        self.centre, _ = coast(potential, first.launch(), self._duration_s)
        self.steering = np.linalg.solve(self.centre.phi_rv[0], last.axes_km)
        """The change of the departure velocity for a change of eta."""
        self.stiffness = self.curvature(self.centre)[0]
        """A, the Hessian of the linearised cost in eta."""
        self.compliance = np.linalg.inv(self.stiffness)
        self.contraction = self.compliance @ self.steering.T @ first.axes_km
        """E, which takes xi to the frame's expected arrival."""
        self._forward, self._backward = (
            Flow(potential, first, self._duration_s),
            Flow(potential, last, -self._duration_s),
        )
        if (
            potential.perturbed
            or potential.gravity.orbits(first.centre_km, first.velocity_km_s, self._duration_s) > 0.5
        ):
            # Such a flight takes many steps, or costly ones. Its transition matrix is symplectic.
            back = np.hstack([self.centre.transition_rate[0, :, 3:].T, -self.centre.phi_rv[0].T])
            self._forward = self._forward.fitted(last, self.centre.transition[0])
            self._backward = self._backward.fitted(first, back)

    def arrivals(self, offset_km: Array, rate_km_s: Array) -> tuple[Array, Array]:
        """eta and the rate on arrival, for arcs that leave with these offsets and rates."""
        arrival, rate, _ = self._forward(offset_km, rate_km_s)
        return arrival @ self.last.inverse_axes.T, rate

    def origins(self, gauge: Gauge, eta: Array, aim: Array, origin: Array) -> Origins:
        """Fly back the arcs with these arrivals and aim points. `origin` is the xi at which the gauge is evaluated."""
        first, last, slope = self.first, self.last, (eta - aim) @ self.stiffness
        arrival, (own, force) = last.offset(eta), gauge(eta, origin)
        pull = arrival @ last.gain_per_s
        rate = pull + (slope + force) @ last.inverse_axes
        offset, rate, action = self._backward(arrival, rate, action=True)
        xi, push = first.coordinates_of_offset(offset), offset @ first.gain_per_s
        value = own + action + (dot(eta - aim, slope) + dot(pull, arrival) - dot(push, offset)) / 2
        gradient = first.gradient_in_xi(xi, rate - push)
        return Origins(xi, value - first.spine_correction(xi), gradient - first.spine_gradient(xi))

    def rate(self, xi: Array, gradient: Array) -> Array:
        """The rate of departure from xi, given the gradient of p less the spine's part."""
        first = self.first
        return first.offset(xi) @ first.gain_per_s + first.gradient(xi, gradient + first.spine_gradient(xi))

    def aimed(self, offset_km: Array, rate_km_s: Array, eta: Array, tolerance: float = 1e-3) -> tuple[Array, Array]:
        """Correct the rates by Broyden's method, until the arcs arrive within `tolerance` sigmas of eta.

        Returns the best rates, and their misses in sigmas.
        """
        rate_km_s, pending, search = rate_km_s.copy(), np.arange(len(eta)), Broyden()
        trial, misses = rate_km_s, np.full(len(eta), np.inf)
        for _ in range(_MOST_SHOTS):
            miss = eta[pending] - self.arrivals(offset_km[pending], trial)[0]
            sizes = np.sqrt(dot(miss, miss))
            nearer, again = sizes < misses[pending], sizes > tolerance
            rate_km_s[pending[nearer]], misses[pending[nearer]] = trial[nearer], sizes[nearer]
            if not again.any():
                break
            pending, trial = pending[again], trial[again] + search.step(miss, again) @ self.steering.T
        return rate_km_s, misses

    def shoot(self, xi: Array, eta: Array) -> tuple[States, States]:
        """The first and last states of the arcs from xi to eta. A failure's last state is NaN."""
        launch, rate_km_s = self.first.launch(len(eta)), self._joining(xi, eta)
        found, end = np.isfinite(rate_km_s[:, 0]), States(np.full_like(launch.rows, np.nan))
        launch.offset[:], launch.offset_velocity[:] = self.first.offset(xi), rate_km_s
        end.rows[found] = coast(self.potential, States(launch.rows[found]), self._duration_s, _STEP_SHARE)[0].rows
        miss_km = self.last.offset(eta)[found] - end.offset[found]  # A needle's spine needs this last step.
        launch.offset_velocity[found] += np.linalg.solve(end.phi_rv[found], miss_km[..., None])[..., 0]
        return launch, end

    def force(self, xi: Array, eta: Array) -> Array:
        """dC/d eta less its linearised value, for the arcs between these points."""
        last = self.last
        reached, rate = self.arrivals(self.first.offset(xi), self._joining(xi, eta))
        force = (rate - last.offset(reached) @ last.gain_per_s) @ last.axes_km
        # Under strong noise the aim points span less than the arcs' miss, so it is their true arrival that counts.
        return force - (reached - xi @ self.contraction.T) @ self.stiffness

    def _joining(self, xi: Array, eta: Array) -> Array:
        """The rates with which arcs leave xi for eta, by Newton's method, or NaN where none is found.

        Three more arcs in the swarm give each Jacobian, for far less than a transition matrix costs.
        """
        offset_km, arrival_km = self.first.offset(xi), self.last.offset(eta)
        rate_km_s = self.rate(xi, np.zeros_like(xi)) + (eta - xi @ self.contraction.T) @ self.steering.T
        size_km, linear = np.abs([offset_km, arrival_km]).max() + 1e-3, self.centre.phi_rv[0]
        nudges = _NUDGE * size_km * np.vstack([np.zeros(3), np.linalg.inv(linear).T])
        found, pending = np.full_like(rate_km_s, np.nan), np.arange(len(eta))
        for _ in range(_MOST_SHOTS):
            trials = (rate_km_s[pending, None] + nudges).reshape(-1, 3)
            reached = self._forward(np.repeat(offset_km[pending], 4, axis=0), trials)[0].reshape(-1, 4, 3)
            miss, jacobians = arrival_km[pending] - reached[:, 0], (reached[:, 1:] - reached[:, :1]).swapaxes(1, 2)
            with np.errstate(invalid="ignore"):
                distance, volume = np.abs(miss).max(axis=1) / size_km, np.linalg.det(jacobians / (_NUDGE * size_km))
            landed, flying = (
                (distance < _LANDED) & (volume > 0),
                (distance >= _LANDED) & (distance < 1e3) & (volume != 0),
            )
            found[pending[landed]] = rate_km_s[pending[landed]]
            if not len(pending := pending[flying]):
                break
            rate_km_s[pending] += np.linalg.solve(jacobians[flying], miss[flying, :, None])[..., 0] @ nudges[1:]
        return found

    def curvature(self, end: States) -> Array:
        """The Hessian of C in eta for each arc, with shape (n, 3, 3), given the arcs' last states."""
        axes = self.last.axes_km
        hessian = axes.T @ (end.transition_rate[:, :, 3:] @ np.linalg.inv(end.phi_rv) - self.last.gain_per_s) @ axes
        return np.asarray((hessian + hessian.swapaxes(1, 2)) / 2)
