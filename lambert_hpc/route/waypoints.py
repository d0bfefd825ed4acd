"""The solver's own waypoints, which cut a segment into legs that one bridge each can solve.

Each is a Gaussian whose mean lies on the trajectory, so the mean's velocity jumps only at a turn.
"""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from lambert_hpc.dynamics.kepler import ArcKind
from lambert_hpc.dynamics.transfer import transfer_frame
from lambert_hpc.endpoints.endpoint import Endpoint
from lambert_hpc.endpoints.gaussian import Gaussian
from lambert_hpc.errors import InputError
from lambert_hpc.route.covariances import waypoint_roots
from lambert_hpc.route.limits import has_conjugate_point, plane_objection
from lambert_hpc.route.segment import Segment
from lambert_hpc.route.trajectory import Coast, Trajectory
from lambert_hpc.scenario.model import Scenario, Waypoint

_LONGEST_DEG = 160.0
"""The most that a leg of the solver's own sweeps. Velocities across the plane grow as one over the angle's sine."""

_WIDEST = 0.2
"""The limit of a cloud's largest sigma times the angle swept, over the orbit's radius, on one coast without noise. The
gauge of the Green's function cannot follow a wider cloud."""


_MOST_LEGS = 1000
"""The most legs that one coast is cut into for its conjugate points, which is as many as the most revolutions need."""


def own_waypoints(scenario: Scenario, segment: Segment, trajectory: Trajectory) -> list[Waypoint]:
    """As few waypoints as will do."""
    coasts, waypoints = (
        _by_angle(scenario, segment, trajectory) if scenario.gravity.mu_km3_s2 else (trajectory.coasts, [])
    )
    if scenario.epsilon_km2_s and any(coast.potential.perturbed and coast.arc.caustics for coast in coasts):
        return _between(scenario, segment, [part for coast in coasts for part in _by_phase(coast)])
    return waypoints


def _by_phase(coast: Coast) -> list[Coast]:
    """A coast that a flyby or a well focuses, cut at equal phases of its neighbours' swing so that no part is."""
    if not coast.arc.caustics:
        return [coast]
    edges_s = coast.arc.mesh_s(0.05, 256)
    middles_s = (edges_s[1:] + edges_s[:-1]) / 2
    stiffest = np.linalg.eigvalsh(coast.potential.hessian(coast.arc.at(middles_s).position, middles_s))[:, -1]
    phases = np.cumsum([0, *(np.sqrt(stiffest.clip(0)) * np.diff(edges_s))])
    for count in range(max(math.ceil(math.degrees(phases[-1]) / _LONGEST_DEG), 2), _MOST_LEGS):
        parts = list(coast.split(np.interp(phases[-1] * np.arange(1, count) / count, phases, edges_s).tolist()))
        if not any(part.arc.caustics for part in parts):
            return parts
    raise InputError(f"the forces swing the cloud to and fro too often for {_MOST_LEGS} noisy legs: shorten the flight")


def _by_angle(scenario: Scenario, segment: Segment, trajectory: Trajectory) -> tuple[Sequence[Coast], list[Waypoint]]:
    """The legs' coasts round the central body, and the waypoints between them.

    A short way that the user named stays one leg up to its conjugate point.
    """
    in_doubt = bool(plane_objection(*segment.ends, trajectory.kind))
    if trajectory.kind == ArcKind() and not trajectory.turns and not in_doubt:
        named = scenario.arc == "short" and not scenario.revolutions
        if trajectory.swept_angle_deg <= _LONGEST_DEG or (named and not has_conjugate_point(trajectory.coasts[0])):
            return trajectory.coasts, []
    if not scenario.epsilon_km2_s and (trajectory.turns or not in_doubt):
        # Without noise a bridge passes its caustics, so only a turn needs a waypoint.
        waypoints = _between(scenario, segment, trajectory.coasts)
        legs = zip(trajectory.coasts, _leg_ends(segment, waypoints), strict=True)
        if not any(_too_wide(scenario, coast, ends) for coast, ends in legs):
            return trajectory.coasts, waypoints
    longest_deg = min(_LONGEST_DEG, 0.99 * trajectory.swept_angle_deg)  # There is at least one cut.
    while True:
        waypoints = _between(scenario, segment, coasts := list(_cut(trajectory, longest_deg)))
        if not any(plane_objection(*ends, ArcKind()) for ends in _leg_ends(segment, waypoints)):
            return coasts, waypoints
        longest_deg *= 0.85  # Wide clouds need shorter legs. Below 90 degrees no plane is in doubt, so this ends.


def _leg_ends(segment: Segment, waypoints: list[Waypoint]) -> Iterator[tuple[Endpoint, Endpoint]]:
    return itertools.pairwise([segment.ends[0], *(point.density for point in waypoints), segment.ends[1]])


def _too_wide(scenario: Scenario, coast: Coast, ends: tuple[Endpoint, Endpoint]) -> bool:
    frame = transfer_frame(coast.potential, scenario.obstacle, *ends, coast.duration_s, 0.0, coast.velocity_km_s)
    return frame.widest_km() * math.radians(coast.swept_angle_deg) > _WIDEST * frame.arc.lowest_radius_km


def _cut(trajectory: Trajectory, longest_deg: float) -> Iterator[Coast]:
    """Each of a trajectory's coasts, cut at equal angles of at most `longest_deg`."""
    for whole in trajectory.coasts:
        count = math.ceil(whole.swept_angle_deg / longest_deg)
        yield from whole.split([whole.time_at(whole.swept_angle_deg * n / count) for n in range(1, count)])


def _between(scenario: Scenario, segment: Segment, coasts: Sequence[Coast]) -> list[Waypoint]:
    """A Gaussian waypoint between each two consecutive coasts."""
    if len(coasts) == 1:
        return []
    ends = [coast.end for coast in coasts]
    first = np.concatenate([coasts[0].position_km, coasts[0].velocity_km_s])
    states = np.array([first, *(np.concatenate([end.position[0], end.velocity[0]]) for end in ends)])
    transitions = np.array([np.vstack([end.transition[0], end.transition_rate[0]]) for end in ends])
    times_s = segment.begin_s + np.cumsum([0, *(coast.duration_s for coast in coasts)])
    ends_km2 = np.array([end.covariance_km2 for end in segment.ends])
    roots = waypoint_roots(states, transitions, times_s, ends_km2, scenario.epsilon_km2_s, scenario.obstacle)
    inner = zip(times_s[1:-1].tolist(), states[1:-1, :3], roots, strict=True)
    return [Waypoint(time_s, Gaussian(mean_km, root @ root.T)) for time_s, mean_km, root in inner]
