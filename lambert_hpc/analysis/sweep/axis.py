"""One varied value of a scenario, from the text SECTION.KEY=FROM:TO:COUNT."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from lambert_hpc import validate
from lambert_hpc.errors import InputError
from lambert_hpc.scenario.table import Table
from lambert_hpc.validate import at

_MOST_VALUES = 10_000
_FORM = re.compile(r"(?P<name>\w+(?:\.\w+)+)=(?P<span>.+?):(?P<count>[^:]+)(?P<log>:log)?", re.ASCII)
_DATES = re.compile(r"(\d{4}-.+?):(\d{4}-.+)")
_EXAMPLE = "write SECTION.KEY=FROM:TO:COUNT, as in transfer.flight_time_s=3000:4000:11"


@dataclass(frozen=True)
class Axis:
    name: str
    values: tuple[float, ...] | tuple[str, ...]
    """Numbers, or dates."""
    logarithmic: bool = False

    @classmethod
    def parse(cls, text: str) -> "Axis":
        """FROM and TO are numbers or dates. With :log at the end, numbers are spaced by equal ratios."""
        with at(f"--vary {validate.shown(text)}"):
            if not (form := _FORM.fullmatch(text.strip())):
                raise InputError(_EXAMPLE)
            count = validate.whole("COUNT", _number(form["count"]), 2, _MOST_VALUES)
            if form["name"].endswith(".epoch"):
                values = _dates(form["span"], count, bool(form["log"]))
            else:
                values = _numbers(form["span"], count, bool(form["log"]))
            if len(set(values)) < count:
                raise InputError(f"FROM and TO are too close for {count} different values")
        return cls(form["name"], values, bool(form["log"]))

    def put(self, document: Table, value: float | str) -> None:
        """Set this axis's key. A number in its name picks an entry of a list, counted from 1."""
        *path, last = self.name.split(".")
        part: Any = document
        for word in path:
            key = self._key(part, word)
            part = part.setdefault(key, {}) if isinstance(part, dict) else part[key]
        part[self._key(part, last)] = value

    def _key(self, part: Any, word: str) -> Any:
        if isinstance(part, dict) and not word.isdecimal():
            return word
        if isinstance(part, list) and word.isdecimal() and 1 <= int(word) <= len(part):
            return int(word) - 1
        lacks = f"a list of {len(part)}: choose an entry from 1 to {len(part)}" if isinstance(part, list) else "nothing"
        raise InputError(f"--vary {self.name}: in place of {validate.shown(word)}, the scenario has {lacks}")


def _number(text: str) -> float:
    try:
        return validate.number("each number", float(text))
    except ValueError:
        raise InputError(f"{validate.shown(text)} is not a finite number: {_EXAMPLE}") from None


def _numbers(span: str, count: int, logarithmic: bool) -> tuple[float, ...] | tuple[str, ...]:
    if span.count(":") != 1:
        raise InputError(_EXAMPLE)
    first, last = map(_number, span.split(":"))
    if logarithmic and min(first, last) <= 0:
        raise InputError("with :log, FROM and TO must be above zero")
    return tuple(float(f"{value:.14g}") for value in (np.geomspace if logarithmic else np.linspace)(first, last, count))


def _dates(span: str, count: int, logarithmic: bool) -> tuple[float, ...] | tuple[str, ...]:
    """They are evenly spaced as the calendar counts, and are read in the orbit file's own time system."""
    from lambert_hpc.orbits.epoch import Epoch

    if logarithmic or not (both := _DATES.fullmatch(span)):
        raise InputError("an epoch varies between two dates, as in start.epoch=2027-02-09T06:00:2027-02-09T08:00:20")
    first, last = (Epoch.parse(text, "TAI") for text in both.groups())
    steps_s = np.linspace(0, last.seconds_since(first), count).tolist()
    return tuple(str(first.after(round(step_s, 3))).removesuffix(" TAI") for step_s in steps_s)
