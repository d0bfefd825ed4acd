"""The Fredholm integral from a source grid to a set of points, summed only where its weight lies."""

import math

import numpy as np
from mpi4py import MPI

from lambert_hpc import kernels
from lambert_hpc.arrays import Array, Indices
from lambert_hpc.errors import UntrustedResult
from lambert_hpc.green.action import EXPONENTS, Cost
from lambert_hpc.parallel.grid import Grid
from lambert_hpc.parallel.remote import Region

_LANES, _EMPTY = 4, -1e100
"""As in kernels/fredholm.c."""

_SUMMING = math.exp(-10), math.exp(-8)
"""A window keeps weights above the first share of the largest, and a node more. Above the second on its edge,
it grows and the point is summed again."""

_SEARCHING = math.exp(-5), 2.0
_EVERYWHERE = 0.0, 2.0
_SEARCH_NODES = 1000
"""A search starts on every so many nodes that at most this many are left."""


class Transform:
    """value(point) = soft maximum over the source's nodes of source - cost. Every method is collective.

    Temperatures are for the axes (x, y, z), and must not fall from y to x to z. Each axis is integrated with the
    weight spacing / sqrt(2 pi temperature). Sources are -inf where they are empty.
    """

    def __init__(self, grid: Grid, cost: Cost, points: Array) -> None:
        self._grid, self._cost, self._points = grid, cost, np.ascontiguousarray(points)
        self._windows = self._whole(len(points), 1)

    def search(self, source: Array, temperatures: Array, scales: Array) -> None:
        """Find each point's window afresh, from coarse samples of the source to fine ones.

        `scales` are the least temperatures at which neighbouring nodes share a point's weight.
        """
        stride = 1
        while np.prod(self._nodes(stride), dtype=int) > _SEARCH_NODES:
            stride *= 2
        windows = self._whole(len(self._points), stride)
        while stride > 1:
            hotter = np.maximum(temperatures, scales * stride**2)
            self._sum(source, hotter, self._points, None, windows, stride, _SEARCHING)
            stride //= 2
            windows = np.clip(2 * windows - np.int32([0, 0, 0, 1, 1, 1]), 0, np.tile(self._nodes(stride), 2))
            windows[:, 3:] += windows[:, 3:] == self._nodes(stride) - 1
        self._windows = windows

    def __call__(self, source: Array, temperatures: Array, masses: Array | None = None) -> tuple[Array, Array]:
        """The values, and where on the source's grid the points' masses go."""
        values, deposit = np.empty(len(self._points)), np.zeros(self._grid.shape)
        pending = np.arange(len(values))
        for _ in range(sum(self._grid.box.points)):
            windows, carried = self._windows[pending], None if masses is None else masses[pending]
            values[pending], placed = self._sum(
                source, temperatures, self._points[pending], carried, windows, 1, _SUMMING
            )
            self._windows[pending] = windows
            deposit += placed
            pending = pending[np.isnan(values[pending])]
            if not self._grid.comm.allreduce(len(pending) > 0, MPI.LOR):
                return values + self._measure(temperatures), deposit
        raise UntrustedResult("the Green's function has no weight on the target's grid")

    def untruncated(self, source: Array, temperatures: Array, chosen: Indices) -> Array:
        """The values at a few points, summed over all nodes. Planes are fetched a few at a time."""
        nodes, points = self._nodes(1), self._points[chosen]
        step = max(1, min(nodes[2] // self._grid.comm.size, (1 << 18) // (nodes[0] * nodes[1])))
        values, outer = np.full(len(points), -np.inf), temperatures[2]
        for plane in range(0, nodes[2], step):
            windows = self._whole(len(points), 1)
            windows[:, 2], windows[:, 5] = plane, min(plane + step, nodes[2])
            part, _ = self._sum(source, temperatures, points, None, windows, 1, _EVERYWHERE)
            values = outer * np.logaddexp(values / outer, np.where(np.isnan(part), -np.inf, part) / outer)
        return values + self._measure(temperatures)

    def _measure(self, temperatures: Array) -> float:
        return float(temperatures @ np.log(self._grid.box.spacing / np.sqrt(2 * np.pi * temperatures)))

    def _nodes(self, stride: int) -> Indices:
        return -(-np.array(self._grid.box.points, dtype=np.int32) // stride)

    def _whole(self, count: int, stride: int) -> Indices:
        return np.tile(np.int32([0, 0, 0, *self._nodes(stride)]), (count, 1))

    def _sum(
        self,
        source: Array,
        temperatures: Array,
        points: Array,
        masses: Array | None,
        windows: Indices,
        stride: int,
        thresholds: tuple[float, float],
    ) -> tuple[Array, Array | float]:
        """One pass of the kernel over the part of the source that the windows cover. It refits them in place."""
        box, nodes = self._grid.box, self._nodes(stride)
        lower, upper = windows[:, :3].min(axis=0, initial=nodes.max()), windows[:, 3:].max(axis=0, initial=0)
        region = Region(self._grid, lower, upper, stride)
        fetched = np.maximum(region.fetch(source), _EMPTY)
        padded = np.pad(fetched, [(0, 0), (0, 0), (0, _LANES)], constant_values=_EMPTY)
        values, deposit = np.empty(len(points)), np.zeros_like(padded)
        work = np.zeros(2 * padded.size + 8 * _LANES * (int(nodes.max()) + _LANES))
        settings = np.concatenate([box.first_node, stride * box.spacing, temperatures, thresholds])
        polynomial = self._cost.degree, EXPONENTS, self._cost.table
        where = settings, nodes, np.concatenate([lower, upper]), padded
        what = len(points), points, np.zeros(len(points)) if masses is None else masses
        kernels.call("soft_transform", *polynomial, *where, *what, work, windows, values, deposit)
        return values, 0.0 if masses is None else region.hand_back(deposit[..., :-_LANES])
