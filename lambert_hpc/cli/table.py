"""Rows of figures as a Markdown table, which also reads well on a terminal."""

import math
from typing import Any


def table(rows: list[dict[str, Any]]) -> str:
    """A table whose columns are the rows' keys, in order of first appearance."""
    columns = list(dict.fromkeys(key for row in rows for key in row))
    lines = [columns, *([_cell(row.get(column)) for column in columns] for row in rows)]
    widths = [max(len(line[n]) for line in lines) for n in range(len(columns))]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in lines)


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.0f}" if 1e3 <= abs(value) < 1e6 else f"{value:.3g}"
    if isinstance(value, list | tuple):
        return " x ".join(map(_cell, value))
    return "" if value is None else " ".join(str(value).split()).replace("|", r"\|")
