"""Polynomials in three variables, and their least-squares fits."""

import itertools
from dataclasses import dataclass, field

import numpy as np

from lambert_hpc import kernels
from lambert_hpc.arrays import Array, Indices

MOST_DEGREE, NEEDLE_DEGREE = 6, 10
"""A term may have the second degree if it is at most quadratic in x and y. They are as in kernels/fields.c."""


@dataclass(frozen=True)
class Polynomial:
    """The coefficient of x^a y^b z^c is table[a, b, c]. By default it is zero."""

    table: Array = field(default_factory=lambda: np.zeros((MOST_DEGREE + 1, MOST_DEGREE + 1, NEEDLE_DEGREE + 1)))

    @classmethod
    def of(cls, exponents: Indices, coefficients: Array) -> "Polynomial":
        polynomial = cls()
        polynomial.table[tuple(exponents.T)] = coefficients
        return polynomial

    def __call__(self, points: Array) -> Array:
        return self.with_gradient(points)[0]

    def with_gradient(self, points: Array) -> tuple[Array, Array]:
        """At points of shape (count, 3)."""
        result = np.empty((len(points), 4))
        kernels.call("polynomial", self.table, len(points), np.ascontiguousarray(points), result)
        return result[:, 0], result[:, 1:]

    def hessian(self, points: Array) -> Array:
        """By central differences."""
        pairs = ([self.with_gradient(points + sign * step)[1] for sign in (1, -1)] for step in 1e-2 * np.eye(3))
        return np.stack([(ahead - behind) / 2e-2 for ahead, behind in pairs], axis=1)


def exponents(lowest: int, highest: int) -> Indices:
    """Those of the monomials whose degrees lie in this range."""
    return np.array([e for e in itertools.product(range(highest + 1), repeat=3) if lowest <= sum(e) <= highest])


def monomials(points: Array, exponents: Indices) -> Array:
    """Their values, with a row for each point."""
    x, y, z = (np.vander(column, int(exponents.max(initial=0)) + 1, increasing=True) for column in points.T)
    return np.asarray(x[:, exponents[:, 0]] * y[:, exponents[:, 1]] * z[:, exponents[:, 2]])


def monomial_slopes(points: Array, exponents: Indices) -> Array:
    """Their gradients, with shape (points, 3, monomials)."""
    lowered = (np.maximum(exponents - unit, 0) for unit in np.eye(3, dtype=int))
    return np.stack([monomials(points, powers) for powers in lowered], axis=1) * exponents.T


def least_squares(design: Array, values: Array) -> Array:
    """By the normal equations, with columns scaled to unit length, since their sizes may differ by many decades."""
    scale = np.linalg.norm(design, axis=0) + 1e-300
    design = design / scale
    return np.asarray(np.linalg.solve(design.T @ design + 1e-13 * np.eye(len(scale)), values @ design) / scale)


def paired_draws(count: int, dimensions: int) -> Array:
    """Points for a fit: normal draws in opposite pairs, the same on every rank and in every run."""
    half = np.random.default_rng(0).standard_normal((count // 2, dimensions))
    return np.concatenate([half, -half])
