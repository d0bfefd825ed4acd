"""Lambert's problem in all the forces, between the means of two consecutive densities of a scenario.

Each two-body conic is a first guess, which shooting corrects for J2 and the third bodies. Only the trajectories that
may be chosen are then corrected for the forces that need a table. Ends in line with the body's centre fix no plane.
The mean then leaves in a chosen plane, and a mid-course burn takes it to the target.
"""

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lambert_hpc.arrays import Array, unit
from lambert_hpc.dynamics.arc import in_stages, lambert_arc, perturbed, shoot
from lambert_hpc.dynamics.coast import States, coast
from lambert_hpc.dynamics.gravity import Gravity
from lambert_hpc.dynamics.kepler import ArcKind, Conic, angle_between, conics
from lambert_hpc.dynamics.potential import Potential
from lambert_hpc.endpoints.endpoint import Endpoint
from lambert_hpc.forces.model import ForceModel
from lambert_hpc.route.limits import CLEARANCE_SIGMAS
from lambert_hpc.route.midcourse import Guess, Search
from lambert_hpc.route.trajectory import Coast, Orbits, Trajectory
from lambert_hpc.scenario.model import Scenario

IN_LINE_DEG = 10.0
"""Ends within this angle of a line through the centre are in line. J2 can turn an arc far out of their own plane."""

_BURN_DEG = 90.0
"""A burn out of a plane is first tried this far before the arrival, where it moves that furthest across the plane."""

_KEEP_TO_CONIC = 0.1
"""For a conic in a plane, a change of its ends' velocities counts this much beside the burn on the way. So the ends
take up what J2 changes, and the burn only what they cannot."""

_ROOM_SHARE = 0.1
"""An arc always has room for its cloud if it clears the floor by this share of the lower end's height."""

_STRAY = 0.05
"""A correction of more than this share of the speed may have jumped to another arc, and is taken again in stages."""

