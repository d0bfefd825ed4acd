"""The best time and place for a mid-course burn, near a guess.

The unknowns are the departure velocity, the arrival velocity and the burn's time. One coast is flown forward from the
start and one backward from the target, and the two must meet at that time. No coast's dx/dv is inverted, so one may
span 180 degrees or whole revolutions. SciPy's sequential quadratic programming finds the least sum of the three burns.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from lambert_hpc.arrays import Array
from lambert_hpc.dynamics.coast import States, coast, coast_through
from lambert_hpc.dynamics.potential import Potential
from lambert_hpc.route.zones import Zones

ROUGH_STEP = 0.5
"""The `step_share` of the search's coasts, whose relative error is then about 1e-10."""

_ROUNDING = 1e-3
"""|dv| has a kink at zero, so it is taken as hypot(|dv|, this share of the total). The optimum then moves by less."""

_SETTLED = 1e-6
"""The search ends when a step saves less than this share of the total."""

_MOST_STEPS = 150
"""The most steps of the search. It usually needs a third as many, and those beyond gain next to nothing."""

_MARGIN = 1e-3
"""The burn keeps this share of the flight time from each end, where it would only be a part of that end's burn."""

_DOUBT_LEFT = 0.02
"""A lowest radius is known to this share of J2 times the body's radius: the square of an ordinary step's angle."""

_NUDGE = 1e-7
"""The share by which an unknown is changed to find the slope of a lowest radius."""


class Guess(NamedTuple):
    """The unknowns, and an estimate of the delta-v that they lead to."""

    velocities_km_s: Array
    """At the departure and at the arrival, as rows."""
    time_s: float
    delta_v_km_s: float = np.inf


class Meeting(NamedTuple):
    """What the two coasts leave between them, and its slopes in the unknowns, which run along the last axis."""

    gap_km: Array
    gap_slopes: Array
    burns_km_s: Array
    """At the departure, on the way and at the arrival, with the shape (..., 3, 3)."""
    burn_slopes: Array

    @classmethod
    def of(cls, ahead: States, behind: States, end_burns_km_s: Array) -> "Meeting":
        """For each row of the forward and the backward coast. The slopes are those in the six velocities."""
        burns, slopes = np.empty((len(ahead.rows), 3, 3)), np.zeros((len(ahead.rows), 3, 3, 6))
        burns[:, ::2], burns[:, 1] = end_burns_km_s, behind.velocity - ahead.velocity
        slopes[:, 0, :, :3] = slopes[:, 2, :, 3:] = np.eye(3)
        slopes[:, 1, :, :3], slopes[:, 1, :, 3:] = -ahead.transition_rate[..., 3:], behind.transition_rate[..., 3:]
        return cls(behind.position - ahead.position, np.concatenate([-ahead.phi_rv, behind.phi_rv], 2), burns, slopes)


