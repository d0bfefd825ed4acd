"""Which course a flight takes between each two of the densities that its scenario gives."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from lambert_hpc.arrays import Array, unit
from lambert_hpc.dynamics.kepler import Conic, Way
from lambert_hpc.endpoints.endpoint import Endpoint
from lambert_hpc.errors import InputError
from lambert_hpc.route.course import IN_LINE_DEG, Course, Orbits, Stretch, end_burns_km_s
from lambert_hpc.route.limits import has_conjugate_point, plane_objection
from lambert_hpc.scenario.model import MOST_REVOLUTIONS, Scenario

CONTENDERS, MANY = 6, 40
"""J2 is added to so many of the conics that take the least delta-v: the first number to choose between two ends, and
the second for a list, or between waypoints, where the delta-v of one stretch alone is not known."""

_SINKING = 0.99
"""J2 moves a periapsis by less than a hundredth, so a conic that dips below this share of the wall is passed over."""

_ROOM_SIGMAS, _ROOM_SHARE = 5.0, 0.1
"""A cloud clears the body if its arc does by so many of the ends' middle sigmas, or by this share of their height."""

_SAME = 1e-5
"""Two courses are one if their departure velocities agree to this share."""

Correction = Callable[[Conic], Iterator[Course]]


@dataclass(frozen=True)
class Span:
    """The part of a flight between two given densities."""

    begin_s: float
    ends: tuple[Endpoint, Endpoint]
    stretch: Stretch
    orbits: Orbits
    """Only those at the flight's own ends."""


def spans_of(scenario: Scenario) -> list[Span]:
    stops = [
        (0.0, scenario.start, scenario.start_velocity_km_s),
        *((point.time_s, point.density, point.velocity_km_s) for point in scenario.waypoints),
        (scenario.flight_time_s, scenario.target, scenario.target_velocity_km_s),
    ]
    normals = [None if orbit is None else np.cross(end.mean_km, orbit) for _, end, orbit in stops]
    spans = []
    for n, ((begin_s, first, leaving), (end_s, last, arriving)) in enumerate(itertools.pairwise(stops)):
        offered = [scenario.plane_normal, *normals[n::-1], *normals[n + 1 :]]
        planes = (_plane_through(first.mean_km, np.array(normal)) for normal in offered if normal is not None)
        normal = next((plane for plane in planes if plane is not None), None)
        stretch = Stretch(scenario.gravity, first.mean_km, last.mean_km, end_s - begin_s, normal)
        spans.append(
            Span(begin_s, (first, last), stretch, (None if n else leaving, None if stops[n + 2 :] else arriving))
        )
    return spans


def _plane_through(position_km: Array, normal: Array) -> Array | None:
    """The nearest plane that holds a point, unless the normal is nearly along that point."""
    across = unit(normal) - (unit(normal) @ unit(position_km)) * unit(position_km)
    return unit(across) if np.linalg.norm(across) > math.sin(math.radians(IN_LINE_DEG)) else None


def choose_courses(scenario: Scenario, spans: list[Span]) -> list[Course]:
    """One for each span. One that the scenario names may pass through the body."""
    way, stretch = Way(scenario.arc, scenario.revolutions, scenario.branch), spans[0].stretch
    if not scenario.gravity.mu_km3_s2:
        return [span.stretch.short_way() for span in spans]
    used = scenario.plane_normal and any(span.stretch.in_line for span in spans)
    if used and _plane_through(stretch.start_km, np.array(scenario.plane_normal)) is None:
        raise InputError("plane_normal points along the start's position, and must be perpendicular to it")
    if way == Way() or (len(spans) == 1 and way.arc != "least_delta_v"):
        return [_named_course(span, way, plane_given=scenario.plane_normal is not None) for span in spans]
    return _cheapest_chain(spans, way)


def clear_courses(span: Span, most: int = MANY) -> list[Course]:
    """Up to `most` courses that clear the body, with the least delta-v first."""
    stretch, turns = span.stretch, range(MOST_REVOLUTIONS + 1)
    guesses: list[tuple[Conic, Correction]] = [
        *((conic, stretch.ballistic) for conic in stretch.conics(turns)),
        *((conic, stretch.in_plane) for conic in stretch.conics_in_plane(turns)),
    ]

    def promise(conic: Conic) -> float:
        """With no orbit to compare with, the roundest comes first."""
        burns = end_burns_km_s(conic.departure_km_s, conic.arrival_km_s, span.orbits)
        return sum(burns.values()) if burns else abs(float(conic.departure_km_s @ unit(stretch.start_km)))

    def found() -> Iterator[Course]:
        floor_km = _SINKING * stretch.gravity.obstacle.radius_km
        hopeful = sorted(
            (pair for pair in guesses if pair[0].lowest_radius_km >= floor_km), key=lambda p: promise(p[0])
        )
        yield from (course for conic, correct in hopeful[:most] for course in correct(conic))
        yield from stretch.along_orbits(span.orbits)
        if not guesses and stretch.angle_deg < 90:  # One point lies straight above the other.
            yield stretch.short_way()

    courses: list[Course] = []
    for course in found():
        if course.clear and not any(_same(course, other) for other in courses):
            courses.append(course)
    return sorted(courses, key=lambda course: course.delta_v_km_s(span.orbits))[:most]


def _same(one: Course, other: Course) -> bool:
    return bool(np.linalg.norm(one.departure_km_s - other.departure_km_s) < _SAME * np.linalg.norm(one.departure_km_s))


