"""A leg's reference arc, and the shooting that finds a ballistic arc between two points.

Shooting is Newton's method on the departure velocity, with the integrated state transition matrix as its Jacobian.
"""

import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from lambert_hpc.arrays import Array
from lambert_hpc.dynamics.coast import States, coast, coast_through, passes_caustic
from lambert_hpc.dynamics.kepler import angle_between, conics
from lambert_hpc.dynamics.potential import Potential
from lambert_hpc.dynamics.series import MOST_HALVINGS
from lambert_hpc.errors import InputError

_INTERVALS = 64
"""An arc is tabulated in this many intervals, or a quarter as many for each orbit, or one for each piece of a table. So
any state is a short flight away."""

Unknown = TypeVar("Unknown")


class Arc:
    """A ballistic flight, tabulated so that its state, transition matrix and action are cheap at any time."""

    def __init__(self, potential: Potential, position_km: Array, velocity_km_s: Array, flight_time_s: float) -> None:
        gravity, table = potential.gravity, potential.table
        self.potential, self.gravity, self.flight_time_s = potential, gravity, flight_time_s
        orbits = gravity.orbits(position_km, velocity_km_s, flight_time_s)
        self._count = max(_INTERVALS, math.ceil(_INTERVALS / 4 * orbits), len(table.series.terms) if table else 0)
        self._interval_s = flight_time_s / self._count
        times_s = np.arange(self._count + 1) * self._interval_s
        along, lowest = coast_through(potential, States.leaving(position_km, velocity_km_s), times_s)
        self._rows, lowest_km = along.rows, np.fmin.reduce(lowest)
        self.ends = States(self._rows[[0, -1]])
        """The states at the departure and at the arrival."""
        self.lowest_radius_km = float(lowest_km[0])
        self.enters_third_body = bool(potential.bodies and (lowest_km[1:] < potential.bodies.radii_km).any())
        self.lowest_altitude_km = self.lowest_radius_km - gravity.radius_km
        lengths_km = [*lowest_km[0 if gravity.mu_km3_s2 else 1 :], table.length_km if table else math.inf]
        self.length_km = float(min(lengths_km))
        """The least distance on the way within which V is nearly quadratic. About a point mass it is the radius."""
        self.caustics = passes_caustic(along.phi_rv[1:])
        """Whether the arc passes a conjugate point, as at 180 degrees. Its action is then stationary, but not least."""
        corners = along.position if self.caustics else self.ends.position
        self.swept_angle_deg = math.degrees(sum(map(angle_between, corners, corners[1:])))
        self.phase_deg = max(self.swept_angle_deg, 180 * self.caustics)
        """How far the neighbouring arcs have swung about this one. A flyby or a well does that with no sweep."""
        self.action_km2_s = float(self.ends.action[1])

    def at(self, times_s: Array) -> States:
        """The states at times within the flight."""
        interval = np.clip((times_s / self._interval_s).astype(int), 0, self._count)
        return coast(self.potential, States(self._rows[interval]), times_s - interval * self._interval_s)[0]

    def mesh_s(self, angle_rad: float, least: int) -> Array:
        """At least `least` intervals of the flight, in none of which it sweeps more than this angle about any mass."""
        times_s = np.linspace(0, self.flight_time_s, max(least, math.ceil(self.swept_angle_deg / 90)) + 1)
        for _ in range(MOST_HALVINGS):
            places = self.at(times_s).position[:, None]
            if self.potential.bodies:
                places = np.hstack([places, places - self.potential.bodies.at(times_s)])
            places = places[:, 0 if self.gravity.mu_km3_s2 else 1 :]
            chords, distances = np.linalg.norm(np.diff(places, axis=0), axis=2), np.linalg.norm(places, axis=2)
            long = np.flatnonzero((chords > angle_rad * np.minimum(distances[1:], distances[:-1])).any(axis=1))
            if not long.size:
                break
            times_s = np.insert(times_s, long + 1, (times_s[long] + times_s[long + 1]) / 2)
        return times_s


def lambert_arc(potential: Potential, start_km: Array, target_km: Array, flight_time_s: float) -> Arc:
    """The arc that goes the short way between two points. It may pass through a body, and it ignores any table."""
    start_km, target_km = np.asarray(start_km, dtype=float), np.asarray(target_km, dtype=float)
    if not (mu := potential.gravity.mu_km3_s2):
        return Arc(potential, start_km, (target_km - start_km) / flight_time_s, flight_time_s)
    kepler = next(conics(mu, start_km, target_km, flight_time_s)).departure_km_s
    velocity = perturbed(
        potential, kepler, lambda weaker, guess: shoot(weaker, start_km, target_km, flight_time_s, guess)
    )
    if velocity is not None:
        return Arc(potential, start_km, velocity, flight_time_s)
    two_body = Arc(potential.weakened(0), start_km, kepler, flight_time_s)
    if two_body.lowest_altitude_km < 0 or two_body.enters_third_body:  # Gravity has no meaning in there.
        return two_body
    raise InputError(
        f"no Lambert arc was found across {two_body.swept_angle_deg:.1f} degrees in {flight_time_s:g} s: "
        "change the flight time, or move the ends further from 180 degrees apart"
    )


def in_stages(first: Unknown, correct: Callable[[float, Unknown], Unknown | None]) -> Unknown | None:
    """Continue a solution as a share goes from 0 to 1, in stages if need be. Returns None if that fails.

    `correct(share, guess)` returns the solution near a guess, or None.
    """
    for stages in (1, 8, 48):
        solution: Unknown | None = first
        for stage in range(1, stages + 1):
            if solution is not None:
                solution = correct(stage / stages, solution)
        if solution is not None:
            return solution
    return None


def perturbed(
    potential: Potential, two_body: Unknown, correct: Callable[[Potential, Unknown], Unknown | None]
) -> Unknown | None:
    """Continue a two-body solution to J2 and the third bodies, with `correct(potential, guess)` as in `in_stages`."""
    if not (potential.gravity.j2 or potential.bodies):
        return correct(potential, two_body)
    return in_stages(two_body, lambda share, guess: correct(potential.weakened(share), guess))


def shoot(potential: Potential, start: Array, target: Array, duration: float, velocity: Array) -> Array | None:
    """The departure velocity from `start` to `target` near the guess `velocity`, or None if none is found.

    A negative duration flies back from the end of the flight.
    """
    scale = float(np.linalg.norm(start) + np.linalg.norm(target))
    for shot in range(20):
        end, _ = coast(potential, States.leaving(start, velocity, time_s=max(-duration, 0)), duration)
        miss = target - end.position[0]
        if not (shot or potential.gravity.mu_km3_s2):  # The origin means nothing, and both ends may lie on it.
            scale += float(10 * np.linalg.norm(miss) + np.linalg.norm(velocity * duration))
        if not np.linalg.norm(miss) <= scale:
            return None
        velocity = velocity + np.linalg.lstsq(end.phi_rv[0], miss, rcond=None)[0]
        if np.linalg.norm(miss) <= 1e-10 * scale:
            return velocity
    return None
