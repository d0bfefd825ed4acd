"""Between a distributed field and scattered points, which may lie in any rank's block."""

import numpy as np
from mpi4py import MPI

from lambert_hpc import kernels
from lambert_hpc.arrays import Array, Indices
from lambert_hpc.grids.decomposition import GHOSTS
from lambert_hpc.grids.grid import Field, Grid
from lambert_hpc.grids.remote import Exchange

_POINT, _ANSWER = (MPI.DOUBLE.Create_contiguous(count).Commit() for count in (3, 4))
_ROW = np.dtype("V32")

_NEAREST, _UNKNOWN, _FALLING = range(3)
"""As in kernels/points.c."""


class Interpolant:
    """Tricubic interpolation of a field. Each point goes to the rank that owns its cell. Every method is collective."""

    def __init__(self, field: Field) -> None:
        grid = self._grid = field.grid
        box, begin = grid.box, np.array(grid.first)
        end = begin + grid.counts
        origin, beyond = np.maximum(begin - GHOSTS, 0), np.minimum(end + GHOSTS, box.points)
        in_box = tuple(map(slice, origin - begin + GHOSTS, beyond - begin + GHOSTS))[::-1]
        values = np.ascontiguousarray(grid.ghosted(field.values)[in_box])
        whole = {"first_node": box.first_node, "spacing": box.spacing, "last": np.array(box.points) - 1}
        portion = kernels.struct("Portion", **whole, begin=begin, end=end, origin=origin)
        self._sample = kernels.bind("sample", *values.shape[::-1], values, portion)

    def __call__(self, xi: Array) -> Array:
        """Values at points of shape (..., 3). Beyond the outermost nodes, those at the nearest point within."""
        return self.with_gradient(xi)[0]

    def with_gradient(self, xi: Array) -> tuple[Array, Array]:
        """Values and gradients in xi; NaN in holes."""
        return self._at(xi, _NEAREST)

    def within(self, xi: Array) -> tuple[Array, Array]:
        """The same, with NaN beyond the outermost nodes too."""
        return self._at(xi, _UNKNOWN)

    def falling(self, xi: Array) -> Array:
        """Values, which go on along any falling slope beyond the outermost nodes."""
        return self._at(xi, _FALLING)[0]

    def _at(self, xi: Array, beyond: int) -> tuple[Array, Array]:
        grid, points = self._grid, np.ascontiguousarray(xi, float).reshape(-1, 3)
        answers, away = self._local(points, beyond)
        if grid.comm.size > 1:
            owners = grid.owner(*answers.take(away, axis=0).T[:3])
            away, counts = away[np.argsort(owners, kind="stable")], np.bincount(owners, minlength=grid.comm.size)
            # Whole rows move several times faster as single items.
            answers.view(_ROW)[away] = self._ask(counts, points.take(away, axis=0), beyond).view(_ROW)
        return answers[:, 0].reshape(xi.shape[:-1]), answers[:, 1:].reshape(xi.shape)

    def _ask(self, counts: Indices, points: Array, beyond: int) -> Array:
        """The answers for points in the order of their owners, who have so many each."""
        comm, asked_counts = self._grid.comm, np.empty_like(counts)
        comm.Alltoall(counts, asked_counts)
        asked, answers = np.empty((asked_counts.sum(), 3)), np.empty((len(points), 4))
        comm.Alltoallv([points, counts, _POINT], [asked, asked_counts, _POINT])
        comm.Alltoallv([self._local(asked, beyond)[0], asked_counts, _ANSWER], [answers, counts, _ANSWER])
        return answers

    def _local(self, points: Array, beyond: int) -> tuple[Array, Indices]:
        """The answers, and which of them are left to other ranks."""
        answers, away = np.empty((len(points), 4)), np.empty(len(points) + 1, np.int32)
        self._sample(beyond, len(points), points, away, answers)
        return answers, away[1 : away[0] + 1]


def deposit(grid: Grid, xi: Array, masses: Array) -> Array:
    """This rank's block of point masses shared among the nodes by Monaghan's M4' kernel, which keeps their mean and
    covariance. What lies outside the box goes to its outermost nodes. Collective."""
    box, last, xi = grid.box, np.array(grid.box.points) - 1, np.ascontiguousarray(xi)
    least, most = np.sort(np.clip(box.index_of(bounds(xi)), 0, last), axis=0) if len(xi) else np.zeros((2, 3))
    origin = least.astype(int) - 1
    sums = np.zeros((most.astype(int) + 3 - origin)[::-1])
    kernels.call("deposit", *sums.shape[:0:-1], box.first_node, box.spacing, least, most, len(xi), xi, masses, sums)
    spans = zip(origin[::-1], sums.shape, last[::-1], strict=True)
    nodes = np.ix_(*(np.clip(first + np.arange(count), 0, end) for first, count, end in spans))[::-1]
    owners, places = grid.owner(*nodes), grid.place(*nodes)
    own = owners == grid.comm.rank
    away = ~own & (sums != 0)
    exchange = Exchange(grid.comm, grid.shape, owners[away], places[away])
    block = exchange.hand_back(sums[away])
    exchange.destroy()
    block += np.bincount(places[own], sums[own], block.size).reshape(block.shape)
    return block


def bounds(points: Array) -> Array:
    """The lower and the upper corner of the box that holds these points. With none, they are inf and -inf."""
    corners = np.outer([np.inf, -np.inf], np.ones(3))
    kernels.call("widen", len(points), np.ascontiguousarray(points), corners)
    return corners