def _named_course(span: Span, way: Way, plane_given: bool) -> Course:
    """A single coast serves, unless the ends are in line and a plane is given, or theirs is in doubt, or it fails."""
    stretch, doubt = span.stretch, plane_objection(*span.ends, way)
    half_turns = way.half_turns + (way.half_turns % 2 != (stretch.angle_deg > 90))  # The nearest whole number.
    may_turn = bool(stretch.in_line and half_turns and stretch.normal is not None)
    courses = [] if may_turn and (plane_given or doubt) else _coasts(span, way)
    if way == Way():
        failed = not courses or (may_turn and courses[0].clear and has_conjugate_point(courses[0].coasts[0]))
    else:
        failed = not any(course.clear for course in courses)
    if may_turn and failed:
        near = stretch.conics_in_plane(range(max(way.revolutions - 1, 0), way.revolutions + 2))
        turning = [
            *_corrected(stretch, (c for c in near if round(c.swept_angle_deg / 180) == half_turns), stretch.in_plane),
            *(
                c
                for c in stretch.along_orbits(span.orbits)
                if c.coasts[1:] and round(c.swept_angle_deg / 180) == half_turns
            ),
        ]
        courses = _on_branch(turning, way) or courses
    if courses:  # The one that clears the body, then that of less delta-v, and then that of less energy.
        known = any(orbit is not None for orbit in span.orbits)
        return min(courses, key=lambda course: (not course.clear, known * course.delta_v_km_s(span.orbits)))
    if doubt and stretch.normal is None:
        raise InputError(doubt)
    raise InputError(f"no arc was found that goes {way} in {stretch.duration_s:g} s: {_advice(span)}")


def _coasts(span: Span, way: Way) -> list[Course]:
    """The courses with no turn that go this way."""
    stretch = span.stretch
    if way == Way():
        if stretch.angle_deg < 90 or np.cross(stretch.start_km, stretch.target_km).any():
            with suppress(InputError):
                return [stretch.short_way()]
        return []
    alike = (conic for conic in stretch.conics([way.revolutions]) if conic.way.arc == way.arc)
    shot = (c for c in stretch.along_orbits(span.orbits) if c.way.half_turns == way.half_turns and not c.coasts[1:])
    return _on_branch([*_corrected(stretch, alike, stretch.ballistic), *shot], way)


def _corrected(stretch: Stretch, conics: Iterable[Conic], correct: Correction) -> Iterator[Course]:
    for conic in conics:
        sunk = conic.lowest_radius_km < _SINKING * stretch.gravity.radius_km  # J2 has no meaning down there.
        yield from [stretch.two_body(conic)] if sunk else correct(conic)


def _on_branch(courses: list[Course], way: Way) -> list[Course]:
    return [course for course in courses if way.branch is None or course.way.branch in (None, way.branch)]


def _advice(span: Span) -> str:
    ways = list(dict.fromkeys(course.way for course in clear_courses(span, CONTENDERS)))
    if not ways:
        return "change the flight time or the ends"
    return f"change the flight time, or go {', or '.join(map(str, ways[:2]))}. --dry-run lists the routes"


def _cheapest_chain(spans: list[Span], way: Way) -> list[Course]:
    """The courses with the least delta-v in all, by dynamic programming. A way that is named is the whole flight's."""
    chains: list[tuple[float, float, list[Course]]] = [(0.0, 0.0, [])]
    for span in spans:
        courses = clear_courses(span, MANY if spans[1:] else CONTENDERS)
        if not courses:
            where = f" from {span.begin_s:g} s on" if spans[1:] else ""
            doubt = span.stretch.normal is None and plane_objection(*span.ends, Way())
            obstacle = span.stretch.gravity.obstacle.name
            raise InputError(doubt or f"no arc{where} clears {obstacle}: change the flight time or the ends")
        roomy = [course for course in courses if course.lowest_radius_km > _roomy_km(span)]
        if roomy and roomy[0] is not courses[0] and not spans[1:]:
            roomy[0] = replace(roomy[0], passed_over=courses[0])
        courses = roomy or courses
        best: dict[tuple[int, int], tuple[float, float, list[Course]]] = {}
        for (burns, swept_deg, chain), (number, course) in itertools.product(
            chains, enumerate(_on_branch(courses, way))
        ):
            jump = float(np.linalg.norm(course.departure_km_s - chain[-1].arrival_km_s)) if chain else 0.0
            longer = (
                burns + jump + course.delta_v_km_s(span.orbits),
                swept_deg + course.swept_angle_deg,
                [*chain, course],
            )
            key = number, 0 if way.arc == "least_delta_v" else round(longer[1] / IN_LINE_DEG)
            if key not in best or longer[0] < best[key][0]:
                best[key] = longer
        chains = list(best.values())
    if way.arc != "least_delta_v":
        chains = [chain for chain in chains if abs(chain[1] - 180 * way.half_turns - 90) < 90 + IN_LINE_DEG]
    if way.branch and chains and not (chains := [own for own in chains if any(c.way.branch for c in own[2])]):
        raise InputError("branch applies to a stretch with a full revolution, and the waypoints leave none: remove it")
    if not chains:
        raise InputError(f'no route through these waypoints goes {way}: remove that, or use arc = "least_delta_v"')
    return min(chains, key=lambda chain: chain[0])[2]


def _roomy_km(span: Span) -> float:
    """The least radius at which an arc leaves room for its cloud. A long cloud lies along its orbit."""
    if not (obstacle := span.stretch.gravity.obstacle):
        return 0.0
    sigma_km = max(math.sqrt(np.linalg.eigvalsh(end.covariance_km2)[1]) for end in span.ends)
    height_km = min(float(obstacle.clearance_km(end.mean_km)) for end in span.ends)
    return obstacle.radius_km + min(_ROOM_SIGMAS * sigma_km, _ROOM_SHARE * height_km)
