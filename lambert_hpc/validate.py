"""Checks of the values that users give, and the wording of messages about them.

A check takes the value's name for its message, and returns the value in a plain form or raises InputError.
"""

import reprlib
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from numbers import Integral, Real
from typing import Any

import numpy as np

from lambert_hpc.arrays import Array
from lambert_hpc.errors import InputError

AU_KM = 149597870.7
"""The astronomical unit, as the IAU defined it in 2012."""

LARGEST = 1e30
"""The largest size of an input, and the inverse of the smallest, so that their powers and products stay finite."""

_FLATTEST = 1e-13
"""The smallest ratio of a covariance's eigenvalues that double precision tells from zero."""

_FINEST = 1e-12
"""The smallest sigma that double precision resolves, as a share of the distance from the origin."""

_UNIT_ROUNDING = 1e-14
"""A vector this close to unit length is not scaled again, so that a record of it reads back to the last digit."""

_ROUNDING = 1e-4
"""How far below zero the rounding of a file's digits may take an eigenvalue of a matrix of correlations."""


@contextmanager
def at(place: object) -> Iterator[None]:
    """Start the message of any input error with the file or section that it is in."""
    try:
        yield
    except InputError as error:
        separator = " " if str(place).endswith("]") else ": "
        raise InputError(f"{place}{separator}{error}") from None


def shown(value: Any) -> str:
    """A user's value, short enough for a message."""
    brief = reprlib.Repr()
    brief.maxstring = 60
    try:
        return brief.repr(value.tolist() if isinstance(value, np.ndarray | np.generic) else value)
    except ValueError:
        return "a number too long to print"


def listed(values: Array, digits: int = 4) -> str:
    """Numbers with commas between them."""
    return ", ".join(f"{value + 0.0:.{digits}g}" for value in values)


def length(value_km: float, digits: int = 4) -> str:
    """A length with its unit, which is metres below a kilometre."""
    value, unit = (1e3 * value_km, "m") if round(value_km, 4) < 1 else (value_km, "km")
    return f"{float(f'{value:.{digits}g}'):g} {unit}"


def sigmas(covariance_km2: Array) -> str:
    """The principal sigmas of a covariance in words, smallest first."""
    return "sigmas " + ", ".join(map(length, np.sqrt(np.linalg.eigvalsh(covariance_km2))))


def number(name: str, value: Any) -> float:
    """A finite real number."""
    if isinstance(value, bool) or not isinstance(value, Real):
        hint = " (write it without quotes or units)" if isinstance(value, str) else ""
        raise InputError(f"{name} must be a number, not {shown(value)}{hint}")
    if not abs(value if isinstance(value, int) else float(value)) <= LARGEST:
        raise InputError(f"{name} must be finite, and at most {LARGEST:g} in size, not {shown(value)}")
    return float(value) + 0.0


def positive(name: str, value: Any, *, or_zero: bool = False) -> float:
    """A finite number above zero."""
    result = number(name, value)
    if result < 0 or (result == 0 and not or_zero):
        raise InputError(f"{name} must be {'zero or ' if or_zero else ''}positive, not {result:g}")
    if 0 < result < 1 / LARGEST:
        raise InputError(f"{name} = {result:g} is too small to compute with; the least is {1 / LARGEST:g}")
    return result


