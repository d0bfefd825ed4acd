"""The signs that a scenario's route is not the one that was meant."""

from collections.abc import Iterator

import numpy as np

from lambert_hpc.route.choice import CONTENDERS, clear_courses, spans_of
from lambert_hpc.route.course import Course
from lambert_hpc.scenario.model import Scenario

_FAR_MORE, _NEGLIGIBLE = 2.0, 1e-3
"""A course earns a warning if it takes this many times the delta-v of another, beyond this share of the speed."""


def route_warnings(scenario: Scenario, courses: list[Course]) -> Iterator[str]:
    """A sentence for each."""
    if not scenario.gravity.mu_km3_s2 or scenario.arc == "least_delta_v":
        return
    ends = {
        "start": (scenario.start.mean_km, courses[0].departure_km_s, scenario.start_velocity_km_s),
        "target": (scenario.target.mean_km, courses[-1].arrival_km_s, scenario.target_velocity_km_s),
    }
    known = {name: np.array(end, dtype=float) for name, end in ends.items() if end[2] is not None}
    if opposed := [name for name, (at, own, orbit) in known.items() if np.cross(at, own) @ np.cross(at, orbit) < 0]:
        yield f"the arc goes round against the direction of the orbit at the {' and at the '.join(opposed)}"
    if scenario.waypoints or not known:
        return
    (span,), (course,) = spans_of(scenario), courses
    for best in clear_courses(span, CONTENDERS)[:1]:
        own, least = course.delta_v_km_s(span.orbits), best.delta_v_km_s(span.orbits)
        if own > _FAR_MORE * least + _NEGLIGIBLE * np.linalg.norm(best.departure_km_s):
            other = "a route nearer the orbit's own plane" if best.way == course.way else str(best.way)
            cure = '[transfer] arc = "least_delta_v"' + " and a velocity at each end" * (len(known) < 2)
            yield f"the arc takes {own:.2f} km/s of delta-v, and {other} would take about {least:.2f} km/s: use {cure}"
