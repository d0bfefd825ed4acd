"""Draws from a stored density, for endpoints whose own data is not in the solution."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from lambert_hpc.arrays import Array, Indices
from lambert_hpc.grids.box import Box

_CACHED_NODES = 1 << 22
"""The nodes of the density that are kept between calls, which take 32 MB."""

_STEEPEST = 4.0
"""The largest tilt, in e-folds across a cell. A cell beside an empty one would otherwise have an infinite tilt."""


class StoredDensity:
    """A density with a grid's mass in each cell. `plane(k)` reads its values with shape (ny, nx).

    Even cells would add their own variance to every feature, and a policy that spreads a thin sheet magnifies that. So
    each cell is tilted by half the slope of the log density, which takes as much away. `mean` and `covariance` are
    those of the draws, in xi.
    """

    def __init__(self, box: Box, plane: Callable[[int], Array]) -> None:
        planes, rows, columns = box.shape
        self._box, self._plane = box, lru_cache(max(_CACHED_NODES // (rows * columns), 3))(plane)
        nodes = np.ones((rows * columns, 4))
        nodes[:, 1], nodes[:, 0] = np.divmod(np.arange(rows * columns), columns)
        sums = np.empty((planes, 4, 4))
        for k in range(planes):
            nodes[:, 2], masses, halves = k, self._plane(k).ravel(), self._tilts(k) / 2
            centres = nodes + np.pad((1 / np.tanh(halves) - 1 / halves) / 2, [(0, 0), (0, 1)])
            sums[k] = centres.T * masses @ centres
            sums[k, :3, :3] += np.diag(masses @ (1 / halves**2 - 1 / np.sinh(halves) ** 2) / 4)
        sums /= sums[:, 3, 3].sum()
        self._plane_shares, moments = sums[:, 3, 3], sums.sum(axis=0)
        self.mean = box.first_node + moments[3, :3] * box.spacing
        spread = moments[:3, :3] - np.outer(moments[3, :3], moments[3, :3])
        self.covariance = spread * np.outer(box.spacing, box.spacing)

    def sample(self, count: int, generator: np.random.Generator) -> Array:
        """Draws in xi: a plane by its mass, a node in it, and a point in the node's cell."""
        planes, uniforms = (
            generator.choice(len(self._plane_shares), count, p=self._plane_shares),
            generator.random(count),
        )
        nodes, tilts = np.empty(count, dtype=int), np.empty((count, 3))
        for k in np.unique(planes).tolist():
            running, members = self._plane(k).cumsum(), planes == k
            nodes[members] = np.searchsorted(running, uniforms[members] * running[-1])
            tilts[members] = self._tilts(k, nodes[members])
        index = np.stack([*np.divmod(nodes, self._box.points[0])[::-1], planes], axis=1)
        within = np.log1p(generator.random((count, 3)) * np.expm1(tilts)) / tilts - 0.5
        return np.asarray(self._box.first_node + (index + within) * self._box.spacing)

    def _tilts(self, k: int, nodes: Indices | None = None) -> Array:
        """The tilts along x, y and z, at some or all nodes of a plane. No tilt is zero, so that each may divide."""
        planes, rows, columns = self._box.shape
        j, i = np.divmod(np.arange(rows * columns) if nodes is None else nodes, columns)

        def logs(step: int) -> Array:
            x, y, z = (np.clip(at + step, 0, count - 1) for at, count in ((i, columns), (j, rows), (k, planes)))
            return np.log(
                np.column_stack([self._plane(k)[j, x], self._plane(k)[y, i], self._plane(int(z))[j, i]]) + 1e-300
            )

        tilts = np.clip((logs(1) - logs(-1)) / 4, -_STEEPEST, _STEEPEST)
        return np.asarray(np.copysign(np.maximum(np.abs(tilts), 1e-3), tilts))
