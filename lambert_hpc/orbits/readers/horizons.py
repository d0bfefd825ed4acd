"""A table of vectors from JPL Horizons, in its text or CSV layout.

Lines such as "Output units : KM-S" and the columns' names come first. The rows lie between $$SOE and $$EOE.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import erfa
import numpy as np

from lambert_hpc.arrays import Array
from lambert_hpc.errors import InputError
from lambert_hpc.orbits.centre import body_at
from lambert_hpc.orbits.ephemeris import Ephemeris, Series
from lambert_hpc.orbits.epoch import DAY_S, Epoch
from lambert_hpc.orbits.field import Field, numbered_lines
from lambert_hpc.orbits.frames import ECLIPTIC, OBLIQUITY_RAD, Frame
from lambert_hpc.orbits.orbit import Label, Orbit, check_count
from lambert_hpc.orbits.readers.ccsds.records import parse_json
from lambert_hpc.validate import AU_KM, at, shown

_UNITS = {"KM-S": (1.0, 1.0), "KM-D": (1.0, 1 / DAY_S), "AU-D": (AU_KM, AU_KM / DAY_S)}
"""The factors that bring a position and a velocity to km and km/s."""
_IS_ECLIPTIC = {
    ("ICRF", ""): False,
    ("ECLIPTIC OF J2000.0", ""): True,
    ("ICRF/J2000.0", "EARTH MEAN EQUATOR AND EQUINOX OF REFERENCE EPOCH"): False,
    ("ICRF/J2000.0", "ECLIPTIC AND MEAN EQUINOX OF REFERENCE EPOCH"): True,
}
"""Whether the axes are ecliptic, by the reference frame and by the coordinate system that older tables name apart."""
_TIME_SYSTEMS = {"JDTDB": "TDB", "JDCT": "TDB", "JDTT": "TT", "JDUT": "UTC", "JDUTC": "UTC"}
_COMPONENTS = ("X", "Y", "Z", "VX", "VY", "VZ")
_JULIAN_DATE = re.compile(r"(\d{7})(\.\d+)(?!\d*[Ee])")
_CALENDAR_DATE = re.compile(r"A\.D\. (\d{4}-\w{3}-\d\d [\d:.]+)")
_JULIAN_DATE_ROUNDING_S = 5e-5
"""Half of the last of the nine decimals of a Julian date, rounded up."""


def read(text: str, file_name: str) -> list[Orbit]:
    """An ephemeris for each table in the text, which may be the JSON in which the web interface wraps one."""
    if text.lstrip().startswith("{"):
        text = str(parse_json(text).get("RESULT"))
    orbits: list[Orbit] = []
    head: list[Field] = []
    # A spreadsheet adds quotes and empty cells, and may put semicolons for the commas.
    cleaned = (line.rstrip(", \t") for line in text.replace('"', "").replace(";", ",").split("\n"))
    lines = iter(numbered_lines("\n".join(cleaned)))
    for line in lines:
        if not line.text.startswith("$$SOE"):
            head.append(line)
            continue
        check_count(len(orbits) + 1)
        orbits.append(_Table(head).ephemeris(_rows(lines), len(orbits) + 1))
        head = []
    if not orbits:
        raise InputError("has no table, which would start with the line $$SOE")
    return orbits


def _rows(lines: Iterator[Field]) -> list[Field]:
    """Each row as one line. In the text layout a row starts with its Julian date, and runs over several."""
    rows: list[list[Field]] = []
    for line in lines:
        if line.text.startswith("$$EOE"):
            return [Field(" ".join(part.text for part in row), row[0].line) for row in rows]
        if not rows or "," in line.text or _JULIAN_DATE.match(line.text) or _CALENDAR_DATE.match(line.text):
            rows.append([])
        rows[-1].append(line)
    raise InputError("has no line $$EOE, so it may be cut short")


@dataclass(frozen=True)
class _Table:
    """The header above one table, which says how to read its rows."""

    head: list[Field]

    def setting(self, name: str, default: str | None = None) -> Field:
        """The value of a line such as "Center body name: Earth (399) {source: DE441}"."""
        for line in reversed(self.head):
            key, colon, value = line.text.partition(":")
            if colon and " ".join(key.lower().split()) == name.lower():
                return Field(" ".join(re.split("[{,]", value)[0].split()), line.line)
        if default is None:
            raise InputError(f'has no line "{name}" above its table: keep the header that Horizons prints')
        return Field(default, 0)

    def ephemeris(self, rows: list[Field], number: int) -> Ephemeris:
        """The ephemeris of these rows, which are the file's table of this number."""
        if not set(_COMPONENTS) <= set(self.columns):
            raise InputError("has no columns X, Y, Z, VX, VY and VZ: ask Horizons for a vector table of type 2 or 3")
        site, kind = self.setting("Center-site name", "BODY CENTER"), self.setting("Output type", "GEOMETRIC")
        if site.text.upper() not in ("BODY CENTER", "GEOCENTRIC"):
            raise InputError(
                f"{site.place}the origin is the site {shown(site.text)}: ask for the body's centre, as in 500@399"
            )
        if not kind.text.upper().startswith("GEOMETRIC"):
            raise InputError(
                f"{kind.place}the states are {shown(kind.text)}: ask for geometric ones, with no corrections"
            )
        target = self.setting("Target body name", "").text
        code = re.search(r"\((-?\d+)\)$", target)
        label = Label(
            target.partition(" (")[0], code[1] if code else "", centre=self.setting("Center body name"), message=number
        )
        remarks = ("the table's ecliptic axes are turned to those of GCRF",) if self.is_turned else ()
        frame = ECLIPTIC if self.is_ecliptic and not self.is_turned else "GCRF"
        return Ephemeris(
            label, lambda epoch: Frame(frame, epoch), Series(rows, self.epoch, self.state), remarks=remarks
        )

    @cached_property
    def columns(self) -> list[str]:
        """The names in the last block of the header, in the order of the values."""
        block: list[str] = []
        for line in reversed(self.head):
            if not line.text.startswith("*"):
                block.insert(0, line.text.upper())
            elif block:
                break
        text = " ".join(block)
        return [name.strip() for name in text.split(",")] if "," in text else text.split()

    @cached_property
    def is_ecliptic(self) -> bool:
        frame = self.setting("Reference frame")
        system = self.setting("Coordinate systm", "").text or self.setting("Coordinate system", "").text
        if (ecliptic := _IS_ECLIPTIC.get((frame.text.upper(), system.upper()))) is None:
            axes = shown(frame.text) + (f" and {shown(system)}" if system else "")
            raise InputError(f"{frame.place}the axes are {axes}: ask for the ICRF, or the ecliptic of J2000")
        return ecliptic

    @cached_property
    def is_turned(self) -> bool:
        """Whether ecliptic axes are turned to the equator, as they are about the Earth alone."""
        return self.is_ecliptic and body_at(self.setting("Center body name")) == "Earth"

    @cached_property
    def system(self) -> str:
        """The time system, from the name of the column of dates."""
        for name in self.columns:
            if found := _TIME_SYSTEMS.get(name) or _TIME_SYSTEMS.get("JD" + name.rpartition("(")[2].strip(" )")):
                return found
        raise InputError("has no column JDTDB or JDUT, which would give its time system")

    def epoch(self, row: Field) -> Epoch:
        """A row's epoch, from its calendar date if it has one, since the Julian date is rounded."""
        with at(f"line {row.line}"):
            if date := _CALENDAR_DATE.search(row.text):
                return Epoch.parse(date[1], self.system)
            if not (julian := _JULIAN_DATE.match(row.text)):
                raise InputError(f"{shown(row.text)} does not start with a date")
            epoch = Epoch.from_julian_date(int(julian[1]), float(julian[2]), self.system)
            whole = round(epoch.second) - epoch.second
            return epoch.after(whole) if abs(whole) < _JULIAN_DATE_ROUNDING_S else epoch

    def state(self, row: Field) -> Array:
        """A row's position and velocity in km and km/s."""
        units = self.setting("Output units")
        if units.text.upper() not in _UNITS:
            raise InputError(f"{units.place}the units are {shown(units.text)}, and must be one of {', '.join(_UNITS)}")
        values = self._values(row)
        vector = np.array([Field(values.get(name, ""), row.line).number(name) for name in _COMPONENTS]).reshape(2, 3)
        vector *= np.array(_UNITS[units.text.upper()])[:, None]
        return np.ravel(vector @ erfa.rx(OBLIQUITY_RAD, np.eye(3)) if self.is_turned else vector)

    def _values(self, row: Field) -> dict[str, str]:
        """A row's values by the columns' names. The text layout may label them, or only list them after the time."""
        if "," in row.text:
            names, values = self.columns, row.text.split(",")
        elif labelled := re.findall(r"\b(V?[XYZ]) *= *(\S+)", row.text):
            return dict(labelled)
        else:
            names, values = self.columns[self.columns.index("X") :], re.findall(r"(?<!\S)\S+E[-+]\d+", row.text, re.I)
        if len(values) != len(names):
            raise InputError(f"line {row.line}: expected {len(names)} values, not {len(values)}")
        return {name: value.strip() for name, value in zip(names, values, strict=True)}
