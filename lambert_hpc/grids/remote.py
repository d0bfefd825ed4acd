"""Access to the parts of a field that other ranks own. Every function is collective."""

import itertools
import math
from collections.abc import Iterator

import numpy as np
from mpi4py import MPI

from lambert_hpc.arrays import Array, Indices
from lambert_hpc.grids.decomposition import GHOSTS
from lambert_hpc.grids.grid import Field, Grid
from lambert_hpc.grids.lattices import profile, rise_sums
from lambert_hpc.parallel.messages import tally
from lambert_hpc.parallel.reductions import global_sum
from lambert_hpc.parallel.startup import petsc


def resampled(field: Field, grid: Grid) -> Array:
    """Return this rank's block of a field at another grid's nodes. It is tricubic, and trilinear beside a hole."""
    source, counts = field.grid, field.grid.box.points
    places = [
        np.clip((xi - first) / step, 0, count - 1)
        for xi, first, step, count in zip(grid.axes, source.box.first_node, source.box.spacing, counts, strict=True)
    ]
    rules = [[lagrange_rule(x, count, order) for x, count in zip(places, counts, strict=True)] for order in (4, 2)]
    needed = [np.arange(starts.min(initial=max(counts)), starts.max(initial=-4) + 4) for starts, _ in rules[0]]
    nodes = np.ix_(*needed[::-1])[::-1]
    exchange = Exchange(grid.comm, source.shape, source.owner(*nodes), source.place(*nodes))
    near = exchange.fetch(np.where(np.isfinite(field.values), field.values, np.nan))
    exchange.destroy()
    holes = np.isnan(near)

    def interpolated(rule: list[tuple[Indices, Array]]) -> Array:
        matrices = [np.zeros((2, len(starts), len(own))) for (starts, _), own in zip(rule, needed, strict=True)]
        for matrix, (starts, weights), own in zip(matrices, rule, needed, strict=True):
            taken = np.arange(len(starts))[:, None], (starts - own[:1])[:, None] + np.arange(weights.shape[1])
            matrix[0][taken], matrix[1][taken] = weights, 1
        (x, y, z), values = matrices, np.where(holes, 0, near)
        values = np.tensordot(z[0], y[0] @ (values @ x[0].T), 1)
        if holes.any():
            values[np.tensordot(z[1], y[1] @ (holes @ x[1].T), 1) > 0] = np.nan
        return values

    cubic = interpolated(rules[0])
    return np.where(np.isnan(cubic), interpolated(rules[1]), cubic) if holes.any() else cubic


def lagrange_rule(places: Array, count: int, order: int) -> tuple[Indices, Array]:
    """Return, for each place among `count` nodes, the first of the `order` nodes about it, and Lagrange's weights."""
    starts, nodes = np.clip(places - (order // 2 - 1), 0, count - order).astype(int), np.arange(order)
    apart = (places - starts)[:, None] - nodes
    return starts, np.stack([(apart[:, nodes != n] / (n - nodes[nodes != n])).prod(axis=1) for n in nodes], axis=1)


def extended(field: Field, layers: int) -> Field:
    """Return the field, continued by `layers` nodes into its holes by the rule of `lattices.continued`."""
    grid, values = field.grid, np.where(np.isfinite(field.values), field.values, np.nan)
    values -= (separable := _separable_part(grid, values))
    for axis, _ in itertools.product((2, 1, 0), range(layers)):
        estimates = [near + slope for near, slope in _continuations(grid, values, axis)]
        values[np.isnan(values)] = (np.fmin(*estimates) + np.fmax(*estimates)) / 2
    return Field(grid, values + separable)


def _separable_part(grid: Grid, values: Array) -> Array:
    """Return the block of the sum of the field's profiles along the three axes."""
    padded, total = grid.ghosted(values), np.zeros(())
    for axis, (first, count) in enumerate(zip(grid.first[::-1], grid.shape, strict=True)):
        ahead = np.roll(padded, -1, axis)[(slice(GHOSTS, -GHOSTS),) * 3]
        sums = np.zeros((2, grid.box.shape[axis]))
        sums[:, first : first + count] = rise_sums(ahead - values, axis)
        total = total + profile(global_sum(grid.comm, sums), axis)[first : first + count]
    return total


def _continuations(grid: Grid, values: Array, axis: int) -> Iterator[tuple[Array, Array]]:
    """Yield, for each way along an axis of the block, the value beside each hole and its change towards the hole."""
    padded = grid.ghosted(values)
    places = np.ravel_multi_index([index + GHOSTS for index in np.nonzero(np.isnan(values))], padded.shape)
    for sign in (-1, 1):
        step, flat = sign * padded.strides[axis] // padded.itemsize, padded.ravel()
        yield flat[places + step], np.nan_to_num(flat[places + step] - flat[places + 2 * step])


class Exchange:
    """Values that this rank needs of a distributed array, each given by its owner and its place there."""

    def __init__(self, comm: MPI.Intracomm, own_shape: tuple[int, ...], owners: Indices, places: Indices) -> None:
        self._own_shape, self._shape = own_shape, owners.shape
        remote = np.empty((*owners.shape, 2), petsc().IntType)
        remote[..., 0], remote[..., 1] = owners, places
        foreign = np.bincount(owners.ravel(), minlength=comm.size)
        foreign[comm.rank] = 0
        self._traffic = {"messages": int(np.count_nonzero(foreign)), "bytes": 8 * int(foreign.sum())}
        self._forest = petsc().SF().create(comm)
        self._forest.setGraph(math.prod(own_shape), None, remote.ravel())

    def fetch(self, values: Array) -> Array:
        """Return the values that this rank needs, given its own part of the array."""
        arguments = MPI.DOUBLE, np.ascontiguousarray(values), np.empty(self._shape), MPI.REPLACE
        tally.update(self._traffic)
        self._forest.bcastBegin(*arguments)
        self._forest.bcastEnd(*arguments)
        return arguments[2]

    def hand_back(self, values: Array) -> Array:
        """Send values to their owners, which is the transpose of `fetch`, and return the sums that this rank owns."""
        arguments = MPI.DOUBLE, np.ascontiguousarray(values), np.zeros(self._own_shape), MPI.SUM
        tally.update(self._traffic)
        self._forest.reduceBegin(*arguments)
        self._forest.reduceEnd(*arguments)
        return arguments[2]

    def destroy(self) -> None:
        self._forest.destroy()
