"""States from the segments of an SPK file. jplephem opens it and evaluates the Chebyshev series of the planets.

Times are seconds of TDB from J2000. NAIF's "SPK Required Reading" defines the segments' types.
"""

import struct
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

import erfa
import numpy as np
from jplephem.daf import DAF
from jplephem.spk import SPK
from numpy.polynomial import Polynomial

from lambert_hpc.arrays import Array
from lambert_hpc.errors import InputError
from lambert_hpc.orbits.epoch import DAY_S, Epoch
from lambert_hpc.orbits.frames import ECLIPTIC
from lambert_hpc.orbits.interpolation import polynomial
from lambert_hpc.text import check_file

_FRAMES = {1: "GCRF", 17: ECLIPTIC}
"""SPICE's J2000, which has the axes of the ICRF, and its ECLIPJ2000."""

_J2000 = Epoch.parse("2000-01-01T12:00:00", "TDB")

_MOST_SEGMENTS = 100_000
"""The most segments that are listed. The summaries of a damaged file may go round in a circle."""

Segment = Any
"""A segment of jplephem's."""


@contextmanager
def segments_in(path: Path) -> Iterator[list[Segment]]:
    """The segments in order, of which a later one prevails. Any damage that shows within is an InputError."""
    check_file(path)
    try:
        with path.open("rb") as file:
            daf = DAF(file)
            if daf.locidw not in (b"DAF/SPK", b"NAIF/DAF") or (daf.nd, daf.ni) != (2, 6):
                raise InputError("is a SPICE kernel, but not an SPK file of ephemerides")
            if next(islice(daf.summary_records(), _MOST_SEGMENTS // daf.summaries_per_record, None), None):
                raise InputError(f"has more than the limit of {_MOST_SEGMENTS:,} segments")
            yield SPK(daf).segments
    except InputError:
        raise
    except (ValueError, TypeError, IndexError, OverflowError, OSError, struct.error) as error:
        raise InputError(f"is not a whole SPK file: {error}") from None


def seconds_of(epoch: Epoch, later_s: Array | float = 0.0) -> Array:
    """The times that lie so many SI seconds after an epoch."""
    midnight, days = epoch.tt()
    days_tt = days + np.atleast_1d(later_s) / DAY_S
    return np.asarray((midnight - erfa.DJ00 + days_tt) * DAY_S + erfa.dtdb(midnight, days_tt, 0.0, 0.0, 0.0, 0.0))


def epoch_at(seconds: float) -> Epoch:
    """A time as an epoch in TDB. It may lie outside the years that a user may give."""
    days, second = divmod(_J2000.second + seconds, DAY_S)
    return Epoch(_J2000.day + int(days), round(second, 6), "TDB")


def frame_of(segment: Segment) -> str:
    if segment.frame not in _FRAMES:
        raise InputError(f"has a segment in SPICE's frame {segment.frame}, and only J2000 and ECLIPJ2000 are read")
    return _FRAMES[segment.frame]


def states(segment: Segment, seconds: Array) -> Array:
    """A row of position and velocity for each time, in the segment's own frame and about its own centre."""
    if segment.data_type in (2, 3):
        own, rates = segment.compute_and_differentiate(erfa.DJ00, seconds / DAY_S)
        found = np.vstack([own, rates / DAY_S]).T[:, :6]
    elif state := _TYPES.get(segment.data_type):
        data = segment.daf.map_array(segment.start_i, segment.end_i)
        found = np.array([state(data, segment.data_type, float(time)) for time in seconds])
    else:
        known = ", ".join(map(str, sorted([2, 3, *_TYPES])))
        raise InputError(f"has a segment of type {segment.data_type}, and only the types {known} are read")
    if not np.isfinite(found).all():
        raise ValueError("a state is not finite")
    return np.asarray(found)


def _from_states(data: Array, kind: int, time: float) -> Array:
    """Types 8 and 9 take Lagrange's polynomial through a window of states, and 12 and 13 take Hermite's."""
    count, window = int(data[-1]), int(data[-2]) + 1
    table = data[: 6 * count].reshape(count, 6)
    times = (data[-4] + data[-3] * np.arange(count) if kind in (8, 12) else data[6 * count : 7 * count]) - time
    middle = int(np.abs(times).argmin() if window % 2 else np.searchsorted(times, 0.0, side="right"))
    first = max(min(middle - window // 2, count - window), 0)
    return polynomial(times[first : first + window], table[first : first + window], hermite=kind > 9)


def _from_differences(data: Array, kind: int, time: float) -> Array:
    """Types 1 and 21 give the acceleration in Newton's form, from the steps of an integrator, and one state."""
    count, most = int(data[-1]), 15 if kind == 1 else int(data[-2])
    size = 4 * most + 11
    number = min(int(np.searchsorted(data[size * count : (size + 1) * count], time)), count - 1)
    record = data[size * number : size * (number + 1)]
    steps, reference, differences = np.split(record[1 : 4 * most + 7], [most, most + 6])
    state = []
    for (position, velocity), own, order in zip(
        reference.reshape(3, 2), differences.reshape(3, most), record[-3:], strict=True
    ):
        acceleration, basis = Polynomial([own[0]]), Polynomial([1.0])
        for n in range(1, int(order)):
            basis *= Polynomial([steps[n - 2] if n > 1 else 0.0, 1.0]) / steps[n - 1]
            acceleration += own[n] * basis
        path = acceleration.integ(2, k=[velocity, position])
        state.append([path(time - record[0]), path.deriv()(time - record[0])])
    return np.ravel(state, order="F")


_TYPES: dict[int, Callable[[Array, int, float], Array]] = {
    **dict.fromkeys((8, 9, 12, 13), _from_states),
    **dict.fromkeys((1, 21), _from_differences),
}