@dataclass(frozen=True)
class Search:
    """The problem of one burn between two points. Its potential counts time from the departure."""

    potential: Potential
    ends_km: Array
    duration_s: float
    orbits_km_s: Array
    """The velocities from which the burns at the two ends are measured."""
    end_weight: float = 1.0
    """How much those two burns count, beside the one on the way."""
    floor_km: float = 0.0
    """The least radius of both coasts."""
    plane: Array | None = None
    """The unit normal of a plane that the departure must lie in."""
    zones: Zones | None = None

    def optimum(self, guess: Guess) -> Guess | None:
        """The least delta-v near a guess, or None if no two coasts are found to meet within the limits."""
        from scipy.optimize import minimize  # Most routes have no such burn, and do without this slow import.

        if not (first := self.closed(guess, ROUGH_STEP)):
            return None
        origin, weights = (
            np.append(first.velocities_km_s, first.time_s),
            np.array([self.end_weight, 1, self.end_weight]),
        )
        meeting, least_km_s = self._meeting(origin, ROUGH_STEP), _NUDGE * float(np.linalg.norm(origin[:6]))
        if (total_km_s := float(weights @ np.linalg.norm(meeting.burns_km_s, axis=1))) <= least_km_s and not self.zones:
            return self.closed(first)
        total_km_s, pace_s = max(total_km_s, least_km_s), self._pace_s()
        scales = np.append(np.full(6, total_km_s), pace_s)
        whitening = np.linalg.inv(np.linalg.qr((meeting.gap_slopes * scales).T)[1].T)

        def cost(unknowns: Array) -> tuple[Array, Array]:
            _, _, burns, slopes = meet(*unknowns)
            sizes = np.sqrt((burns**2).sum(axis=1) + (_ROUNDING * total_km_s) ** 2)
            return weights @ sizes / total_km_s, np.einsum("b,bi,biu->u", weights / sizes / total_km_s, burns, slopes)

        def gap(unknowns: Array) -> tuple[Array, Array]:
            own = meet(*unknowns)
            rows = np.column_stack([whitening @ own.gap_km, whitening @ own.gap_slopes])
            if self.plane is not None:
                rows = np.vstack([rows, np.array([self.plane @ unknowns[:3], *self.plane, 0, 0, 0, 0]) / total_km_s])
            return rows[:, 0], rows[:, 1:]

        def room(unknowns: Array) -> tuple[Array, Array]:
            rows = np.vstack([self._heights(unknowns), self._zone_margins(unknowns)]) / (total_km_s * pace_s)
            return rows[:, 0], rows[:, 1:]

        def scaled(kind: str, function: Callable[[Array], tuple[Array, Array]]) -> dict[str, object]:
            both = lru_cache(1)(lambda *steps: function(origin + scales * steps))
            return {"type": kind, "fun": lambda steps: both(*steps)[0], "jac": lambda steps: both(*steps)[1] * scales}

        meet, objective = (
            lru_cache(1)(lambda *unknowns: self._meeting(np.array(unknowns), ROUGH_STEP)),
            scaled("", cost),
        )
        times = (np.array([_MARGIN, 1 - _MARGIN]) * self.duration_s - first.time_s) / pace_s
        limits = [scaled("eq", gap), *[scaled("ineq", room)] * bool(self.floor_km or self.zones)]
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            fit = minimize(
                objective["fun"],
                np.zeros(7),
                jac=objective["jac"],
                method="SLSQP",
                constraints=limits,
                bounds=[(None, None)] * 6 + [times],
                options={"ftol": _SETTLED, "maxiter": _MOST_STEPS},
            )
        if not room(best := origin + scales * fit.x)[0].min(initial=0) > -_ROUNDING:
            return None
        return self.closed(Guess(best[:6].reshape(2, 3), float(best[6])))

    def closed(self, guess: Guess, *step_share: float) -> Guess | None:
        """The guess with the least change of its velocities that makes the coasts meet, by Newton's method."""
        unknowns, size_km = np.append(guess.velocities_km_s, guess.time_s), float(np.linalg.norm(self.ends_km))
        free = np.eye(6) - (0 if self.plane is None else np.pad(np.outer(self.plane, self.plane), (0, 3)))
        unknowns[:6] = free @ unknowns[:6]
        for _ in range(20):
            gap_km, slopes, burns_km_s, _ = self._meeting(unknowns, *step_share)
            if not (miss_km := np.linalg.norm(gap_km)) < 2 * size_km:
                return None
            unknowns[:6] -= np.linalg.lstsq(slopes[:, :6] @ free, gap_km, rcond=None)[0]
            if miss_km <= (1e-8 if step_share else 1e-11) * size_km:
                return Guess(unknowns[:6].reshape(2, 3), guess.time_s, float(np.linalg.norm(burns_km_s, axis=1).sum()))
        return None

    def flown(self, velocities_km_s: Array, times_s: Array, until_s: float | None = None) -> tuple[States, States]:
        """The forward and the backward coast at these times, or each only at those on its side of `until_s`."""
        ends, cut = self._ends(velocities_km_s), None if until_s is None else int(np.searchsorted(times_s, until_s))
        ahead = coast_through(self.potential, ends.take([0]), times_s[:cut], ROUGH_STEP)[0]
        behind = coast_through(self.potential, ends.take([1]), times_s[cut:][::-1], ROUGH_STEP)[0]
        return ahead, States(behind.rows[::-1])

    def _ends(self, velocities_km_s: Array) -> States:
        states = States.leaving(self.ends_km, velocities_km_s, 2)
        states.time[1] = self.duration_s
        return states

    def _meeting(self, unknowns: Array, *step_share: float) -> Meeting:
        velocities, time_s = unknowns[:6].reshape(2, 3), unknowns[6]
        there = coast(self.potential, self._ends(velocities), time_s - np.array([0, self.duration_s]), *step_share)[0]
        meeting = Meeting.of(there.take([0]), there.take([1]), velocities - self.orbits_km_s)
        gap_km, gap_slopes, burns, burn_slopes = (part[0] for part in meeting)
        # The two coasts feel the same force where they meet, so the burn does not change with its time alone.
        burn_slopes = np.concatenate([burn_slopes, np.zeros((3, 3, 1))], axis=2)
        return Meeting(gap_km, np.column_stack([gap_slopes, burns[1]]), burns, burn_slopes)

    def _heights(self, unknowns: Array) -> Array:
        """For each coast, a row with its least height above the floor, and the slopes of that."""
        if not self.floor_km:
            return np.empty((0, 8))
        nudges = _NUDGE * np.append(np.full(3, np.linalg.norm(unknowns[:6])), self.duration_s)
        states = self._ends(unknowns[:6].reshape(2, 3)).take([0] * 5 + [1] * 5)
        changes = np.tile(np.vstack([np.zeros(4), np.diag(nudges)]), (2, 1))
        states.velocity[:] += changes[:, :3]
        flight = self.potential, states, unknowns[6] + changes[:, 3] - states.time
        # The kernel finds a periapsis from the conic at a step's end, which J2 makes uncertain.
        gravity, lowest = self.potential.gravity, coast(*flight, ROUGH_STEP)[1]
        if lowest[:, 0].min() < self.floor_km + (doubt_km := gravity.j2 * gravity.radius_km):
            lowest = coast(*flight)[1] - _DOUBT_LEFT * doubt_km
        lowest = lowest[:, 0].reshape(2, 5)
        slopes, rows = (lowest[:, 1:] - lowest[:, :1]) / nudges, np.zeros((2, 8))
        rows[:, 0], rows[:, 7] = lowest[:, 0] - self.floor_km, slopes[:, 3]
        rows[0, 1:4], rows[1, 4:7] = slopes[:, :3]
        return rows

    def _zone_margins(self, unknowns: Array) -> Array:
        """For each zone and stretch of the flight, a row with the cloud's distance from it, and the slopes of that."""
        if not self.zones:
            return np.empty((0, 8))
        ahead, behind = self.flown(unknowns[:6].reshape(2, 3), self.zones.times_s, unknowns[6])
        slopes = np.zeros((len(self.zones.times_s), 3, 7))
        slopes[: len(ahead.rows), :, :3], slopes[len(ahead.rows) :, :, 3:6] = ahead.phi_rv, behind.phi_rv
        return self.zones.least_margins(np.vstack([ahead.position, behind.position]), slopes)

    def _pace_s(self) -> float:
        """The time in which a burn's effect changes: that of a radian of orbit, or a part of a shorter flight."""
        mu, radius_km = self.potential.gravity.mu_km3_s2, np.linalg.norm(self.ends_km, axis=1).min()
        return float(min(self.duration_s / 4, np.sqrt(radius_km**3 / mu) if mu else np.inf))
