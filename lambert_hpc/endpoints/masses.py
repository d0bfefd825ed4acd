"""Sums over point masses and cells, which the kinds of endpoint share."""

import math
from statistics import NormalDist

import numpy as np
from numpy.typing import ArrayLike

from lambert_hpc.arrays import Array

CELL_SCALE = 0.24
"""The spacing in sigmas at which cell averages hold a shape with edges to 1% in covariance.

The worst case is a box along the grid, whose variance is off by up to a sixth of the squared spacing.
"""

_BINS = 1024
"""The bins of the histogram in which a tail is found, so a box is at most 0.1% of the points' range too wide."""


def moments(points: Array, masses: Array) -> tuple[Array, Array]:
    """The mean and covariance of masses at points of shape (n, 3)."""
    shares = masses / masses.sum()
    mean = points[0] + shares @ (points - points[0])
    offsets = points - mean
    return mean, (offsets.T * shares) @ offsets


def grid_moments(masses: Array) -> tuple[Array, Array]:
    """The mean and covariance of the indices of a 3D array of masses, from its sums along each axis."""
    whole = masses.sum()
    planes = {(0, 1): masses.sum(2) / whole, (0, 2): masses.sum(1) / whole, (1, 2): masses.sum(0) / whole}
    lines = planes[0, 1].sum(1), planes[0, 1].sum(0), planes[0, 2].sum(0)
    mean = np.array([line @ np.arange(len(line)) for line in lines])
    offsets = [np.arange(len(line)) - centre for line, centre in zip(lines, mean, strict=True)]
    covariance = np.diag([line @ offset**2 for line, offset in zip(lines, offsets, strict=True)])
    for (a, b), plane in planes.items():
        covariance[a, b] = covariance[b, a] = offsets[a] @ plane @ offsets[b]
    return mean, covariance


def conditional_sigmas(root: Array, whitening: Array) -> Array:
    """Along each xi axis, the sigma of a Gaussian of covariance root root^T when the other two are held."""
    return 1 / np.linalg.norm(np.linalg.inv(whitening @ root), axis=0)


def subcell_offsets(counts: ArrayLike) -> Array:
    """The centres of the equal parts of the unit cell around the origin, with shape (n, 3)."""
    axes = [(np.arange(count) + 0.5) / count - 0.5 for count in np.asarray(counts, dtype=int)]
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 3)


def mixture_reach(tail: float, weights: Array, centres: Array, sigmas: Array) -> float:
    """The point beyond which a mixture of normal variables has the mass `tail`, by bisection."""
    if len(weights) == 1 and 0 < tail < weights[0]:
        return float(centres[0] - sigmas[0] * NormalDist().inv_cdf(tail / weights[0]))
    low, high = float((centres - 40 * sigmas).min()), float((centres + 40 * sigmas).max())
    weights, centres, sigmas = (values[weights > 0] for values in (weights, centres, sigmas))
    for _ in range(50):
        middle = 0.5 * (low + high)
        distances = (middle - centres) / (math.sqrt(2) * sigmas)
        near = distances < 7  # The rest have less than 1e-22 beyond.
        beyond = 0.5 * weights[near] @ list(map(math.erfc, distances[near].tolist()))
        low, high = (middle, high) if beyond > tail else (low, middle)
    return high


def tail_box(points: Array, masses: Array, tail: float, blur: Array | None = None) -> tuple[Array, Array]:
    """A box with at most `tail` of the masses beyond each face, after a Gaussian blur of these sigmas."""
    corners = np.empty((2, 3))
    for axis in range(3):
        shares, edges = np.histogram(points[:, axis], _BINS, weights=masses / masses.sum())
        for side, (sign, order) in enumerate(((-1, slice(None)), (1, slice(None, None, -1)))):
            inward, outer_edges = shares[order], sign * edges[order][:-1]
            if blur is None:
                reach = outer_edges[np.argmax(np.cumsum(inward) > tail)]
            else:
                reach = mixture_reach(tail, inward, outer_edges.astype(float), np.full(_BINS, blur[axis]))
            corners[side, axis] = sign * reach
    return corners[0], corners[1]
