"""Where the frame's Gaussian cloud meets the body. For a small cloud that may last only a few seconds.

Heights are those of the cloud's centre above the surface, in radial sigmas. The estimates here size the PDE's grids and
steps, and tell whether the Green's function may ignore the body.
"""

import math
from dataclasses import dataclass

import numpy as np

from lambert_hpc.arrays import Array
from lambert_hpc.dynamics.frame import MovingFrame
from lambert_hpc.dynamics.pose import Pose
from lambert_hpc.endpoints.endpoint import Endpoint

_PLAIN = 0.1
"""The cloud plainly touches the body above this `Contact.share`. That estimate is rough, so the limit is high."""

TILTED = 0.1
"""An axis lies along the surface if it has less than this share of the squared normal, which is a tilt of 18
degrees."""

_REACH = 5.0
"""The surface is followed closely below this height. Above it, under 4e-6 of the cloud touches."""

_RISE = 0.5
"""The most that the height may change between two samples there, so that the lowest is found to a share of a sigma."""

_MOST_HALVINGS = 20
"""An interval is halved at most this often, which resolves a millisecond of a day's flight."""

_TAIL = 5e-5
"""A shadow is followed into an end until this mass lies beyond, which is half of what a level may lose."""

_FAINT = 3e-3
"""A shadow is ignored below this `Contact.share`, since nearly all of it may then lie in the tail."""


class Approach:
    """`heights` at `times_s`, which are the given times and enough others to miss no contact."""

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
    """The fall of a factor over the part of an end whose arcs lead into the body.

    There the factor is the chance that noise takes a path clear: about exp(-d^2 / 2 s^2), for an arc that leads a
    distance d into the body, and a scatter s.
    """

    slopes: Array
    """The steepest slope of the factor's logarithm along each axis of xi."""
    depth: float
    """The e-folds by which the factor falls."""


class Contact:
    """How the cloud meets the surface, in xi."""

    def __init__(self, frame: MovingFrame) -> None:
        approach = Approach(frame, frame.time_at(np.linspace(0, 1, 65)))
        self.frame, self._times_s, self._heights = frame, approach.times_s, approach.heights
        self._lowest = int(self._heights.argmin())
        self._passing = 0 < self._lowest < len(self._heights) - 1

    @property
    def share(self) -> float:
        """A rough share of the cloud that touches the body: exp(-n^2/2), for the least height n."""
        return math.exp(-0.5 * self._heights.min() ** 2)

    @property
    def plain(self) -> bool:
        return self.share > _PLAIN

    def normals(self) -> Array:
        """The mean of n n^T over the contact, where n is the surface's unit normal in xi."""
        moments = [normals.T @ normals / len(normals) for normals in map(_normals, self.frame.poses(self._times_s))]
        weights = np.exp(-0.5 * self._heights**2) * np.gradient(self.frame.clock(self._times_s))
        return np.asarray(np.average(moments, axis=0, weights=weights))

    def layer_sigmas(self) -> float:
        """The thickness of the layer in which a factor falls to zero, where the surface comes furthest into the cloud.

        Noise spreads a path by that distance in the time that the surface takes to draw back as far. For an
        acceleration a it is (2 epsilon^2 / a)^(1/3).
        """
        if not self._passing:
            return math.inf
        near, pose = slice(self._lowest - 1, self._lowest + 2), self.frame.pose(self._times_s[self._lowest])
        curvature = np.polyfit(self._times_s[near] - pose.time_s, self._heights[near], 2)[0]
        sigma_km = np.linalg.norm(pose.centre_km @ pose.axes_km) / np.linalg.norm(pose.centre_km)
        return float(((self.frame.epsilon_km2_s / sigma_km**2) ** 2 / curvature) ** (1 / 3))

    def shadow(self, start: Endpoint, target: Endpoint) -> Shadow:
        """The worse of the two ends' shadows. Noise carries xi as an Ornstein-Uhlenbeck process, which gives the
        scatter."""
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
