"""The deterministic Lambert arc with J2: the short way round, with no full revolution."""

import math
from dataclasses import replace

import numpy as np

from lambert_hpc.arrays import Array
from lambert_hpc.dynamics.coast import States, coast
from lambert_hpc.dynamics.gravity import Gravity
from lambert_hpc.dynamics.kepler import conics
from lambert_hpc.errors import InputError

_SEGMENTS = 64


class Arc:
    """A ballistic flight, with its state transition matrix and its action at any time."""

    def __init__(self, gravity: Gravity, position_km: Array, velocity_km_s: Array, flight_time_s: float) -> None:
        self.gravity, self.flight_time_s = gravity, flight_time_s
        self._segment_s = flight_time_s / _SEGMENTS
        states, lowest_km = [States.leaving(position_km, velocity_km_s)], math.inf
        for _ in range(_SEGMENTS):
            state, lowest = coast(gravity, states[-1], self._segment_s)
            states.append(state)
            lowest_km = min(lowest_km, float(lowest[0]))
        self._rows = np.concatenate([state.rows for state in states])
        self.ends = States(self._rows[[0, -1]])
        self.lowest_radius_km, self.lowest_altitude_km = lowest_km, lowest_km - gravity.radius_km
        self.swept_angle_deg = math.degrees(angle_between(*self.ends.position))
        self.action_km2_s = float(self.ends.action[1])

    def at(self, times_s: Array) -> States:
        """The states at times within the flight."""
        segment = np.clip((times_s / self._segment_s).astype(int), 0, _SEGMENTS)
        return coast(self.gravity, States(self._rows[segment]), times_s - segment * self._segment_s)[0]


def angle_between(a: Array, b: Array) -> float:
    """The smaller angle between two vectors, in radians."""
    return math.atan2(float(np.linalg.norm(np.cross(a, b))), float(a @ b))


def lambert_arc(gravity: Gravity, start_km: Array, target_km: Array, flight_time_s: float) -> Arc:
    """The arc between two points. It may pass through the Earth: see its lowest altitude."""
    start_km, target_km = np.asarray(start_km, dtype=float), np.asarray(target_km, dtype=float)
    if gravity.mu_km3_s2 == 0:
        return Arc(gravity, start_km, (target_km - start_km) / flight_time_s, flight_time_s)
    kepler = next(conics(gravity.mu_km3_s2, start_km, target_km, flight_time_s)).departure_km_s
    for stages in (1, 8):  # J2 comes in gradually if Newton's method cannot take it whole
        velocity: Array | None = kepler
        for stage in range(1, stages + 1):
            if velocity is not None:
                partial = replace(gravity, j2=gravity.j2 * stage / stages)
                velocity = shoot(partial, start_km, target_km, flight_time_s, velocity)
        if velocity is not None:
            return Arc(gravity, start_km, velocity, flight_time_s)
    two_body = Arc(replace(gravity, j2=0.0), start_km, kepler, flight_time_s)
    if two_body.lowest_altitude_km < 0:  # J2 has no meaning down there
        return two_body
    raise InputError(
        f"no Lambert arc was found across {two_body.swept_angle_deg:.1f} degrees in {flight_time_s:g} s: "
        "change the flight time, or move the ends further from 180 degrees apart"
    )


def shoot(gravity: Gravity, start: Array, target: Array, duration: float, velocity: Array) -> Array | None:
    """Newton's method on the departure velocity; None if it does not converge."""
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
