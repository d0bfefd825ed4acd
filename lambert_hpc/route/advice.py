"""The signs that a scenario's route is not the one that was meant."""

from collections.abc import Iterator

import numpy as np

from lambert_hpc.route.choice import CONTENDERS, clear_trajectories
from lambert_hpc.route.segment import Segment
from lambert_hpc.route.trajectory import Trajectory
from lambert_hpc.scenario.model import Scenario

_FAR_MORE = 2.0
"""A named arc earns a warning if it takes this multiple of another's delta-v, which suggests a slip and not a
choice."""

_NEGLIGIBLE = 1e-3
"""A saving below this share of the speed earns no warning. It is the size of J2's effects."""


def route_warnings(scenario: Scenario, segments: list[Segment], trajectories: list[Trajectory]) -> Iterator[str]:
    """A sentence for each sign that the user meant another route."""
    if not scenario.gravity.mu_km3_s2:
        return
    named = scenario.arc != "least_delta_v"
    ends = {
        "start": (scenario.start.mean_km, trajectories[0].departure_km_s, scenario.orbit_velocities[0]),
        "target": (scenario.target.mean_km, trajectories[-1].arrival_km_s, scenario.orbit_velocities[1]),
    }
    known = {name: np.array(end, dtype=float) for name, end in ends.items() if end[2] is not None}
    opposed = [name for name, (at, own, orbit) in known.items() if np.cross(at, own) @ np.cross(at, orbit) < 0]
    if opposed and named:
        yield f"the arc goes round against the direction of the orbit at the {' and at the '.join(opposed)}"
    if scenario.waypoints or not known:
        return
    (segment,), (trajectory,) = segments, trajectories
    own, top_km = segment.delta_v_km_s(trajectory), scenario.gravity.atmosphere_km * (not segment.in_atmosphere)
    if trajectory.clear and trajectory.lowest_radius_km < top_km:
        altitude_km = trajectory.lowest_radius_km - scenario.gravity.radius_km
        yield f"the arc dips into the atmosphere, to {altitude_km:.3g} km, and the solver has no drag"
    if cramped := trajectory.passed_over:
        room_km = cramped.lowest_radius_km - max(scenario.obstacle.radius_km, top_km)
        wall = "the atmosphere" if top_km > scenario.obstacle.radius_km else scenario.obstacle.name
        form = ".1f" if room_km >= 1 else ".3g"
        yield (
            f"{cramped.kind} takes {segment.delta_v_km_s(cramped):.4g} km/s of delta-v in place of {own:.4g}, "
            f"but clears {wall} by only {room_km:{form}} km, which is too little for these clouds. To try it, name it"
        )
    for best in clear_trajectories(segment, CONTENDERS)[:1] if named else ():
        least = segment.delta_v_km_s(best)
        if own > _FAR_MORE * least + _NEGLIGIBLE * np.linalg.norm(best.departure_km_s) and not scenario.keep_out:
            other = "a route nearer the orbit's own plane" if best.kind == trajectory.kind else str(best.kind)
            cure = '[transfer] arc = "least_delta_v"' + " and a velocity at each end" * (len(known) < 2)
            yield f"the arc takes {own:.3g} km/s of delta-v, and {other} would take about {least:.3g} km/s: use {cure}"
