"""An endpoint given by its values on a regular grid."""

import hashlib
import itertools
import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from lambert_hpc import validate
from lambert_hpc.arrays import Array, Indices, positive_log
from lambert_hpc.endpoints.endpoint import Endpoint
from lambert_hpc.endpoints.masses import (
    CELL_SCALE,
    conditional_sigmas,
    grid_moments,
    moments,
    subcell_offsets,
    tail_box,
)
from lambert_hpc.errors import InputError

MOST_VALUES = 1024**3
"""The size of the largest density, which is that of the largest mesh. Every value is read once, to check it."""
_TILE = 64
"""The nodes along each axis of a tile, in which the whole density is read. A tile takes 2 MB."""
_MOST_READ = 2**21
"""The most values that are read for one interpolation, which take 16 MB."""
_POINTS_AT_ONCE = 2**20
"""The most points that are interpolated in one call, whose indices take 24 MB."""
_OUTLINE = 64
"""The blocks along each axis of the coarse copy that stays in memory, which takes 2 MB."""
_ENTROPY_POINTS = 2**22
"""The points that Gauss's rule for the entropy aims at in all. Each axis of a cell gets from 2 to 8 of them."""


class Values(Protocol):
    """A 3D array that gives blocks of itself, such as a NumPy array or a dataset in a file."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, block: tuple[slice, ...], /) -> Any: ...


class GriddedDensity(Endpoint):
    """values[i, j, k] is the density, to any scale, at origin + (i, j, k) * spacing along the rows of `axes`.

    It is trilinear between nodes, and falls to zero one spacing beyond the outermost. The values are read once in
    tiles, for the moments. After that each call reads only the blocks around its own points.
    """

    smooth = False

    def __init__(
        self, values: Values, origin_km: ArrayLike, spacing_km: ArrayLike, axes: ArrayLike | None = None
    ) -> None:
        self._values, self._shape = values, np.array(values.shape, dtype=np.int64)
        if len(values.shape) != 3 or min(values.shape) < 2:
            raise InputError(f"a gridded density needs 3 axes of at least 2 values each, not the shape {values.shape}")
        if math.prod(values.shape) > MOST_VALUES:
            raise InputError(f"a gridded density has at most 1024^3 values, not the shape {values.shape}")
        self._origin_km = validate.vector("origin_km", origin_km)
        spacing = [validate.positive("spacing_km", step) for step in validate.lengths("spacing_km", spacing_km)]
        self._steps_km = validate.directions("axes", axes).T * spacing
        self._to_index = np.linalg.inv(self._steps_km)
        self._pool = -(-self._shape // _OUTLINE)
        mean, spread = self._survey()
        self.mean_km = self._origin_km + self._steps_km @ mean
        covariance = self._steps_km @ (spread + np.eye(3) / 6) @ self._steps_km.T
        self.covariance_km2 = validate.covariance("the gridded density's covariance", covariance, self.mean_km)
        self._log_mass = math.log(self._tile_masses.sum()) + float(np.linalg.slogdet(self._steps_km)[1])

    @property
    def local(self) -> tuple[object, ...]:
        return *super().local, self._values

    def log_density(self, points_km: Array) -> Array:
        points = np.asarray(points_km, dtype=float)
        indices = self._to_index @ (points.reshape(-1, 3) - self._origin_km).T
        return positive_log(self._interpolate(indices)).reshape(points.shape[:-1]) - self._log_mass

    def cell_log_density(self, centres_km: Array, steps_km: Array) -> Array:
        steps, nodes = self._to_index @ steps_km, self._to_index @ (centres_km - self._origin_km).reshape(-1, 3).T
        counts = np.clip(np.ceil(2 * np.linalg.norm(steps, axis=0) - 1e-6), 1, 6)
        offsets = steps @ subcell_offsets(counts).T
        middle, reach = (self._shape - 1) / 2, (self._shape + 1) / 2 + offsets.max(axis=1)
        near = np.flatnonzero((np.abs(nodes.T - middle) < reach).all(axis=1))
        density, batch = np.zeros(nodes.shape[1]), _POINTS_AT_ONCE // offsets.shape[1]
        for first in range(0, len(near), batch):
            cells = near[first : first + batch]
            parts = (nodes[:, cells, None] + offsets[:, None]).reshape(3, -1)
            density[cells] = self._interpolate(parts).reshape(len(cells), -1).mean(axis=1)
        return positive_log(density).reshape(centres_km.shape[:-1]) - self._log_mass

    def sample(self, count: int, generator: np.random.Generator) -> Array:
        tiles = generator.choice(len(self._tile_masses), count, p=self._tile_masses / self._tile_masses.sum())
        indices = generator.triangular(-1, 0, 1, (count, 3))
        for tile, corner in enumerate(self._corners()):
            if (members := tiles == tile).any():
                block = self._read(corner, corner + _TILE)
                nodes = generator.choice(block.size, int(members.sum()), p=block.ravel() / block.sum())
                indices[members] += corner + np.transpose(np.unravel_index(nodes, block.shape))
        return self._origin_km + indices @ self._steps_km.T

    def extent(self, whitening: Array, tail: float) -> tuple[Array, Array]:
        centres = np.argwhere(self._outline) * self._pool + (self._pool - 1) / 2
        xi = (self._origin_km - self.mean_km + centres @ self._steps_km.T) @ whitening.T
        lower, upper = tail_box(xi, self._outline[self._outline > 0], tail)
        margin = np.abs(whitening @ self._steps_km) @ ((self._pool + 1) / 2)
        return lower - margin, upper + margin

    def finest_scale(self, whitening: Array) -> Array:
        return CELL_SCALE * conditional_sigmas(np.linalg.cholesky(self.covariance_km2), whitening)

    def describe(self) -> dict[str, Any]:
        placement = {"origin_km": self._origin_km.tolist(), "steps_km": self._steps_km.T.tolist()}
        return {"kind": "gridded", "shape": self._shape.tolist(), **placement, "sha256": self._digest}

    @cached_property
    def entropy(self) -> float:  # type: ignore[override]
        """Minus the mean log density, by Gauss's rule in every cell of the trilinear density."""
        from scipy.special import entr

        order = int(np.clip(np.cbrt(_ENTROPY_POINTS / self._shape.prod()), 2, 8))
        (nodes, weights), whole, total = np.polynomial.legendre.leggauss(order), self._tile_masses.sum(), 0.0
        for corner in self._corners(beyond=1):
            zeros = np.column_stack([corner == 0, corner + _TILE > self._shape]).astype(int)
            values = np.pad(self._read(np.maximum(corner - 1, 0), corner + _TILE), zeros) / whole
            for _ in range(3):
                twice = values[:-1, ..., None] * (1 - nodes) + values[1:, ..., None] * (1 + nodes)
                values = np.moveaxis(twice, 0, 2) / 2
            total += np.sum(entr(values) @ weights @ weights @ weights)
        return float(total / 8 + np.linalg.slogdet(self._steps_km)[1])

    def _corners(self, beyond: int = 0) -> Iterator[Indices]:
        """The index of the first node of each tile, of a grid that has `beyond` more nodes along each axis."""
        starts = (range(0, count + beyond, _TILE) for count in self._shape)
        return (np.array(corner) for corner in itertools.product(*starts))

    def _read(self, lower: Indices, upper: Indices) -> Array:
        return np.ascontiguousarray(self._values[tuple(map(slice, lower, np.minimum(upper, self._shape)))], dtype=float)

    def _survey(self) -> tuple[Array, Array]:
        """Check the values, keep their hash, tile masses and outline, and return the moments of their indices."""
        digest, self._outline = hashlib.sha256(), np.zeros(-(-self._shape // self._pool))
        masses, means, spreads = [], [], []
        for corner in self._corners():
            block = self._read(corner, corner + _TILE)
            if (bad := ~((block >= 0) & (block < 1e200))).any():
                where = (corner + np.argwhere(bad)[0]).tolist()
                raise InputError(
                    f"the density at node (x, y, z) = {where} is {block[bad][0]:g}; it must be 0 or positive"
                )
            digest.update(block.data)
            masses.append(block.sum())
            mean, spread = grid_moments(block) if masses[-1] > 0 else (np.zeros(3), np.zeros((3, 3)))
            means.append(corner + mean)
            spreads.append(spread)
            self._add_to_outline(corner, block)
        self._digest, self._tile_masses = digest.hexdigest(), np.array(masses)
        if not self._tile_masses.any():
            raise InputError("the density is zero everywhere")
        mean, between = moments(np.array(means), self._tile_masses)
        return mean, between + np.average(spreads, axis=0, weights=self._tile_masses)

    def _add_to_outline(self, corner: Indices, block: Array) -> None:
        """Add a tile's masses to the blocks of the coarse copy."""
        targets = []
        for axis in range(3):
            pools, starts = np.unique((corner[axis] + np.arange(block.shape[axis])) // self._pool[axis], True)
            block = np.add.reduceat(block, starts, axis)
            targets.append(slice(pools[0], pools[-1] + 1))
        self._outline[tuple(targets)] += block

    def _interpolate(self, indices: Array) -> Array:
        """Values at fractional indices of shape (3, n). Points too far apart for one read are split in two."""
        from scipy.ndimage import map_coordinates

        if not indices.size:
            return np.zeros(0)
        lower = np.clip(np.floor(np.fmin.reduce(indices, axis=1)), 0, self._shape).astype(np.int64)
        upper = np.clip(np.floor(np.fmax.reduce(indices, axis=1)) + 2, 0, self._shape).astype(np.int64)
        if (upper <= lower).any():
            return np.zeros(indices.shape[1])
        if np.prod(upper - lower) <= _MOST_READ:
            block = np.pad(self._read(lower, upper), 1)
            return np.asarray(map_coordinates(block, indices - (lower[:, None] - 1), order=1, mode="constant"))
        axis, values = np.argmax(upper - lower), np.empty(indices.shape[1])
        below = indices[axis] < (lower[axis] + upper[axis]) // 2
        for half in (below, ~below):
            values[half] = self._interpolate(indices[:, half])
        return values
