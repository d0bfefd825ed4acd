"""Lambert's problem in all the forces, between the means of two consecutive densities of a scenario.

Each two-body conic is a first guess, which shooting corrects for J2 and the third bodies. Only the trajectories that
may be chosen are then corrected for the forces that need a table. Ends in line with the body's centre fix no plane.
The mean then leaves in a chosen plane, and turns out of it shortly before the arrival.
"""

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lambert_hpc.arrays import Array, unit
from lambert_hpc.dynamics.arc import in_stages, lambert_arc, perturbed, shoot, shoot_with_turn
from lambert_hpc.dynamics.coast import States, coast
from lambert_hpc.dynamics.gravity import Gravity
from lambert_hpc.dynamics.kepler import ArcKind, Conic, angle_between, conics
from lambert_hpc.dynamics.potential import Potential
from lambert_hpc.endpoints.endpoint import Endpoint
from lambert_hpc.forces.model import ForceModel
from lambert_hpc.route.trajectory import Coast, Orbits, Trajectory
from lambert_hpc.scenario.model import Scenario

IN_LINE_DEG = 10.0
"""Ends within this angle of a line through the centre are in line. J2 can turn an arc far out of their own plane."""

_TURN_DEG = 90.0
"""The turn comes this far before the arrival, where a burn across the plane moves the arrival furthest."""

_STRAY = 0.05
"""A correction of more than this share of the speed may have jumped to another arc, and is taken again in stages."""

_MOST_TABLES = 8
"""The most tables that are made about one trajectory. They are the steps of Newton's method, and three usually do."""


