"""The moving frame for a pair of endpoints, or the reason why there is none."""

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from lambert_hpc.arrays import Array
from lambert_hpc.dynamics.arc import Arc, angle_between, lambert_arc
from lambert_hpc.dynamics.frame import MovingFrame
from lambert_hpc.dynamics.gravity import Gravity
from lambert_hpc.dynamics.obstacle import Obstacle
from lambert_hpc.endpoints.endpoint import Endpoint
from lambert_hpc.endpoints.gaussian import Gaussian
from lambert_hpc.errors import InputError

_MARGIN_SIGMAS = 4.0
"""A transfer keeps so many sigmas of the clouds' angular width from 180 degrees, where its plane is not unique."""

PLAIN_CONTACT = 0.1
"""The frame's estimate of contact with the Earth is rough, but this much is beyond doubt."""

TILTED = 0.1
"""An axis lies along the Earth's surface if it has less than this share of the normal's square."""


def transfer_frame(
    gravity: Gravity,
    obstacle: Obstacle,
    start: Endpoint,
    target: Endpoint,
    flight_time_s: float,
    epsilon_km2_s: float,
    on_arc: Callable[[Arc], None] = lambda arc: None,
) -> MovingFrame:
    """If there is an arc between the means, `on_arc` is given it before the transfer can be refused."""
    if gravity.mu_km3_s2 and (objection := _angle_objection(start, target)):
        if np.cross(start.mean_km, target.mean_km).any():  # Ends that are exactly opposite give no plane for an arc.
            with suppress(InputError):
                on_arc(lambert_arc(gravity, start.mean_km, target.mean_km, flight_time_s))
        raise InputError(objection)
    arc = lambert_arc(gravity, start.mean_km, target.mean_km, flight_time_s)
    on_arc(arc)
    if obstacle and not arc.lowest_radius_km > obstacle.radius_km:
        raise InputError(
            f"the arc between the means passes through the Earth: it sweeps {arc.swept_angle_deg:.1f} degrees, and its "
            f"lowest altitude is {arc.lowest_altitude_km:.0f} km. Change the flight time or the endpoints, or, with "
            'much noise, use frame = "fixed"'
        )
    if not np.all(np.linalg.det(arc.at(np.linspace(0, flight_time_s, 129)[1:]).phi_rv) > 0):
        raise InputError(
            f"the arc between the means sweeps {arc.swept_angle_deg:.1f} degrees and passes a conjugate point, as arcs "
            "near 180 degrees do, so it is not the arc of least action: shorten the transfer"
        )
    frame = MovingFrame.between(arc, obstacle, epsilon_km2_s, start.covariance_km2, target.covariance_km2)
    gaussians = isinstance(start, Gaussian) and isinstance(target, Gaussian)
    if gaussians and epsilon_km2_s and obstacle_contact(frame) > PLAIN_CONTACT:
        # Any axes suit two Gaussians, so z is laid along the Earth's surface, where it needs few points.
        shares, axes = (part[..., ::-1] for part in np.linalg.eigh(surface_normals(frame)))
        axes *= np.sign(axes[np.abs(axes).argmax(axis=0), range(3)])
        if shares[2] < TILTED:
            return frame.turned(axes * [1, 1, np.linalg.det(axes)])
    return frame


def surface_normals(frame: MovingFrame) -> Array:
    """The mean of n n^T where the cloud meets the Earth, for the surface's unit normal n in xi."""
    times_s = frame.time_at(np.linspace(0, 1, 33))
    weights, moments = np.exp(-0.5 * frame.clearance_sigmas(times_s) ** 2), []
    for pose in frame.poses(times_s):
        normals = pose.position(math.sqrt(3) * np.vstack([np.eye(3), -np.eye(3)])) @ pose.axes_km
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        moments.append(normals.T @ normals / len(normals))
    return np.asarray(np.average(moments, axis=0, weights=weights))


def obstacle_contact(frame: MovingFrame) -> float:
    """A rough share of the frame's Gaussian cloud that touches the Earth: exp(-n^2/2) at its closest, n sigmas away."""
    return math.exp(-0.5 * frame.clearance_sigmas(np.linspace(0, frame.flight_time_s, 33)).min() ** 2)


def _angle_objection(start: Endpoint, target: Endpoint) -> str | None:
    angle = math.degrees(angle_between(start.mean_km, target.mean_km))
    widths = (_angular_width(end.mean_km, end.covariance_km2) for end in (start, target))
    margin = min(_MARGIN_SIGMAS * math.degrees(math.hypot(*widths)), 90)
    if angle <= 180 - margin:
        return None
    return (
        f"the endpoints are {angle:.2f} degrees apart, too near 180 degrees, where the transfer's plane is not "
        f"unique. Clouds of this width allow {180 - margin:.2f}: move an endpoint, or split the transfer in two"
    )


def _angular_width(mean_km: Array, covariance_km2: Array) -> float:
    """The largest sigma across the line of sight from the Earth's centre, in radians."""
    squared = float(mean_km @ mean_km)
    across = np.eye(3) - np.outer(mean_km, mean_km) / squared
    return math.sqrt(np.linalg.norm(across @ covariance_km2 @ across, 2) / squared)
