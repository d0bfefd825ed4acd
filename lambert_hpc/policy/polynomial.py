"""Polynomials in several variables, and their least-squares fits."""

import itertools
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from lambert_hpc import kernels
from lambert_hpc.arrays import Array, Indices


@dataclass(frozen=True)
class Polynomial:
    """The sum of coefficients[n] x^powers[n]. By default it is zero, in three variables.

    `powers` has the shape (terms, variables). The gradient is the three derivatives along the rows of `directions`.
    """

    powers: Indices = field(default_factory=lambda: np.zeros((0, 3), int))
    coefficients: Array = field(default_factory=lambda: np.zeros(0))
    directions: Array = field(default_factory=lambda: np.eye(3))

    def __call__(self, points: Array) -> Array:
        return self.with_gradient(points)[0]

    def with_gradient(self, points: Array) -> tuple[Array, Array]:
        """The values (n) and the gradients (n, 3) at points (n, variables)."""
        result = evaluate(self._scheme, points)
        return result[:, 0], result[:, 1:]

    def hessian(self, points: Array) -> Array:
        """The derivatives of the gradient, with shape (n, 3, 3), by central differences."""
        pairs = ([self.with_gradient(points + sign * step)[1] for sign in (1, -1)] for step in 1e-2 * self.directions)
        return np.stack([(ahead - behind) / 2e-2 for ahead, behind in pairs], axis=1)

    @cached_property
    def _scheme(self) -> tuple[Array, Array]:
        """The value and the gradient, as four polynomials."""
        size, count = self.powers.shape[1], len(self.powers)
        lowered = np.maximum(self.powers[:, None] - np.eye(size, dtype=int), 0).reshape(-1, size)
        table = np.zeros((count * (1 + size), 4))
        table[:count, 0] = self.coefficients
        table[count:, 1:] = ((self.coefficients[:, None] * self.powers)[..., None] * self.directions.T).reshape(-1, 3)
        return scheme_of(np.vstack([self.powers, lowered]), table)


def scheme_of(powers: Indices, coefficients: Array) -> tuple[Array, Array]:
    """Several polynomials as the kernel takes them, given a column of coefficients for each. Powers may repeat.

    Each monomial is an earlier one times a variable, and the polynomials come in groups of four.
    """
    size = powers.shape[1]
    numbers, factors = {(0,) * size: 0}, [(0, 0)]

    def number(power: tuple[int, ...]) -> int:
        if power not in numbers:
            variable = next(v for v in range(size) if power[v])
            factors.append((number(_lowered(power, variable)), variable))
            numbers[power] = len(factors) - 1
        return numbers[power]

    rows = np.array([number(tuple(power)) for power in powers.tolist()], int)
    table = np.zeros((len(factors), -(-coefficients.shape[1] // 4) * 4))
    np.add.at(table[:, : coefficients.shape[1]], rows, coefficients)
    return np.array(factors, np.int32), np.ascontiguousarray(table.reshape(len(factors), -1, 4).swapaxes(0, 1))


def evaluate(scheme: tuple[Array, Array], points: Array) -> Array:
    """A column of values for each polynomial of a scheme."""
    (factors, groups), points = scheme, np.ascontiguousarray(points)
    results = np.empty((len(groups), len(points), 4))
    for group, result in zip(groups, results, strict=True):
        kernels.call("polynomials", len(factors), factors, group, points.shape[1], len(points), points, result)
    return np.hstack(list(results)) if len(groups) > 1 else results[0]


def _lowered(power: tuple[int, ...], variable: int) -> tuple[int, ...]:
    return (*power[:variable], power[variable] - 1, *power[variable + 1 :])


def exponents(lowest: int, highest: int, size: int = 3) -> Indices:
    """The powers of all monomials in `size` variables with degrees from `lowest` to `highest`, as rows."""
    choices = itertools.combinations_with_replacement(range(size + 1), highest)
    powers = (np.array(list(choices))[..., None] == np.arange(size)).sum(axis=1)
    return np.asarray(powers[powers.sum(axis=1) >= lowest][::-1])


def monomials(points: Array, powers: Indices) -> Array:
    """The monomials' values, with shape (points, monomials)."""
    values = np.ones((len(points), len(powers)))
    for column, own in zip(points.T, powers.T, strict=True):
        values *= np.vander(column, own.max(initial=0) + 1, increasing=True)[:, own]
    return values


def monomial_slopes(points: Array, powers: Indices) -> Array:
    """The monomials' gradients, with shape (points, variables, monomials)."""
    lowered = (np.maximum(powers - unit, 0) for unit in np.eye(powers.shape[1], dtype=int))
    return np.stack([monomials(points, own) for own in lowered], axis=1) * powers.T


def least_squares(design: Array, values: Array) -> Array:
    """The x that minimises |design x - values| for each column of values, by the normal equations with a slight ridge.

    The columns are scaled to unit length first, since their sizes may differ by many decades.
    """
    scale = np.linalg.norm(design, axis=0) + 1e-300
    design = design / scale
    return np.asarray(np.linalg.solve(design.T @ design + 1e-13 * np.eye(len(scale)), design.T @ values).T / scale).T