def whole(name: str, value: Any, least: int, most: int = 10**9) -> int:
    """An integer in a range."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise InputError(f"{name} must be a whole number, not {shown(value)}")
    if not least <= int(value) <= most:
        bound = f"at least {least}" if int(value) < least else f"at most {most}"
        raise InputError(f"{name} must be {bound}, not {shown(value)}")
    return int(value)


def choice(name: str, value: Any, options: Collection[str]) -> str:
    """One of a few words, in any case."""
    for option in options:
        if isinstance(value, str) and value.strip().lower() == option.lower():
            return option
    quoted = [f'"{option}"' for option in options]
    raise InputError(f"{name} must be {' or '.join(quoted)}, not {shown(value)}")


def vector(name: str, value: Any) -> Array:
    """Three finite numbers."""
    if not _has_three(value):
        raise InputError(f"{name} must be a list of 3 numbers, not {shown(value)}")
    return np.array([number(f"each entry of {name}", entry) for entry in value])


def direction(name: str, value: Any) -> Array:
    """Three numbers, scaled to unit length."""
    result = vector(name, value)
    if (norm := float(np.linalg.norm(result))) < 1 / LARGEST:
        raise InputError(f"{name} is a direction, and must not be zero")
    return result if abs(norm - 1) < _UNIT_ROUNDING else result / norm


def lengths(name: str, value: Any) -> Array:
    """Three numbers, none of them negative; one number stands for all three."""
    result = vector(name, [value] * 3 if isinstance(value, Real) else value)
    if (result < 0).any():
        raise InputError(f"{name} must be positive, not [{listed(result)}]")
    return result


def is_covariance(values: Array) -> bool:
    """Whether a matrix is symmetric and has no negative variance, but for the rounding of a file's digits."""
    variances = np.diag(values)
    if not ((np.abs(values) <= LARGEST**2).all() and (variances >= 0).all()):
        return False
    sigmas = np.sqrt(variances).clip(1 / LARGEST)
    correlations = values / np.outer(sigmas, sigmas)
    return bool(max(np.abs(correlations - correlations.T).max(), -np.linalg.eigvalsh(correlations)[0]) < _ROUNDING)


def matrix(name: str, value: Any) -> Array:
    """Three rows of three finite numbers."""
    if not _has_three(value) or not all(_has_three(row) for row in value):
        raise InputError(f"{name} must be 3 rows of 3 numbers, not {shown(value)}")
    return np.array([vector(name, row) for row in value])


def directions(name: str, value: Any) -> Array:
    """Three perpendicular directions as rows, scaled to unit length; x, y and z for None."""
    rows = np.eye(3) if value is None else matrix(name, value)
    norms = np.linalg.norm(rows, axis=1, keepdims=True)
    rows = rows / np.where(np.abs(norms - 1) < _UNIT_ROUNDING, 1, np.maximum(norms, 1 / LARGEST))
    if np.abs(rows @ rows.T - np.eye(3)).max() > 1e-3:  # Directions typed with four digits pass.
        raise InputError(f"the rows of {name} must be 3 perpendicular directions, not {shown(value)}")
    return rows


def covariance(name: str, value: Any, mean_km: Array) -> Array:
    """A symmetric positive definite matrix in km^2, which describes a cloud with a volume."""
    result = matrix(name, value)
    scale = np.sqrt(np.abs(np.diag(result)))
    # An asymmetry passes if it is rounding: in the ninth digit of a correlation, or in the last of the largest entry.
    excess = np.abs(result - result.T) - 1e-9 * np.outer(scale, scale) - 1e-14 * scale.max() ** 2
    if excess.max() > 0:
        i, j = divmod(int(excess.argmax()), 3)
        raise InputError(
            f"{name} is not symmetric: row {i + 1}, column {j + 1} is {result[i, j]:.12g}, "
            f"but row {j + 1}, column {i + 1} is {result[j, i]:.12g}"
        )
    result = 0.5 * (result + result.T)
    variances, axes = np.linalg.eigh(result)
    if variances[0] < -_FLATTEST * abs(variances[2]):
        raise InputError(
            f"{name} is not positive definite: its eigenvalues are {listed(variances)} km^2. "
            "Check its entries; a long thin cloud needs them with many digits"
        )
    floor = max(_FLATTEST * variances[2], (_FINEST * float(np.linalg.norm(mean_km))) ** 2, LARGEST**-2)
    flat = int((variances <= floor).sum())
    if flat:
        shape = (
            f"flat, with no width along the direction {_direction(axes[:, 0])}",
            f"a line along {_direction(axes[:, 2])}, with no width in the directions "
            f"{_direction(axes[:, 0])} and {_direction(axes[:, 1])}",
            "a single point, with no width in any direction",
        )[flat - 1]
        raise InputError(f"{name} is degenerate: the cloud is {shape}. A density needs a width in every direction")
    return result


def _direction(unit: Array) -> str:
    return f"({listed(np.round(unit * np.sign(unit[np.abs(unit).argmax()]), 4))})"


def _has_three(value: Any) -> bool:
    is_sequence = isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)
    return is_sequence and len(value) == 3
