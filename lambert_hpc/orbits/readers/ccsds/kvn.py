"""The keyword = value notation."""

import re

from lambert_hpc.errors import InputError
from lambert_hpc.orbits.field import Field
from lambert_hpc.orbits.orbit import Orbit
from lambert_hpc.orbits.readers.ccsds.message import KINDS, XYZ_KEYS, Fields, Message, begin_message
from lambert_hpc.orbits.readers.ccsds.orbits import orbits_in
from lambert_hpc.validate import shown

_VERSION_LINE = re.compile(r"CCSDS_([A-Z]{3})_VERS\b", re.I)
_MARKER = re.compile(r"(META|COVARIANCE|TRAJ|PHYS|COV|MAN|PERT|OD|USER)_(START|STOP)")


def read(text: str, file_name: str) -> list[Orbit]:
    """The orbits of all messages in the text. Lines before the first version line, such as a mail's, are skipped."""
    messages: list[Message] = []
    reader = None
    for number, padded in enumerate(text.split("\n"), 1):
        line = padded.strip()
        if version := _VERSION_LINE.match(line):
            begin_message(messages, version[1].upper())
            reader = _Reader(messages[-1]) if messages[-1].kind in KINDS else None
        elif reader and line and not line[:7].upper().startswith(("COMMENT", "#")):
            reader.read(line, number)
    if not messages:
        raise InputError("has no version line, such as CCSDS_OPM_VERS = 3.0")
    return orbits_in(messages)


class _Reader:
    """Fills a message line by line, keeping track of the block that it is in."""

    def __init__(self, message: Message) -> None:
        self.message = message
        self.marker = ""
        self.matrix_row = 0

    def read(self, line: str, number: int) -> None:
        key, equals, value = line.partition("=")
        key, kind = key.strip().upper(), self.message.kind
        if equals:
            has_unit = value.endswith("]") and not key.endswith("_UNITS")
            value, _, unit = value.partition("[") if has_unit else (value, "", "")
            self._keyword(key, Field(value.strip(), number, unit[:-1].strip()))
        elif _MARKER.fullmatch(key):
            self._marker(key, number)
        elif kind == "OEM" and self.marker == "COVARIANCE_START":
            self._matrix_row(line.split(), number)
        elif (kind == "OEM" and self.marker in ("META_STOP", "COVARIANCE_STOP")) or (
            kind == "OCM" and self.marker in ("TRAJ_START", "COV_START", "MAN_START", "USER_START")
        ):
            self.message.segments[-1].rows.append(Field(line, number))
        else:
            raise InputError(f"line {number}: expected KEYWORD = value, not {shown(line)}")

    def _marker(self, marker: str, number: int) -> None:
        if self.message.kind == "OCM":
            if marker.endswith("_START") and marker != "META_START":
                self.message.begin_segment(marker.removesuffix("_START"))
        elif self.message.kind != "OEM":
            return
        elif marker == "META_START":
            self.message.begin_segment()
        elif not self.message.segments:
            raise InputError(f"line {number}: {marker} comes before META_START")
        self.marker = marker

    def _keyword(self, key: str, value: Field) -> None:
        if self.message.kind == "CDM" and key == "OBJECT":
            self.message.begin_segment()
        if self.marker != "COVARIANCE_START" or self.message.kind != "OEM":
            self.message.current.add(key, value)
            return
        covariances = self.message.segments[-1].covariances
        if self.matrix_row or not covariances:
            covariances.append(Fields())
            self.matrix_row = 0
        covariances[-1].add(key, value)

    def _matrix_row(self, entries: list[str], number: int) -> None:
        covariances, row = self.message.segments[-1].covariances, self.matrix_row + 1
        if not covariances or row > 6:
            raise InputError(f"line {number}: expected a covariance's EPOCH, or COVARIANCE_STOP")
        if len(entries) != row:
            raise InputError(f"line {number}: row {row} of a covariance must have {row} numbers, not {len(entries)}")
        for key, entry in zip(XYZ_KEYS[row * (row - 1) // 2 :], entries, strict=False):
            covariances[-1].add(key, Field(entry, number))
        self.matrix_row = row
