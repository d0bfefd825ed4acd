"""The policy as the transform of the target's potential, taken along exact arcs.

For a spacecraft at xi and the time t, `Feedback.match` finds the aim point whose best arc leaves from xi. The transform
at that aim point gives p and the law of the arrival. The velocity is that of the exact arc to the mean arrival. Points
have the shape (n, 3). docs/green.md gives the method.
"""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial

import numpy as np

from lambert_hpc.arrays import Array, Mask, dot
from lambert_hpc.dynamics.frame import Frame, MovingFrame
from lambert_hpc.dynamics.pose import Pose
from lambert_hpc.dynamics.potential import FREE_SPACE
from lambert_hpc.endpoints.endpoint import Endpoint
from lambert_hpc.policy.amplitude import Amplitude, laplace_amplitude
from lambert_hpc.policy.arcs import Arcs
from lambert_hpc.policy.broyden import Broyden
from lambert_hpc.policy.end import EndPotential
from lambert_hpc.policy.gauge import NO_GAUGE, Gauge
from lambert_hpc.policy.polynomial import Polynomial
from lambert_hpc.policy.support import Inside, Outline, reflected
from lambert_hpc.policy.transform import Transform

FORGOTTEN = 0.01
"""Along an axis with less correlation than this, the arrival hardly depends on the origin, so a miss there is
ignored."""

_MISS = 0.02
"""An aim point is moved until its arc leaves within this many sigmas of the spacecraft. The potential's error is less
than the square of that."""

_MOST_PASSES = 10
"""The most moves of an aim point. Where the map jumps, none may come within `_MISS`, and the nearest is kept."""

_NEAR_TARGET = 1e-4
"""An arc is shot to within this many sigmas of its arrival, which is far below the potential's error."""

_ON_TARGET = 1e-7
"""The tolerance in sigmas without noise and with edges, where a larger miss could take an arrival outside."""

_MOST_SLANT = 4.0
"""A noisy path is mirrored more readily along a weak axis than along a stiff one, by up to this factor. A move along a
needle would take it aside at the next step."""

_LOST = 0.1
"""An arc that still misses by this many sigmas counts as not found."""


@dataclass(frozen=True)
class Terminal:
    """All that the policy is made from, besides the frame. At the target, p = potential + gauge + amplitude."""

    axes_km: Array
    """The axes of the target's coordinates eta."""
    potential: EndPotential
    reach: float
    """The distance from the frame's centre, in sigmas, within which all mass lies."""
    count: int
    """The number of points across the cloud that resolves the start."""
    gauge: Gauge = NO_GAUGE
    amplitude: Polynomial | None = None
    """The target's part of the kernel's amplitude over the whole flight, unless that is too small to matter."""
    outline: Outline | None = None
    """The region of a target whose own data is not stored, if it has edges."""


