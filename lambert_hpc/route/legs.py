"""Plans a route, and cuts it at its waypoints into legs."""

import itertools
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from lambert_hpc.arrays import Array
from lambert_hpc.dynamics.kepler import ArcKind
from lambert_hpc.dynamics.potential import Potential
from lambert_hpc.endpoints.gaussian import Gaussian
from lambert_hpc.errors import InputError
from lambert_hpc.forces.model import ForceModel
from lambert_hpc.route.advice import route_warnings
from lambert_hpc.route.course import plan_course
from lambert_hpc.route.limits import plane_objection
from lambert_hpc.route.segment import Segment
from lambert_hpc.route.trajectory import Trajectory
from lambert_hpc.route.waypoints import own_waypoints
from lambert_hpc.scenario.model import Scenario, Waypoint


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
        densities = [self.scenario.start, *(point.density for point in self.waypoints), self.scenario.target]
        return [
            replace(self.scenario, flight_time_s=end_s - begin_s, start=start, target=target, **plain)
            for (begin_s, start), (end_s, target) in itertools.pairwise(zip(self.times_s, densities, strict=True))
        ]

    def departure_km_s(self, leg: int) -> Array | None:
        """The departure velocity of a leg's reference arc, or None if that arc is the short way between its ends.

        Only a leg without noise may go another way, and it is then one whole coast of a trajectory.
        """
        if self.scenario.epsilon_km2_s:
            return None
        coasts = [(trajectory.kind, coast) for trajectory in self.trajectories for coast in trajectory.coasts]
        ends_s = np.cumsum([0, *(coast.duration_s for _, coast in coasts)])
        for n, (kind, coast) in enumerate(coasts):
            if kind != ArcKind() and np.allclose(ends_s[n : n + 2], self.times_s[leg : leg + 2], rtol=1e-12):
                return coast.velocity_km_s
        return None

    def forces_of(self, leg: int) -> ForceModel:
        begin_s, end_s = self.times_s[leg : leg + 2]
        return self.model.later(begin_s, end_s - begin_s)

    def launch(self, leg: int) -> tuple[Potential, Array] | None:
        """The potential along a leg's part of its trajectory, and the velocity that it leaves with, if it has one."""
        (begin_s, end_s), first_s = self.times_s[leg : leg + 2], 0.0
        for coast in (coast for trajectory in self.trajectories for coast in trajectory.coasts):
            if (begin_s + end_s) / 2 < first_s + coast.duration_s:
                part = coast.part(begin_s - first_s, end_s - begin_s)
                return part.potential, part.velocity_km_s
            first_s += coast.duration_s
        return None

    def own_waypoints(self) -> list[Any]:
        """The time, the mean and the covariance of each waypoint of the solver's own, as a checkpoint stores them."""
        own = (point for point in self.waypoints if not self.is_given(point))
        return [(point.time_s, point.density.mean_km, point.density.covariance_km2) for point in own]

    def with_own_waypoints(self, stored: list[Any]) -> "Route":
        """This route with a checkpoint's `own_waypoints`. Another machine or release may have chosen others."""
        own = (Waypoint(time_s, Gaussian(mean_km, covariance_km2)) for time_s, mean_km, covariance_km2 in stored)
        return replace(self, waypoints=_in_order([*own, *self.scenario.waypoints]))

    def record(self) -> dict[str, Any]:
        """The summary's `route` and `forces`, as far as it has them."""
        record = {"forces": self.forces} if self.forces else {}
        if self.trajectories:
            kind = whole_kind(self.trajectories)
            record["route"] = {**vars(kind), "name": str(kind), "optimal_given_waypoints": bool(self.waypoints)}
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
    waypoints = list(scenario.waypoints)
    for segment, trajectory in zip(segments, trajectories, strict=False):
        _require_flyable(scenario, segment, trajectory)
        waypoints += own_waypoints(scenario, segment, trajectory)
    return Route(scenario, course.model, course.forces, trajectories, _in_order(waypoints), warnings)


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
