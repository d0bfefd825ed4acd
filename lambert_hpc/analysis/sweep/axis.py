"""One varied key of a scenario and its values, from a list or from the text SECTION.KEY=FROM:TO:COUNT."""

import datetime
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from lambert_hpc import validate
from lambert_hpc.errors import InputError
from lambert_hpc.scenario.table import Table
from lambert_hpc.validate import at

_MOST_VALUES = 10_000
"""The largest COUNT. It is more than a plot can show, and stops a slip of the finger from filling the memory."""

_NAME = r"\w+(?:\.\w+)+"
_FORM = re.compile(rf"(?P<name>{_NAME})=(?P<span>.+?):(?P<count>[^:]+)(?P<log>:log)?", re.ASCII)
_DATES = re.compile(r"(\d{4}-.+?):(\d{4}-.+)")
_EXAMPLE = "write SECTION.KEY=FROM:TO:COUNT, as in transfer.flight_time_s=3000:4000:11"


@dataclass(frozen=True)
class Axis:
    name: str
    values: tuple[Any, ...]
    """Values as a scenario file would have them: numbers, dates, words or lists."""
    logarithmic: bool = False
    """Whether a plot gives this axis a logarithmic scale."""

    @classmethod
    def listing(cls, name: str, values: Iterable[Any]) -> "Axis":
        """An axis with any values, in any order. Positive numbers in equal ratios get a logarithmic scale."""
        if not (isinstance(name, str) and re.fullmatch(_NAME, name, re.ASCII)):
            raise InputError(f"vary takes dotted keys, such as transfer.flight_time_s, not {validate.shown(name)}")
        with at(name):
            listed = tuple(map(_plain, values)) if np.iterable(values) and not isinstance(values, str) else ()
            if not listed:
                raise InputError(f"give a list of values, not {validate.shown(values)}")
            if len(set(map(repr, listed))) < len(listed):
                raise InputError("a value is listed twice")
        positive = len(listed) > 2 and all(isinstance(value, float) and value > 0 for value in listed)
        geometric = positive and np.allclose(np.diff(np.log(listed), 2), 0) and not np.allclose(np.diff(listed, 2), 0)
        return cls(name, listed, bool(geometric))

    @classmethod
    def parse(cls, text: str) -> "Axis":
        """Evenly spaced numbers or dates, from FROM to TO. With :log at the end, numbers are in equal ratios."""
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

    def record(self) -> dict[str, Any]:
        """The axis as it enters a sweep's fingerprint. A date's Z is left out, as in journals of release 0.2.0."""
        values = [value.removesuffix("Z") if isinstance(value, str) else value for value in self.values]
        return vars(self) | {"values": values}

    def put(self, document: Table, value: Any) -> None:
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


def axes_of(vary: Mapping[str, Iterable[Any]] | str | Iterable[str]) -> list[Axis]:
    """The axes for a mapping from keys to values, or for one or more texts of --vary."""
    if isinstance(vary, Mapping):
        return [Axis.listing(name, values) for name, values in vary.items()]
    texts = [vary] if isinstance(vary, str) or not np.iterable(vary) else list(vary)
    if not all(isinstance(text, str) for text in texts):
        raise InputError(f"vary must map dotted keys to lists of values, not {validate.shown(vary)}")
    return [Axis.parse(str(text)) for text in texts]


def _plain(value: Any) -> Any:
    """A value in the types of a scenario file. Every number becomes a float, as those of --vary are."""
    if isinstance(value, np.datetime64):
        value = value.astype("datetime64[us]")
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, datetime.datetime) and value.tzinfo:
        return value.astimezone(datetime.UTC).replace(tzinfo=None).isoformat() + "Z"
    if isinstance(value, datetime.date):
        return value.isoformat()
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    if isinstance(value, str | bool):
        return value
    if isinstance(value, Real):
        return validate.number("each value", value)
    raise InputError(f"each value must be a number, a date, a word or a list, not {validate.shown(value)}")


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
    """Dates that are evenly spaced as the calendar counts. If FROM or TO is marked as UTC, all are."""
    from lambert_hpc.orbits.epoch import Epoch, is_marked_utc

    if logarithmic or not (both := _DATES.fullmatch(span)):
        raise InputError("an epoch varies between two dates, as in start.epoch=2027-02-09T06:00:2027-02-09T08:00:20")
    first, last = (Epoch.parse(text, "TAI") for text in both.groups())
    steps_s = np.linspace(0, last.seconds_since(first), count).tolist()
    mark = "Z" if any(map(is_marked_utc, both.groups())) else ""
    return tuple(str(first.after(round(step_s, 3))).removesuffix(" TAI") + mark for step_s in steps_s)
