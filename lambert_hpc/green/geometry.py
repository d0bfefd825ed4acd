"""What all levels of the Green's function share: the arcs, their gauge and amplitude, and the snapshots' frame."""

from functools import cached_property

import numpy as np

from lambert_hpc.arrays import Array
from lambert_hpc.bridge.engine import Problem
from lambert_hpc.dynamics.frame import MovingFrame, Pose
from lambert_hpc.dynamics.spine import EXTENT, LABELS
from lambert_hpc.green.boxes import corners
from lambert_hpc.green.gauge import fit_gauge
from lambert_hpc.policy.amplitude import laplace_amplitude
from lambert_hpc.policy.arcs import Arcs
from lambert_hpc.policy.exact import FORGOTTEN

_LONG = 3.0
"""A cloud has a long axis if it is this many times as long as it is wide."""

_SAG, _LONGEST = 0.2, 0.5
"""The frame is bent if the spine's ends stray by more than so many sigmas from the straight axis. It stays straight if
half the spine is longer than this share of the orbit's radius, since such a cloud is not thin."""

_FARTHEST = 2.0
"""An aim point lies within so many sigmas of its origin. One that would lie further is in tails where the gauge has no
meaning."""


_PLAIN = 0.7
"""Ends whose potentials have no finer detail than this, in sigmas, are plain."""

_LOBE_POWER = 1.3
"""A lobe that is s sigmas wide at one end and 1 at the other needs no finer spacing than s to half this power."""


def detail(scales: Array) -> Array:
    """The scale that the potentials have along each axis, given the finest scales of the two ends."""
    return np.asarray(np.sqrt(np.maximum(scales.prod(axis=0), scales.min(axis=0) ** _LOBE_POWER)))


class Geometry:
    """Both ends are in their canonical axes, where the linearised cost has no cross terms."""

    def __init__(self, problem: Problem, frame: MovingFrame) -> None:
        self.problem, self.frame, self.ends = problem, frame, (problem.scenario.start, problem.scenario.target)
        self.arcs = Arcs(frame.gravity, *frame.canonical_ends())
        self.stiffness: Array = np.diag(self.arcs.stiffness)
        self.correlation: Array = np.diag(self.arcs.contraction)
        self.extents = [
            corners(end, pose) for end, pose in zip(self.ends, (self.arcs.first, self.arcs.last), strict=True)
        ]
        """The corners of the two ends' grids. The start's have room for its aim points."""
        self.gauge = fit_gauge(self.arcs, self.ends, self.extents[0], frame.epsilon_km2_s > 0)
        self.amplitude = laplace_amplitude(self.arcs, self.gauge, np.eye(3), frame.epsilon_km2_s)
        xi = self.arcs.first.coordinates(self.ends[0].sample(1000, np.random.default_rng(0)))
        aim = xi * self.correlation
        aims = xi - 2 * self.shift(xi, self.arcs.origins(self.gauge, aim, aim, xi).xi)
        self.extents[0] = np.array(
            [np.vstack([self.extents[0], aims]).min(0), np.vstack([self.extents[0], aims]).max(0)]
        )

    def scales(self, *poses: Pose) -> Array:
        """Each end's finest scale along the axes of its pose, in sigmas."""
        return np.minimum([end.finest_scale(p.inverse_axes) for end, p in zip(self.ends, poses, strict=True)], 1)

    @cached_property
    def plain(self) -> bool:
        """Whether neither end has lobes or edges."""
        return bool(detail(self.scales(self.arcs.first, self.arcs.last)).min() > _PLAIN)

    def completed(self) -> "Geometry":
        """Itself, with all that it would otherwise find on first use, so that every rank can be given the same."""
        _ = self.snapshot_frame, self.plain
        return self

    def shift(self, nodes: Array, origins: Array) -> Array:
        """From aim points to the places whose mass they carry, which are their arcs' origins as far as that matters."""
        shift = np.nan_to_num(origins - nodes) * (self.correlation**2 / (self.correlation**2 + FORGOTTEN**2))
        squares = np.minimum(np.abs(shift) / _FARTHEST, 1e9) ** 2
        return np.asarray(shift / np.sqrt(np.sqrt(1 + squares * squares)))

    @cached_property
    def turned_frame(self) -> MovingFrame:
        """The frame with its third axis along the cloud, when that is the needle that an orbit would bend most.

        The other two axes lead along the needle if a short cloud has grown into it. A bend is a function of the third
        coordinate alone, and lobes along the needle would need fine cells across it too.
        """
        _, sigmas, turns = np.linalg.svd(self.frame.axes_km(self.frame.time_at(np.linspace(0, 1, 9))))
        sags = np.where(sigmas[:, 0] > _LONG * sigmas[:, 1], sigmas[:, 0] ** 2 / sigmas[:, 2], 0)
        if self.frame.arc.caustics or not sags.any():
            return self.frame
        along = turns[sags.argmax(), 0]
        halfway = along * np.copysign(1, along[2]) + np.eye(3)[2]
        return self.frame.turned((np.eye(3) - 2 * np.outer(halfway, halfway) / (halfway @ halfway)) * [1, 1, -1])

    @cached_property
    def snapshot_frame(self) -> MovingFrame:
        frame, arcs, xi = self.turned_frame, self.arcs, np.outer(LABELS, [0, 0, 1])
        launch, end = arcs.shoot(xi @ frame.turn.T, xi @ frame.turn.T)
        if frame.arc.caustics or np.isnan(end.action).any():
            return frame
        bent = frame.bent(np.hstack([launch.offset, launch.offset_velocity]))
        poses = bent.poses(frame.time_at(np.linspace(0, 1, 9)))
        if any(EXTENT * np.linalg.norm(p.axes_km[:, 2]) > _LONGEST * np.linalg.norm(p.centre_km) for p in poses):
            return frame
        return bent if max(np.abs(pose.straightened(xi) - xi).max() for pose in poses) > _SAG else frame
