"""Plans a route, and cuts it at its waypoints into legs."""

import itertools
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from lambert_hpc.dynamics.arc import lambert_arc
from lambert_hpc.dynamics.kepler import ArcKind
from lambert_hpc.endpoints.gaussian import Gaussian
from lambert_hpc.errors import InputError
from lambert_hpc.forces.model import ForceModel
from lambert_hpc.route.advice import route_warnings
from lambert_hpc.route.course import plan_course
from lambert_hpc.route.limits import plane_objection
from lambert_hpc.route.segment import Segment
from lambert_hpc.route.trajectory import Coast, Trajectory
from lambert_hpc.route.waypoints import cut_into_legs
from lambert_hpc.scenario.model import Scenario, Waypoint

_ROUNDING = 1e-7
"""A change of velocity below this share of the speed is no burn. Shooting near a conjugate point leaves as much."""


@dataclass(frozen=True)
class Route:
    """The whole flight of a scenario, whose forces are settled."""

    scenario: Scenario
    model: ForceModel
    forces: dict[str, Any]
    """The summary's `forces`, if it has any."""
    trajectories: list[Trajectory]
    """One for each segment, or none in a fixed frame."""
    waypoints: list[Waypoint]
    """The user's and the solver's own, in order of time."""
    coasts: list[Coast]
    """The mean's flight along each leg, or none in a fixed frame."""
    warnings: tuple[str, ...] = ()
    """The scenario's warnings, and the signs that this is not the route that was meant."""

    @property
    def times_s(self) -> list[float]:
        """The times of the departure, the waypoints and the arrival. Leg n lasts from entry n to entry n + 1."""
        return [0.0, *(point.time_s for point in self.waypoints), self.scenario.flight_time_s]

    def is_given(self, waypoint: Waypoint) -> bool:
        """Whether the user gave this waypoint."""
        return any(point.time_s == waypoint.time_s for point in self.scenario.waypoints)

    @cached_property
    def legs(self) -> list[Scenario]:
        """Each leg as a scenario of its own, without the settings that describe the whole route."""
        if not self.waypoints:
            return [self.scenario]
        plain: dict[str, Any] = {"arc": "short", "revolutions": 0, "waypoints": (), "start_epoch": ""}
        plain |= dict.fromkeys(("branch", "plane_normal", "start_velocity_km_s", "target_velocity_km_s"))
        plain |= {"notes": (), "warnings": (), "epoch": None, "_dating": None}
        plain |= {"chief": None, "keep_out": (), "_is_leg": True}
        densities = [self.scenario.start, *(point.density for point in self.waypoints), self.scenario.target]
        return [
            replace(self.scenario, flight_time_s=end_s - begin_s, start=start, target=target, **plain)
            for (begin_s, start), (end_s, target) in itertools.pairwise(zip(self.times_s, densities, strict=True))
        ]

    @property
    def burns_km_s(self) -> list[float]:
        """The size of the mean's planned burn at each waypoint. A fixed frame plans none."""
        jumps = [(later.velocity_km_s - one.end.velocity[0], one) for one, later in itertools.pairwise(self.coasts)]
        sizes = [(np.linalg.norm(jump), _ROUNDING * np.linalg.norm(one.velocity_km_s)) for jump, one in jumps]
        return [float(size * (size > least)) for size, least in sizes] or [0.0] * len(self.waypoints)

    def forces_of(self, leg: int) -> ForceModel:
        begin_s, end_s = self.times_s[leg : leg + 2]
        return self.model.later(begin_s, end_s - begin_s)

    def own_waypoints(self) -> dict[str, list[Any]]:
        """For a checkpoint: each own waypoint's time, mean and covariance, and each leg's departure velocity."""
        own = (point for point in self.waypoints if not self.is_given(point))
        stops = [(point.time_s, point.density.mean_km, point.density.covariance_km2) for point in own]
        return {"stops": stops, "launches": [coast.velocity_km_s for coast in self.coasts]}

    def as_begun(self, record: dict[str, Any]) -> "Route":
        """This route with the `own_waypoints` in a checkpoint's record.

        Another machine or release may have chosen others. Up to format version 2, every leg went the short way.
        """
        own = (Waypoint(time_s, Gaussian(*moments)) for time_s, *moments in record.get("stops", ()))
        route = replace(self, waypoints=_in_order([*own, *self.scenario.waypoints]))
        begins_s, coasts = [0.0, *(point.time_s for point in self.scenario.waypoints)], []
        for n, leg in enumerate(route.legs if self.coasts else ()):
            which = int(np.searchsorted(begins_s, begin_s := route.times_s[n], side="right")) - 1
            potential = self.trajectories[which].coasts[0].potential.later(begin_s - begins_s[which], leg.flight_time_s)
            flight = potential, leg.start.mean_km, leg.target.mean_km, leg.flight_time_s
            velocity = (
                np.array(record["launches"][n]) if "launches" in record else lambert_arc(*flight).ends.velocity[0]
            )
            coasts.append(Coast(potential, leg.start.mean_km, velocity, leg.flight_time_s))
        return replace(route, coasts=coasts)

    def record(self) -> dict[str, Any]:
        """The summary's `route` and `forces`, as far as it has them."""
        record = {"forces": self.forces} if self.forces else {}
        if self.trajectories:
            kind = whole_kind(self.trajectories)
            record["route"] = {**vars(kind), "name": str(kind), "optimal_given_waypoints": bool(self.waypoints)}
            burns = zip(self.waypoints, self.burns_km_s, strict=True)
            record["route"]["mid_course_burns"] = [
                {"time_s": point.time_s, "position_km": point.density.mean_km, "delta_v_km_s": size_km_s}
                for point, size_km_s in burns
                if size_km_s and not self.is_given(point)
            ]
        return record


