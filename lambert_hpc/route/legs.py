"""A flight as a chain of legs, each of which is one bridge. With noise, none may pass a conjugate point."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from lambert_hpc.arrays import Array
from lambert_hpc.dynamics.kepler import Way
from lambert_hpc.dynamics.transfer import transfer_frame
from lambert_hpc.endpoints.endpoint import Endpoint
from lambert_hpc.endpoints.gaussian import Gaussian
from lambert_hpc.errors import InputError
from lambert_hpc.route.advice import route_warnings
from lambert_hpc.route.choice import Span, choose_courses, spans_of
from lambert_hpc.route.course import Coast, Course
from lambert_hpc.route.covariances import waypoint_roots
from lambert_hpc.route.limits import has_conjugate_point, plane_objection
from lambert_hpc.scenario.model import Scenario

_LONGEST_DEG = 160.0
"""The most that a leg of the solver's own sweeps. Velocities across the plane grow as one over the angle's sine."""

_SHORTEST_DEG = 45.0
"""Legs are made shorter for wide clouds, but this is short enough for any."""

_WIDEST = 0.2
"""Over one coast, a cloud's largest sigma times the angle swept may be this share of the orbit's radius."""


@dataclass(frozen=True)
class Stop:
    """A density at a time: an end of the flight, or a waypoint."""

    time_s: float
    density: Endpoint
    given: bool = True
    """False for a waypoint of the solver's own."""


@dataclass(frozen=True)
class Route:
    scenario: Scenario
    courses: list[Course]
    """One between each two densities of the scenario, or none in a fixed frame."""
    stops: list[Stop]
    warnings: tuple[str, ...] = ()
    """Those of the scenario, and the signs that this is not the route that was meant."""

    @cached_property
    def legs(self) -> list[Scenario]:
        if len(self.stops) == 2:
            return [self.scenario]
        plain: dict[str, Any] = {
            "arc": "short",
            "revolutions": 0,
            "branch": None,
            "plane_normal": None,
            "waypoints": (),
        }
        plain |= {
            "start_velocity_km_s": None,
            "target_velocity_km_s": None,
            "notes": (),
            "start_epoch": "",
            "warnings": (),
        }
        return [
            replace(self.scenario, flight_time_s=b.time_s - a.time_s, start=a.density, target=b.density, **plain)
            for a, b in itertools.pairwise(self.stops)
        ]

    def departure_km_s(self, leg: int) -> Array | None:
        """That of a leg which is one whole coast of a course, unless it is the plain short way."""
        coasts = [(course, part) for course in self.courses for part in course.coasts]
        ends_s, wanted_s = (
            np.cumsum([0, *(part.duration_s for _, part in coasts)]),
            [stop.time_s for stop in self.stops[leg : leg + 2]],
        )
        for number, (course, part) in enumerate(coasts):
            if (
                np.allclose(ends_s[number : number + 2], wanted_s, rtol=1e-12)
                and course.way != Way()
                and not self.scenario.epsilon_km2_s
            ):
                return part.velocity_km_s
        return None

    def own_stops(self) -> list[Any]:
        """The time, the mean and the covariance of each waypoint of the solver's own."""
        return [
            (stop.time_s, stop.density.mean_km, stop.density.covariance_km2) for stop in self.stops if not stop.given
        ]

    def with_own_stops(self, own: list[Any]) -> "Route":
        """With those of another plan, which another machine or release may have chosen a little differently."""
        stops = [
            Stop(time_s, Gaussian(mean_km, covariance_km2), given=False) for time_s, mean_km, covariance_km2 in own
        ]
        stops += [stop for stop in self.stops if stop.given]
        return replace(self, stops=sorted(stops, key=lambda stop: stop.time_s))

    def record(self) -> dict[str, Any]:
        """The summary's `route`."""
        way = whole_way(self.courses)
        return {**vars(way), "name": str(way), "optimal_given_waypoints": len(self.stops) > 2}


