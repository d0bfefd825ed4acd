"""Samples in a text table: CSV, or columns split by semicolons, tabs, bars or spaces."""

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain, islice

import numpy as np

from lambert_hpc.errors import InputError
from lambert_hpc.scenario.columns import KM_PER_UNIT, MOST_SAMPLES, NAME_THEM, Columns, Samples
from lambert_hpc.scenario.decimals import decimal_mark, is_number, to_numbers
from lambert_hpc.scenario.time_series import check_times
from lambert_hpc.validate import choice, shown

_DELIMITERS = ("\t", ";", "|", ",", " ")
_COMMENT = re.compile(r"\s*(?:%|//|#(?!(?:[A-Z/0¡]{2,}[!?]?|##+)(?:[,;|\t]| +)[-+#\d\"]))")
"""A row that starts with a spreadsheet's error, such as #N/A, is no comment."""
_MOST_LEADING_LINES = 200
_LONGEST_LINE = 10_000
_ROWS_AT_ONCE = 20_000
_ROWS_JUDGED = 1000

Line = tuple[int, str]


@dataclass(frozen=True)
class _Layout:
    delimiter: str
    columns: Columns
    width: int
    header: str = ""
    titles: tuple[str, ...] = ()


def read_csv(text: str, names: object = None, mark: object = None) -> Samples:
    """Titles above the table, comments and blank rows are skipped. Any other row that is not a sample is an error."""
    if text.count("\n") > MOST_SAMPLES + _MOST_LEADING_LINES:
        raise InputError(f"has more than the limit of {MOST_SAMPLES:,} rows")
    lines = _lines(text)
    head = list(islice(lines, _MOST_LEADING_LINES))
    if names is None:
        _check_times(head, text)
    layout, first = _layout(head, names)
    rows = (line for line in chain(head[first:], lines) if not _COMMENT.match(line[1]))
    decimal = None if mark is None else choice("decimal_mark", mark, (".", ","))
    blocks = []
    while batch := list(islice(rows, _ROWS_AT_ONCE)):
        batch = [line for line in batch if line[1] != layout.header]
        if cells := [cell for line in batch for cell in _sample_cells(line, layout)]:
            decimal = decimal or decimal_mark(cells, layout.delimiter)
            blocks.append(to_numbers(cells, decimal, [number for number, _ in batch]))
    if not blocks:
        raise InputError("has a header but no samples")
    return layout.columns.split(np.concatenate(blocks))


def _lines(text: str) -> Iterator[Line]:
    """The rows that hold anything. A quoted cell may run over several lines."""
    lines = enumerate(text.split("\n"), 1)
    for number, start in lines:
        line = start
        while line.count('"') % 2 and len(line) <= _LONGEST_LINE and not _COMMENT.match(line):
            if (following := next(lines, None)) is None or not re.search(r'(^|[,;|\t]) *"', line):
                raise InputError(f"line {number}: a quotation mark is not closed")
            line += " " + following[1]
        if len(line) > _LONGEST_LINE:
            raise InputError(
                f"line {number}: a row has at most {_LONGEST_LINE:,} characters. Is a quotation mark open?"
            )
        if line.strip(' \t,;|"'):
            yield number, line


def _cells(line: str, delimiter: str) -> list[str]:
    """Without the empty cells that end the row."""
    if '"' in line:
        cells = next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(None if delimiter == " " else delimiter)
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _check_times(head: list[Line], text: str) -> None:
    """Refuse a time series, judging by rows spread through the table."""
    first, delimiter = _first_numbers(head)
    if not delimiter:
        return
    header = next(filter(None, (_header(line) for _, line in reversed(head[:first]))), None)
    lines = text.split("\n")[head[first][0] - 1 :]
    spread = (line for line in lines[:: len(lines) // _ROWS_JUDGED + 1] if len(line) <= _LONGEST_LINE)
    rows = [_cells(line, delimiter) for line in spread if not _COMMENT.match(line)]
    check_times(header.titles if header else [], [row for row in rows if sum(map(is_number, row)) >= 3])


def _layout(head: list[Line], names: object) -> tuple[_Layout, int]:
    """How to read the rows, and the place of the first among the leading lines."""
    first, delimiter = _first_numbers(head)
    above = [line for _, line in head[:first]]
    width = len(_cells(head[first][1], delimiter)) if delimiter else 0
    for line in reversed(above) if names is None else ():
        if (layout := _header(line)) and (layout.width == width or not _COMMENT.match(line)):
            return _with_units(layout, head, above.index(line) + 1)
    if not width:
        raise InputError(
            "is not a table of samples, since it has no header x, y, z and no row of 3 numbers, "
            "and it is in none of the formats of orbit files"
        )
    for number, line in head[:first]:
        cells, comment = _cells(line.lstrip("#%/ "), delimiter), _COMMENT.match(line)
        if not comment and len(cells) <= width and sum(map(is_number, cells)) >= 2:
            raise InputError(f"line {number}: {shown(line)} is neither a title nor a whole sample")
        if names is None and len(cells) == width and not (comment and delimiter == " "):
            raise InputError(f"line {number}: cannot tell x, y and z among {shown(cells)}. {NAME_THEM}")
    if names is None and width != 3:
        raise InputError(f"has {width} columns and no header that says which are x, y and z. {NAME_THEM}")
    return _Layout(delimiter, Columns.given(["x", "y", "z"] if names is None else names, width), width), first


def _first_numbers(head: list[Line]) -> tuple[int, str]:
    """The place and the delimiter of the first row with three numbers that is not a sentence."""
    for place, (_, line) in enumerate(head):
        for delimiter in () if _COMMENT.match(line) else _DELIMITERS:
            cells = _cells(line, delimiter)
            numbers = sum(map(is_number, cells))
            if numbers >= 3 and (delimiter != " " or 2 * numbers > len(cells)):
                return place, delimiter
    return len(head), ""


def _header(line: str) -> _Layout | None:
    """A header may be written as a comment, as numpy.savetxt does."""
    bare = re.sub(r"^\s*(?:#+|%+|//)(?![,;|\t])", "", line)
    for delimiter in _DELIMITERS:
        titles = _cells(re.sub(r" (?=[(\[])", "", bare) if delimiter == " " else bare, delimiter)
        if columns := Columns.named(titles):
            return _Layout(delimiter, columns, len(titles), line, tuple(titles))
    return None


def _with_units(layout: _Layout, head: list[Line], first: int) -> tuple[_Layout, int]:
    """Take in a row of units under the header, if there is one."""
    cells = _cells(head[first][1].lstrip("#%"), layout.delimiter) if first < len(head) else []
    units = [cells[place].strip("()[]").lower() for place in layout.columns.places[:3] if place < len(cells)]
    if len(units) < 3 or not set(units) <= KM_PER_UNIT.keys():
        return layout, first
    if any(named not in ("", unit) for named, unit in zip(layout.columns.units, units, strict=True)):
        raise InputError(f"line {head[first][0]}: these units differ from those in the header")
    return replace(layout, columns=replace(layout.columns, units=units)), first + 1


def _sample_cells(line: Line, layout: _Layout) -> list[str]:
    cells = _cells(line[1], layout.delimiter)
    least = layout.width if layout.delimiter == " " else max(layout.columns.places) + 1
    if not least <= len(cells) <= layout.width:
        commas = len(cells) > layout.width and layout.delimiter == ","
        raise InputError(
            f"line {line[0]}: expected {layout.width} values, not {len(cells)}, in {shown(line[1])}"
            + (". With commas inside numbers, put semicolons between the columns" if commas else "")
        )
    return [cells[place] for place in layout.columns.places]
