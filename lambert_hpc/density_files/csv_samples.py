"""Samples in a text table: CSV, or columns split by semicolons, tabs, bars or spaces."""

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain, islice, tee

import numpy as np

from lambert_hpc.density_files.columns import MOST_SAMPLES, NAME_THEM, Columns, Samples
from lambert_hpc.density_files.decimals import decimal_mark, is_number, to_numbers
from lambert_hpc.density_files.stated import UNIT
from lambert_hpc.density_files.time_series import check_times
from lambert_hpc.errors import InputError
from lambert_hpc.validate import choice, shown

_DELIMITERS = ("\t", ";", "|", ",", " ")
_COMMENT = re.compile(r"\s*(?:%|//|#(?!(?:[A-Z/0¡]{2,}[!?]?|##+)(?:[,;|\t]| +)[-+#\d\"]))")
"""The start of a comment. A row that starts with a spreadsheet's error, such as #N/A, is no comment."""
_MOST_LEADING_LINES = 200
"""The lines among which the header and the first sample must be. Each is tried with every delimiter."""
_LONGEST_LINE = 10_000
"""The most characters in a row, enough for 400 columns. Without a limit, an open quotation mark would take the file."""
_ROWS_AT_ONCE = 20_000
"""The rows that are held as Python strings at one time, which take about 10 MB."""
_ROWS_JUDGED = 1000
"""The rows, spread through the table, by which a time series is recognised."""

Line = tuple[int, str]
"""A line's number and its text."""


@dataclass(frozen=True)
class _Layout:
    """How the rows of a table are split, and what its columns hold."""

    delimiter: str
    columns: Columns
    width: int
    header: str = ""
    titles: tuple[str, ...] = ()
    caption: str = ""
    """The lines above the table, and any words in the first sample with their titles."""


def read_csv(text: str, names: object = None, mark: object = None) -> Samples:
    """The samples in a text, given the scenario's keys `columns` and `decimal_mark`.

    Titles above the table, comments and blank rows are skipped. Any other row that is not a sample is an error.
    """
    if text.count("\n") > MOST_SAMPLES + _MOST_LEADING_LINES:
        raise InputError(f"has more than the limit of {MOST_SAMPLES:,} rows")
    lines = _lines(text)
    head = list(islice(lines, _MOST_LEADING_LINES))
    if names is None:
        _check_times(head, text)
    layout, first = _layout(head, names)
    rows: Iterator[Line] = (line for line in chain(head[first:], lines) if not _COMMENT.match(line[1]))
    rows = _with_weights(rows, layout)
    decimal = None if mark is None else choice("decimal_mark", mark, (".", ","))
    blocks = []
    while batch := list(islice(rows, _ROWS_AT_ONCE)):
        batch = [line for line in batch if line[1] != layout.header]
        if cells := [cell for line in batch for cell in _sample_cells(line, layout)]:
            decimal = decimal or decimal_mark(cells, layout.delimiter)
            blocks.append(to_numbers(cells, decimal, [number for number, _ in batch]))
    if not blocks:
        raise InputError("has a header but no samples")
    return layout.columns.split(np.concatenate(blocks), layout.caption)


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
    """The cells of a line, without the empty ones at its end."""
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
    if isinstance(names, list) and delimiter.strip(" ") and width < len(names) <= head[first][1].count(delimiter) + 1:
        width = len(names)  # The last cells of the first row are empty.
    for line in reversed(above) if names is None else ():
        if (layout := _header(line)) and (layout.width == width or not _COMMENT.match(line)):
            start = above.index(line) + 1
            start += any(_units(row, layout) for row in above[start : start + 1])
            return _described(layout, head, first), start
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
    layout = _Layout(delimiter, Columns.given(["x", "y", "z"] if names is None else names, width), width)
    return _described(_titled(layout, above), head, first), first


def _titled(layout: _Layout, above: list[str]) -> _Layout:
    """The layout with the file's own titles for the columns that `columns` chose, since those still give units.

    The header is the last line that names x, y and z, or else the last that has a cell for each column.
    """
    for line in reversed([*above, *filter(_header, above)]):
        titles = _titles(line, layout.delimiter)
        wider = len(titles) > layout.width and layout.delimiter != " " and Columns.named(titles)
        if wider or (len(titles) == layout.width and not _units(line, layout)):
            header = "" if _COMMENT.match(line) else line  # A comment may be a sentence, so it stays in the caption.
            return replace(layout, columns=layout.columns.titled(titles), header=header, titles=tuple(titles))
    return layout


