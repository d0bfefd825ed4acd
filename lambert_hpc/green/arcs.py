"""Exact ballistic arcs to the end of the flight, each matched with an arc of the linearised problem.

An arc leaves at the offset x and arrives at the coordinates eta. Its cost C is its action, less the rise of the frame's
own value function. In linearised gravity C = (eta - z) . A (eta - z) / 2, where the aim point z = E xi is where the
frame's policy would take it. In true gravity, z is defined by the arc's arrival alone:

    dC/d eta - grad b(eta) = A (eta - z).

The gauge b is a polynomial that takes up as much of the nonlinear force as a potential can, so that z stays near E xi.
Near that arc, C - b is the linearised cost about z plus a constant. So separable transforms serve for true gravity too.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from mpi4py import MPI

from lambert_hpc.arrays import Array, Mask, pieces
from lambert_hpc.dynamics.coast import States, coast, coast_swarm
from lambert_hpc.dynamics.frame import Pose
from lambert_hpc.dynamics.gravity import Gravity
from lambert_hpc.green.polynomial import Polynomial
from lambert_hpc.parallel.reductions import global_sum

Envelope = Callable[[Array], tuple[Array, Array]]
"""The linearised problem's potential and its gradient, at aim points."""

_STEP_SHARE = 0.5
"""The integrator's step for offsets, whose relative error it keeps near 1e-9."""

_MISS, _MOST_PASSES, _LOST = 0.02, 10, 0.3
"""Arcs are aimed again until they leave within so many sigmas of their point. The potential's error is less than the
square of that. An arc that still misses by the last figure is given up."""

_FAR = 100.0
"""A search that runs away is held within so many sigmas, where nothing overflows."""