def whole_way(courses: list[Course]) -> Way:
    if len(courses) == 1:
        return courses[0].way
    turns, long = divmod(int(sum(course.swept_angle_deg for course in courses) // 180), 2)
    return Way("long" if long else "short", turns)


def plan_route(scenario: Scenario, on_courses: Callable[[list[Course], tuple[str, ...]], None] | None = None) -> Route:
    """`on_courses` is given the mean's path, if there is one, and the warnings, before the route can be refused."""
    spans = spans_of(scenario)
    courses = choose_courses(scenario, spans) if scenario.grid.frame == "moving" else []
    warnings = (*scenario.warnings, *(route_warnings(scenario, courses) if courses else ()))
    if on_courses:
        on_courses(courses, warnings)
    stops = [Stop(0.0, scenario.start)]
    ends_s = [*(span.begin_s for span in spans[1:]), scenario.flight_time_s]
    for n, (span, end_s) in enumerate(zip(spans, ends_s, strict=True)):
        stops += _own_waypoints(scenario, span, courses[n]) if courses else []
        stops.append(Stop(end_s, span.ends[1]))
    return Route(scenario, courses, stops, warnings)


def _own_waypoints(scenario: Scenario, span: Span, course: Course) -> list[Stop]:
    """As few as will do. The scenario's own short way stays one bridge up to the conjugate point."""
    if not course.clear:
        altitude_km = course.lowest_radius_km - scenario.gravity.radius_km
        form = ".0f" if abs(altitude_km) >= 1000 else ".4g"
        which = f"from {span.begin_s:g} s on" if scenario.waypoints else "between the means"
        fixed = ', or, with much noise, use frame = "fixed"' * (course.way == Way() and not scenario.waypoints)
        raise InputError(
            f"the arc {which} passes through {scenario.obstacle.name}: it sweeps {course.swept_angle_deg:.1f} degrees, "
            f"and its lowest altitude is {altitude_km:{form}} km. Change the flight time or the endpoints, or take "
            f"another route that --dry-run lists{fixed}"
        )
    if not scenario.gravity.mu_km3_s2:
        return []
    doubt = plane_objection(*span.ends, course.way)
    if doubt and span.stretch.normal is None:
        raise InputError(doubt)
    short = course.way == Way() and len(course.coasts) == 1 and not doubt
    asked = scenario.arc == "short" and not scenario.revolutions
    if short and (course.swept_angle_deg <= _LONGEST_DEG or (asked and not has_conjugate_point(course.coasts[0]))):
        return []
    if not scenario.epsilon_km2_s and (own := _stops_of_coasts(scenario, span, course, bool(doubt))) is not None:
        return own
    longest_deg = min(_LONGEST_DEG, 0.99 * course.swept_angle_deg)
    while True:
        stops = _gaussian_stops(scenario, span, list(_pieces(course, longest_deg)))
        densities = [span.ends[0], *(stop.density for stop in stops), span.ends[1]]
        if longest_deg < _SHORTEST_DEG or not any(
            plane_objection(*two, Way()) for two in itertools.pairwise(densities)
        ):
            return stops
        longest_deg *= 0.85


def _stops_of_coasts(scenario: Scenario, span: Span, course: Course, in_doubt: bool) -> list[Stop] | None:
    """Without noise a bridge passes its caustics, so it stops only to turn. That fails if a cloud grows too wide."""
    if in_doubt and not course.coasts[1:]:
        return None
    stops = _gaussian_stops(scenario, span, list(course.coasts)) if course.coasts[1:] else []
    densities = itertools.pairwise([span.ends[0], *(stop.density for stop in stops), span.ends[1]])
    for part, ends in zip(course.coasts, densities, strict=True):
        frame = transfer_frame(scenario.gravity, scenario.obstacle, *ends, part.duration_s, 0.0, part.velocity_km_s)
        if frame.widest_km() * math.radians(part.swept_angle_deg) > _WIDEST * frame.arc.lowest_radius_km:
            return None
    return stops


def _pieces(course: Course, longest_deg: float) -> Iterator[Coast]:
    """Each of its coasts, cut at equal angles."""
    for whole in course.coasts:
        count = math.ceil(whole.swept_angle_deg / longest_deg)
        cuts_s = [0.0, *(whole.time_at(whole.swept_angle_deg * n / count) for n in range(1, count)), whole.duration_s]
        position_km, velocity_km_s = whole.position_km, whole.velocity_km_s
        for duration_s in np.diff(cuts_s):
            yield (piece := Coast(whole.gravity, position_km, velocity_km_s, float(duration_s)))
            position_km, velocity_km_s = piece.end[0].position[0], piece.end[0].velocity[0]


def _gaussian_stops(scenario: Scenario, span: Span, pieces: list[Coast]) -> list[Stop]:
    ends = [piece.end[0] for piece in pieces]
    first = np.concatenate([pieces[0].position_km, pieces[0].velocity_km_s])
    states = np.array([first, *(np.concatenate([end.position[0], end.velocity[0]]) for end in ends)])
    transitions = np.array([np.vstack([end.transition[0], end.transition_rate[0]]) for end in ends])
    times_s = span.begin_s + np.cumsum([0, *(piece.duration_s for piece in pieces)])
    ends_km2 = np.array([end.covariance_km2 for end in span.ends])
    roots = waypoint_roots(states, transitions, times_s, ends_km2, scenario.epsilon_km2_s, scenario.obstacle)
    inner = zip(times_s[1:-1].tolist(), states[1:-1, :3], roots, strict=True)
    return [Stop(time_s, Gaussian(mean_km, root @ root.T), given=False) for time_s, mean_km, root in inner]
