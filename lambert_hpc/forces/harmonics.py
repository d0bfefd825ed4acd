"""A body's spherical harmonics, as a force. The kernels have the point mass and J2 already, so those are left out."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from lambert_hpc import kernels
from lambert_hpc.arrays import Array
from lambert_hpc.dynamics.gravity import Gravity
from lambert_hpc.dynamics.series import Series


@dataclass(frozen=True, eq=False)
class GravityField:
    name: str
    mu_km3_s2: float
    radius_km: float
    coefficients: Array
    """The fully normalised C and S, with the shape (2, degree + 1, degree + 1), by degree and then order."""

    @classmethod
    def egm2008(cls) -> "GravityField":
        """The NGA's tide-free model to degree 120 (Pavlis and others, 2012).

        The file is a square, with C[n, m] at [n, m] and S[n, m] at [m - 1, n].
        """
        square = np.load(Path(__file__).with_name("egm2008.npy"))
        sines = np.pad(np.triu(square, 1).T[:, :-1], [(0, 0), (1, 0)])
        return cls("EGM2008", 398600.4415, 6378.1363, np.array([np.tril(square), sines]))

    @property
    def degree(self) -> int:
        return self.coefficients.shape[1] - 1

    def j2(self, radius_km: float) -> float:
        """J2 for this reference radius."""
        return float(-np.sqrt(5) * self.coefficients[0, 2, 0] * (self.radius_km / radius_km) ** 2)


@dataclass(frozen=True, eq=False)
class Harmonics:
    """Degree 1 is left out too, since the origin is the centre of mass."""

    field: GravityField
    gravity: Gravity
    axes: Series
    """The rows of the matrix that takes the scenario's components to the body's turning axes."""
    degree: int
    order: int
    keeps_j2: bool
    """Whether the J2 of `gravity` replaces the field's."""

    def __call__(self, points_km: Array, times_s: Array) -> Array:
        return self._values(points_km, times_s, apart=False)[..., 0]

    def by_degree(self, points_km: Array, times_s: Array) -> Array:
        """The part of each degree, along a last axis."""
        return self._values(points_km, times_s, apart=True)

    def up_to(self, degree: int) -> "Harmonics":
        return replace(self, degree=degree, order=min(self.order, degree))

    def _values(self, points_km: Array, times_s: Array, apart: bool) -> Array:
        """The kernels' J2 is about a fixed pole. So it is taken off here, and put back about the body's moving one."""
        gravity, unit_km = self.gravity, self.field.radius_km
        points = np.ascontiguousarray(points_km @ self.axes(times_s).reshape(-1, 3, 3).swapaxes(1, 2)) / unit_km
        values = np.empty((*points.shape[:2], self.degree + 1 if apart else 1))
        kernels.call("harmonics", self.degree, self.order, self._terms, apart, points.size // 3, points, values)
        values *= -gravity.mu_km3_s2 / unit_km
        squares = np.maximum(np.einsum("...i,...i", points_km, points_km), unit_km**2)
        heights = (points[..., 2] * unit_km) ** 2 - (points_km @ gravity.pole) ** 2
        values[..., 2 * apart] += 3 * gravity.oblateness_km5_s2 * heights / squares**2.5
        return values

    @cached_property
    def _terms(self) -> Array:
        """For each order and degree: C, S, and the factors of the recursion, as kernels/harmonics.c takes them."""
        gravity, size = self.gravity, self.degree + 1
        terms = np.zeros((size, size, 4))
        terms[:, 2:, :2] = self.field.coefficients[:, 2:size, :size].T
        own = gravity.j2 * (gravity.radius_km / self.field.radius_km) ** 2 / np.sqrt(5)
        terms[0, 2, 0] = 0 if self.keeps_j2 else terms[0, 2, 0] + own
        m, n = np.triu_indices(size, 1)
        terms[m, n, 2] = np.sqrt((4 * n * n - 1) / (n * n - m * m))
        terms[m, n, 3] = np.sqrt((2 * n + 1) * ((n - 1) ** 2 - m * m) / (np.abs(2 * n - 3) * (n * n - m * m)))
        m = np.arange(1, size)
        terms[range(size), range(size), 2] = np.append(1, np.sqrt(2 * np.cumprod((2 * m + 1) / (2 * m))))
        return terms
