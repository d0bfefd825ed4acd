"""Telling a trajectory from a cloud of samples. Both are tables of positions, but a cloud has a single epoch."""

import re
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from lambert_hpc.arrays import Array
from lambert_hpc.errors import InputError

_TIME_NAME = re.compile(
    r"(t|time|times|epoch|date|datetime|timestamp|utc|utcg|jd|mjd|et|elapsed|elapsedsecs|elapseddays)"
    r"(utc|utcg|tdb|tai|tt|gps|jd|mjd|iso|epsec|s|sec|seconds|min|h|hours|d|days)?"
)
_DATE = re.compile(r"\d{4}-\d\d-\d\d|\d{4}-\d{3}T|\d\d?:\d\d:\d\d(?:[.,]\d+)?")
_FEWEST_ROWS = 8
"""The fewest rows that are judged. With fewer, chance would put a cloud on a smooth path too often."""
_IN_ORDER = 0.9
"""The share of steps on which a time series advances. It is below 1, as time starts anew for each object."""
_SMOOTH_COSINE = 0.5
"""The cosine of 60 degrees. A trajectory turns by less from step to step, whereas random samples mostly turn back."""
_ADVICE = (
    "so it is a time series, and not a cloud of positions at one epoch. Give one of its rows as mean_km with "
    "sigma_km, or export it as a CCSDS OEM and choose a state with epoch. If it is a cloud, shuffle its rows"
)


def check_times(titles: Sequence[str], rows: list[list[str]]) -> None:
    """Refuse a table whose rows have times that advance, in a column that is named for time or holds dates."""
    named = [place for place, title in enumerate(titles) if _TIME_NAME.fullmatch(re.sub(r"[\W_]", "", title.lower()))]
    dates = [" ".join(_DATE.findall(" ".join(row))) for row in rows]
    for times in (dates, *([row[place] for row in rows if place < len(row)] for place in named)):
        if len(set(times)) > 1 and np.mean([_in_order(*pair) for pair in pairwise(times)]) >= _IN_ORDER:
            raise InputError(f"has times that advance from row to row, {_ADVICE}")


def check_scattered(points_km: Array) -> None:
    """Refuse positions that follow one another along a smooth curve."""
    if len(points_km) < _FEWEST_ROWS:
        return
    with np.errstate(all="ignore"):
        steps = np.diff(points_km, axis=0)
        steps /= np.linalg.norm(steps, axis=1, keepdims=True)
        if (np.einsum("ij,ij->i", steps[:-1], steps[1:]) > _SMOOTH_COSINE).all():
            raise InputError(f"has rows that follow one another along a smooth path, {_ADVICE}")


def _in_order(earlier: str, later: str) -> bool:
    try:
        return float(earlier.replace(",", ".")) <= float(later.replace(",", "."))
    except ValueError:
        return earlier <= later
