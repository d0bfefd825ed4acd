"""Where the frame's Gaussian cloud meets the body, which for a small cloud may be for a few seconds only."""

import math

import numpy as np

from lambert_hpc.arrays import Array
from lambert_hpc.dynamics.frame import MovingFrame

PLAIN_CONTACT = 0.1
"""The frame's estimate of contact with the Earth is rough, but this much is beyond doubt."""

TILTED = 0.1
"""An axis lies along the Earth's surface if it has less than this share of the normal's square."""

_REACH, _RISE = 5.0, 0.5
"""Within so many sigmas of the cloud's centre, the surface is followed in moves of at most so many."""

_MOST_HALVINGS = 20


class Approach:
    """The centre's height over the cloud's radial sigma, at the given times and at enough others to miss no contact."""

    def __init__(self, frame: MovingFrame, times_s: Array) -> None:
        heights = frame.clearance_sigmas(times_s)
        for _ in range(_MOST_HALVINGS if frame.obstacle else 0):
            # A low point may hide between two equal heights, but then the next interval climbs.
            moves = np.pad(np.abs(np.diff(heights)), 1)
            rise = np.max([moves[:-2], moves[1:-1], moves[2:]], axis=0)
            halved = np.flatnonzero((rise > _RISE) & (np.minimum(heights[:-1], heights[1:]) - rise < _REACH))
            if not halved.size:
                break
            middles_s = (times_s[halved] + times_s[halved + 1]) / 2
            times_s = np.insert(times_s, halved + 1, middles_s)
            heights = np.insert(heights, halved + 1, frame.clearance_sigmas(middles_s))
        self.times_s, self.heights = times_s, heights


def obstacle_contact(frame: MovingFrame) -> float:
    """A rough share of the cloud that touches the Earth: exp(-n^2/2) at its closest, n sigmas away."""
    return math.exp(-0.5 * Approach(frame, np.linspace(0, frame.flight_time_s, 33)).heights.min() ** 2)


def surface_normals(frame: MovingFrame) -> Array:
    """The mean of n n^T where the cloud meets the Earth, for the surface's unit normal n in xi."""
    approach, moments = Approach(frame, frame.time_at(np.linspace(0, 1, 33))), []
    for pose in frame.poses(approach.times_s):
        normals = pose.position(math.sqrt(3) * np.vstack([np.eye(3), -np.eye(3)])) @ pose.axes_km
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        moments.append(normals.T @ normals / len(normals))
    weights = np.exp(-0.5 * approach.heights**2) * np.gradient(frame.clock(approach.times_s))
    return np.asarray(np.average(moments, axis=0, weights=weights))


def layer_sigmas(frame: MovingFrame) -> float:
    """The thickness of the layer in which a factor falls to zero, where the surface comes furthest into the cloud.

    Noise spreads by so much in the time that the surface takes to draw back by as much.
    """
    approach = Approach(frame, np.linspace(0, frame.flight_time_s, 33))
    lowest = int(approach.heights.argmin())
    if lowest in (0, len(approach.heights) - 1):
        return math.inf
    near = slice(lowest - 1, lowest + 2)
    curvature = np.polyfit(approach.times_s[near] - approach.times_s[lowest], approach.heights[near], 2)[0]
    pose = frame.pose(approach.times_s[lowest])
    sigma_km = np.linalg.norm(pose.centre_km @ pose.axes_km) / np.linalg.norm(pose.centre_km)
    return float(((frame.epsilon_km2_s / sigma_km**2) ** 2 / curvature) ** (1 / 3))
