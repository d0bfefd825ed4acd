"""Access to the parts of a field that other ranks own. Every function is collective."""

import itertools
import math
from collections.abc import Iterator

import numpy as np
from mpi4py import MPI

from lambert_hpc import kernels
from lambert_hpc.arrays import Array, Indices, Mask
from lambert_hpc.grids.decomposition import GHOSTS
from lambert_hpc.grids.grid import Field, Grid
from lambert_hpc.parallel.startup import petsc

_POINT, _ANSWER = (MPI.DOUBLE.Create_contiguous(count).Commit() for count in (3, 4))
_ROW = np.dtype("V32")


class Interpolant:
    """Tricubic interpolation of a field at any points. Each point goes to the rank that owns its cell."""

    def __init__(self, field: Field) -> None:
        grid = self._grid = field.grid
        first = np.array(grid.first)
        self._first = np.maximum(first - GHOSTS, 0)
        last = np.minimum(first + grid.counts + GHOSTS, grid.box.points)
        in_box = _slices(self._first - first + GHOSTS, last - first + GHOSTS)
        self._block = np.ascontiguousarray(grid.ghosted(field.values)[in_box])

    def __call__(self, xi: Array) -> Array:
        """Values at points of shape (..., 3). Beyond the outermost nodes, those at the nearest point within."""
        return self.with_gradient(xi)[0]

    def within(self, xi: Array) -> tuple[Array, Array]:
        """Values and gradients, with NaN beyond the outermost nodes too."""
        index, held = self._indices(xi)
        beyond = ~(np.abs(index - held) @ np.ones(3) < 1e-9)
        answers = self._answers(held)
        answers[beyond] = np.nan
        return self._in_xi(answers, xi.shape)

    def falling(self, xi: Array) -> Array:
        """Values, which go on along any falling slope beyond the outermost nodes."""
        index, held = self._indices(xi)
        answers = self._answers(held)
        return (answers[:, 0] + np.minimum(answers[:, 1:] * (index - held), 0).sum(axis=1)).reshape(xi.shape[:-1])

    def with_gradient(self, xi: Array) -> tuple[Array, Array]:
        """Values and gradients in xi; NaN in holes."""
        return self._in_xi(self._answers(self._indices(xi)[1]), xi.shape)

    def _indices(self, xi: Array) -> tuple[Array, Array]:
        """The points' node numbers, and the same held within the box."""
        index = self._grid.box.index_of(xi.reshape(-1, 3))
        return index, np.fmin(np.fmax(index, 0), np.array(self._grid.box.points) - 1.0)

    def _answers(self, index: Array) -> Array:
        grid, answers = self._grid, self._local(index)
        if grid.comm.size > 1:
            owners = grid.owner(*index.T)
            away = np.flatnonzero(owners != grid.comm.rank)
            away = away[np.argsort(owners[away], kind="stable")]
            counts = np.bincount(owners[away], minlength=grid.comm.size)
            # Whole rows move several times faster as single items.
            answers.view(_ROW)[away] = self._ask(counts, index.take(away, axis=0)).view(_ROW)
        return answers

    def _in_xi(self, answers: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
        return answers[:, 0].reshape(shape[:-1]), (answers[:, 1:] / self._grid.box.spacing).reshape(shape)

    def _ask(self, counts: Indices, index: Array) -> Array:
        """The answers for points in the order of their owners, who have so many each."""
        comm, asked_counts = self._grid.comm, np.empty_like(counts)
        comm.Alltoall(counts, asked_counts)
        asked, answers = np.empty((asked_counts.sum(), 3)), np.empty((len(index), 4))
        comm.Alltoallv([index, counts, _POINT], [asked, asked_counts, _POINT])
        comm.Alltoallv([self._local(asked), asked_counts, _ANSWER], [answers, counts, _ANSWER])
        return answers

    def _local(self, index: Array) -> Array:
        answer = np.empty((len(index), 4))
        kernels.call("interpolate", *self._block.shape[::-1], self._block, len(index), index - self._first, answer)
        return answer


def resampled(field: Field, grid: Grid) -> Array:
    """The block that an `Interpolant` would give at another grid's nodes, but quicker: one axis at a time."""
    source, counts = field.grid, field.grid.box.points
    places = [
        np.clip((xi - first) / step, 0, count - 1)
        for xi, first, step, count in zip(grid.axes, source.box.first_node, source.box.spacing, counts, strict=True)
    ]
    rules = [[lagrange_rule(x, count, order) for x, count in zip(places, counts, strict=True)] for order in (4, 2)]
    needed = [np.arange(starts.min(), starts.max() + 4) for starts, _ in rules[0]]
    nodes = np.ix_(*needed[::-1])[::-1]
    exchange = Exchange(grid.comm, source.shape, source.owner(*nodes), source.place(*nodes))
    near = exchange.fetch(np.where(np.isfinite(field.values), field.values, np.nan))
    exchange.destroy()

    def interpolated(rule: list[tuple[Indices, Array]]) -> Array:
        values = near
        for axis, ((starts, weights), own) in enumerate(zip(rule, needed, strict=True)):
            before, values = values, np.zeros(())
            for shift, column in enumerate(weights.T):
                term = before.take(starts - own[0] + shift, axis=2 - axis)
                term *= column.reshape(-1, *[1] * axis)
                values = np.add(term, values, out=term)
        return values

    cubic = interpolated(rules[0])
    return np.where(np.isnan(cubic), interpolated(rules[1]), cubic) if np.isnan(near).any() else cubic


def lagrange_rule(places: Array, count: int, order: int) -> tuple[Indices, Array]:
    """For places among so many nodes: the first of the `order` nodes about each, and their weights."""
    starts, nodes = np.clip(places - (order // 2 - 1), 0, count - order).astype(int), np.arange(order)
    apart = (places - starts)[:, None] - nodes
    return starts, np.stack([(apart[:, nodes != n] / (n - nodes[nodes != n])).prod(axis=1) for n in nodes], axis=1)


def extended(field: Field, layers: int) -> Field:
    """The field, continued linearly so many nodes into its holes along x, then y, then z.

    One axis at a time keeps a large variation in z from leaking into small ones in x and y.
    """
    values = np.where(np.isfinite(field.values), field.values, np.nan)
    for axis, _ in itertools.product((2, 1, 0), range(layers)):
        estimates = [near + slope for near, slope in _continuations(field.grid, values, [axis])]
        values[np.isnan(values)] = (np.fmin(*estimates) + np.fmax(*estimates)) / 2
    return Field(field.grid, values)


def extended_downward(field: Field, layers: int) -> Field:
    """The field, continued so many nodes into its holes by the lowest line that leads there, and never rising."""
    values = np.where(np.isfinite(field.values), field.values, np.nan)
    for _ in range(layers):
        estimates = [near + np.minimum(slope, 0) for near, slope in _continuations(field.grid, values, [0, 1, 2])]
        values[np.isnan(values)] = np.fmin.reduce(estimates)
    return Field(field.grid, values)


def largest_nearby(grid: Grid, values: np.ndarray) -> np.ndarray:
    """The block of the largest value within two nodes of each. Values are not negative, and a mask is the quickest."""
    padded, largest = np.fmax(grid.ghosted(values), 0).astype(values.dtype), values.copy()
    for shift in itertools.product(range(-GHOSTS, GHOSTS + 1), repeat=3):
        if sum(step**2 for step in shift) <= GHOSTS**2 + 1:
            first = GHOSTS + np.array(shift)
            np.maximum(largest, padded[_slices(first, first + grid.counts)], out=largest)
    return largest


def sum_of_neighbours(grid: Grid, values: Array) -> Array:
    """The block of the sums over the six nodes beside each."""
    padded, shifts = (
        np.nan_to_num(grid.ghosted(values)),
        GHOSTS + np.vstack([np.eye(3, dtype=int), -np.eye(3, dtype=int)]),
    )
    return np.asarray(sum(padded[_slices(shift, shift + grid.counts)] for shift in shifts))


def creases(grid: Grid, values: Array, nodes: Mask) -> Array:
    """For each axis and each of these nodes, the rise of the slope beyond that at either neighbour. Holes have none."""
    padded = grid.ghosted(values)
    places = np.ravel_multi_index([index + GHOSTS for index in np.nonzero(nodes)], padded.shape)
    steps = np.array(padded.strides[::-1]) // padded.itemsize
    lines = padded.ravel().take(places + np.outer(np.arange(-2, 3), steps)[..., None])
    before, own, after = np.diff(lines, 2, axis=0)
    return np.asarray(np.fmax(own - np.maximum(np.maximum(before, after), 0), 0) / grid.box.spacing[:, None])


def _continuations(grid: Grid, values: Array, axes: list[int]) -> Iterator[tuple[Array, Array]]:
    """For each direction along these axes of the block: each hole's neighbour, and the change that leads to it."""
    padded = grid.ghosted(values)
    places = np.ravel_multi_index([index + GHOSTS for index in np.nonzero(np.isnan(values))], padded.shape)
    for axis, sign in itertools.product(axes, (-1, 1)):
        step, flat = sign * padded.strides[axis] // padded.itemsize, padded.ravel()
        yield flat[places + step], np.nan_to_num(flat[places + step] - flat[places + 2 * step])


class Exchange:
    """Values that this rank needs of a distributed array, each given by its owner and its place there."""

    def __init__(self, comm: MPI.Intracomm, own_shape: tuple[int, ...], owners: Indices, places: Indices) -> None:
        self._own_shape, self._shape = own_shape, owners.shape
        remote = np.empty((*owners.shape, 2), petsc().IntType)
        remote[..., 0], remote[..., 1] = owners, places
        self._forest = petsc().SF().create(comm)
        self._forest.setGraph(math.prod(own_shape), None, remote.ravel())

    def fetch(self, values: Array) -> Array:
        """The values needed, given this rank's part of the array."""
        arguments = MPI.DOUBLE, np.ascontiguousarray(values), np.empty(self._shape), MPI.REPLACE
        self._forest.bcastBegin(*arguments)
        self._forest.bcastEnd(*arguments)
        return arguments[2]

    def hand_back(self, values: Array) -> Array:
        """This rank's part of the array that holds the sums of all ranks' values."""
        arguments = MPI.DOUBLE, np.ascontiguousarray(values), np.zeros(self._own_shape), MPI.SUM
        self._forest.reduceBegin(*arguments)
        self._forest.reduceEnd(*arguments)
        return arguments[2]

    def destroy(self) -> None:
        self._forest.destroy()


def deposit(grid: Grid, xi: Array, masses: Array) -> Array:
    """This rank's block of point masses shared among the nodes by Monaghan's M4' kernel, which keeps their mean and
    covariance. What lies outside the box goes to its outermost nodes."""
    last = np.array(grid.box.points) - 1
    index = np.clip(grid.box.index_of(xi), 0, last)
    lower = index.min(axis=0).astype(int) - 1 if len(index) else last
    sums = np.zeros((index.max(axis=0).astype(int) + 3 - lower)[::-1] if len(index) else (0, 0, 0))
    kernels.call("deposit", sums.shape[2], sums.shape[1], len(index), index - lower, masses, sums)
    spans = zip(lower[::-1], sums.shape, last[::-1], strict=True)
    nodes = np.ix_(*(np.clip(first + np.arange(count), 0, end) for first, count, end in spans))[::-1]
    owners, places = grid.owner(*nodes), grid.place(*nodes)
    own = owners == grid.comm.rank
    away = ~own & (sums != 0)
    exchange = Exchange(grid.comm, grid.shape, owners[away], places[away])
    block = exchange.hand_back(sums[away])
    exchange.destroy()
    block += np.bincount(places[own], sums[own], block.size).reshape(block.shape)
    return block


def _slices(lower: Indices, upper: Indices) -> tuple[slice, ...]:
    return tuple(slice(a, b) for a, b in zip(lower[::-1], upper[::-1], strict=True))
