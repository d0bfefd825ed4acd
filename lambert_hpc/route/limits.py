"""The limits of one leg. Across its plane a path oscillates once an orbit, so 180 degrees is a conjugate point."""

import math

import numpy as np

from lambert_hpc.dynamics.coast import States, coast_through, passes_caustic
from lambert_hpc.dynamics.kepler import ArcKind, angle_between
from lambert_hpc.endpoints.endpoint import Endpoint
from lambert_hpc.route.trajectory import Coast

CLEARANCE_SIGMAS = 5.0
"""A cloud has room beside the body if its mean clears the wall by this many sigmas, which leaves 3e-7 of it inside."""

WORTH = 0.01
"""The least share of the delta-v that a burn on the way must save. Engines seldom burn more accurately than that."""

_MARGIN_SIGMAS = 4.0
"""Two clouds fix a plane if they keep this many sigmas of their joint angular width from a line through the body's
centre. Only 3e-5 of the pairs of points then lie on its other side."""

_SAMPLES = 128
"""The number of times at which a coast is tested for a conjugate point. Two such points would hide from one test."""


def plane_objection(start: Endpoint, target: Endpoint, kind: ArcKind) -> str | None:
    """A message that says why two clouds alone do not fix the plane of an arc of this kind, or None if they do."""
    angle = math.degrees(angle_between(start.mean_km, target.mean_km))
    margin = min(_MARGIN_SIGMAS * math.degrees(math.hypot(_angular_width(start), _angular_width(target))), 90)
    if angle > 180 - margin:
        apart = f"{angle:.2f} degrees apart, too near 180 degrees"
        allowed = f"{180 - margin:.2f}"
    elif angle < margin and kind.half_turns:
        apart = f"only {angle:.2f} degrees apart after a whole revolution"
        allowed = f"{margin:.2f}"
    else:
        return None
    return (
        f"the endpoints are {apart}, where the transfer's plane is not unique. Clouds of this width allow {allowed}: "
        "give [transfer] plane_normal or the start's velocity_km_s, or move an endpoint"
    )


def has_conjugate_point(arc: Coast) -> bool:
    """Whether dx/dv0 is singular somewhere on a coast, which then lacks the least action.

    J2 can put such a point a little before 180 degrees.
    """
    times_s = arc.duration_s * np.arange(1, _SAMPLES + 1) / _SAMPLES
    states, _ = coast_through(arc.potential, States.leaving(arc.position_km, arc.velocity_km_s), times_s)
    return passes_caustic(states.phi_rv)


def _angular_width(end: Endpoint) -> float:
    """The largest sigma across the line of sight from the body's centre, in radians."""
    squared = float(end.mean_km @ end.mean_km)
    across = np.eye(3) - np.outer(end.mean_km, end.mean_km) / squared
    return math.sqrt(np.linalg.norm(across @ end.covariance_km2 @ across, 2) / squared)
