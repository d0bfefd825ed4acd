"""The signs that a scenario's route is not the one that was meant."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from lambert_hpc.arrays import Array, unit
from lambert_hpc.route.choice import CONTENDERS, clear_trajectories
from lambert_hpc.route.segment import Segment
from lambert_hpc.route.trajectory import Trajectory
from lambert_hpc.scenario.model import Scenario

_FAR_MORE = 2.0
"""A named arc earns a warning if it takes this multiple of another's delta-v, which suggests a slip and not a
choice."""

_BETTER_PLANE = 0.98
"""The default plane earns a warning if another takes under this share of its delta-v. Smaller savings are usual."""

_NEGLIGIBLE = 1e-3
"""A saving below this share of the speed earns no warning. It is the size of J2's effects."""


def route_warnings(scenario: Scenario, segments: list[Segment], trajectories: list[Trajectory]) -> Iterator[str]:
    """A sentence for each sign that the user meant another route."""
    if not scenario.gravity.mu_km3_s2:
        return
    named = scenario.arc != "least_delta_v"
    ends = {
        "start": (scenario.start.mean_km, trajectories[0].departure_km_s, scenario.start_velocity_km_s),
        "target": (scenario.target.mean_km, trajectories[-1].arrival_km_s, scenario.target_velocity_km_s),
    }
    known = {name: np.array(end, dtype=float) for name, end in ends.items() if end[2] is not None}
    opposed = [name for name, (at, own, orbit) in known.items() if np.cross(at, own) @ np.cross(at, orbit) < 0]
    if opposed and named:
        yield f"the arc goes round against the direction of the orbit at the {' and at the '.join(opposed)}"
    if scenario.waypoints or not known:
        return
    (segment,), (trajectory,) = segments, trajectories
    own = segment.delta_v_km_s(trajectory)
    if cramped := trajectory.passed_over:
        room_km, wall = cramped.lowest_radius_km - scenario.obstacle.radius_km, scenario.obstacle.name
        form = ".1f" if room_km >= 1 else ".3g"
        yield (
            f"{cramped.kind} takes {segment.delta_v_km_s(cramped):.4g} km/s of delta-v in place of {own:.4g}, "
            f"but clears {wall} by only {room_km:{form}} km, which is too little for these clouds. To try it, name it"
        )
    if len(known) == 2 and segment.in_line and not scenario.plane_normal:
        yield from _other_plane(segment, trajectory)
    for best in clear_trajectories(segment, CONTENDERS)[:1] if named else ():
        least = segment.delta_v_km_s(best)
        if own > _FAR_MORE * least + _NEGLIGIBLE * np.linalg.norm(best.departure_km_s):
            other = "a route nearer the orbit's own plane" if best.kind == trajectory.kind else str(best.kind)
            cure = '[transfer] arc = "least_delta_v"' + " and a velocity at each end" * (len(known) < 2)
            yield f"the arc takes {own:.3g} km/s of delta-v, and {other} would take about {least:.3g} km/s: use {cure}"


def _other_plane(segment: Segment, trajectory: Trajectory) -> Iterator[str]:
    """A warning if rolling the trajectory about the line of its ends would save delta-v.

    A roll shares the change of plane between the two burns.
    """
    line, own = unit(segment.start_km), segment.delta_v_km_s(trajectory)
    enough = _BETTER_PLANE * own - _NEGLIGIBLE * np.linalg.norm(trajectory.departure_km_s)
    angles = np.linspace(0, math.tau, 3600, endpoint=False)[:, None]

    def rolled(vector: Array) -> Array:
        along = (vector @ line) * line
        return np.asarray(along + np.cos(angles) * (vector - along) + np.sin(angles) * np.cross(line, vector))

    ends = zip((trajectory.departure_km_s, trajectory.arrival_km_s), np.array(segment.orbits), strict=True)
    burns = np.sum([np.linalg.norm(rolled(velocity) - orbit, axis=1) for velocity, orbit in ends], axis=0)
    if burns.min() < enough:
        normal = rolled(unit(np.cross(line, trajectory.departure_km_s)))[burns.argmin()]
        others = clear_trajectories(replace(segment, normal=normal), CONTENDERS)
        alike = (
            other for other in others if other.turns and abs(other.swept_angle_deg - trajectory.swept_angle_deg) < 90
        )
        if (least := min(map(segment.delta_v_km_s, alike), default=math.inf)) < enough:
            yield (
                f"the arc takes {own:.4g} km/s of delta-v, and would take {least:.4g} km/s in another plane: use "
                f"[transfer] plane_normal = {(normal.round(5) + 0.0).tolist()}"
            )
