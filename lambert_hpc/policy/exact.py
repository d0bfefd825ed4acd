"""The policy as the transform of the target's potential, taken along exact arcs. docs/green.md gives the method."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial

import numpy as np

from lambert_hpc.arrays import Array, Mask, dot
from lambert_hpc.dynamics.frame import Frame, MovingFrame, Pose
from lambert_hpc.dynamics.gravity import Gravity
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
"""Along an axis with less correlation than this, it matters little where a path begins."""

_MISS, _MOST_PASSES = 0.02, 10
"""An aim point is moved until its arc leaves within so many sigmas of the spacecraft. The potential's error is less
than the square of that."""

_ON_TARGET, _NEAR_TARGET, _LOST = 1e-7, 1e-4, 0.1
"""An arc is shot to within the first of these many sigmas of its arrival, if an edge may be that near, and otherwise
the second. At the third it is not found."""


@dataclass(frozen=True)
class Terminal:
    """All that the policy is made from, besides the frame. p at the target is the potential, the gauge and
    `amplitude`."""

    axes_km: Array
    """Those of the coordinates eta."""
    potential: EndPotential
    reach: float
    """No mass lies further than so many sigmas from the frame's centre."""
    count: int
    """So many points across the cloud resolve the start."""
    gauge: Gauge = NO_GAUGE
    amplitude: Polynomial | None = None
    """The target's part of the kernel's amplitude over the whole flight, unless that is too small to matter."""
    outline: Outline | None = None
    """The region of a target whose own data is not stored, if it has edges."""


class ExactPolicy:
    """`shape` is the target, if that is at hand. Points are in the frame's coordinates, with a row for each."""

    def __init__(self, frame: Frame, terminal: Terminal, shape: Endpoint | None) -> None:
        self.frame, self.terminal, self._shape = frame, terminal, shape
        self.last = replace(frame.pose(frame.flight_time_s), axes_km=terminal.axes_km, bend=None)
        # A fixed frame's centre follows no arc. Such a policy serves only for the last instant, without gravity.
        self.gravity = frame.gravity if frame.moving else Gravity(mu_km3_s2=0.0, j2=0.0)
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

    def held(self, eta: Array) -> Array:
        """Arrivals, within the target's edges."""
        return reflected(self.inside, eta, self.terminal.potential.box.spacing) if self.inside else eta

    @cached_property
    def recall(self) -> Array:
        """How far back along each axis of the start an arc's origin lies, for a unit slope of the potential."""
        if not isinstance(frame := self.frame, MovingFrame):
            return np.zeros(3)
        return np.asarray(frame.correlation**2 / frame.coupling_km2_s)

    @cached_property
    def inside(self) -> Inside | None:
        if self._shape is None or self.terminal.outline:
            return self.terminal.outline
        return None if self._shape.smooth else partial(_within, self._shape, self.last)

    def _on_arrival(self, offset_km: Array) -> tuple[Array, Array]:
        """p, and its gradient in eta."""
        terminal, eta = self.terminal, self.last.coordinates_of_offset(offset_km)
        value, gradient, slope = terminal.potential.at(eta)
        correlation = self.frame.correlation if isinstance(self.frame, MovingFrame) else 0
        gauge, force = terminal.gauge(eta, correlation * eta - self.recall * slope)
        amplitude, push = (terminal.amplitude or Polynomial()).with_gradient(eta)
        return value + gauge + amplitude, gradient + force + push


def _within(shape: Endpoint, pose: Pose, eta: Array) -> Mask:
    return np.isfinite(shape.log_density(pose.position(eta)))


@dataclass(frozen=True)
class Match:
    """The best arcs from some points: their aim points, p less the spine's part, and the gradient of what that has
    beyond the transform."""

    aim: Array
    value: Array
    gradient: Array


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
        arcs = self.arcs = Arcs(policy.gravity, pose, policy.last)
        self._policy, self._noise = policy, 2 * frame.epsilon_km2_s
        self._memory, self._recall = np.zeros((3, 3)), np.zeros((3, 3))
        if isinstance(frame, MovingFrame):
            self._memory = frame.memory(pose.time_s) @ frame.turn.T
            self._recall = np.diag(frame.correlation) - arcs.stiffness * policy.recall
        self._amplitude, tilt = Amplitude(), None
        if whole := terminal.amplitude:
            _, own, _ = self._amplitude = laplace_amplitude(arcs, terminal.gauge, self._memory, frame.epsilon_km2_s)
            tilt = replace(whole, coefficients=whole.coefficients - own.coefficients)
        aims = arcs.contraction, terminal.reach, terminal.count
        self._transform = Transform(terminal.potential, arcs.stiffness, self._noise, *aims, tilt)
        squares = arcs.contraction.T @ arcs.contraction
        self._felt = np.linalg.solve(squares + FORGOTTEN**2 * np.eye(3), squares)

    def match(self, xi: Array) -> Match:
        """Every aim point has a best arc, and is moved until that arc leaves from the spacecraft.

        A small miss is made up for by the gradient of p.
        """
        arcs, contraction, search = self.arcs, self.arcs.contraction, Broyden()
        zeta, value, gradient = np.full((len(xi), 3), np.nan), np.full(len(xi), np.nan), np.full((len(xi), 3), np.nan)
        pending, guess, least = np.arange(len(xi)), xi, np.full(len(xi), np.inf)
        for _ in range(_MOST_PASSES):
            aim = guess @ contraction.T
            linear, eta = self._transform(aim)
            origins = arcs.origins(
                self._policy.terminal.gauge, eta, aim, guess @ self._memory + (eta - aim) @ self._recall
            )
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
        """The velocity is that of the exact arc to the mean arrival, with what the noise adds through the amplitude."""
        arcs, match = self.arcs, self.match(xi)
        eta = self._transform(match.aim)[1]
        eta = eta if self._noise else self._policy.held(eta)
        rate_km_s = arcs.rate(xi, match.gradient + (eta - match.aim) @ (arcs.stiffness @ arcs.contraction))
        rate_km_s, misses = arcs.aimed(
            arcs.first.offset(xi),
            rate_km_s,
            eta,
            _ON_TARGET if self._policy.inside and not self._noise else _NEAR_TARGET,
        )
        rate_km_s -= arcs.first.gradient(xi, self._amplitude.of_start.with_gradient(xi)[1])
        rate_km_s[~(misses < _LOST)] = np.nan
        return Steering(match.aim, eta, rate_km_s)

    def draw(self, steering: Steering, chance: Array) -> Array:
        """Arrivals of noisy paths, from the numbers that `Transform` takes."""
        return self._policy.held(self._transform(steering.aim, chance)[1])
