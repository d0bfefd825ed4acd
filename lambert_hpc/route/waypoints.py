"""The solver's own waypoints, which cut a segment into legs that one bridge each can solve.

Each is a Gaussian whose mean lies on the trajectory, so the mean's velocity jumps only at a mid-course burn.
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
from lambert_hpc.route.limits import WORTH, has_conjugate_point, plane_objection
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


def cut_into_legs(
    scenario: Scenario, segment: Segment, trajectory: Trajectory
) -> tuple[Sequence[Coast], list[Waypoint]]:
    """The coasts of as few legs as will do, and the waypoints between them."""
    if scenario.gravity.mu_km3_s2:
        coasts, waypoints = _by_angle(scenario, segment, trajectory)
    else:
        coasts, waypoints = trajectory.coasts, _between(scenario, segment, trajectory.coasts)
    if scenario.epsilon_km2_s and any(coast.potential.perturbed and coast.arc.caustics for coast in coasts):
        coasts = [part for coast in coasts for part in _by_phase(coast)]
        waypoints = _between(scenario, segment, coasts)
    return coasts, waypoints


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
    in_doubt, named = bool(plane_objection(*segment.ends, trajectory.kind)), scenario.arc != "least_delta_v"
    plain = not (trajectory.has_burn or in_doubt)
    short, first = plain and trajectory.kind == ArcKind(), trajectory.coasts[0]
    if short and (trajectory.swept_angle_deg <= _LONGEST_DEG or (named and not has_conjugate_point(first))):
        return trajectory.coasts, []
    if not scenario.epsilon_km2_s:  # Without noise a bridge passes its caustics.
        worth_km_s = math.inf if plain and named else WORTH * segment.delta_v_km_s(trajectory)
        coasts = [part for coast in trajectory.coasts for part in _steered(coast, segment.sigma_km, worth_km_s)]
        waypoints = _between(scenario, segment, coasts)
        legs = zip(coasts, _leg_ends(segment, waypoints), strict=True)
        if not any(_too_wide(scenario, coast, ends) for coast, ends in legs):
            return coasts, waypoints
    # A single coast is cut at least once.
    longest_deg = _LONGEST_DEG if trajectory.has_burn else min(_LONGEST_DEG, 0.99 * trajectory.swept_angle_deg)
    while True:
        waypoints = _between(scenario, segment, coasts := list(_cut(trajectory, longest_deg)))
        if not any(plane_objection(*ends, ArcKind()) for ends in _leg_ends(segment, waypoints)):
            return coasts, waypoints
        longest_deg *= 0.85  # Wide clouds need shorter legs. Below 90 degrees no plane is in doubt, so this ends.


def _steered(coast: Coast, sigma_km: float, worth_km_s: float) -> list[Coast]:
    """A coast, or its two parts if a correction between them saves a cloud more than `worth_km_s`.

    The burns at a coast's two ends each take about sigma |(dx/dv0)^-1| to shape the cloud, which has no bound as the
    ends become conjugate.
    """
    if coast.swept_angle_deg <= _LONGEST_DEG or worth_km_s == math.inf:
        return [coast]
    times_s = np.linspace(0, coast.duration_s, 4 * math.ceil(coast.swept_angle_deg / 90) + 1)[1:]
    states = coast.arc.at(times_s)
    transitions = np.hstack([states.transition, states.transition_rate])
    blocks = np.array([states.phi_rv, (transitions[-1] @ np.linalg.inv(transitions))[:, :3, 3:]])
    burns_km_s = 2 * sigma_km / np.linalg.svd(blocks, compute_uv=False)[..., -1].clip(1e-300)
    best = int(burns_km_s.sum(axis=0)[:-1].argmin())
    # The estimate is rough, so a cut must also halve it.
    pays = burns_km_s[0, -1] > 2 * burns_km_s[:, best].sum() + worth_km_s
    return list(coast.split([times_s[best]])) if pays else [coast]


def _leg_ends(segment: Segment, waypoints: list[Waypoint]) -> Iterator[tuple[Endpoint, Endpoint]]:
    return itertools.pairwise([segment.ends[0], *(point.density for point in waypoints), segment.ends[1]])


def _too_wide(scenario: Scenario, coast: Coast, ends: tuple[Endpoint, Endpoint]) -> bool:
    if plane_objection(*ends, ArcKind.sweeping(coast.swept_angle_deg)):
        return True
    frame = transfer_frame(coast.potential, scenario.obstacle, *ends, coast.duration_s, 0.0, coast.velocity_km_s)
    return frame.widest_km() * math.radians(coast.swept_angle_deg) > _WIDEST * frame.arc.lowest_radius_km


def _cut(trajectory: Trajectory, longest_deg: float) -> Iterator[Coast]:
    """Each of a trajectory's coasts, cut at equal angles of at most `longest_deg`."""
    for whole in trajectory.coasts:
        count = max(math.ceil(whole.swept_angle_deg / longest_deg), 1)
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
    fitted = not scenario.keep_out  # A wider cloud would need a wider detour.
    roots = waypoint_roots(states, transitions, times_s, ends_km2, scenario.epsilon_km2_s, scenario.obstacle, fitted)
    inner = zip(times_s[1:-1].tolist(), states[1:-1, :3], roots, strict=True)
    return [Waypoint(time_s, Gaussian(mean_km, root @ root.T)) for time_s, mean_km, root in inner]
