"""OMMs and CDMs as the flat records of CelesTrak's and Space-Track's JSON and CSV files.

A record has the message's keywords as its keys. In a CDM, those of the objects start with SAT1_ or SAT2_, and a key
that ends in _UNIT gives the unit of another.
"""

import csv
import json
import re
from collections.abc import Iterable, Iterator
from typing import Any

from lambert_hpc.errors import InputError
from lambert_hpc.orbits.field import Field
from lambert_hpc.orbits.orbit import Orbit
from lambert_hpc.orbits.readers.ccsds.message import USED_KEYS, Fields, Message, begin_message
from lambert_hpc.orbits.readers.ccsds.orbits import orbits_in
from lambert_hpc.text import DEEPEST
from lambert_hpc.validate import shown

Record = dict[str, Any]

_TELLING_KEYS = {"MEAN_MOTION", "TCA"}
_HEADER = re.compile(r'\b(?:MEAN.MOTION|TCA)[" ]*([,;|\t])|([,;|\t])[" ]*(?:MEAN.MOTION|TCA)\b', re.I)
_WHOLE_NUMBER_KEYS = ("EPHEMERIS_TYPE", "NORAD_CAT_ID", "OBJECT_DESIGNATOR")
"""The keys of whole numbers, to which a spreadsheet or a data frame may have added a decimal point."""
_FRACTIONS = {"EPOCH": ("EPOCH_MICROSECONDS", 6), "TCA": ("TCA_FRACTION", 3)}
"""For each date, the key of its fraction of a second in Space-Track's older records, and that fraction's digits."""
_DECIMAL_COMMA = re.compile(r"[-+]?\d*,\d+(e[-+]?\d+)?", re.I)


def read_json(text: str, file_name: str) -> list[Orbit]:
    """The orbits of all records, which may stand alone, in a list, or inside other objects."""
    return _orbits((record, 0) for record in _records(parse_json(text), DEEPEST))


def parse_json(text: str) -> Any:
    """A JSON document, with its numbers left as text."""
    try:
        return json.loads(text, parse_float=str, parse_int=str, parse_constant=str, object_pairs_hook=_without_rivals)
    except json.JSONDecodeError as error:
        raise InputError(f"line {error.lineno}: not valid JSON: {error.msg}") from None
    except RecursionError:
        raise InputError(f"nests more than {DEEPEST} levels deep") from None


def read_csv(text: str, file_name: str) -> list[Orbit]:
    """The orbits of all rows. Titles above the header, comments and empty rows are skipped."""
    lines = text.split("\n")
    for first, line in enumerate(lines):
        if found := _HEADER.search(line):
            try:
                return _orbits(_rows(lines, first, found[1] or found[2]))
            except csv.Error as error:
                raise InputError(f"is not valid CSV: {error}") from None
    raise InputError("has no header with MEAN_MOTION or TCA")


def _rows(lines: list[str], first: int, delimiter: str) -> Iterator[tuple[Record, int]]:
    reader = csv.reader(lines[first:], delimiter=delimiter, skipinitialspace=True)
    header = [re.sub(r"[\s-]+", "_", name.strip()).upper() for name in next(reader)]
    while header and not header[-1]:
        header.pop()
    for row in reader:
        cells, line = [cell.strip() for cell in row], first + reader.line_num
        is_comment = len(cells) < len(header) and "".join(cells).startswith("#")
        if not any(cells) or is_comment or [cell.upper() for cell in cells[: len(header)]] == header:
            continue
        if len(cells) < len(header) or any(cells[len(header) :]):
            raise InputError(f"line {line}: expected {len(header)} values, not {len(cells)}")
        if delimiter != ",":
            cells = [cell.replace(",", ".") if _DECIMAL_COMMA.fullmatch(cell) else cell for cell in cells]
        yield _without_rivals(zip(header, cells, strict=False)), line


def _without_rivals(pairs: Iterable[tuple[str, Any]]) -> Record:
    """A record with its keys in upper case. A keyword that has two values is refused."""
    record: Record = {}
    for written, value in pairs:
        key = written.strip().upper()
        if record.setdefault(key, value) != value and re.sub("^SAT[12]_", "", key) in USED_KEYS:
            raise InputError(f"a record gives two values for {key}")
    return record


def _records(document: Any, depth: int) -> Iterator[Record]:
    """The objects in a JSON document that are an OMM or a CDM, to this depth."""
    if isinstance(document, dict) and not _TELLING_KEYS.isdisjoint(document):
        yield document
    elif isinstance(document, dict | list):
        if not depth:
            raise InputError(f"nests more than {DEEPEST} levels deep")
        for part in document.values() if isinstance(document, dict) else document:
            yield from _records(part, depth - 1)


def _orbits(records: Iterable[tuple[Record, int]]) -> list[Orbit]:
    messages: list[Message] = []
    for record, line in records:
        begin_message(messages, "CDM" if "TCA" in record else "OMM")
        message = messages[-1]
        message.header = _fields(record, "", line)
        if message.kind == "CDM":
            _add_objects(message, record, line)
        _join_fractions(message.header, record)
    if not messages:
        raise InputError("has no record of an OMM or a CDM, which would have the key MEAN_MOTION or TCA")
    return orbits_in(messages)


def _join_fractions(header: Fields, record: Record) -> None:
    """Add to each date the fraction of a second that an older record keeps apart."""
    for key, (fraction_key, digits) in _FRACTIONS.items():
        fraction = str(record.get(fraction_key) or "").strip().removesuffix(".0")
        if fraction and "." not in header.text(key, "."):
            if not (fraction.isdecimal() and len(fraction) <= digits):
                raise InputError(
                    f"{header[key].place}{fraction_key} is {shown(fraction)}, and must be at most {digits} digits"
                )
            header[key] = Field(f"{header.text(key)}.{fraction:0>{digits}}", header[key].line)


def _add_objects(message: Message, record: Record, line: int) -> None:
    if "SAT1_X" not in record:
        raise InputError(
            "is a summary of conjunctions, such as Space-Track's cdm_public, and has no states: use full CDMs"
        )
    for number in (1, 2):
        message.begin_segment()
        message.current.update({"OBJECT": Field(f"OBJECT{number}", line)} | _fields(record, f"SAT{number}_", line))


def _fields(record: Record, prefix: str, line: int) -> Fields:
    fields = Fields()
    for written, value in record.items():
        if written.startswith(prefix) and (key := written.removeprefix(prefix)) in USED_KEYS and value is not None:
            text, unit = str(value).strip(), str(record.get(f"{written}_UNIT") or "").strip()
            fields.add(key, Field(text.removesuffix(".0") if key in _WHOLE_NUMBER_KEYS else text, line, unit))
    return fields