@dataclass(frozen=True)
class Segment:
    """The part of a route between two densities that the user gave. Its methods find the trajectories across it."""

    model: ForceModel
    """The forces, with times counted from the segment's beginning."""
    begin_s: float
    end_s: float
    ends: tuple[Endpoint, Endpoint]
    orbits: Orbits
    """The velocities of the start's and the target's orbits, where the segment has those ends. None at a waypoint."""
    normal: Array | None
    """The unit normal of the plane to leave in if the ends are in line. It is perpendicular to `start_km`."""

    @property
    def potential(self) -> Potential:
        return self.model.exact

    @property
    def gravity(self) -> Gravity:
        return self.potential.gravity

    @property
    def start_km(self) -> Array:
        return self.ends[0].mean_km

    @property
    def target_km(self) -> Array:
        return self.ends[1].mean_km

    @property
    def duration_s(self) -> float:
        return self.end_s - self.begin_s

    @cached_property
    def angle_deg(self) -> float:
        """The smaller angle between the two ends, seen from the body's centre."""
        return math.degrees(angle_between(self.start_km, self.target_km))

    @property
    def in_line(self) -> bool:
        return not IN_LINE_DEG < self.angle_deg < 180 - IN_LINE_DEG

    def delta_v_km_s(self, trajectory: Trajectory) -> float:
        """The delta-v that a trajectory takes within this segment."""
        return trajectory.delta_v_km_s(self.orbits)

    def short_way(self) -> Trajectory:
        """The plain Lambert arc, which may pass through the body."""
        arc = lambert_arc(self.potential, self.start_km, self.target_km, self.duration_s)
        return Trajectory(
            ArcKind(), self.angle_deg, (Coast(arc.potential, self.start_km, arc.ends.velocity[0], self.duration_s),)
        )

    def conics(self, revolutions: Iterable[int]) -> Iterator[Conic]:
        """The conics through both ends with these numbers of revolutions. There are none if the ends fix no plane."""
        if np.cross(self.start_km, self.target_km).any():
            yield from conics(self.gravity.mu_km3_s2, self.start_km, self.target_km, self.duration_s, revolutions)

    def conics_in_plane(self, revolutions: Iterable[int]) -> Iterator[Conic]:
        """For ends in line, the conics in the plane of `normal` to the point beside the target, if they can turn."""
        if self.in_line and self.normal is not None:
            beside_km = unit(self.target_km - (self.target_km @ self.normal) * self.normal)
            beside_km *= np.linalg.norm(self.target_km)
            found = conics(self.gravity.mu_km3_s2, self.start_km, beside_km, self.duration_s, revolutions, self.normal)
            yield from (conic for conic in found if conic.swept_angle_deg > _TURN_DEG)

    def two_body(self, conic: Conic) -> Trajectory:
        """The trajectory that follows a conic, about the point mass alone."""
        plain = Coast(self.potential.weakened(0), self.start_km, conic.departure_km_s, self.duration_s)
        return Trajectory(conic.kind, conic.swept_angle_deg, (plain,))

    def ballistic(self, conic: Conic) -> Iterator[Trajectory]:
        """The single coast that continues one of `conics`, if shooting finds it."""

        def correct(potential: Potential, guess: Array) -> Array | None:
            return _if_near(shoot(potential, self.start_km, self.target_km, self.duration_s, guess), guess)

        if not (self.gravity.oblateness_km5_s2 or self.potential.perturbed):
            yield self.two_body(conic)
        elif (velocity := perturbed(self.potential, conic.departure_km_s, correct)) is not None:
            yield Trajectory(conic.kind, conic.swept_angle_deg, (self._leaving(velocity),))

    def in_plane(self, conic: Conic) -> Iterator[Trajectory]:
        """The trajectories with a turn that continue one of `conics_in_plane`.

        After whole revolutions every orbit of the right period is back at its start, so the ends fix the departure's
        climb as poorly as its plane. A second trajectory therefore keeps the conic's direction of departure.
        """
        turn_s = self._turn_s(self.two_body(conic).coasts[0])
        for normal in (None, self.normal) if self.angle_deg < 90 else (self.normal,):

            def correct(potential: Potential, guess: Array, normal: Array | None = normal) -> Array | None:
                return _if_near(self._shoot_with_turn(potential, normal, turn_s, guess), guess)

            unknowns = perturbed(self.potential, np.array([conic.departure_km_s, np.zeros(3)]), correct)
            if unknowns is not None:
                yield Trajectory(
                    conic.kind, conic.swept_angle_deg, self._turning(self.potential, turn_s, unknowns), normal
                )

    def along_orbits(self) -> Iterator[Trajectory]:
        """The trajectories that shooting finds from the orbits' own velocities. With J2, no conic need be near them."""
        leaving, arriving = (None if orbit is None else np.asarray(orbit, dtype=float) for orbit in self.orbits)
        if leaving is not None:
            if (velocity := self._from_orbit(self.start_km, self.target_km, self.duration_s, leaving)) is not None:
                yield self._classified((self._leaving(velocity),))
            if self.in_line and self.normal is not None:
                guess = np.array([leaving - (leaving @ self.normal) * self.normal, np.zeros(3)])
                turn_s = self._turn_s(self._leaving(guess[0]))
                if (
                    turn_s
                    and (unknowns := self._shoot_with_turn(self.potential, self.normal, turn_s, guess)) is not None
                ):
                    yield replace(self._classified(self._turning(self.potential, turn_s, unknowns)), plane=self.normal)
        if arriving is not None:  # From the target, the flight is run backwards.
            velocity = self._from_orbit(self.target_km, self.start_km, -self.duration_s, arriving)
            if velocity is not None:
                back, _ = coast(
                    self.potential, States.leaving(self.target_km, velocity, 1, self.duration_s), -self.duration_s
                )
                yield self._classified((self._leaving(back.velocity[0]),))

    def completed(self, trajectory: Trajectory) -> Trajectory | None:
        """The trajectory in the tabulated forces too, or None if none is found near it."""
        if not (self.model.tabulated and trajectory.clear):
            return trajectory
        return in_stages(trajectory, self._settled)

    def _settled(self, share: float, trajectory: Trajectory) -> Trajectory | None:
        """Tabulate a share of the forces about a trajectory and shoot again, until the table holds along the result."""
        target_km2 = self.ends[1].covariance_km2
        for _ in range(_MOST_TABLES):
            potential, first = (
                self.model.along([part.arc for part in trajectory.coasts], target_km2, share),
                trajectory.coasts[0],
            )
            if trajectory.turns:
                guess = np.array([first.velocity_km_s, trajectory.coasts[1].velocity_km_s - first.end.velocity[0]])
                found = self._shoot_with_turn(potential, trajectory.plane, first.duration_s, guess)
            else:
                found = shoot(potential, self.start_km, self.target_km, self.duration_s, first.velocity_km_s)
            if found is None or not potential.table:
                return None
            whole = (Coast(potential, self.start_km, found, self.duration_s),)
            trajectory = replace(
                trajectory, coasts=self._turning(potential, first.duration_s, found) if trajectory.turns else whole
            )
            if self.model.holds(potential.table, [part.arc for part in trajectory.coasts], target_km2, share):
                return trajectory
        return None

    def _from_orbit(self, first_km: Array, last_km: Array, duration_s: float, orbit_km_s: Array) -> Array | None:
        """Shoot from an orbit's velocity. A flyby magnifies any change, so the aim then moves over from the orbit's."""
        if not self.potential.bodies:
            return shoot(self.potential, first_km, last_km, duration_s, orbit_km_s)
        launch = States.leaving(first_km, orbit_km_s, 1, max(-duration_s, 0))
        miss_km = coast(self.potential, launch, duration_s)[0].position[0] - last_km

        def correct(share: float, guess: Array) -> Array | None:
            return shoot(self.potential, first_km, last_km + (1 - share) * miss_km, duration_s, guess)

        return in_stages(orbit_km_s, correct)

    def _leaving(self, velocity_km_s: Array) -> Coast:
        return Coast(self.potential, self.start_km, velocity_km_s, self.duration_s)

    def _turn_s(self, guess: Coast) -> float:
        """The time for the turn, or 0 if the coast is too short to have one."""
        return guess.time_at(guess.swept_angle_deg - _TURN_DEG) if guess.swept_angle_deg > 1.5 * _TURN_DEG else 0.0

    def _shoot_with_turn(self, potential: Potential, normal: Array | None, turn_s: float, guess: Array) -> Array | None:
        return shoot_with_turn(potential, self.start_km, self.target_km, self.duration_s, normal, turn_s, guess)

    def _turning(self, potential: Potential, turn_s: float, unknowns: Array) -> tuple[Coast, Coast]:
        """The two coasts for the result of `shoot_with_turn`."""
        first = Coast(potential, self.start_km, unknowns[0], turn_s)
        turn, rest_s = first.end, self.duration_s - turn_s
        return first, Coast(potential.later(turn_s, rest_s), turn.position[0], turn.velocity[0] + unknowns[1], rest_s)

    def _classified(self, coasts: tuple[Coast, ...]) -> Trajectory:
        """The trajectory along these coasts. Its branch is that of the conic with the nearest speed."""
        swept_deg, speed = sum(part.swept_angle_deg for part in coasts), np.linalg.norm(coasts[0].velocity_km_s)
        if not (kind := ArcKind.sweeping(swept_deg)).revolutions:
            return Trajectory(kind, swept_deg, coasts)
        alike = (conic for conic in self.conics([kind.revolutions]) if conic.kind.arc == kind.arc)
        nearest = min(alike, key=lambda conic: abs(float(np.linalg.norm(conic.departure_km_s) - speed)), default=None)
        return Trajectory(nearest.kind if nearest else replace(kind, branch="low_energy"), swept_deg, coasts)


