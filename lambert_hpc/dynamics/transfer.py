"""The moving frame for a pair of endpoints, and how near it comes to the body."""

import math

import numpy as np

from lambert_hpc.arrays import Array
from lambert_hpc.dynamics.arc import lambert_arc
from lambert_hpc.dynamics.frame import MovingFrame
from lambert_hpc.dynamics.gravity import Gravity
from lambert_hpc.dynamics.obstacle import Obstacle
from lambert_hpc.endpoints.endpoint import Endpoint
from lambert_hpc.endpoints.gaussian import Gaussian

PLAIN_CONTACT = 0.1
"""The frame's estimate of contact with the Earth is rough, but this much is beyond doubt."""

TILTED = 0.1
"""An axis lies along the Earth's surface if it has less than this share of the normal's square."""


def transfer_frame(
    gravity: Gravity, obstacle: Obstacle, start: Endpoint, target: Endpoint, flight_time_s: float, epsilon_km2_s: float
) -> MovingFrame:
    """That of one bridge, which goes the short way round. `route` sees to it that there is one."""
    arc = lambert_arc(gravity, start.mean_km, target.mean_km, flight_time_s)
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