def whole_kind(trajectories: list[Trajectory]) -> ArcKind:
    """The kind of arc that consecutive trajectories make together."""
    if len(trajectories) == 1:
        return trajectories[0].kind
    return ArcKind.sweeping(sum(trajectory.swept_angle_deg for trajectory in trajectories))


def plan_route(scenario: Scenario, report: Callable[[list[Trajectory], tuple[str, ...]], None] | None = None) -> Route:
    """The route of a scenario. `report` is given the trajectories and the warnings before the route can be refused."""
    course = plan_course(scenario)
    scenario, segments, trajectories = course.scenario, course.segments, course.trajectories
    doubts = route_warnings(scenario, segments, trajectories) if trajectories else ()
    warnings = *scenario.warnings, *doubts
    if report:
        report(trajectories, warnings)
    waypoints, coasts = list(scenario.waypoints), list[Coast]()
    for segment, trajectory in zip(segments, trajectories, strict=False):
        _require_flyable(scenario, segment, trajectory)
        parts, own = cut_into_legs(scenario, segment, trajectory)
        coasts += parts
        waypoints += own
    return Route(scenario, course.model, course.forces, trajectories, _in_order(waypoints), coasts, warnings)


def _in_order(waypoints: Iterable[Waypoint]) -> list[Waypoint]:
    return sorted(waypoints, key=lambda point: point.time_s)


def _require_flyable(scenario: Scenario, segment: Segment, trajectory: Trajectory) -> None:
    """Refuse a trajectory that enters a body, or whose plane nothing fixes."""
    if collision := trajectory.collision:
        name, altitude_km = collision
        form = ".0f" if abs(altitude_km) >= 1000 else ".4g"
        which = f"from {segment.begin_s:g} s on" if scenario.waypoints else "between the means"
        fixed = ', or, with much noise, use frame = "fixed"' * (
            trajectory.kind == ArcKind() and not scenario.waypoints and name == scenario.obstacle.name
        )
        raise InputError(
            f"the arc {which} passes through {name}: it sweeps {trajectory.swept_angle_deg:.1f} "
            f"degrees, and its lowest altitude is {altitude_km:{form}} km. Change the flight time or the endpoints, "
            f"or take another route that --dry-run lists{fixed}"
        )
    unguided = scenario.gravity.mu_km3_s2 and segment.normal is None
    if unguided and (doubt := plane_objection(*segment.ends, trajectory.kind)):
        raise InputError(doubt)