def _if_near(found: Array | None, guess: Array) -> Array | None:
    """`found`, unless its departure velocity has strayed from the guess's. That velocity is the first three numbers."""
    if found is None:
        return None
    return found if np.linalg.norm((found - guess).ravel()[:3]) < _STRAY * np.linalg.norm(guess.ravel()[:3]) else None


def segments_of(scenario: Scenario, model: ForceModel) -> list[Segment]:
    """The segments in order. Each takes the plane of `plane_normal`, or else the nearest orbit, earlier ones first."""
    given = [
        (0.0, scenario.start, scenario.start_velocity_km_s),
        *((point.time_s, point.density, point.velocity_km_s) for point in scenario.waypoints),
        (scenario.flight_time_s, scenario.target, scenario.target_velocity_km_s),
    ]
    normals = [None if orbit is None else np.cross(end.mean_km, orbit) for _, end, orbit in given]
    segments = []
    for n, ((begin_s, first, leaving), (end_s, last, arriving)) in enumerate(itertools.pairwise(given)):
        offered = [scenario.plane_normal, *normals[n::-1], *normals[n + 1 :]]
        planes = (plane_through(first.mean_km, np.array(normal)) for normal in offered if normal is not None)
        normal = next((plane for plane in planes if plane is not None), None)
        orbits = None if n else leaving, None if given[n + 2 :] else arriving
        segments.append(Segment(model.later(begin_s, end_s - begin_s), begin_s, end_s, (first, last), orbits, normal))
    return segments


def plane_through(position_km: Array, normal: Array) -> Array | None:
    """The unit normal of the nearest plane through the centre that holds a point, or None if `normal` points at it."""
    across = unit(normal) - (unit(normal) @ unit(position_km)) * unit(position_km)
    return unit(across) if np.linalg.norm(across) > math.sin(math.radians(IN_LINE_DEG)) else None
