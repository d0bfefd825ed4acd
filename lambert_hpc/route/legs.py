"""A flight as a sequence of legs, each of which is one bridge. With noise, none may pass a conjugate point."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from lambert_hpc.arrays import Array
from lambert_hpc.dynamics.kepler import ArcKind
from lambert_hpc.dynamics.transfer import transfer_frame
from lambert_hpc.endpoints.gaussian import Gaussian
from lambert_hpc.errors import InputError
from lambert_hpc.route.advice import route_warnings
from lambert_hpc.route.choice import choose_trajectories
from lambert_hpc.route.covariances import waypoint_roots
from lambert_hpc.route.limits import has_conjugate_point, plane_objection
from lambert_hpc.route.segment import Segment, segments_of
from lambert_hpc.route.trajectory import Coast, Trajectory
from lambert_hpc.scenario.model import Scenario, Waypoint

_LONGEST_DEG = 160.0
"""The most that a leg of the solver's own sweeps. Velocities across the plane grow as one over the angle's sine."""

_SHORTEST_DEG = 45.0
"""Legs are made shorter for wide clouds, but this is short enough for any."""

_WIDEST = 0.2
"""Over one coast, a cloud's largest sigma times the angle swept may be this share of the orbit's radius."""


@dataclass(frozen=True)
class Route:
    scenario: Scenario
    trajectories: list[Trajectory]
    """One between each two densities of the scenario, or none in a fixed frame."""
    waypoints: list[Waypoint]
    """The user's and the solver's own, in order of time."""
    warnings: tuple[str, ...] = ()
    """Those of the scenario, and the signs that this is not the route that was meant."""

    @property
    def times_s(self) -> list[float]:
        """The times of the departure, the waypoints and the arrival. Leg n lasts from entry n to entry n + 1."""
        return [0.0, *(point.time_s for point in self.waypoints), self.scenario.flight_time_s]

    def is_given(self, waypoint: Waypoint) -> bool:
        """Whether the user gave this waypoint."""
        return any(point.time_s == waypoint.time_s for point in self.scenario.waypoints)

    @cached_property
    def legs(self) -> list[Scenario]:
        if not self.waypoints:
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
        densities = [self.scenario.start, *(point.density for point in self.waypoints), self.scenario.target]
        return [
            replace(self.scenario, flight_time_s=end_s - begin_s, start=start, target=target, **plain)
            for (begin_s, start), (end_s, target) in itertools.pairwise(zip(self.times_s, densities, strict=True))
        ]

    def departure_km_s(self, leg: int) -> Array | None:
        """That of a leg which is one whole coast of a trajectory, unless it is the plain short way."""
        coasts = [(trajectory, part) for trajectory in self.trajectories for part in trajectory.coasts]
        ends_s, wanted_s = (
            np.cumsum([0, *(part.duration_s for _, part in coasts)]),
            self.times_s[leg : leg + 2],
        )
        for number, (trajectory, part) in enumerate(coasts):
            if (
                np.allclose(ends_s[number : number + 2], wanted_s, rtol=1e-12)
                and trajectory.kind != ArcKind()
                and not self.scenario.epsilon_km2_s
            ):
                return part.velocity_km_s
        return None

    def own_waypoints(self) -> list[Any]:
        """The time, the mean and the covariance of each waypoint of the solver's own."""
        return [
            (point.time_s, point.density.mean_km, point.density.covariance_km2)
            for point in self.waypoints
            if not self.is_given(point)
        ]

    def with_own_waypoints(self, own: list[Any]) -> "Route":
        """With those of another plan, which another machine or release may have chosen a little differently."""
        waypoints = [Waypoint(time_s, Gaussian(mean_km, covariance_km2)) for time_s, mean_km, covariance_km2 in own]
        waypoints += self.scenario.waypoints
        return replace(self, waypoints=sorted(waypoints, key=lambda point: point.time_s))

    def record(self) -> dict[str, Any]:
        """The summary's `route`."""
        kind = whole_kind(self.trajectories)
        return {**vars(kind), "name": str(kind), "optimal_given_waypoints": bool(self.waypoints)}


