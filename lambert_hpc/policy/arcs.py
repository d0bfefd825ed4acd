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
from lambert_hpc.dynamics.coast import States, coast, coast_swarm
from lambert_hpc.dynamics.gravity import Gravity
from lambert_hpc.dynamics.pose import Pose
from lambert_hpc.policy.broyden import Broyden
from lambert_hpc.policy.gauge import Gauge

_STEP_SHARE = 0.5
"""The integrator's `step_share` in shooting. It keeps the offsets' relative error near 1e-9."""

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

    def __init__(self, gravity: Gravity, first: Pose, last: Pose) -> None:
        self.gravity, self.first, self.last, self._duration_s = gravity, first, last, last.time_s - first.time_s
        self.centre, _ = coast(gravity, States.leaving(first.centre_km, first.velocity_km_s), self._duration_s)
        self.steering = np.linalg.solve(self.centre.phi_rv[0], last.axes_km)
        """The change of the departure velocity for a change of eta."""
        self.stiffness = self.curvature(self.centre)[0]
        """A, the Hessian of the linearised cost in eta."""
        self.compliance = np.linalg.inv(self.stiffness)
        self.contraction = self.compliance @ self.steering.T @ first.axes_km
        """E, which takes xi to the frame's expected arrival."""

    def arrivals(self, offset_km: Array, rate_km_s: Array) -> tuple[Array, Array]:
        """eta and the rate on arrival, for arcs that leave with these offsets and rates."""
        arrival, rate, _ = coast_swarm(self.gravity, self.first.state, self._duration_s, offset_km, rate_km_s)
        return arrival @ self.last.inverse_axes.T, rate

    def origins(self, gauge: Gauge, eta: Array, aim: Array, origin: Array) -> Origins:
        """Fly back the arcs with these arrivals and aim points. `origin` is the xi at which the gauge is evaluated."""
        first, last, slope = self.first, self.last, (eta - aim) @ self.stiffness
        arrival, (own, force) = last.offset(eta), gauge(eta, origin)
        pull = arrival @ last.gain_per_s
        rate = pull + (slope + force) @ last.inverse_axes
        offset, rate, action = coast_swarm(self.gravity, last.state, -self._duration_s, arrival, rate, action=True)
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
        """The first and last states of the arcs from xi to eta, by Newton's method. A failure's last state is NaN."""
        launch = States.leaving(self.first.centre_km, self.first.velocity_km_s, len(eta))
        arrival_km = self.last.offset(eta)
        launch.offset[:] = self.first.offset(xi)
        launch.offset_velocity[:] = self.rate(xi, np.zeros_like(xi)) + (eta - xi @ self.contraction.T) @ self.steering.T
        end, size_km = States(np.full_like(launch.rows, np.nan)), np.abs([launch.offset, arrival_km]).max() + 1e-3
        pending, sign = np.arange(len(eta)), np.sign(np.linalg.det(self.centre.phi_rv[0]))
        for _ in range(_MOST_SHOTS):
            trial, _ = coast(self.gravity, States(launch.rows[pending]), self._duration_s, _STEP_SHARE)
            miss = arrival_km[pending] - trial.offset
            with np.errstate(invalid="ignore"):
                distance, volume = np.abs(miss).max(axis=1) / size_km, sign * np.linalg.det(trial.phi_rv)
            landed, flying = (distance < 1e-9) & (volume > 0), (distance >= 1e-9) & (distance < 1e3) & (volume != 0)
            end.rows[pending[landed]] = trial.rows[landed]
            if not len(pending := pending[flying]):
                break
            launch.offset_velocity[pending] += np.linalg.solve(trial.phi_rv[flying], miss[flying, :, None])[..., 0]
        return launch, end

    def force(self, xi: Array, eta: Array) -> Array:
        """dC/d eta less its linearised value, for the arcs between these points."""
        _, end = self.shoot(xi, eta)
        force = (end.offset_velocity - end.offset @ self.last.gain_per_s) @ self.last.axes_km
        # Under strong noise the aim points span less than the arcs' miss, so it is their true arrival that counts.
        return force - (self.last.coordinates_of_offset(end.offset) - xi @ self.contraction.T) @ self.stiffness

    def curvature(self, end: States) -> Array:
        """The Hessian of C in eta for each arc, with shape (n, 3, 3), given the arcs' last states."""
        axes = self.last.axes_km
        hessian = axes.T @ (end.transition_rate[:, :, 3:] @ np.linalg.inv(end.phi_rv) - self.last.gain_per_s) @ axes
        return np.asarray((hessian + hessian.swapaxes(1, 2)) / 2)