def _first_numbers(head: list[Line]) -> tuple[int, str]:
    """The place and the delimiter of the first row with three numbers that is not a sentence."""
    for place, (_, line) in enumerate(head):
        for delimiter in () if _COMMENT.match(line) else _DELIMITERS:
            cells = _cells(line, delimiter)
            numbers = sum(map(is_number, cells))
            if numbers >= 3 and (delimiter != " " or 2 * numbers > len(cells)):
                return place, delimiter
    return len(head), ""


def _titles(line: str, delimiter: str) -> list[str]:
    """The cells of a header, which may be written as a comment, as numpy.savetxt does."""
    bare = re.sub(r"^\s*(?:#+|%+|//)(?![,;|\t])", "", line)
    return _cells(re.sub(r"(?<=[^)\]]) (?=[(\[])", "", bare) if delimiter == " " else bare, delimiter)


def _header(line: str) -> _Layout | None:
    """The layout that a line gives if it names x, y and z, or else None."""
    for delimiter in _DELIMITERS:
        if columns := Columns.named(titles := _titles(line, delimiter)):
            return _Layout(delimiter, columns, len(titles), line, tuple(titles))
    return None


def _units(line: str, layout: _Layout, under_header: bool = False) -> list[str]:
    """The units of x, y and z in brackets, if the line is a row of units: known ones, or one word under the header."""
    cells = _titles(line, layout.delimiter)
    units = [cells[place].lower() for place in layout.columns.places[:3] if place < len(cells)]
    repeated = under_header and len(set(units)) == 1 and units[0].isalpha()
    if len(units) == 3 and (repeated or all(re.fullmatch(rf"{UNIT}|[(\[].*[)\]]", unit) for unit in units)):
        return [f"({unit.strip('()[]')})" for unit in units]
    return []


def _described(layout: _Layout, head: list[Line], first: int) -> _Layout:
    """The layout with any row of units above the first sample, and with the file's other words as its caption."""
    columns, caption = layout.columns, []
    for place, (_, line) in enumerate(head[:first]):
        if units := _units(line, layout, under_header=place > 0 and head[place - 1][1] == layout.header):
            cells = _titles(line, layout.delimiter) + [""] * layout.width
            speeds = [f"({cells[place].strip('()[]')})" for place in columns.velocity_places]
            columns = columns.with_units(units).with_velocity_units(speeds)
        elif line != layout.header:
            caption.append(line)
    for _, line in head[first : first + 1]:
        pairs = zip(layout.titles, _cells(line, layout.delimiter), strict=False)
        caption += [f"{title}: {cell}" for title, cell in pairs if not is_number(cell)]
    return replace(layout, columns=columns, caption="\n".join(caption))


def _with_weights(rows: Iterator[Line], layout: _Layout) -> Iterator[Line]:
    """The same rows, once any column of weights is known to have a value in one of them."""
    rows, ahead = tee(rows)
    for place in layout.columns.weight_places:
        filled = (any(_cells(line, layout.delimiter)[place : place + 1]) for _, line in ahead)
        if not next(filled, True) and not any(filled):
            raise InputError(
                "the column of weights is empty in every row: fill it in, or for equal weights take its name out of "
                "the header or of columns"
            )
    return rows


def _sample_cells(line: Line, layout: _Layout) -> list[str]:
    """The cells that are used in a row, which must have the width of the table."""
    cells = _cells(line[1], layout.delimiter)
    if layout.delimiter != " " and line[1].count(layout.delimiter) + 1 >= layout.width:
        cells += [""] * (layout.width - len(cells))  # An empty last cell is a missing value, as any other is.
    least = layout.width if layout.delimiter == " " else max(layout.columns.places) + 1
    if not least <= len(cells) <= layout.width:
        commas = len(cells) > layout.width and layout.delimiter == ","
        raise InputError(
            f"line {line[0]}: expected {layout.width} values, not {len(cells)}, in {shown(line[1])}"
            + (". With commas inside numbers, put semicolons between the columns" if commas else "")
        )
    return [cells[place] for place in layout.columns.places]
