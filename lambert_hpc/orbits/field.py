"""A value in an orbit file, kept as text with its line until it is needed."""

import re
import unicodedata
from contextlib import nullcontext
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from lambert_hpc.arrays import Array
from lambert_hpc.errors import InputError
from lambert_hpc.orbits.epoch import TIME_SYSTEMS, Epoch
from lambert_hpc.validate import LARGEST, at, shown

NUMBER = re.compile(r"[-+]?(\d+(\.\d*)?|\.\d+)([ed][-+]?\d+)?", re.I)

_UNITS = (
    {"km": 1.0, "m": 1e-3},
    {"km/s": 1.0, "kms-1": 1.0, "km/sec": 1.0, "m/s": 1e-3, "ms-1": 1e-3, "m/sec": 1e-3},
    {"km2": 1.0, "m2": 1e-6},
    {"km2/s": 1.0, "m2/s": 1e-6},
    {"km2/s2": 1.0, "m2/s2": 1e-6},
    {"deg": 1.0},
    {"rev/day": 1.0, "rev/d": 1.0},
    {"1/er": 1.0, "er-1": 1.0},
    {"": 1.0, "n/a": 1.0},
)
"""For each dimension, its units as `_plain` spells them, and the factors that bring them to km and s."""


class Field(NamedTuple):
    """A value as written, and where."""

    text: str
    line: int
    """The line's number, counted from 1. A record of a JSON file has no line, and gives 0."""
    unit: str = ""

    @property
    def place(self) -> str:
        """The start of a message about this value."""
        return f"line {self.line}: " if self.line else ""

    def number(self, key: str, standard_unit: str = "") -> float:
        """The value in km and s. It is in the format's standard unit unless it names another."""
        if not NUMBER.fullmatch(self.text) or not abs(value := float(self.text.lower().replace("d", "e"))) <= LARGEST:
            hint = ": numbers in this format have a decimal point and no commas" if "," in self.text else ""
            raise InputError(f"{self.place}{key} is {shown(self.text)}, which is not a finite number{hint}")
        factors = next(factors for factors in _UNITS if _plain(standard_unit) in factors)
        if (factor := factors.get(_plain(self.unit or standard_unit))) is None:
            expected = f"be in {standard_unit}" if standard_unit else "have none"
            raise InputError(f"{self.place}{key} has the unit {shown(self.unit)}; it should {expected}")
        return value * factor

    def numbers(self, what: str, counts: tuple[int, ...], skip: int = 1) -> Array:
        """The numbers in a row of a table, after the `skip` words that give its time."""
        words = self.text.split()[skip:]
        if len(words) not in counts:
            expected = " or ".join(map(str, counts))
            raise InputError(f"{self.place}{what} has {expected} numbers beside its time, not {len(words)}")
        return np.array([Field(word, self.line).number(f"an entry of {what}") for word in words])

    def word(self) -> "Field":
        """The first word of a row."""
        return Field(next(iter(self.text.split(None, 1)), ""), self.line)

    def epoch(self, system: str) -> Epoch:
        """The value as a date."""
        with at(f"line {self.line}") if self.line else nullcontext():
            if self.unit.upper() in TIME_SYSTEMS and self.unit.upper() != system:
                raise InputError(f"{shown(self.text)} is marked as {self.unit}, but the time system is {system}")
            return Epoch.parse(self.text, system)

    def seconds_after(self, origin: Epoch) -> Epoch:
        """The value as a time in seconds from an origin."""
        seconds = self.number("the time")
        with at(f"line {self.line}"):
            return origin.after(seconds)


def numbered_lines(text: str) -> list[Field]:
    """The lines that hold anything, without their margins."""
    return [Field(line, number) for number, padded in enumerate(text.split("\n"), 1) if (line := padded.strip())]


@lru_cache
def _plain(unit: str) -> str:
    """A unit in the spelling of _UNITS. It is cached, since every number asks for several."""
    return re.sub(r"[*^×·.\s]", "", unicodedata.normalize("NFKC", unit).lower().replace("\N{MINUS SIGN}", "-"))
