"""Lambert's problem about a point mass: every conic that joins two points in a given time.

kernels/lambert.c solves it.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from lambert_hpc import kernels
from lambert_hpc.arrays import Array, unit


@dataclass(frozen=True)
class ArcKind:
    """The kind of an arc, in the words of a scenario's [transfer] section."""

    arc: str = "short"
    revolutions: int = 0
    branch: str | None = None

    @classmethod
    def sweeping(cls, angle_deg: float) -> "ArcKind":
        """The kind, with no branch, of an arc that sweeps this angle."""
        revolutions, long = divmod(int(angle_deg // 180), 2)
        return cls("long" if long else "short", revolutions)

    @property
    def half_turns(self) -> int:
        """The number of whole half revolutions that such an arc makes."""
        return 2 * self.revolutions + (self.arc == "long")

    def __str__(self) -> str:
        turns = f" after {self.revolutions} full revolution{'s' if self.revolutions > 1 else ''}"
        branch = f", on the {self.branch.replace('_', '-')} branch" if self.branch else ""
        return f"the {self.arc} way round{turns if self.revolutions else ''}{branch}"


@dataclass(frozen=True)
class Conic:
    """One solution of the two-body problem."""

    kind: ArcKind
    swept_angle_deg: float
    departure_km_s: Array
    arrival_km_s: Array
    lowest_radius_km: float


def angle_between(a: Array, b: Array) -> float:
    """The smaller angle between two vectors, in radians."""
    return math.atan2(float(np.linalg.norm(np.cross(a, b))), float(a @ b))


def conics(
    mu_km3_s2: float,
    start_km: Array,
    target_km: Array,
    flight_time_s: float,
    revolutions: Iterable[int] = (0,),
    normal: Array | None = None,
) -> Iterator[Conic]:
    """The conics with each of these numbers of revolutions, which must rise. The short way comes first.

    Given a unit `normal` that is perpendicular to both points, the conics lie in its plane and go round in its sense.
    """
    ends, angle, own = (
        np.array([start_km, target_km]),
        angle_between(start_km, target_km),
        np.cross(start_km, target_km),
    )
    poles = {1: unit(own), -1: -unit(own)} if normal is None else {1 if own @ normal >= 0 else -1: normal}
    for turns in revolutions:
        found = np.full((len(poles), 2, 7), np.nan)
        for (sense, pole), rows in zip(poles.items(), found, strict=True):
            kernels.call("conics", mu_km3_s2, ends, flight_time_s, np.ascontiguousarray(pole), turns, rows)
            swept = math.degrees(2 * math.pi * (turns + (sense < 0)) + sense * angle)
            for row, branch in zip(rows, ("low_energy", "high_energy") if turns else (None,), strict=False):
                if not np.isnan(row[0]):
                    kind = ArcKind("short" if sense > 0 else "long", turns, branch)
                    yield Conic(kind, swept, row[:3], row[3:6], float(row[6]))
        if np.isnan(found).all():
            return