class ExactPolicy:
    """`at(time_s)` gives the `Feedback` at one time. `shape` is the target itself, if that is at hand."""

    def __init__(self, frame: Frame, terminal: Terminal, shape: Endpoint | None) -> None:
        self.frame, self.terminal, self._shape = frame, terminal, shape
        self.last = replace(frame.pose(frame.flight_time_s), axes_km=terminal.axes_km, bend=None)
        # A fixed frame's centre follows no arc. Such a policy serves only for the last instant, without gravity.
        self.potential = frame.potential if frame.moving else FREE_SPACE
        self.at = lru_cache(1)(lambda time_s: Feedback(self, frame.pose(time_s)))

    def correction(self, pose: Pose, xi: Array) -> Array:
        """p less the spine's part, or NaN where no arc is found."""
        if pose.time_s < self.frame.flight_time_s:
            return self.at(pose.time_s).match(xi).value
        return self._on_arrival(pose.offset(xi))[0] - pose.spine_correction(xi)

    def rate(self, pose: Pose, xi: Array) -> Array:
        """The velocity less the centre's, or NaN where no arc is found."""
        if pose.time_s < self.frame.flight_time_s:
            return self.at(pose.time_s).steer(xi).rate_km_s
        offset_km = pose.offset(xi)
        return offset_km @ pose.gain_per_s + self._on_arrival(offset_km)[1] @ self.last.inverse_axes

    def arrival_km_s(self, position_km: Array, log_density_slope: Array) -> Array:
        """The velocity at the end of the flight, were the gradient of the target's log density this one, in 1/km."""
        last, potential = self.last, self.terminal.potential
        eta = last.coordinates_of_offset(offset_km := position_km - last.centre_km)
        others = self._on_arrival(offset_km)[2] + potential.weight_km2_s * potential.moving * eta
        rate_km_s = (
            offset_km @ last.gain_per_s + others @ last.inverse_axes + potential.weight_km2_s * log_density_slope
        )
        return np.asarray(last.velocity_km_s + rate_km_s)

    def held(self, eta: Array, scales: Array | float = 1.0, only_near: bool = False) -> Array:
        """The arrivals, with any that lie beyond the target's edges mirrored into it, in cells of these `scales`."""
        spacing = self.terminal.potential.box.spacing
        return reflected(self.inside, eta, spacing * scales, only_near) if self.inside else eta

    @cached_property
    def recall(self) -> Array:
        """How far back along each axis of the start an arc's origin lies, for a unit slope of the potential."""
        if not isinstance(frame := self.frame, MovingFrame):
            return np.zeros(3)
        return np.asarray(frame.correlation**2 / frame.coupling_km2_s)

    @cached_property
    def inside(self) -> Inside | None:
        """The test of whether points eta lie in the target, or None if it has no edges."""
        if self._shape is None or self.terminal.outline:
            return self.terminal.outline
        return None if self._shape.smooth else partial(_within, self._shape, self.last)

    def _on_arrival(self, offset_km: Array) -> tuple[Array, Array, Array]:
        """p at the end of the flight, its gradient in eta, and that gradient without the density's term."""
        terminal, eta = self.terminal, self.last.coordinates_of_offset(offset_km)
        value, gradient, slope = terminal.potential.at(eta)
        correlation = self.frame.correlation if isinstance(self.frame, MovingFrame) else 0
        gauge, force = terminal.gauge(eta, correlation * eta - self.recall * slope)
        amplitude, push = (terminal.amplitude or Polynomial()).with_gradient(eta)
        return value + gauge + amplitude, gradient + force + push, slope + force + push


def _within(shape: Endpoint, pose: Pose, eta: Array) -> Mask:
    return np.isfinite(shape.log_density(pose.position(eta)))


@dataclass(frozen=True)
class Match:
    """The best arcs from some points."""

    aim: Array
    """The arcs' aim points."""
    value: Array
    """p less the spine's part, or NaN where no arc is found."""
    gradient: Array
    """The gradient of that value in xi, less the transform's own share."""


@dataclass(frozen=True)
class Steering:
    """The aim points, the mean arrivals, and the policy's velocity less the centre's."""

    aim: Array
    eta: Array
    rate_km_s: Array


