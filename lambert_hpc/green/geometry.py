"""What all levels of the Green's function share: the recursion's direction and gauge, and the snapshots' frame."""

from functools import cached_property
from typing import TypeVar

import numpy as np

from lambert_hpc.arrays import Array
from lambert_hpc.bridge.engine import Problem
from lambert_hpc.dynamics.frame import MovingFrame
from lambert_hpc.dynamics.spine import EXTENT, LABELS
from lambert_hpc.endpoints.endpoint import Endpoint
from lambert_hpc.green.arcs import Arcs
from lambert_hpc.green.boxes import corners, end_poses
from lambert_hpc.green.polynomial import Polynomial

Item = TypeVar("Item")

_SLIGHT = 0.05
"""A start that sags by less than this share of its thickness is no reason to reverse the recursion."""

_SAG = 0.2
"""The frame is bent if the spine's ends stray by more than so many sigmas from the straight axis."""

_LONGEST = 0.5
"""It stays straight if half the spine is longer than this share of the orbit's radius. Such a cloud is not thin."""

_SAMPLES = 1000
"""So many points of an end with edges come within a cell of its extremes."""


class Geometry:
    """The recursion runs against the direction of flight if the flight's start is the better end for the gauge.

    That is a smooth end rather than one with edges, and otherwise the more bent one, since a polynomial in a needle's
    own coordinates takes up its bend whatever the map is.
    """

    def __init__(self, problem: Problem, frame: MovingFrame) -> None:
        self.problem, self.frame, scenario = problem, frame, problem.scenario
        start, target = scenario.start, scenario.target
        self.reversed = (start.smooth, _bend(start)) > (target.smooth, max(_bend(target), _SLIGHT))
        self.ends, self.forward_arcs = (
            self.in_order(scenario.start, scenario.target),
            Arcs(frame.gravity, *end_poses(frame)),
        )
        self.arcs = self.forward_arcs.reversed(frame.epsilon_km2_s) if self.reversed else self.forward_arcs
        self.edges = corners(self.ends[0], self.arcs.first) if self.ends[1].smooth and not self.ends[0].smooth else None
        """The corners of the recursion's start, if only that end has edges."""
        lower, upper = corners(self.ends[1], self.arcs.last)
        self.gauge = self.arcs.gauge(lower, upper, self.edges)
        self.amplitude = self.arcs.amplitude(self.gauge, frame.epsilon_km2_s)

    @cached_property
    def extents(self) -> tuple[Array, Array]:
        """The corners of the two ends' grids, in the flight's order. Edges leave room for their aim points."""
        first, last = map(corners, self.ends, (self.arcs.first, self.arcs.last))
        if self.edges is not None:
            xi = self.arcs.first.coordinates(self.ends[0].sample(_SAMPLES, np.random.default_rng(0)))
            aims = xi + self.arcs.stray(self.gauge, xi) / np.diag(self.arcs.contraction)
            first = np.array([np.fmin.reduce([first[0], *aims]), np.fmax.reduce([first[1], *aims])])
        return self.in_order(first, last)

    def in_order(self, first: Item, last: Item) -> tuple[Item, Item]:
        """From the flight's order to the recursion's, or back."""
        return (last, first) if self.reversed else (first, last)

    @cached_property
    def opposite_gauge(self) -> Polynomial:
        """The gauge on the recursion's start, for arcs that are flown against the recursion."""
        arcs = self.arcs.reversed(self.frame.epsilon_km2_s)
        return arcs.gauge(*corners(self.ends[0], arcs.last))

    @cached_property
    def snapshot_frame(self) -> MovingFrame:
        frame, arcs, xi = self.frame, self.forward_arcs, np.outer(LABELS, [0, 0, 1])
        launch, end = arcs.shoot(arcs.first.offset(xi), xi)
        if np.isnan(end.action).any():
            return frame
        bent = _along_needle(frame).bent(np.hstack([launch.offset, launch.offset_velocity]))
        poses = bent.poses(frame.time_at(np.linspace(0, 1, 9)))
        if any(EXTENT * np.linalg.norm(p.axes_km[:, 2]) > _LONGEST * np.linalg.norm(p.centre_km) for p in poses):
            return frame
        return bent if max(np.abs(pose.straightened(xi) - xi).max() for pose in poses) > _SAG else frame


def _along_needle(frame: MovingFrame) -> MovingFrame:
    """The frame with its third axis along the cloud at T/2.

    The bend is a function of that coordinate alone, so the other two must not lead along the needle. They do, if a
    short cloud has grown into it.
    """
    along = np.linalg.svd(frame.pose(frame.flight_time_s / 2).axes_km)[2][0]
    halfway = along * np.copysign(1, along[2]) + [0, 0, 1]
    return frame.turned((np.eye(3) - 2 * np.outer(halfway, halfway) / (halfway @ halfway)) * [1, 1, -1])


def _bend(endpoint: Endpoint) -> float:
    """The sag of an orbit along the cloud's length, over its thickness."""
    variances = np.linalg.eigvalsh(endpoint.covariance_km2)
    return float(variances[2] / np.sqrt(variances[0]) / (np.linalg.norm(endpoint.mean_km) or np.inf))
