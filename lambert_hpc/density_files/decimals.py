"""Numbers as spreadsheets of any country write them."""

import math
import re

import numpy as np

from lambert_hpc.arrays import Array
from lambert_hpc.errors import InputError
from lambert_hpc.validate import shown

_SPELLINGS = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other} '’]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eEdD][-+]?\d+)?"
    )
    for mark, other in (".,", ",.")
}
"""The pattern of a number for each decimal mark, with any separators of thousands."""
_TO_PYTHON = {
    ".": str.maketrans("dD", "ee", ", '’"),
    ",": str.maketrans("dD,", "ee.", ". '’"),
}


def is_number(cell: str) -> bool:
    """Whether a cell is a number with either decimal mark."""
    return any(spelling.fullmatch(cell) for spelling in _SPELLINGS.values())


def decimal_mark(cells: list[str], delimiter: str) -> str:
    """The mark that the cells show. A number such as 1,234 shows nothing, since the comma may group thousands."""
    doubtful = None
    for cell in cells:
        point, comma = (bool(spelling.fullmatch(cell)) for spelling in _SPELLINGS.values())
        if point != comma:
            return "." if point else ","
        if point and ("," in cell or ("." in cell and delimiter == ";")):
            doubtful = doubtful or cell
    if doubtful:
        raise InputError(
            f'{shown(doubtful)} may have a decimal mark or a thousands separator: set decimal_mark = "." or ","'
        )
    return "."


def to_numbers(cells: list[str], mark: str, lines: list[int]) -> Array:
    """An array with a row for each of the lines, from their cells in one list."""
    joined = "".join(cells)
    if "_" not in joined and ("." if mark == "," else ",") not in joined:
        try:
            values = np.array([float(cell.replace(",", ".")) for cell in cells])
            if np.isfinite(values).all():
                return values.reshape(len(lines), -1)
        except ValueError:
            pass
    width = len(cells) // len(lines)
    return np.array([_number(cell, mark, lines[place // width]) for place, cell in enumerate(cells)]).reshape(-1, width)


def _number(cell: str, mark: str, line: int) -> float:
    if _SPELLINGS[mark].fullmatch(cell) and math.isfinite(value := float(cell.translate(_TO_PYTHON[mark]))):
        return value
    if not cell:
        raise InputError(f"line {line}: a value is missing")
    hint = f" with the decimal mark '{mark}' that the file is read with" if is_number(cell) else ""
    raise InputError(f"line {line}: {shown(cell)} is not a finite number{hint}")