class Arcs:
    """From near the centre of `first` to near that of `last`, which is straight."""

    def __init__(self, gravity: Gravity, first: Pose, last: Pose) -> None:
        self._gravity, self.first, self.last, self._duration_s = gravity, first, last, abs(last.time_s - first.time_s)
        self.centre, _ = coast(gravity, States.leaving(first.centre_km, first.velocity_km_s), self._duration_s)
        self.steering = np.linalg.solve(self.centre.phi_rv[0], last.axes_km)
        """The change of the departure velocity for a change of eta."""
        self.stiffness = self.curvature(self.centre)[0]
        """A"""
        self.compliance = np.linalg.inv(self.stiffness)
        self.contraction = self.compliance @ self.steering.T @ first.axes_km
        """E"""

    def reversed(self, epsilon_km2_s: float) -> "Arcs":
        """The same arcs flown backward, whose potentials are those of the forward factor."""
        return Arcs(self._gravity, mirrored(self.last, epsilon_km2_s), mirrored(self.first, epsilon_km2_s))

    def fly(self, offset_km: Array, rate_km_s: Array) -> tuple[Array, Array, Array]:
        """eta, dC/d eta and C, for arcs that leave with these offsets of position and velocity."""
        first, last = self.first, self.last
        arrival, rate, action = coast_swarm(self._gravity, first.state, self._duration_s, offset_km, rate_km_s)
        own = arrival @ last.gain_per_s
        rise = _dot(own, arrival) - _dot(offset_km @ first.gain_per_s, offset_km)
        return arrival @ last.inverse_axes.T, (rate - own) @ last.axes_km, action - rise / 2

    def shoot(self, offset_km: Array, eta: Array) -> tuple[States, States]:
        """Both ends of the arcs between given points, by Newton's method. The rows of those not found are NaN."""
        launch = States.leaving(self.first.centre_km, self.first.velocity_km_s, len(eta))
        aim, arrival_km = self.first.coordinates_of_offset(offset_km) @ self.contraction.T, self.last.offset(eta)
        launch.offset[:] = offset_km
        launch.offset_velocity[:] = self._first_rate(offset_km) + (eta - aim) @ self.steering.T
        end, size_km = States(np.full_like(launch.rows, np.nan)), np.nanmax(np.abs([offset_km, arrival_km])) + 1e-3
        pending = np.arange(len(eta))
        for _ in range(12):
            trial, _ = coast(self._gravity, States(launch.rows[pending]), self._duration_s, _STEP_SHARE)
            miss = arrival_km[pending] - trial.offset
            with np.errstate(invalid="ignore"):
                distance, volume = np.abs(miss).max(axis=1) / size_km, np.linalg.det(trial.phi_rv)
            landed, flying = (distance < 1e-9) & (volume > 0), (distance >= 1e-9) & (distance < 1e3) & (volume != 0)
            end.rows[pending[landed]] = trial.rows[landed]
            if not len(pending := pending[flying]):
                break
            launch.offset_velocity[pending] += np.linalg.solve(trial.phi_rv[flying], miss[flying, :, None])[..., 0]
        return launch, end

    def origins(self, gauge: Polynomial, aim: Array, slope: Array) -> tuple[Array, Array, Array]:
        """The arcs with these aim points, where the envelope has these gradients, flown back from their arrivals.

        For each it gives the xi from which it left, and there p less the envelope, with the gradient of p in xi. Both
        lack the spine's part.
        """
        xi, value, gradient = np.empty_like(aim), np.empty(len(aim)), np.empty_like(aim)
        for part in pieces(len(aim)):
            xi[part], value[part], gradient[part] = self._flown_back(gauge, aim[part], slope[part])
        return xi, value, gradient

    def _flown_back(self, gauge: Polynomial, aim: Array, slope: Array) -> tuple[Array, Array, Array]:
        first, last, apart = self.first, self.last, slope @ self.compliance
        arrival, (own, own_slope) = last.offset(aim + apart), gauge.with_gradient(aim + apart)
        pull = arrival @ last.gain_per_s
        rate, reference = pull + (slope + own_slope) @ last.inverse_axes, last.state * np.repeat([1, -1], 3)
        offset, rate, action = coast_swarm(self._gravity, reference, self._duration_s, arrival, -rate)
        xi, push = first.coordinates_of_offset(offset), offset @ first.gain_per_s
        value = own - action + (_dot(apart, slope) + _dot(pull, arrival) - _dot(push, offset)) / 2
        gradient = first.gradient_in_xi(xi, -rate - push)
        return xi, value - first.spine_correction(xi), gradient - first.spine_gradient(xi)

    def stray(self, gauge: Polynomial, xi: Array) -> Array:
        """About how far the aim points of arcs under the frame's own policy lie from E xi."""
        return (xi - self.origins(gauge, xi @ self.contraction.T, np.zeros_like(xi))[0]) @ self.contraction.T

    def correction(
        self, gauge: Polynomial, envelope: Envelope, xi: Array, comm: MPI.Intracomm
    ) -> tuple[Array, Array, Array]:
        """p at points of the first pose, less the amplitude's part, or NaN where no best arc is found. With it come the
        xi that have the same aim points in the linearised problem, and the envelope there. Collective.

        Every aim point has a best arc, and is moved until that arc leaves from the point. What p has beyond the
        envelope is nearly linear, so a small miss is made up for by its gradient.
        """
        values, least, pending = np.full(len(xi), np.nan), np.full(len(xi), _LOST**2), np.arange(len(xi))
        search, guess, linear_xi, linear = _Broyden(), xi, np.full_like(xi, np.nan), values.copy()
        for _ in range(_MOST_PASSES):
            aim = np.clip(guess, -_FAR, _FAR) @ self.contraction.T
            slope = np.nan_to_num(envelope(aim)[1])
            origin, value, gradient = self.origins(gauge, aim, slope)
            miss = xi[pending] - origin
            squares = _dot(miss, miss)
            again = squares > _MISS**2
            best = squares < least[pending]
            value += _dot(gradient - slope @ self.contraction, miss)
            chosen, nearer = pending[best], (guess + miss)[best]
            linear_xi[chosen], linear[chosen] = nearer, envelope(nearer @ self.contraction.T)[0]
            values[chosen], least[chosen] = value[best], squares[best]
            pending, guess = pending[again], guess[again] + search.step(miss, again)
            if not global_sum(comm, len(pending)):
                break
        return values + linear + self.first.spine_correction(xi), linear_xi, linear

    def displacement(self, xi: Array, eta: Array) -> Array:
        """E xi less the aim point, for the arcs between these points and with no gauge."""
        _, end = self.shoot(self.first.offset(xi), eta)
        force = (end.offset_velocity - end.offset @ self.last.gain_per_s) @ self.last.axes_km
        # Under strong noise the aim points span less than the arcs' miss, so it is their true arrival that counts.
        return force @ self.compliance - (self.last.coordinates_of_offset(end.offset) - xi @ self.contraction.T)

    def _first_rate(self, offset_km: Array) -> Array:
        """The frame's own policy, less the centre's velocity."""
        xi = self.first.coordinates_of_offset(offset_km)
        return offset_km @ self.first.gain_per_s + self.first.gradient(xi, self.first.spine_gradient(xi))

    def curvature(self, end: States) -> Array:
        """The Hessian of C in eta, for each arc."""
        axes = self.last.axes_km
        hessian = axes.T @ (end.transition_rate[:, :, 3:] @ np.linalg.inv(end.phi_rv) - self.last.gain_per_s) @ axes
        return np.asarray((hessian + hessian.swapaxes(1, 2)) / 2)


def mirrored(pose: Pose, epsilon_km2_s: float) -> Pose:
    """The pose as the reversed flight sees it, whose value function comes from the forward factor."""
    gain = -pose.gain_per_s - 2 * epsilon_km2_s * pose.inverse_axes.T @ pose.inverse_axes
    bend = pose.bend and pose.bend.mirrored(epsilon_km2_s)
    return replace(pose, velocity_km_s=-pose.velocity_km_s, gain_per_s=gain, bend=bend)


class _Broyden:
    """Broyden's method for many arcs at once. In a wide cloud's tails, an origin does not keep pace with its aim."""

    def __init__(self) -> None:
        self._last: tuple[Array, Array, Array] | None = None

    def step(self, miss: Array, again: Mask) -> Array:
        """The change of the aim, in xi, for the arcs that fly again."""
        miss = miss[again]
        if self._last is None:
            inverse, step = np.broadcast_to(np.eye(3), (len(miss), 3, 3)), miss
        else:
            inverse, step, before = (part[again] for part in self._last)
            change = before - miss
            defect = step - np.einsum("nij,nj->ni", inverse, change)
            inverse = inverse + np.einsum("ni,nj,n->nij", defect, change, 1 / (_dot(change, change) + 1e-12))
            step = np.einsum("nij,nj->ni", inverse, miss)
            step /= np.maximum(np.sqrt(_dot(step, step) / _dot(miss, miss)) / 3, 1)[:, None]
        self._last = inverse, step, miss
        return step


def _dot(a: Array, b: Array) -> Array:
    return np.asarray(np.einsum("ni,ni->n", a, b))
