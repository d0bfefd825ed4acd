"""Two-line element sets, alone or in a catalogue, with or without a line for the name."""

import re
from functools import partial

from lambert_hpc.errors import InputError
from lambert_hpc.orbits.epoch import DAY_S, Epoch
from lambert_hpc.orbits.field import Field, numbered_lines
from lambert_hpc.orbits.mean_elements import Elements, MeanElements, check_ephemeris_type
from lambert_hpc.orbits.orbit import Label, Orbit, check_count
from lambert_hpc.validate import shown

_ELEMENT_LINE = re.compile(r"[12]\s+[0-9A-Z]\d{0,4}[A-Z]?\s.{30}")
_LAYOUTS = (
    re.compile(r"1 .{16}(\d\d)([ \d]{2}\d)(\.\d{8}) .{10} .{8} ([-+ 0])([ \d]{5})([-+ 0][ \d]) (.) [ \d]{4}", re.A),
    re.compile(r"2 .{5} ([ \d.]{8}) ([ \d.]{8}) ([ \d]{7}) ([ \d.]{8}) ([ \d.]{8}) ([ \d.]{11})[ \d]{5}", re.A),
)
"""Columns 1 to 68 of each line. Column 69 is the checksum."""
_FIRST_YEAR = 57
"""The first two-digit year that means the 1900s, since nothing was in orbit before 1957."""


def read(text: str, file_name: str) -> list[Orbit]:
    """An orbit for each element set. The line above a set is its name, unless it is a comment or of another set."""
    lines, name = iter(numbered_lines(text)), ""
    orbits: list[Orbit] = []
    for first in lines:
        if not _ELEMENT_LINE.match(first.text):
            name = name if first.text.startswith("#") else first.text.removeprefix("0 ").strip()
            continue
        second = next(lines, Field("", first.line + 1))
        if not (first.text.startswith("1") and second.text.startswith("2")):
            raise InputError(f"line {first.line}: expected line 1 of an element set, followed by its line 2")
        check_count(len(orbits) + 1)
        label = Label(name, first.text[2:7].strip(), first.text[9:17].strip(), message=len(orbits) + 1)
        orbits.append(MeanElements(label, partial(_elements, first, second)))
        name = ""
    if not orbits:
        raise InputError("has no pair of lines that start with 1 and 2 and a catalogue number")
    return orbits


def _elements(first: Field, second: Field) -> Elements:
    year, day, fraction, sign, mantissa, exponent, kind = _columns(first, _LAYOUTS[0])
    inclination, node, eccentricity, perigee, anomaly, motion = _columns(second, _LAYOUTS[1])
    if first.text[2:7].lstrip(" 0") != second.text[2:7].lstrip(" 0"):
        raise InputError(f"line {second.line}: the catalogue number differs from that on line {first.line}")
    check_ephemeris_type(kind, first.place)
    century = 19 if int(year) >= _FIRST_YEAR else 20
    midnight = Field(f"{century}{year}-{day.replace(' ', '0')}", first.line).epoch("UTC")
    # The drag term and the eccentricity are written without their leading decimal point.
    bstar = f"{sign.strip(' 0')}.{mantissa.replace(' ', '0')}e{exponent.replace(' ', '0')}"
    written = (motion, f".{eccentricity.replace(' ', '0')}", inclination, node, perigee, anomaly, bstar)
    epoch = Epoch(midnight.day, round(float(fraction) * DAY_S, 6), "UTC")
    return Elements(epoch, *(Field(text.strip(), second.line).number("an element") for text in written))


def _columns(line: Field, layout: re.Pattern[str]) -> tuple[str, ...]:
    """The fields of a line whose checksum, if it has one, is right."""
    if not (match := layout.match(line.text.ljust(68))):
        raise InputError(
            f"line {line.line}: {shown(line.text)} does not have its fields in the columns of a TLE. "
            "Were spaces lost in copying it?"
        )
    checksum = sum(int(mark) if mark in "0123456789" else mark == "-" for mark in line.text[:68]) % 10
    if line.text[68:69].strip() not in ("", str(checksum)):
        raise InputError(
            f"line {line.line}: the checksum is {shown(line.text[68])}, but the line gives {checksum}, so it is "
            "damaged. If you edited it on purpose, correct its last digit or remove it"
        )
    return match.groups()
