"""What all levels of the Green's function share: the arcs, their gauge and amplitude, and the snapshots' frame."""

from functools import cached_property

import numpy as np

from lambert_hpc.arrays import Array
from lambert_hpc.bridge.engine import Problem
from lambert_hpc.dynamics.frame import MovingFrame
from lambert_hpc.dynamics.pose import Pose
from lambert_hpc.dynamics.spine import EXTENT, LABELS
from lambert_hpc.green.boxes import corners
from lambert_hpc.green.gauge import fit_gauge
from lambert_hpc.policy.amplitude import laplace_amplitude
from lambert_hpc.policy.arcs import Arcs
from lambert_hpc.policy.exact import FORGOTTEN

_LONG = 3.0
"""A cloud has a long axis, along which the snapshots' frame is turned, if it is this many times as long as it is
wide."""

_SAG = 0.2
"""The frame is bent if the spine's ends stray from the straight axis by more than this many sigmas, or half a cell."""

_LONGEST = 0.5
"""The frame stays straight if half the spine is longer than this share of the orbit's radius. Such a cloud is not
thin."""

_FARTHEST = 2.0
"""The limit in sigmas of the shift from a node to its origin. A larger one arises only in tails where the gauge
fails."""

_PLAIN = 0.7
"""Ends whose potentials have no finer detail than this, in sigmas, count as having neither lobes nor edges."""

_LOBE_POWER = 1.3
"""A lobe that is s sigmas wide at one end and 1 at the other needs no finer spacing than s to half this power. Tuned on
the survey."""


def detail(scales: Array) -> Array:
    """The finest scale of the potentials along each axis, given the two ends' finest scales, with shape (2, 3)."""
    return np.asarray(np.sqrt(np.maximum(scales.prod(axis=0), scales.min(axis=0) ** _LOBE_POWER)))


class Geometry:
    """The data that depends on the problem and not on a grid. Both ends are in their canonical axes.

    There A and E are diagonal, and `stiffness` and `correlation` hold their diagonals.
    """

    def __init__(self, problem: Problem, frame: MovingFrame) -> None:
        self.problem, self.frame, self.ends = problem, frame, (problem.scenario.start, problem.scenario.target)
        self.arcs = Arcs(frame.potential, *frame.canonical_ends())
        self.stiffness: Array = np.diag(self.arcs.stiffness)
        self.correlation: Array = np.diag(self.arcs.contraction)
        self.extents = [
            corners(end, pose) for end, pose in zip(self.ends, (self.arcs.first, self.arcs.last), strict=True)
        ]
        """The corners of the two ends' grids. The start's have room for its aim points."""
        self.gauge = fit_gauge(self.arcs, self.ends, self.extents[0])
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
        """This geometry with its lazy parts computed, so that rank 0 can give every rank the same."""
        _ = self.snapshot_frame, self.plain
        return self

    def shift(self, nodes: Array, origins: Array) -> Array:
        """The shift from each node to its arc's origin. It is bounded, and fades along an axis that noise forgets."""
        shift = np.nan_to_num(origins - nodes) * (self.correlation**2 / (self.correlation**2 + FORGOTTEN**2))
        squares = np.minimum(np.abs(shift) / _FARTHEST, 1e9) ** 2
        return np.asarray(shift / np.sqrt(np.sqrt(1 + squares * squares)))

    @cached_property
    def turned_frame(self) -> MovingFrame:
        """The frame with its third axis along the cloud, at the time when that sags most against its thickness.

        A bend is a function of the third coordinate alone. If a short cloud grows into a needle, the canonical axes all
        lead along it, and lobes along the needle would need fine cells across it too.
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
        """The turned frame, bent along the spine if that sags enough and the cloud is thin."""
        frame, arcs, xi = self.turned_frame, self.arcs, np.outer(LABELS, [0, 0, 1])
        launch, end = arcs.shoot(xi @ frame.turn.T, xi @ frame.turn.T)
        if frame.arc.caustics or np.isnan(end.action).any():
            return frame
        bent = frame.bent(np.hstack([launch.offset, launch.offset_velocity]))
        poses = bent.poses(frame.time_at(np.linspace(0, 1, 9)))
        if any(EXTENT * np.linalg.norm(p.axes_km[:, 2]) > _LONGEST * np.linalg.norm(p.centre_km) for p in poses):
            return frame
        return bent if max(np.abs(pose.straightened(xi) - xi).max() for pose in poses) > _SAG else frame
