"""Endpoints of constant density inside a box or an ellipsoid."""

import math
from abc import abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lambert_hpc import validate
from lambert_hpc.arrays import Array, positive_log
from lambert_hpc.endpoints.endpoint import Endpoint
from lambert_hpc.endpoints.masses import CELL_SCALE, conditional_sigmas, subcell_offsets

_SUBCELL = 0.04
"""The size, in half widths of the shape, of the parts of a cell on the surface, across which that is nearly flat."""
_POINTS_AT_ONCE = 2**15
"""The parts of cells that are evaluated in one pass, so that the temporaries stay in the cache."""


class _Uniform(Endpoint):
    """The image x = mean + stretch u of the ball of radius 1 in some norm. Arrays of u have the 3 axes first."""

    smooth = False
    _kind: str
    _size_name: str
    _volume: float
    """The volume of the ball of radius 1."""
    _variance: float
    """The variance of that ball along an axis."""
    _spacing: float
    """The spacing in sigmas at which cell averages hold the shape to 1% in covariance."""

    def __init__(self, mean_km: ArrayLike, size_km: ArrayLike, axes: ArrayLike | None) -> None:
        self.mean_km = validate.vector("mean_km", mean_km)
        self._size_km = validate.lengths(self._size_name, size_km)
        self._axes = validate.directions("axes", axes)
        self._stretch = self._axes.T * self._size_km
        covariance = self._variance * self._stretch @ self._stretch.T
        self.covariance_km2 = validate.covariance(f"the covariance from {self._size_name}", covariance, self.mean_km)
        self._shrink = np.linalg.inv(self._stretch)
        self.entropy = math.log(self._volume * abs(np.linalg.det(self._stretch)))

    def log_density(self, points_km: Array) -> Array:
        unit = (np.asarray(points_km, dtype=float) - self.mean_km) @ self._shrink.T
        return np.where(self._norm(np.moveaxis(unit, -1, 0)) <= 1, -self.entropy, -np.inf)

    def cell_log_density(self, centres_km: Array, steps_km: Array) -> Array:
        steps, nodes = self._shrink @ steps_km, np.tensordot(self._shrink, centres_km - self.mean_km, (1, -1))
        depth, reach = 1 - self._norm(nodes), self._norm(steps @ subcell_offsets([2, 2, 2]).T * 2).max()
        share = (depth > 0).astype(float)
        crossed = np.abs(depth) < reach
        share[crossed] = self._share_inside(nodes[:, crossed], steps)
        return positive_log(share) - self.entropy

    def finest_scale(self, whitening: Array) -> Array:
        return self._spacing * conditional_sigmas(math.sqrt(self._variance) * self._stretch, whitening)

    def describe(self) -> dict[str, Any]:
        size = {self._size_name: self._size_km.tolist()}
        return {"kind": self._kind, "mean_km": self.mean_km.tolist(), **size, "axes": self._axes.tolist()}

    def _share_inside(self, centres: Array, steps: Array) -> Array:
        """The share of each cell that is inside the shape, as the mean over 3 to 16 parts along each edge."""
        counts = np.clip(np.ceil(np.linalg.norm(steps, axis=0) / _SUBCELL - 1e-6), 3, 16)
        offsets = steps @ subcell_offsets(counts).T
        shares, batch = np.empty(centres.shape[1]), _POINTS_AT_ONCE // offsets.shape[1]
        for first in range(0, len(shares), batch):
            parts = centres[:, first : first + batch, None] + offsets[:, None]
            shares[first : first + batch] = self._coverage(parts, steps / counts).mean(axis=-1)
        return shares

    @abstractmethod
    def _norm(self, unit: Array) -> Array:
        """The norm in which the shape has radius 1."""

    @abstractmethod
    def _coverage(self, centres: Array, steps: Array) -> Array:
        """The share of small cells inside: a ramp across the surface, with the cell's variance along its normal."""


class UniformBox(_Uniform):
    """Constant density in a box around `mean_km`. The rows of `axes` are its edges' directions, by default x, y, z."""

    _kind, _size_name = "box", "half_widths_km"
    _volume, _variance, _spacing = 8.0, 1 / 3, CELL_SCALE

    def __init__(self, mean_km: ArrayLike, half_widths_km: ArrayLike, axes: ArrayLike | None = None) -> None:
        super().__init__(mean_km, half_widths_km, axes)

    def sample(self, count: int, generator: np.random.Generator) -> Array:
        return self.mean_km + generator.uniform(-1, 1, (count, 3)) @ self._stretch.T

    def extent(self, whitening: Array, tail: float) -> tuple[Array, Array]:
        reach = np.abs(whitening @ self._stretch).sum(axis=1)
        return -reach, reach

    def _norm(self, unit: Array) -> Array:
        return np.asarray(np.maximum(np.maximum(np.abs(unit[0]), np.abs(unit[1])), np.abs(unit[2])))

    def _coverage(self, centres: Array, steps: Array) -> Array:
        widths = np.linalg.norm(steps, axis=1)[:, None, None]
        return np.clip((1 - np.abs(centres)) / widths + 0.5, 0, np.minimum(1, 2 / widths)).prod(axis=0)


class UniformEllipsoid(_Uniform):
    """Constant density in an ellipsoid around `mean_km`. The rows of `axes` are its axes, by default x, y, z."""

    _kind, _size_name = "ellipsoid", "semi_axes_km"
    _volume, _variance, _spacing = 4 * math.pi / 3, 1 / 5, 0.3

    def __init__(self, mean_km: ArrayLike, semi_axes_km: ArrayLike, axes: ArrayLike | None = None) -> None:
        super().__init__(mean_km, semi_axes_km, axes)

    def sample(self, count: int, generator: np.random.Generator) -> Array:
        # Three coordinates of a uniform point on the sphere in five dimensions are uniform in the ball.
        normal = generator.standard_normal((count, 5))
        return self.mean_km + (normal[:, :3] / np.linalg.norm(normal, axis=1, keepdims=True)) @ self._stretch.T

    def extent(self, whitening: Array, tail: float) -> tuple[Array, Array]:
        reach = np.linalg.norm(whitening @ self._stretch, axis=1)
        return -reach, reach

    def _norm(self, unit: Array) -> Array:
        return np.sqrt(np.einsum("i...,i...", unit, unit))

    def _coverage(self, centres: Array, steps: Array) -> Array:
        radius = np.maximum(self._norm(centres), 1e-12)
        width = np.maximum(self._norm(np.tensordot(steps.T, centres, 1)) / radius, 1e-12)
        sag = ((steps**2).sum() - width**2) / 24  # How far the surface curves away, on average over the cell.
        return np.clip((1 - radius - sag) / width + 0.5, 0, 1)
