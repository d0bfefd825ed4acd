"""A leg's reference arc, and the shooting that finds a ballistic arc with J2 between two points.

Shooting is Newton's method on the departure velocity, with the integrated state transition matrix as its Jacobian.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from lambert_hpc.arrays import Array, unit
from lambert_hpc.dynamics.coast import States, coast
from lambert_hpc.dynamics.gravity import Gravity
from lambert_hpc.dynamics.kepler import angle_between, conics
from lambert_hpc.errors import InputError

_INTERVALS = 64
"""An arc is tabulated in this many intervals, or a quarter as many for each orbit, so any state is a short flight
away."""

Unknown = TypeVar("Unknown")


class Arc:
    """A ballistic flight, tabulated so that its state, transition matrix and action are cheap at any time."""

    def __init__(self, gravity: Gravity, position_km: Array, velocity_km_s: Array, flight_time_s: float) -> None:
        self.gravity, self.flight_time_s = gravity, flight_time_s
        self._count = max(
            _INTERVALS, math.ceil(_INTERVALS / 4 * gravity.orbits(position_km, velocity_km_s, flight_time_s))
        )
        self._interval_s = flight_time_s / self._count
        states, lowest_km = [States.leaving(position_km, velocity_km_s)], math.inf
        for _ in range(self._count):
            state, lowest = coast(gravity, states[-1], self._interval_s)
            states.append(state)
            lowest_km = min(lowest_km, float(lowest[0]))
        self._rows = np.concatenate([state.rows for state in states])
        self.ends = States(self._rows[[0, -1]])
        """The states at the departure and at the arrival."""
        self.lowest_radius_km, self.lowest_altitude_km = lowest_km, lowest_km - gravity.radius_km
        along = States(self._rows)
        self.caustics = bool(np.any(np.linalg.det(along.phi_rv[1:]) <= 0))
        """Whether the arc passes a conjugate point, as at 180 degrees. Its action is then stationary, but not least."""
        corners = along.position if self.caustics else self.ends.position
        self.swept_angle_deg = math.degrees(sum(map(angle_between, corners, corners[1:])))
        self.action_km2_s = float(self.ends.action[1])

    def at(self, times_s: Array) -> States:
        """The states at times within the flight."""
        interval = np.clip((times_s / self._interval_s).astype(int), 0, self._count)
        return coast(self.gravity, States(self._rows[interval]), times_s - interval * self._interval_s)[0]


def lambert_arc(gravity: Gravity, start_km: Array, target_km: Array, flight_time_s: float) -> Arc:
    """The arc that goes the short way between two points. It may pass through the body: see its lowest altitude."""
    start_km, target_km = np.asarray(start_km, dtype=float), np.asarray(target_km, dtype=float)
    if gravity.mu_km3_s2 == 0:
        return Arc(gravity, start_km, (target_km - start_km) / flight_time_s, flight_time_s)
    kepler = next(conics(gravity.mu_km3_s2, start_km, target_km, flight_time_s)).departure_km_s
    velocity = with_j2(
        gravity, kepler, lambda partial, guess: shoot(partial, start_km, target_km, flight_time_s, guess)
    )
    if velocity is not None:
        return Arc(gravity, start_km, velocity, flight_time_s)
    two_body = Arc(replace(gravity, j2=0.0), start_km, kepler, flight_time_s)
    if two_body.lowest_altitude_km < 0:  # J2 has no meaning down there
        return two_body
    raise InputError(
        f"no Lambert arc was found across {two_body.swept_angle_deg:.1f} degrees in {flight_time_s:g} s: "
        "change the flight time, or move the ends further from 180 degrees apart"
    )


def with_j2(
    gravity: Gravity, two_body: Unknown, correct: Callable[[Gravity, Unknown], Unknown | None]
) -> Unknown | None:
    """Continue a two-body solution to the full J2, in stages if need be. Returns None if that fails.

    `correct(gravity, guess)` returns the solution near a guess, or None.
    """
    for stages in (1, 8, 48) if gravity.j2 else (1,):
        solution: Unknown | None = two_body
        for stage in range(1, stages + 1):
            if solution is not None:
                solution = correct(replace(gravity, j2=gravity.j2 * stage / stages), solution)
        if solution is not None:
            return solution
    return None


def shoot(gravity: Gravity, start: Array, target: Array, duration: float, velocity: Array) -> Array | None:
    """The departure velocity from `start` to `target` near the guess `velocity`, or None if none is found."""
    scale = float(np.linalg.norm(start) + np.linalg.norm(target))
    for _ in range(20):
        end, _ = coast(gravity, States.leaving(start, velocity), duration)
        miss = target - end.position[0]
        if not np.linalg.norm(miss) < scale:
            return None
        velocity = velocity + np.linalg.lstsq(end.phi_rv[0], miss, rcond=None)[0]
        if np.linalg.norm(miss) < 1e-10 * scale:
            return velocity
    return None


def shoot_with_turn(
    gravity: Gravity, start: Array, target: Array, duration: float, normal: Array | None, turn_s: float, guess: Array
) -> Array | None:
    """Like `shoot`, with a burn at `turn_s`. The guess and the result have two rows: the departure velocity and the
    burn.

    Given a normal, the departure stays in that plane, and the burn is across the orbit's plane. Otherwise the departure
    keeps its direction, and has the speed that leaves the least burn.
    """
    scale, (velocity, burn) = float(np.linalg.norm(start) + np.linalg.norm(target)), guess
    for _ in range(20):
        turn, _ = coast(gravity, States.leaving(start, velocity), turn_s)
        across = unit(np.cross(turn.position[0], turn.velocity[0]))
        burn = burn if normal is None else (burn @ across) * across
        end, _ = coast(gravity, States.leaving(turn.position[0], turn.velocity[0] + burn), duration - turn_s)
        miss = target - end.position[0]
        if not np.linalg.norm(miss) < scale:
            return None
        whole = end.transition[0] @ np.vstack([turn.phi_rv[0], turn.transition_rate[0, :, 3:]])
        if normal is None:
            lacking, relief = np.linalg.lstsq(end.phi_rv[0], np.column_stack([miss, whole @ velocity]), rcond=None)[0].T
            faster = relief @ (burn + lacking) / (relief @ relief)
            velocity, burn = (1 + faster) * velocity, burn + lacking - faster * relief
        else:
            in_plane = np.array([unit(start), np.cross(normal, unit(start))])
            step = np.linalg.lstsq(np.column_stack([whole @ in_plane.T, end.phi_rv[0] @ across]), miss, rcond=None)[0]
            velocity, burn = velocity + step[:2] @ in_plane, burn + step[2] * across
        if np.linalg.norm(miss) < 1e-10 * scale:
            return np.array([velocity, burn])
    return None
