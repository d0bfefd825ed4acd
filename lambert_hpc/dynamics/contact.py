"""Where the frame's Gaussian cloud meets the body, which for a small cloud may be for a few seconds only."""

import math
from dataclasses import dataclass

import numpy as np

from lambert_hpc.arrays import Array
from lambert_hpc.dynamics.frame import MovingFrame, Pose
from lambert_hpc.endpoints.endpoint import Endpoint

_PLAIN = 0.1
"""The frame's estimate of contact with the Earth is rough, but this much is beyond doubt."""

TILTED = 0.1
"""An axis lies along the Earth's surface if it has less than this share of the normal's square."""

_REACH, _RISE = 5.0, 0.5
"""Within so many sigmas of the cloud's centre, the surface is followed in moves of at most so many."""

_MOST_HALVINGS = 20

_TAIL, _FAINT = 5e-5, 3e-3
"""A shadow is followed into an end until so much mass lies beyond. With less contact than the second number, nearly all
of it may lie in that tail."""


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


@dataclass(frozen=True)
class Shadow:
    """Where an end's arcs lead into the Earth, its factor is the chance that noise takes a path clear."""

    slopes: Array
    """The largest of that factor's logarithm, along each axis."""
    depth: float
    """The e-folds by which it falls."""


class Contact:
    """How the cloud meets the surface, in xi."""

    def __init__(self, frame: MovingFrame) -> None:
        approach = Approach(frame, frame.time_at(np.linspace(0, 1, 65)))
        self.frame, self._times_s, self._heights = frame, approach.times_s, approach.heights
        self._lowest = int(self._heights.argmin())
        self._passing = 0 < self._lowest < len(self._heights) - 1

    @property
    def share(self) -> float:
        """A rough share of the cloud that touches the Earth: exp(-n^2/2) at its closest, n sigmas away."""
        return math.exp(-0.5 * self._heights.min() ** 2)

    @property
    def plain(self) -> bool:
        return self.share > _PLAIN

    def normals(self) -> Array:
        """The mean of n n^T, for the surface's unit normal n."""
        moments = [normals.T @ normals / len(normals) for normals in map(_normals, self.frame.poses(self._times_s))]
        weights = np.exp(-0.5 * self._heights**2) * np.gradient(self.frame.clock(self._times_s))
        return np.asarray(np.average(moments, axis=0, weights=weights))

    def layer_sigmas(self) -> float:
        """The thickness of the layer in which a factor falls to zero, where the surface comes furthest into the cloud.

        Noise spreads by so much in the time that the surface takes to draw back by as much.
        """
        if not self._passing:
            return math.inf
        near, pose = slice(self._lowest - 1, self._lowest + 2), self.frame.pose(self._times_s[self._lowest])
        curvature = np.polyfit(self._times_s[near] - pose.time_s, self._heights[near], 2)[0]
        sigma_km = np.linalg.norm(pose.centre_km @ pose.axes_km) / np.linalg.norm(pose.centre_km)
        return float(((self.frame.epsilon_km2_s / sigma_km**2) ** 2 / curvature) ** (1 / 3))

    def shadow(self, start: Endpoint, target: Endpoint) -> Shadow:
        """Noise carries xi as an Ornstein-Uhlenbeck process, whose chance to pass clear is a Gaussian's tail."""
        frame, heights, lowest = self.frame, self._heights, self._lowest
        slopes, depth = np.zeros(3), 0.0
        if not self._passing or self.share < _FAINT:
            return Shadow(slopes, depth)
        near = np.flatnonzero(heights <= min(heights[lowest] + 1, (heights[lowest] + heights[[0, -1]].min()) / 2))
        normals = np.array([_normals(pose) for pose in frame.poses(self._times_s[near])])
        blurs = np.cumsum([np.zeros((3, 3)), *frame.epsilon_km2_s * frame.mobilities(self._times_s)], axis=0)
        for endpoint, place in ((start, 0), (target, -1)):
            e_folds, axes = np.linalg.eigh(blurs[near] - blurs[place])
            upward = normals @ (axes * np.exp(-np.abs(e_folds))[:, None]) @ axes.swapaxes(1, 2)
            kept, central = np.linalg.norm(upward, axis=2), upward[near == lowest][0].mean(axis=0)
            row = central / (np.linalg.norm(central) or 1) @ frame.pose(self._times_s[place]).inverse_axes
            reach = min(-endpoint.extent(np.tile(row, (3, 1)), _TAIL)[0][0], heights[place])
            inside, scatter = np.maximum(reach * kept - heights[near, None], 0), np.maximum(1 - kept**2, 1e-15)
            slopes = np.maximum(slopes, (np.abs(upward) * (inside / scatter)[..., None]).max(axis=(0, 1)))
            depth = max(depth, float((inside**2 / (2 * scatter)).max()))
        return Shadow(slopes, depth)


def _normals(pose: Pose) -> Array:
    """The surface's unit normal in xi, under six points about the cloud."""
    normals = pose.position(math.sqrt(3) * np.vstack([np.eye(3), -np.eye(3)])) @ pose.axes_km
    return np.asarray(normals / np.linalg.norm(normals, axis=1, keepdims=True))
