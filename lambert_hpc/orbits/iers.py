"""The Earth's measured orientation, from the IERS's table finals2000A that the package astropy-iers-data carries."""

import datetime
from bisect import bisect_left
from functools import cache
from pathlib import Path
from typing import NamedTuple

import erfa
import numpy as np

from lambert_hpc.arrays import Array
from lambert_hpc.orbits.epoch import Epoch

_VALUES = slice(58, 68), slice(18, 27), slice(37, 46)
_ERRORS = slice(68, 78), slice(27, 36), slice(46, 55)
"""The columns of UT1 - UTC in seconds and of the pole's x and y in arcseconds, and those of their errors."""

_DRIFTS = np.array([2e-3, 3e-3, 3e-3])
"""The most that each has changed in a day, in the last forty years."""

_BOUNDS = np.array([0.9, 0.6, 0.6])
"""The size that each stays within: the first by agreement, and the others on record."""


class Measured(NamedTuple):
    values: Array
    """UT1 - UTC in seconds, and the pole's x and y in arcseconds."""
    errors: Array
    beyond: datetime.date | None
    """The table's nearest day, whose values these are, if the epoch lies outside the table."""


def measured(epoch: Epoch) -> Measured:
    """The values at an epoch, by linear interpolation between days."""
    rows, (*utc, _) = _rows(), erfa.ufunc.taiutc(*erfa.tttai(*epoch.tt()))
    first_day = float(rows[0][7:15])
    place = float(utc[0] - erfa.DJM0 - first_day + utc[1])
    held = min(max(place, 0), len(rows) - 1)
    day = min(int(held), len(rows) - 2)
    values, errors = (
        np.array([[float(row[c]) for c in part] for row in rows[day : day + 2]]) for part in (_VALUES, _ERRORS)
    )
    change = values[1] - values[0]
    change[0] -= round(change[0])  # A leap second comes only as the day ends.
    values = values[0] + (held - day) * change
    errors = np.minimum(errors.max(axis=0) + abs(place - held) * _DRIFTS, _BOUNDS + np.abs(values))
    nearest = datetime.date(1858, 11, 17) + datetime.timedelta(first_day + held)
    return Measured(values, errors, None if held == place else nearest)


@cache
def _rows() -> list[bytes]:
    """A line for each day. The file ends in days that have no values yet."""
    from astropy_iers_data import IERS_A_FILE

    rows = Path(IERS_A_FILE).read_bytes().splitlines()
    return rows[: bisect_left(rows, True, key=lambda row: not row[_VALUES[0]].strip())]
