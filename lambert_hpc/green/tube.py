"""A sample of the aim points' arcs, followed through the flight: how far out they go, and how near to the body."""

import math
from collections.abc import Iterator

import numpy as np

from lambert_hpc.arrays import Array, dot
from lambert_hpc.bridge.engine import DEFAULT_SNAPSHOTS
from lambert_hpc.dynamics.coast import coast_swarm
from lambert_hpc.dynamics.contact import Approach
from lambert_hpc.dynamics.frame import MovingFrame
from lambert_hpc.dynamics.pose import Pose
from lambert_hpc.dynamics.schedule import step_times
from lambert_hpc.green.boxes import VISIBLE
from lambert_hpc.green.departures import Departures
from lambert_hpc.green.geometry import Geometry
from lambert_hpc.grids.grid import Grid
from lambert_hpc.grids.lattices import scattered
from lambert_hpc.parallel.reductions import global_max, global_sum

_SAMPLE = 4000
"""About this many arcs are followed. The sample favours the tails, where contact begins."""

_INTERVALS = 32
"""The arcs are tested for contact this often in each half orbit, and more often where the cloud is near the surface."""

_SIGMAS = 5.3
"""The distance at which a Gaussian's density has fallen to the share `VISIBLE`: sqrt(-2 log 1e-6)."""

_WIDEST = 9.0
"""The snapshots' box follows the arcs out to at most this many sigmas, so that a few wild ones cannot inflate it."""


class Tube:
    """The sample favours the tails, and has the same nodes on any number of ranks. Every method is collective."""

    def __init__(self, geometry: Geometry, grid: Grid, departures: Departures) -> None:
        self._geometry, self._comm = geometry, grid.comm
        share = departures.masses / global_max(grid.comm, departures.masses.max(initial=0))
        chance = np.minimum(_SAMPLE * share**0.25 / global_sum(grid.comm, np.sum(share**0.25)), 1)
        chosen = scattered(np.indices(grid.shape).reshape(3, -1).T[:, ::-1] + grid.first)[:, 0] < chance
        xi, self._weights = departures.xi[chosen], share[chosen] / chance[chosen]
        self._visible = share[chosen] > VISIBLE
        self._launch = geometry.arcs.first.offset(xi), geometry.arcs.rate(xi, departures.gradient[chosen])

    def obstacle_contact(self) -> float:
        """An upper estimate of the share of paths that touch the obstacle.

        Noise spreads paths about each arc, and a Brownian bridge reaches a surface n sigmas away with probability
        exp(-n^2/2).
        """
        frame, chance = self._geometry.frame, np.zeros(len(self._weights))
        times_s = np.linspace(0, frame.flight_time_s, _INTERVALS * math.ceil(frame.arc.phase_deg / 180 or 1) + 1)
        reach_km = _SIGMAS * _WIDEST * np.linalg.norm(frame.axes_km(times_s), axis=(1, 2)).max()
        if not frame.obstacle or frame.arc.lowest_radius_km - frame.obstacle.radius_km > reach_km:
            return 0.0
        times_s = Approach(frame, times_s).times_s
        for (pose, offset), scatter in zip(self._path(frame, times_s), frame.scatter_km2(times_s[1:]), strict=True):
            position = pose.centre_km + offset
            variance = dot(position @ scatter, position) / dot(position, position)
            height = np.fmax(frame.obstacle.clearance_km(position), 0)
            chance = np.fmax(chance, np.exp(-0.5 * height**2 / (np.abs(variance) + 1e-30)))
        touching, weight = global_sum(self._comm, [self._weights @ chance, self._weights.sum()])
        return float(touching / weight)

    def extent(self, frame: MovingFrame) -> Array:
        """The lower and the upper corner of a box in this frame that holds the cloud at all times."""
        times_s, signs = step_times(frame, DEFAULT_SNAPSHOTS - 1 if frame.arc.caustics else 8), np.array([[-1], [1]])
        ends = zip(self._geometry.ends, frame.poses(times_s[[0, -1]]), strict=True)
        reaches = [signs * end.extent(pose.inverse_axes, VISIBLE / 10) for end, pose in ends]
        for (pose, offset), scatter in zip(
            self._path(frame, times_s[:-1]), frame.scatter_km2(times_s[1:-1]), strict=True
        ):
            xi = np.nan_to_num(pose.coordinates_of_offset(offset[self._visible]))
            arcs = global_max(self._comm, (signs[..., None] * xi).max(axis=1, initial=0))
            noise = _SIGMAS * np.sqrt(np.abs(np.diag(pose.inverse_axes @ scatter @ pose.inverse_axes.T)))
            reaches.append(np.minimum(np.minimum(arcs + noise, np.maximum(np.hypot(arcs, noise), _SIGMAS)), _WIDEST))
        return np.asarray(signs * np.max(reaches, axis=0))

    def _path(self, frame: MovingFrame, times_s: Array) -> Iterator[tuple[Pose, Array]]:
        """Yield the pose and the sample's offsets at each time but the first, which must be 0."""
        (offset, rate), poses = self._launch, frame.poses(times_s)
        for before, pose, duration in zip(poses, poses[1:], np.diff(times_s), strict=False):
            offset, rate, _ = coast_swarm(frame.potential, before.state, duration, offset, rate)
            yield pose, offset
