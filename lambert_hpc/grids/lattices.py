"""Small fields that one rank holds whole. A value that is not finite marks a hole."""

import itertools

import numpy as np

from lambert_hpc import kernels
from lambert_hpc.arrays import Array, Indices, Mask, Triple, triple
from lambert_hpc.grids.box import Box

_STRIDES = np.array([[0.2612, 0.3525, 0.9792], [0.2185, 0.5595, 0.6072], [0.6771, 0.1231, 0.8608]])
"""The matrix M of `scattered`. An M m near an integer vector, for an integer vector m, shows as a long wave in what is
drawn with these numbers, whose height falls only as the product of m's entries. A search has made those waves small."""


def points_of(box: Box) -> list[Array]:
    """Return the coordinates of the nodes along x, y and z."""
    return [
        first + step * np.arange(count)
        for first, step, count in zip(box.first_node, box.spacing, box.points, strict=True)
    ]


def nodes_of(box: Box, chosen: Mask) -> Array:
    """Return the coordinates of the chosen nodes, with shape (n, 3)."""
    return np.asarray(box.first_node + np.argwhere(chosen)[:, ::-1] * box.spacing)


def scattered(numbers: Indices) -> Array:
    """Return three quasi-random numbers in [0, 1) for each node (i, j, k). A few neighbours cover the cube evenly."""
    return np.asarray((numbers @ _STRIDES + 0.5) % 1)


def widened(chosen: Mask, layers: int) -> Mask:
    """Return the mask of the nodes that lie within `layers` of a chosen node along each axis."""
    chosen = chosen.copy()
    for axis, _ in itertools.product(range(3), range(layers)):
        view = np.moveaxis(chosen, axis, 0)
        view[1:] |= view[:-1]
        view[:-1] |= view[1:]
    return chosen


def no_finer(box: Box, spacing: Array) -> Box:
    """Return a box with the same outermost nodes, thinned to about `spacing`, but to no fewer than 8 along an axis."""
    length = box.spacing * (np.array(box.points) - 1)
    points = np.clip(np.ceil(length / spacing).astype(int) + 1, np.minimum(box.points, 8), box.points)
    step = length / (points - 1)
    return Box(box.first_node - step, box.first_node + length + step, triple(points))


def interpolated(values: Array, index: Array) -> tuple[Array, Array]:
    """Return the tricubic value and gradient per cell at node numbers (i, j, k); NaN off the field or in its holes."""
    result = np.empty((len(index), 4))
    kernels.call("interpolate", *values.shape[::-1], values, len(index), np.ascontiguousarray(index), result)
    return result[:, 0], result[:, 1:]


def on_lattice(values: Array, origin: Array, steps: Array, counts: Triple) -> Array:
    """Return the field interpolated at the node numbers origin + (i, j, k) * steps, for (i, j, k) below `counts`."""
    result = np.empty(counts[::-1])
    kernels.call("interpolate_lattice", *values.shape[::-1], values, origin, steps, *counts, result)
    return result


def continued(values: Array, layers: int) -> Array:
    """Return the field, continued by `layers` nodes into its holes along x, then y, then z.

    It follows the field's `profile` along each axis, and what remains is continued linearly. One axis at a time keeps
    a large variation in z from leaking into small ones in x and y.
    """
    values = np.where(np.isfinite(values), values, np.nan)
    separable = sum(profile(rise_sums(np.diff(values, axis=axis, append=np.nan), axis), axis) for axis in range(3))
    padded = np.pad(values - separable, 2, constant_values=np.nan)
    flat, holes = padded.ravel(), np.flatnonzero(np.pad(np.isnan(values), 2))
    for stride, _ in itertools.product(padded.strides[::-1], range(layers)):
        step = stride // padded.itemsize
        below, above = (flat[holes + s] + np.nan_to_num(flat[holes + s] - flat[holes + 2 * s]) for s in (-step, step))
        flat[holes] = (np.fmin(below, above) + np.fmax(below, above)) / 2
        holes = holes[np.isnan(flat[holes])]
    return np.asarray(padded[2:-2, 2:-2, 2:-2] + separable)


def rise_sums(rises: Array, axis: int) -> Array:
    """For each plane across an axis of the array, the sum and the number of its known rises to the next plane."""
    known, others = np.isfinite(rises), tuple({0, 1, 2} - {axis})
    return np.array([rises.sum(axis=others, where=known), known.sum(axis=others)])


def profile(sums: Array, axis: int) -> Array:
    """The function along an axis that has the mean rises of `rise_sums`, shaped to be added to the field.

    A face that is nearly parallel to the planes leaves a sliver of the last one. A potential may fall to that sliver by
    a thousand times its variation within it, so the rest of the plane must fall by as much.
    """
    known = np.flatnonzero(sums[1])
    rises = np.interp(range(sums.shape[1]), known, sums[0, known] / sums[1, known]) if len(known) else sums[0]
    return np.asarray(np.cumsum(rises) - rises).reshape(-1, *[1] * (2 - axis))