def whole_kind(trajectories: list[Trajectory]) -> ArcKind:
    if len(trajectories) == 1:
        return trajectories[0].kind
    turns, long = divmod(int(sum(trajectory.swept_angle_deg for trajectory in trajectories) // 180), 2)
    return ArcKind("long" if long else "short", turns)


def plan_route(
    scenario: Scenario, on_trajectories: Callable[[list[Trajectory], tuple[str, ...]], None] | None = None
) -> Route:
    """`on_trajectories` is given the trajectories and the warnings before the route can be refused."""
    segments = segments_of(scenario)
    trajectories = choose_trajectories(scenario, segments) if scenario.grid.frame == "moving" else []
    warnings = (*scenario.warnings, *(route_warnings(scenario, trajectories) if trajectories else ()))
    if on_trajectories:
        on_trajectories(trajectories, warnings)
    waypoints = list(scenario.waypoints)
    for segment, trajectory in zip(segments, trajectories, strict=False):
        waypoints += _own_waypoints(scenario, segment, trajectory)
    return Route(scenario, trajectories, sorted(waypoints, key=lambda point: point.time_s), warnings)


def _own_waypoints(scenario: Scenario, segment: Segment, trajectory: Trajectory) -> list[Waypoint]:
    """As few as will do. The scenario's own short way stays one bridge up to the conjugate point."""
    if not trajectory.clear:
        altitude_km = trajectory.lowest_radius_km - scenario.gravity.radius_km
        form = ".0f" if abs(altitude_km) >= 1000 else ".4g"
        which = f"from {segment.begin_s:g} s on" if scenario.waypoints else "between the means"
        fixed = ', or, with much noise, use frame = "fixed"' * (trajectory.kind == ArcKind() and not scenario.waypoints)
        raise InputError(
            f"the arc {which} passes through {scenario.obstacle.name}: it sweeps "
            f"{trajectory.swept_angle_deg:.1f} degrees, "
            f"and its lowest altitude is {altitude_km:{form}} km. Change the flight time or the endpoints, or take "
            f"another route that --dry-run lists{fixed}"
        )
    if not scenario.gravity.mu_km3_s2:
        return []
    doubt = plane_objection(*segment.ends, trajectory.kind)
    if doubt and segment.normal is None:
        raise InputError(doubt)
    short = trajectory.kind == ArcKind() and len(trajectory.coasts) == 1 and not doubt
    asked = scenario.arc == "short" and not scenario.revolutions
    if short and (
        trajectory.swept_angle_deg <= _LONGEST_DEG or (asked and not has_conjugate_point(trajectory.coasts[0]))
    ):
        return []
    if (
        not scenario.epsilon_km2_s
        and (own := _waypoints_of_coasts(scenario, segment, trajectory, bool(doubt))) is not None
    ):
        return own
    longest_deg = min(_LONGEST_DEG, 0.99 * trajectory.swept_angle_deg)
    while True:
        waypoints = _gaussian_waypoints(scenario, segment, list(_pieces(trajectory, longest_deg)))
        densities = [segment.ends[0], *(point.density for point in waypoints), segment.ends[1]]
        if longest_deg < _SHORTEST_DEG or not any(
            plane_objection(*two, ArcKind()) for two in itertools.pairwise(densities)
        ):
            return waypoints
        longest_deg *= 0.85


def _waypoints_of_coasts(
    scenario: Scenario, segment: Segment, trajectory: Trajectory, in_doubt: bool
) -> list[Waypoint] | None:
    """Without noise a bridge passes its caustics, so it stops only to turn. That fails if a cloud grows too wide."""
    if in_doubt and not trajectory.coasts[1:]:
        return None
    waypoints = _gaussian_waypoints(scenario, segment, list(trajectory.coasts)) if trajectory.coasts[1:] else []
    densities = itertools.pairwise([segment.ends[0], *(point.density for point in waypoints), segment.ends[1]])
    for part, ends in zip(trajectory.coasts, densities, strict=True):
        frame = transfer_frame(scenario.gravity, scenario.obstacle, *ends, part.duration_s, 0.0, part.velocity_km_s)
        if frame.widest_km() * math.radians(part.swept_angle_deg) > _WIDEST * frame.arc.lowest_radius_km:
            return None
    return waypoints


def _pieces(trajectory: Trajectory, longest_deg: float) -> Iterator[Coast]:
    """Each of its coasts, cut at equal angles."""
    for whole in trajectory.coasts:
        count = math.ceil(whole.swept_angle_deg / longest_deg)
        cuts_s = [0.0, *(whole.time_at(whole.swept_angle_deg * n / count) for n in range(1, count)), whole.duration_s]
        position_km, velocity_km_s = whole.position_km, whole.velocity_km_s
        for duration_s in np.diff(cuts_s):
            yield (piece := Coast(whole.gravity, position_km, velocity_km_s, float(duration_s)))
            position_km, velocity_km_s = piece.end[0].position[0], piece.end[0].velocity[0]


def _gaussian_waypoints(scenario: Scenario, segment: Segment, pieces: list[Coast]) -> list[Waypoint]:
    ends = [piece.end[0] for piece in pieces]
    first = np.concatenate([pieces[0].position_km, pieces[0].velocity_km_s])
    states = np.array([first, *(np.concatenate([end.position[0], end.velocity[0]]) for end in ends)])
    transitions = np.array([np.vstack([end.transition[0], end.transition_rate[0]]) for end in ends])
    times_s = segment.begin_s + np.cumsum([0, *(piece.duration_s for piece in pieces)])
    ends_km2 = np.array([end.covariance_km2 for end in segment.ends])
    roots = waypoint_roots(states, transitions, times_s, ends_km2, scenario.epsilon_km2_s, scenario.obstacle)
    inner = zip(times_s[1:-1].tolist(), states[1:-1, :3], roots, strict=True)
    return [Waypoint(time_s, Gaussian(mean_km, root @ root.T)) for time_s, mean_km, root in inner]