class Feedback:
    """The policy at one time before the arrival."""

    def __init__(self, policy: ExactPolicy, pose: Pose) -> None:
        frame, terminal = policy.frame, policy.terminal
        arcs = self.arcs = Arcs(policy.potential, pose, policy.last)
        self._policy, self._noise = policy, 2 * frame.epsilon_km2_s
        self._memory, self._recall, whole = np.zeros((3, 3)), np.zeros((3, 3)), None
        if isinstance(frame, MovingFrame):
            self._memory, whole = frame.memory(pose.time_s) @ frame.turn.T, frame.coupling_km2_s / frame.correlation
            self._recall = arcs.compliance * frame.correlation - np.diag(policy.recall)
            if frame.arc.caustics:
                arcs.stiffness = _stiffened(arcs.stiffness, frame.coupling_km2_s)
                detour = np.linalg.inv(arcs.stiffness) - arcs.compliance
                self._recall += detour @ np.linalg.solve(arcs.contraction.T, self._memory)
        self._amplitude, tilt = Amplitude(), None
        if of_flight := terminal.amplitude:
            _, own, _ = self._amplitude = laplace_amplitude(arcs, terminal.gauge, self._memory, frame.epsilon_km2_s)
            tilt = replace(of_flight, coefficients=of_flight.coefficients - own.coefficients)
        aims = arcs.contraction, terminal.reach, terminal.count
        self._transform = Transform(terminal.potential, arcs.stiffness, self._noise, *aims, tilt, whole)
        widths = 1 / np.sqrt(np.diag(arcs.stiffness)) / terminal.potential.box.spacing
        self._scales = np.minimum(widths / widths.min(), _MOST_SLANT) if self._noise else 1.0
        squares = arcs.contraction.T @ arcs.contraction
        self._felt = np.linalg.solve(squares + FORGOTTEN**2 * np.eye(3), squares)

    def match(self, xi: Array) -> Match:
        """Move each aim point by Broyden's method, until its best arc leaves from the spacecraft at xi.

        The gradient of p makes up for the small miss that remains.
        """
        arcs, contraction, search = self.arcs, self.arcs.contraction, Broyden()
        zeta, value, gradient = np.full((len(xi), 3), np.nan), np.full(len(xi), np.nan), np.full((len(xi), 3), np.nan)
        pending, guess, least = np.arange(len(xi)), xi, np.full(len(xi), np.inf)
        for _ in range(_MOST_PASSES):
            aim = guess @ contraction.T
            linear, eta = self._transform(aim, rough=True)  # The value is stationary in the arrival.
            origins = arcs.origins(self._policy.terminal.gauge, eta, aim, self._origin(guess, aim, eta))
            miss, slope = xi[pending] - origins.xi, origins.gradient - (eta - aim) @ (arcs.stiffness @ contraction)
            felt = miss @ self._felt
            squares = dot(felt, felt)
            nearer, again = squares < least[pending], squares > _MISS**2
            own = pending[nearer]
            zeta[own], gradient[own], least[own] = (guess + miss)[nearer], slope[nearer], squares[nearer]
            value[own] = (linear + origins.value + dot(origins.gradient, miss))[nearer]
            if not again.any():
                break
            pending, guess = pending[again], guess[again] + search.step(felt, again)
        value = np.where(least < 1, value - self._amplitude.of_start(xi), np.nan)
        return Match(np.where(np.isnan(zeta), xi, zeta) @ contraction.T, value, np.nan_to_num(gradient))

    def steer(self, xi: Array) -> Steering:
        """The policy at xi: the velocity of the exact arc to the mean arrival, less the gradient of the amplitude."""
        arcs, match = self.arcs, self.match(xi)
        # The mean of a wide law may rightly lie in a gap of the target, so it is mirrored only from beside an edge.
        eta = self._policy.held(self._transform(match.aim)[1], self._scales, only_near=not self._transform.sharp)
        rate_km_s = arcs.rate(xi, match.gradient + (eta - match.aim) @ (arcs.stiffness @ arcs.contraction))
        tolerance = _ON_TARGET if self._policy.inside and not self._noise else _NEAR_TARGET
        rate_km_s, misses = arcs.aimed(arcs.first.offset(xi), rate_km_s, eta, tolerance)
        rate_km_s -= arcs.first.gradient(xi, self._amplitude.of_start.with_gradient(xi)[1])
        rate_km_s[~(misses < _LOST)] = np.nan
        return Steering(match.aim, eta, rate_km_s)

    def draw(self, steering: Steering, chance: Array) -> Array:
        """One arrival for each noisy path, from the random numbers of `chances`."""
        return self._policy.held(self._transform(steering.aim, chance)[1], self._scales)

    def _origin(self, zeta: Array, aim: Array, eta: Array) -> Array:
        """Where paths through zeta are expected to have begun the flight, which the gauge needs.

        The potential's slope tells, but for the density's term: that only draws a noisy path into the nearest lobe.
        """
        slope = (eta - aim) @ self.arcs.stiffness
        if self._noise:
            of_rest = self._policy.terminal.potential.slope(eta)
            slope = np.where(np.isnan(of_rest), slope, of_rest)
        return np.asarray(zeta @ self._memory + slope @ self._recall)


def _stiffened(stiffness: Array, whole: Array) -> Array:
    """A stiffness for the transform that is at least the `whole` flight's diagonal, so that the best arc is a maximum.

    Before a caustic the true one is less along some axes, and even negative. Without noise any other will do: it only
    gives each arc another aim point.
    """
    scales = np.sqrt(np.outer(whole, whole))
    ratios, axes = np.linalg.eigh(stiffness / scales)
    return np.asarray(axes * (1 + np.abs(ratios - 1)) @ axes.T * scales)
