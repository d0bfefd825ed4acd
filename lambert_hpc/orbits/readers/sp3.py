"""SP3, in which the precise orbits of navigation and geodetic satellites are published. Versions a to d are read.

After the header, a line with a star gives an epoch. Each satellite then has a line P with its position in km, and
perhaps a line V with its velocity in dm/s. Zeros mean that a value is missing.
"""

import re
from functools import partial
from typing import NamedTuple

import numpy as np

from lambert_hpc.arrays import Array
from lambert_hpc.errors import InputError
from lambert_hpc.orbits.ephemeris import Ephemeris, Series
from lambert_hpc.orbits.epoch import Epoch
from lambert_hpc.orbits.field import Field, numbered_lines
from lambert_hpc.orbits.orbit import Label, Orbit
from lambert_hpc.orbits.state import state_frame
from lambert_hpc.validate import at, shown

_SYSTEMS = {"UTC": ("UTC", 0), "GLO": ("UTC", 0), "TAI": ("TAI", 0), "BDT": ("GPS", 14)}
_SYSTEMS |= dict.fromkeys(("GPS", "GAL", "QZS", "IRN", "ccc"), ("GPS", 0))
"""For each time system, the one that it is counted in, and the seconds to add. Versions a and b have only GPS time."""

_INERTIAL = {r"[GI]CR[FS].*": "GCRF", r"EME.*|J2K|J2000": "EME2000"}
"""The few names of a frame that are not fixed to the Earth."""

_RECORD = re.compile(r"([PV])([A-Z ]?[ \d]?\d)(.*)")
_NUMBER = re.compile(r"-?[\d,]*\.\d+|\S+")
"""A wide negative number touches the one before it."""

_WINDOW = 11
"""The positions through which a polynomial gives a missing velocity, as is usual for this format."""

_MOST_UNEVEN = 3
"""The most by which the steps of that window may differ, which allows for two missing epochs."""


class _Row(NamedTuple):
    date: Field
    position: Field
    velocity: Field | None = None

    @property
    def place(self) -> str:
        return self.position.place


def read(text: str, file_name: str) -> list[Orbit]:
    """An ephemeris for each satellite."""
    lines, date = numbered_lines(text), None
    names = (line.text.split()[3:4] for line in lines if line.text.startswith("%c"))
    system = next(iter(next(names, ())), "GPS")
    if system not in _SYSTEMS:
        raise InputError(f"its time system is {shown(system)}, and must be one of {', '.join(list(_SYSTEMS)[:-1])}")
    if not lines[0].text.startswith("#"):
        raise InputError("its first line must begin with #, since the frame is read from fixed columns")
    stated = lines[0].text[46:51].strip().upper()
    frame = Field(next((name for form, name in _INERTIAL.items() if re.fullmatch(form, stated)), "ITRF"), 1)
    satellites: dict[str, list[_Row]] = {}
    for line in lines:
        if line.text.startswith("*"):
            date = line
        elif (
            date
            and (record := _RECORD.match(line.text))
            and re.search("[1-9]", "".join(_NUMBER.findall(record[3])[:3]))
        ):
            name = record[2].replace(" ", "0") if record[2][0].isalpha() else f"G{int(record[2]):02}"
            rows, values = satellites.setdefault(name, []), Field(record[3], line.line)
            if record[1] == "P":
                rows.append(_Row(date, values))
            elif rows and rows[-1].date is date:
                rows[-1] = rows[-1]._replace(velocity=values)
    if not any(satellites.values()):
        raise InputError("has no position, which is a line that starts with P after one that starts with *")

    def ephemeris(name: str, rows: list[_Row]) -> Ephemeris:
        states = Series(rows, partial(_epoch, *_SYSTEMS[system]), lambda row: _state(states, row))
        remarks = [] if rows[0].velocity else ["the file has no velocities, so they are the rates of its positions"]
        remarks += [f"its {system} is read as GPS time, which is 14 s ahead"] * (system == "BDT")
        return Ephemeris(Label(name), partial(state_frame, frame), states, remarks=tuple(remarks))

    return [ephemeris(name, rows) for name, rows in satellites.items() if rows]


def _epoch(system: str, ahead_s: int, row: _Row) -> Epoch:
    if len(words := row.date.text[1:].split()) != 6:
        raise InputError(f"{row.date.place}an epoch has 6 numbers, not {len(words)}")
    year, month, day, hour, minute, second = words
    whole, _, fraction = second.partition(".")
    text = f"{year}-{month:0>2}-{day:0>2}T{hour:0>2}:{minute:0>2}:{whole:0>2}.{fraction}"
    return Field(text, row.date.line).epoch(system).after(ahead_s)


def _vector(values: Field, what: str) -> Array:
    return Field(" ".join(_NUMBER.findall(values.text)[:3]), values.line).numbers(what, (3,), 0)


def _state(states: Series[Array], row: _Row) -> Array:
    position_km = _vector(row.position, "a position")
    if row.velocity:
        return np.append(position_km, 1e-4 * _vector(row.velocity, "a velocity"))
    epoch, rows = states.read_epoch(row), states.rows
    first = max(min(states.at(epoch).start - _WINDOW // 2, len(rows) - _WINDOW), 0)
    near = rows[first : first + _WINDOW]
    times_s = np.array([states.read_epoch(other).seconds_since(epoch) for other in near])
    steps_s = np.diff(times_s)
    if len(near) < _WINDOW or not 0 < steps_s.max() <= _MOST_UNEVEN * steps_s.min():
        with at(f"line {row.position.line}"):
            raise InputError(f"has no velocity at {epoch}, nor the {_WINDOW} positions in a row that would give one")
    places_km = np.array([_vector(other.position, "a position") for other in near])
    terms = np.polynomial.polynomial.polyfit(times_s / np.ptp(times_s), places_km, _WINDOW - 1)
    return np.append(position_km, terms[1] / np.ptp(times_s))
