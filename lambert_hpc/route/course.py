"""The paths of the mean between two points, with J2: any way round, with any number of revolutions."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from lambert_hpc.arrays import Array, unit
from lambert_hpc.dynamics.arc import lambert_arc, shoot, shoot_with_turn, with_j2
from lambert_hpc.dynamics.coast import States, coast
from lambert_hpc.dynamics.gravity import Gravity
from lambert_hpc.dynamics.kepler import Conic, Way, angle_between, conics

Orbits = tuple[ArrayLike | None, ArrayLike | None]
"""The velocities of the orbits at two ends, where they are known."""

IN_LINE_DEG = 10.0
"""Ends this near to a line through the centre say little of a plane, and J2 can turn an arc far out of theirs."""

_TURN_DEG = 90.0
"""A burn across the plane moves the arrival furthest if it comes so far before it."""

_STRAY = 0.05
"""A correction of more than this share of the speed may have jumped to another arc, and is taken again in stages."""

_SAMPLES_PER_ORBIT = 24
"""A coast is followed at so many times for each orbit that its energy allows, to find the angle that it sweeps."""


@dataclass(frozen=True)
class Coast:
    """A ballistic flight of any length."""

    gravity: Gravity
    position_km: Array
    velocity_km_s: Array
    duration_s: float

    @cached_property
    def end(self) -> tuple[States, Array]:
        """The last state, and the least radius on the way."""
        return coast(self.gravity, States.leaving(self.position_km, self.velocity_km_s), self.duration_s)

    @property
    def swept_angle_deg(self) -> float:
        return float(self._progress[2][-1])

    def time_at(self, angle_deg: float) -> float:
        """When it has swept this angle, by bisection between two samples."""
        times_s, states, angles_deg = self._progress
        n = min(max(int(np.searchsorted(angles_deg, angle_deg)), 1), len(times_s) - 1) - 1
        early, late = 0.0, times_s[n + 1] - times_s[n]
        for _ in range(12):
            there = coast(self.gravity, states[n], middle := (early + late) / 2)[0]
            early, late = (middle, late) if angles_deg[n] + _turned(states[n], there) < angle_deg else (early, middle)
        return float(times_s[n] + (early + late) / 2)

    @cached_property
    def _progress(self) -> tuple[Array, list[States], Array]:
        """Times, the states at them, and the angles swept."""
        orbits = self.gravity.orbits(self.position_km, self.velocity_km_s, self.duration_s)
        times_s = np.linspace(0, self.duration_s, 5 + math.ceil(_SAMPLES_PER_ORBIT * orbits))
        states = [States.leaving(self.position_km, self.velocity_km_s)]
        for step_s in np.diff(times_s):
            states.append(coast(self.gravity, states[-1], step_s)[0])
        return times_s, states, np.cumsum([0, *map(_turned, states, states[1:])])


def _turned(first: States, second: States) -> float:
    """The angle from one state to a later one within an orbit, in the sense of its motion."""
    here, there = first.position[0], second.position[0]
    sine = np.cross(here, there) @ unit(np.cross(here, first.velocity[0]))
    return (math.degrees(math.atan2(sine, here @ there)) + 1) % 360 - 1  # J2 may swing a radial flight back a little.


@dataclass(frozen=True)
class Course:
    """One coast. Or two, if it leaves in a chosen plane and then turns towards a target that lies beside that plane."""

    way: Way
    swept_angle_deg: float
    coasts: tuple[Coast, ...]
    passed_over: "Course | None" = None
    """One of less delta-v, which leaves its cloud no room beside the body."""

    @property
    def departure_km_s(self) -> Array:
        return self.coasts[0].velocity_km_s

    @property
    def arrival_km_s(self) -> Array:
        return np.asarray(self.coasts[-1].end[0].velocity[0])

    @property
    def turn_km_s(self) -> float:
        """The size of the burn between the coasts."""
        first, *others = self.coasts
        return sum(float(np.linalg.norm(later.velocity_km_s - first.end[0].velocity[0])) for later in others)

    @property
    def lowest_radius_km(self) -> float:
        return min(float(part.end[1][0]) for part in self.coasts)

    @property
    def clear(self) -> bool:
        obstacle = self.coasts[0].gravity.obstacle
        return not obstacle or self.lowest_radius_km > obstacle.radius_km

    def delta_v_km_s(self, orbits: Orbits) -> float:
        return self.turn_km_s + sum(end_burns_km_s(self.departure_km_s, self.arrival_km_s, orbits).values())


def end_burns_km_s(departure_km_s: ArrayLike, arrival_km_s: ArrayLike, orbits: Orbits) -> dict[str, float]:
    """The size of the burn at each end whose orbit is known."""
    ends = zip(("departure", "arrival"), (departure_km_s, arrival_km_s), orbits, strict=True)
    return {name: float(np.linalg.norm(np.subtract(own, orbit))) for name, own, orbit in ends if orbit is not None}


@dataclass(frozen=True)
class Stretch:
    """Lambert's problem between two points."""

    gravity: Gravity
    start_km: Array
    target_km: Array
    duration_s: float
    normal: Array | None
    """That of the plane to leave in if the points are in line. It is a unit vector, perpendicular to the start."""

    @cached_property
    def angle_deg(self) -> float:
        return math.degrees(angle_between(self.start_km, self.target_km))

    @property
    def in_line(self) -> bool:
        return not IN_LINE_DEG < self.angle_deg < 180 - IN_LINE_DEG

    def short_way(self) -> Course:
        """The plain Lambert arc, which may pass through the body."""
        arc = lambert_arc(self.gravity, self.start_km, self.target_km, self.duration_s)
        return Course(
            Way(), self.angle_deg, (Coast(arc.gravity, self.start_km, arc.ends.velocity[0], self.duration_s),)
        )

    def conics(self, revolutions: Iterable[int]) -> Iterator[Conic]:
        """Those through both points, of which there are none if they give no plane."""
        if np.cross(self.start_km, self.target_km).any():
            yield from conics(self.gravity.mu_km3_s2, self.start_km, self.target_km, self.duration_s, revolutions)

    def conics_in_plane(self, revolutions: Iterable[int]) -> Iterator[Conic]:
        """Those in the given plane, to the point beside the target, if the ends are in line after half a turn."""
        if self.in_line and self.normal is not None:
            beside_km = unit(self.target_km - (self.target_km @ self.normal) * self.normal)
            beside_km *= np.linalg.norm(self.target_km)
            found = conics(self.gravity.mu_km3_s2, self.start_km, beside_km, self.duration_s, revolutions, self.normal)
            yield from (conic for conic in found if conic.swept_angle_deg > _TURN_DEG)

    def two_body(self, conic: Conic) -> Course:
        """A conic as it is, with no J2."""
        plain = Coast(replace(self.gravity, j2=0.0), self.start_km, conic.departure_km_s, self.duration_s)
        return Course(conic.way, conic.swept_angle_deg, (plain,))

    def ballistic(self, conic: Conic) -> Iterator[Course]:
        """The coast with J2 that continues a conic, if one is found."""

        def correct(gravity: Gravity, guess: Array) -> Array | None:
            return _if_near(shoot(gravity, self.start_km, self.target_km, self.duration_s, guess), guess)

        if not self.gravity.oblateness_km5_s2:
            yield self.two_body(conic)
        elif (velocity := with_j2(self.gravity, conic.departure_km_s, correct)) is not None:
            yield Course(conic.way, conic.swept_angle_deg, (self._leaving(velocity),))

    def in_plane(self, conic: Conic) -> Iterator[Course]:
        """The courses with J2 that continue one of `conics_in_plane`.

        Whole revolutions bring every orbit of the right period back to its start, so the ends then fix the climb of the
        departure as poorly as its plane. A second course keeps the conic's.
        """
        turn_s = self._turn_s(self.two_body(conic).coasts[0])
        for normal in (None, self.normal) if self.angle_deg < 90 else (self.normal,):

            def correct(gravity: Gravity, guess: Array, normal: Array | None = normal) -> Array | None:
                return _if_near(self._shoot_with_turn(gravity, normal, turn_s, guess), guess)

            unknowns = with_j2(self.gravity, np.array([conic.departure_km_s, np.zeros(3)]), correct)
            if unknowns is not None:
                yield Course(conic.way, conic.swept_angle_deg, self._turning(turn_s, unknowns))

    def along_orbits(self, orbits: Orbits) -> Iterator[Course]:
        """Courses that are found by shooting from the orbits' own velocities. With J2, no conic need be near them."""
        leaving, arriving = (None if orbit is None else np.asarray(orbit, dtype=float) for orbit in orbits)
        if leaving is not None:
            if (velocity := shoot(self.gravity, self.start_km, self.target_km, self.duration_s, leaving)) is not None:
                yield self._named((self._leaving(velocity),))
            if self.in_line and self.normal is not None:
                guess = np.array([leaving - (leaving @ self.normal) * self.normal, np.zeros(3)])
                turn_s = self._turn_s(self._leaving(guess[0]))
                if turn_s and (unknowns := self._shoot_with_turn(self.gravity, self.normal, turn_s, guess)) is not None:
                    yield self._named(self._turning(turn_s, unknowns))
        if arriving is not None:  # From the target, the flight is run backwards.
            velocity = shoot(self.gravity, self.target_km, self.start_km, self.duration_s, -arriving)
            if velocity is not None:
                back = Coast(self.gravity, self.target_km, velocity, self.duration_s)
                yield self._named((self._leaving(-back.end[0].velocity[0]),))

    def _leaving(self, velocity_km_s: Array) -> Coast:
        return Coast(self.gravity, self.start_km, velocity_km_s, self.duration_s)

    def _turn_s(self, guess: Coast) -> float:
        """The time for the turn, or 0 if the coast is too short to have one."""
        return guess.time_at(guess.swept_angle_deg - _TURN_DEG) if guess.swept_angle_deg > 1.5 * _TURN_DEG else 0.0

    def _shoot_with_turn(self, gravity: Gravity, normal: Array | None, turn_s: float, guess: Array) -> Array | None:
        return shoot_with_turn(gravity, self.start_km, self.target_km, self.duration_s, normal, turn_s, guess)

    def _turning(self, turn_s: float, unknowns: Array) -> tuple[Coast, Coast]:
        first = Coast(self.gravity, self.start_km, unknowns[0], turn_s)
        turn = first.end[0]
        return first, Coast(self.gravity, turn.position[0], turn.velocity[0] + unknowns[1], self.duration_s - turn_s)

    def _named(self, coasts: tuple[Coast, ...]) -> Course:
        """Its branch is that of the conic with the nearest speed."""
        swept_deg, speed = sum(part.swept_angle_deg for part in coasts), np.linalg.norm(coasts[0].velocity_km_s)
        turns, long = divmod(int(swept_deg // 180), 2)
        way = Way("long" if long else "short", turns, "low_energy" if turns else None)
        alike = (conic for conic in self.conics([turns] if turns else []) if conic.way.arc == way.arc)
        nearest = min(alike, key=lambda conic: abs(float(np.linalg.norm(conic.departure_km_s) - speed)), default=None)
        return Course(nearest.way if nearest else way, swept_deg, coasts)


def _if_near(found: Array | None, guess: Array) -> Array | None:
    """They are departure velocities, or have one in their first row."""
    if found is None:
        return None
    return found if np.linalg.norm((found - guess).ravel()[:3]) < _STRAY * np.linalg.norm(guess.ravel()[:3]) else None
