"""A gravity field in the ICGEM's format, of version 1 or 2.

A header of keys ends at `end_of_head`. Each line after it has a key, a degree, an order, C and S, and any errors. The
key `gfc` is a constant. `gfct` holds from a date, and `trnd`, `dot`, `acos` and `asin` add its change in time.
"""

import datetime
import math
import re
from pathlib import Path

import numpy as np

from lambert_hpc.dynamics.gravity import MOST_DEGREE
from lambert_hpc.errors import InputError
from lambert_hpc.forces.harmonics import GravityField
from lambert_hpc.orbits.epoch import DAY_S, Epoch
from lambert_hpc.orbits.field import Field
from lambert_hpc.text import MEGABYTE, read_text
from lambert_hpc.validate import shown

LIMIT_BYTES = 256 * MEGABYTE
"""The largest file, which holds a field of degree 2190."""

_YEAR_DAYS = 365.25
_WAVES = {"acos": math.cos, "asin": math.sin}
_KEYS = "gfc", "gfct", "trnd", "dot", *_WAVES


def read_icgem(path: Path, epoch: Epoch | None, most_degree: int = MOST_DEGREE) -> GravityField:
    """The field at an epoch, or without one at its own reference dates. Higher degrees than asked for are not read."""
    parts = re.split(r"(?im)^\s*end_of_head.*$", text := read_text(path, LIMIT_BYTES), maxsplit=1)
    if len(parts) < 2:
        raise InputError("is not a gravity field in the ICGEM's format: it has no line end_of_head")
    head = {}
    for number, line in enumerate(parts[0].split("\n"), 1):
        if len(words := line.split()) > 1:
            head[re.sub(r".*(gravity_constant)", r"\1", words[0].lower())] = Field(words[1], number)
    for key in ("gravity_constant", "radius", "max_degree"):
        if key not in head or not head[key].number(key) > 0:
            raise InputError(f"its header needs {key}, with a value above 0")
    degree = min(int(head["max_degree"].number("max_degree")), most_degree)
    if degree < 2:
        raise InputError("has no terms of degree 2")
    first_line = text.count("\n", 0, len(text) - len(parts[1])) + 1
    spanned = "format" in head and head["format"].text.lower() == "icgem2.0"
    coefficients = _coefficients(parts[1], first_line, degree, epoch, spanned)
    if (norm := head.get("norm", Field("fully_normalized", 0))).text.lower() == "unnormalized":
        for n, m in zip(*np.tril_indices(degree + 1), strict=True):
            ratio = math.lgamma(n + m + 1) - math.lgamma(n - m + 1) - math.log((2 - (m == 0)) * (2 * n + 1))
            coefficients[:, n, m] *= math.exp(min(ratio / 2, 700))
    elif norm.text.lower() != "fully_normalized":
        raise InputError(f"{norm.place}norm must be fully_normalized or unnormalized, not {shown(norm.text)}")
    name = "".join(filter(str.isprintable, head.get("modelname", Field(path.name, 0)).text[:60]))
    mu, radius = (head[key].number(key) for key in ("gravity_constant", "radius"))
    return GravityField(name, 1e-9 * mu, 1e-3 * radius, coefficients)


def _coefficients(text: str, first_line: int, degree: int, epoch: Epoch | None, spanned: bool) -> np.ndarray:
    """C and S. In version 2 each term that changes ends in the span of dates that it holds for."""
    values, seen = np.zeros((2, degree + 1, degree + 1)), np.zeros((degree + 1, degree + 1), dtype=bool)
    today, origins = epoch and epoch.day + epoch.second / DAY_S, {}
    for number, line in enumerate(text.split("\n"), first_line):
        words = line.lower().split()
        if not words or words[0] not in _KEYS:
            continue
        if (
            len(words) < 5
            or not (words[1].isdecimal() and words[2].isdecimal())
            or int(words[2][:9]) > int(words[1][:9])
        ):
            raise InputError(f"line {number}: a term has a key, a degree, an order up to that degree, and C and S")
        key, n, m = words[0], int(words[1][:9]), int(words[2][:9])
        if n > degree:
            continue
        factor = 1.0
        if key != "gfc":
            dates = words[:-1] if key in _WAVES else words
            if spanned and today is None:
                raise InputError("has terms that hold only between two dates: give [transfer] epoch")
            if spanned and not _day(dates[-2], number) <= (today or 0) < _day(dates[-1], number):
                continue
            if spanned or key == "gfct":
                origins[n, m] = _day(dates[-1 - spanned], number)
            if (n, m) not in origins:
                raise InputError(f"line {number}: {key} needs an earlier gfct of the same degree and order")
            years = ((today or origins[n, m]) - origins[n, m]) / _YEAR_DAYS
            if key in _WAVES:
                factor = _WAVES[key](math.tau * years / (Field(words[-1], number).number("the period") or math.inf))
            elif key != "gfct":
                factor = years
        if key in ("gfc", "gfct"):
            if seen[n, m]:
                raise InputError(f"line {number}: degree {n} and order {m} come twice")
            seen[n, m] = True
        values[:, n, m] += [factor * Field(word, number).number("a coefficient") for word in words[3:5]]
    if not (seen[2, 0] and seen[degree].any()):
        dated = f" that holds at {epoch}" if spanned else ": is it cut short?"
        raise InputError(f"has no term of degree {degree if seen[2, 0] else 2}{dated}")
    return values


def _day(text: str, line: int) -> float:
    """A date as yyyymmdd or yyyymmdd.hhmm, in the days of `Epoch`."""
    date, _, clock = text.partition(".")
    try:
        clock = clock.ljust(4, "0")
        return datetime.datetime.strptime(date, "%Y%m%d").toordinal() + (int(clock[:2]) + int(clock[2:4]) / 60) / 24
    except ValueError:
        raise InputError(f"line {line}: {shown(text)} is not a date in the form yyyymmdd or yyyymmdd.hhmm") from None
