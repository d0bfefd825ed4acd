"""What all levels of the Green's function share: the recursion's direction and gauge, and the snapshots' frame."""

from functools import cached_property
from typing import TypeVar

import numpy as np

from lambert_hpc.arrays import Array
from lambert_hpc.bridge.engine import Problem
from lambert_hpc.dynamics.frame import MovingFrame
from lambert_hpc.dynamics.spine import EXTENT, LABELS
from lambert_hpc.endpoints.endpoint import Endpoint
from lambert_hpc.green.amplitude import laplace_amplitude
from lambert_hpc.green.arcs import Arcs
from lambert_hpc.green.boxes import corners, end_poses
from lambert_hpc.green.gauge import STRANDED, fit_gauge, polished
from lambert_hpc.green.polynomial import Polynomial

Item = TypeVar("Item")

_SLIGHT = 0.05
"""A start that sags by less than this share of its thickness is no reason to reverse the recursion."""

_SAG = 0.2
"""The frame is bent if the spine's ends stray by more than so many sigmas from the straight axis."""

_LONGEST = 0.5
"""It stays straight if half the spine is longer than this share of the orbit's radius. Such a cloud is not thin."""

_LONG = 3.0
"""A cloud has a long axis if it is this many times as long as it is wide."""

_SAMPLES, _TAIL = 1000, 4.0
"""The aim points are tried from so many points of an end. They come within a cell of the extremes of one with edges.
In a smooth one they lie so many sigmas out, and no aim point is followed further than that from its own."""

_ROOM = 1.5
"""A stray is found to first order, so the grid has room for this multiple of it."""


class Geometry:
    """The recursion runs against the direction of flight if the flight's start is the better end for the gauge.

    That is a smooth end rather than one with edges, and otherwise the more bent one, since a polynomial in a needle's
    own coordinates takes up its bend whatever the map is. If the gauge strands mass there, the other end is tried too.
    """

    def __init__(self, problem: Problem, frame: MovingFrame) -> None:
        self.problem, self.frame, start, target = problem, frame, problem.scenario.start, problem.scenario.target
        self.forward_arcs = Arcs(frame.gravity, *end_poses(frame))
        self.reversed = (start.smooth, _bend(start)) > (target.smooth, max(_bend(target), _SLIGHT))
        self._fits: dict[bool, tuple[Polynomial, float]] = {}
        alike = start.smooth == target.smooth
        self.gauge, stranded = self._polished(self.reversed) if alike else (self._fit(self.reversed)[0], 0.0)
        if stranded > STRANDED:
            other, less = self._polished(not self.reversed)
            if less < stranded:
                self.gauge, self.reversed = other, not self.reversed
        self.ends, self.arcs = self.in_order(start, target), self._arcs(self.reversed)
        self.edges = self._edges(self.reversed)
        """The corners of the recursion's start, if only that end has edges."""
        self.misfit = self._fit(self.reversed)[1]
        self.amplitude = laplace_amplitude(self.arcs, self.gauge, frame.epsilon_km2_s)

    def completed(self) -> "Geometry":
        """Itself, with all that it would otherwise find on first use, so that every rank can be given the same."""
        if self.problem.stored:
            _ = self.snapshot_frame, self.gauge_for(not self.reversed)
        return self

    def gauge_for(self, reverse: bool) -> Polynomial:
        """The gauge on the flight's target, or for the `reverse` flight, on its start."""
        return self.gauge if reverse == self.reversed else self._fit(reverse)[0]

    @cached_property
    def extents(self) -> tuple[Array, Array]:
        """The corners of the two ends' grids, in the flight's order, with room for the aim points."""
        first, last = map(corners, self.ends, (self.arcs.first, self.arcs.last))
        xi = self.draws(_SAMPLES)
        if self.ends[0].smooth:
            xi *= _TAIL / np.linalg.norm(xi, axis=1, keepdims=True)
        strays = np.clip(_ROOM * self.arcs.stray(self.gauge, xi) / np.diag(self.arcs.contraction), -_TAIL, _TAIL)
        first = np.array([np.fmin.reduce([first[0], *(xi + strays)]), np.fmax.reduce([first[1], *(xi + strays)])])
        return self.in_order(first, last)

    def draws(self, count: int) -> Array:
        """Points of the recursion's start, in its own axes. They are the same on every rank."""
        return self.arcs.first.coordinates(self.ends[0].sample(count, np.random.default_rng(0)))

    def in_order(self, first: Item, last: Item) -> tuple[Item, Item]:
        """From the flight's order to the recursion's, or back."""
        return (last, first) if self.reversed else (first, last)

    @cached_property
    def turned_frame(self) -> MovingFrame:
        """The frame with its third axis along the cloud, when that is the needle that an orbit would bend most.

        The other two axes lead along the needle if a short cloud has grown into it. A bend is a function of the third
        coordinate alone, and lobes along the needle would need fine cells across it too.
        """
        _, sigmas, turns = np.linalg.svd(self.frame.axes_km(self.frame.time_at(np.linspace(0, 1, 9))))
        sags = np.where(sigmas[:, 0] > _LONG * sigmas[:, 1], sigmas[:, 0] ** 2 / sigmas[:, 2], 0)
        if not sags.any():
            return self.frame
        along = turns[sags.argmax(), 0]
        halfway = along * np.copysign(1, along[2]) + np.eye(3)[2]
        return self.frame.turned((np.eye(3) - 2 * np.outer(halfway, halfway) / (halfway @ halfway)) * [1, 1, -1])

    @cached_property
    def snapshot_frame(self) -> MovingFrame:
        frame, arcs, xi = self.turned_frame, self.forward_arcs, np.outer(LABELS, [0, 0, 1])
        launch, end = arcs.shoot(arcs.first.offset(xi @ frame.turn.T), xi @ frame.turn.T)
        if np.isnan(end.action).any():
            return frame
        bent = frame.bent(np.hstack([launch.offset, launch.offset_velocity]))
        poses = bent.poses(frame.time_at(np.linspace(0, 1, 9)))
        if any(EXTENT * np.linalg.norm(p.axes_km[:, 2]) > _LONGEST * np.linalg.norm(p.centre_km) for p in poses):
            return frame
        return bent if max(np.abs(pose.straightened(xi) - xi).max() for pose in poses) > _SAG else frame

    def _arcs(self, reverse: bool) -> Arcs:
        return self.forward_arcs.reversed(self.frame.epsilon_km2_s) if reverse else self.forward_arcs

    def _edges(self, reverse: bool) -> Array | None:
        start, target = (self.problem.scenario.start, self.problem.scenario.target)[:: -1 if reverse else 1]
        return corners(start, self._arcs(reverse).first) if target.smooth and not start.smooth else None

    def _arrivals(self, reverse: bool) -> Array:
        scenario = self.problem.scenario
        return corners(scenario.start if reverse else scenario.target, self._arcs(reverse).last)

    def _fit(self, reverse: bool) -> tuple[Polynomial, float]:
        if reverse not in self._fits:
            self._fits[reverse] = fit_gauge(self._arcs(reverse), self._arrivals(reverse), self._edges(reverse))
        return self._fits[reverse]

    def _polished(self, reverse: bool) -> tuple[Polynomial, float]:
        return polished(self._arcs(reverse), *self._fit(reverse), self._arrivals(reverse))


def _bend(endpoint: Endpoint) -> float:
    """The sag of an orbit along the cloud's length, over its thickness."""
    variances = np.linalg.eigvalsh(endpoint.covariance_km2)
    return float(variances[2] / np.sqrt(variances[0]) / (np.linalg.norm(endpoint.mean_km) or np.inf))