MOST_TABLES = 8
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
    rough_optima: list[Guess] | None = None
    """The burns that a search in rougher forces has found, if there was one. Finer forces move them only a little."""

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

    @property
    def in_atmosphere(self) -> bool:
        """Whether an end lies in the body's atmosphere."""
        return bool(np.linalg.norm([self.start_km, self.target_km], axis=1).min() <= self.gravity.atmosphere_km)

    def floor_km(self, room_km: float | None = None) -> float:
        """The least radius of a chosen arc: over the wall and any atmosphere that the ends are above, with some room.

        That is by default what the ends' clouds need. A long one lies along its orbit, so its middle sigma stands for
        the radial one.
        """
        if not (base_km := max(self.gravity.obstacle.radius_km, self.gravity.atmosphere_km * (not self.in_atmosphere))):
            return 0.0
        height_km = float(np.linalg.norm([self.start_km, self.target_km], axis=1).min()) - base_km
        return base_km + min(room_km or CLEARANCE_SIGMAS * self.sigma_km, _ROOM_SHARE * height_km)

    @cached_property
    def sigma_km(self) -> float:
        """The larger of the two ends' middle sigmas."""
        return max(math.sqrt(np.linalg.eigvalsh(end.covariance_km2)[1]) for end in self.ends)

    @property
    def least_km_s(self) -> float:
        """The speed that crosses a cloud in the flight time. No saving below it is worth a burn."""
        return self.sigma_km / self.duration_s

    def search(self, orbits_km_s: Array, potential: Potential | None = None) -> Search:
        """The problem of a burn that takes the least delta-v between two velocities, and keeps over the floor."""
        ends_km = np.array([self.start_km, self.target_km])
        return Search(potential or self.potential, ends_km, self.duration_s, orbits_km_s, floor_km=self.floor_km())

    def through(self, search: Search, guess: Guess) -> Trajectory:
        """The trajectory of two coasts that meet."""
        first, rest_s = (
            Coast(search.potential, self.start_km, guess.velocities_km_s[0], guess.time_s),
            self.duration_s - guess.time_s,
        )
        arrival = States.leaving(self.target_km, guess.velocities_km_s[1], 1, self.duration_s)
        velocity_km_s = coast(search.potential, arrival, -rest_s)[0].velocity[0]
        second = Coast(search.potential.later(guess.time_s, rest_s), first.end.position[0], velocity_km_s, rest_s)
        return replace(self._classified((first, second)), search=search)

    def with_burn(self, search: Search, guess: Guess) -> Trajectory | None:
        """The trajectory with the best burn near a guess, if there is one."""
        return self.through(search, best) if (best := search.optimum(guess)) else None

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
        """For ends in line, the conics in the plane of `normal` to the point beside the target."""
        if self.in_line and self.normal is not None:
            beside_km = unit(self.target_km - (self.target_km @ self.normal) * self.normal)
            beside_km *= np.linalg.norm(self.target_km)
            found = conics(self.gravity.mu_km3_s2, self.start_km, beside_km, self.duration_s, revolutions, self.normal)
            yield from (conic for conic in found if conic.swept_angle_deg > 1.5 * _BURN_DEG)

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
        """The trajectory with the least burn that continues one of `conics_in_plane`."""
        own = np.array([conic.departure_km_s, conic.arrival_km_s])
        if found := self._from_plane(self.two_body(conic).coasts[0], own, _KEEP_TO_CONIC):
            yield replace(found, kind=conic.kind)

    def near_orbit(self) -> Iterator[Trajectory]:
        """For ends in line, the trajectory with a burn that keeps nearest to the start's orbit.

        After whole revolutions every orbit of the right period is back at its start, so the ends fix a conic's climb as
        poorly as its plane.
        """
        leaving, arriving = self.orbits
        if leaving is not None and self.in_line and self.normal is not None:
            orbit = self._leaving(np.array(leaving))
            own = np.array([leaving, orbit.end.velocity[0] if arriving is None else arriving])
            yield from filter(None, [orbit.swept_angle_deg > 1.5 * _BURN_DEG and self._from_plane(orbit, own, 1.0)])

    def _from_plane(self, near: Coast, velocities_km_s: Array, end_weight: float) -> Trajectory | None:
        search = replace(self.search(velocities_km_s), end_weight=end_weight, plane=self.normal, floor_km=0.0)
        return self.with_burn(search, Guess(velocities_km_s, near.time_at(near.swept_angle_deg - _BURN_DEG)))

    def along_orbits(self) -> Iterator[Trajectory]:
        """The trajectories that shooting finds from the orbits' own velocities. With J2, no conic need be near them."""
        leaving, arriving = (None if orbit is None else np.asarray(orbit, dtype=float) for orbit in self.orbits)
        if leaving is not None:
            velocity = self._from_orbit(self.start_km, self.target_km, self.duration_s, leaving)
            if velocity is not None:
                yield self._classified((self._leaving(velocity),))
        if arriving is not None:  # From the target, the flight is run backwards.
            velocity = self._from_orbit(self.target_km, self.start_km, -self.duration_s, arriving)
            if velocity is not None:
                back, _ = coast(
                    self.potential, States.leaving(self.target_km, velocity, 1, self.duration_s), -self.duration_s
                )
                yield self._classified((self._leaving(back.velocity[0]),))

    def turns_of_orbits(self) -> Iterator[Array]:
        """The axis about which the first known orbit coasts across the segment, if that is less than half a turn."""
        leaving, arriving = self.orbits
        if leaving is not None:
            first = States.leaving(self.start_km, np.asarray(leaving, dtype=float), 1, 0)
        elif arriving is not None:
            last = States.leaving(self.target_km, np.asarray(arriving, dtype=float), 1, self.duration_s)
            first, _ = coast(self.potential, last, -self.duration_s)
        else:
            return
        own = Coast(self.potential, first.position[0], first.velocity[0], self.duration_s)
        if own.swept_angle_deg < 180:
            yield np.cross(own.position_km, own.arc.at(np.array([self.duration_s])).position[0])

    def completed(self, trajectory: Trajectory) -> Trajectory | None:
        """The trajectory in the tabulated forces too, or None if none is found near it."""
        if not (self.model.tabulated and trajectory.clear):
            return trajectory
        return in_stages(trajectory, self._settled)

    def _settled(self, share: float, trajectory: Trajectory) -> Trajectory | None:
        """Tabulate a share of the forces about a trajectory and shoot again, until the table holds along the result."""
        target_km2 = self.ends[1].covariance_km2
        for tables in range(MOST_TABLES):
            potential = self.model.along([part.arc for part in trajectory.coasts], target_km2, share)
            if trajectory.search:  # The burn is moved only once, or the tables would chase it along a flat valley.
                search = replace(trajectory.search, potential=potential)
                if not (guess := (search.closed if tables else search.optimum)(trajectory.guess)):
                    return None
                trajectory = replace(self.through(search, guess), kind=trajectory.kind)
            else:
                velocity = shoot(potential, self.start_km, self.target_km, self.duration_s, trajectory.departure_km_s)
                if velocity is None:
                    return None
                trajectory = replace(trajectory, coasts=(Coast(potential, self.start_km, velocity, self.duration_s),))
            assert potential.table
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

    def _classified(self, coasts: tuple[Coast, ...]) -> Trajectory:
        """The trajectory along these coasts. Its branch is that of the conic with the nearest speed."""
        swept_deg, speed = sum(part.swept_angle_deg for part in coasts), np.linalg.norm(coasts[0].velocity_km_s)
        if not (kind := ArcKind.sweeping(swept_deg)).revolutions or not self.gravity.mu_km3_s2:
            return Trajectory(kind, swept_deg, coasts)
        alike = (conic for conic in self.conics([kind.revolutions]) if conic.kind.arc == kind.arc)
        nearest = min(alike, key=lambda conic: abs(float(np.linalg.norm(conic.departure_km_s) - speed)), default=None)
        return Trajectory(nearest.kind if nearest else replace(kind, branch="low_energy"), swept_deg, coasts)


def _if_near(found: Array | None, guess: Array) -> Array | None:
    """The velocity `found`, unless it has strayed from the guess."""
    return found if found is not None and np.linalg.norm(found - guess) < _STRAY * np.linalg.norm(guess) else None


def segments_of(scenario: Scenario, model: ForceModel) -> list[Segment]:
    """The segments in order. Each takes the plane of `plane_normal`, or else the nearest orbit, earlier ones first."""
    given = [
        (0.0, scenario.start, scenario.orbit_velocities[0]),
        *((point.time_s, point.density, point.velocity_km_s) for point in scenario.waypoints),
        (scenario.flight_time_s, scenario.target, scenario.orbit_velocities[1]),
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
