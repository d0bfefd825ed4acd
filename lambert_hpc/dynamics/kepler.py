"""Lambert's problem about a point mass: every conic that joins two points in a given time.

It is solved in Lancaster and Blanchard's variables. With c the chord and s the semi-perimeter of the triangle that
the points form with the centre, lambda^2 = 1 - c/s describes the geometry, and x^2 = 1 - s/2a the conic.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from lambert_hpc.arrays import Array, unit

_FASTEST = 1e6
"""The largest x that is tried. x is about the speed in units of the escape speed, so no real arc comes near it."""

_PARABOLIC = 1e-6
"""Within this distance of x = 1 the time equation loses its digits, and the parabola's time stands in."""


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
    radii = np.linalg.norm([start_km, target_km], axis=1)
    outward, chord = np.array([start_km, target_km]) / radii[:, None], float(np.linalg.norm(target_km - start_km))
    semi_perimeter, angle = float(radii.sum() + chord) / 2, angle_between(start_km, target_km)
    own, senses = unit(np.cross(*outward)), [1, -1]
    if normal is not None:
        senses = [1 if own @ normal >= 0 else -1]
    onward = np.cross(own if normal is None else senses[0] * normal, outward)
    shape = math.sqrt(max(1 - chord / semi_perimeter, 0))
    time = flight_time_s * math.sqrt(2 * mu_km3_s2 / semi_perimeter**3)
    speeds, climb = math.sqrt(mu_km3_s2 * semi_perimeter / 2) / radii, (radii[0] - radii[1]) / (chord or 1)

    for turns in itertools.takewhile(lambda turns: turns <= time / math.pi, revolutions):
        for sense in senses:
            lam, swept = sense * shape, math.degrees(2 * math.pi * (turns + (sense < 0)) + sense * angle)
            branches = ("low_energy", "high_energy") if turns else (None,)
            for x, branch in zip(sorted(_roots(lam, turns, time), key=abs), branches, strict=False):
                y = math.sqrt(1 - lam**2 * (1 - x**2))
                radial = speeds * (np.array([1, -1]) * (lam * y - x) - climb * (lam * y + x))
                transverse = speeds * math.sqrt(max(1 - climb**2, 0)) * (y + lam * x)
                departure, arrival = radial[:, None] * outward + sense * transverse[:, None] * onward
                # The conic passes its periapsis if it turns from falling to rising, or goes most of the way round.
                passes = turns or radial[0] < 0 < radial[1] or (sense < 0 and radial[0] * radial[1] > 0)
                lowest = _periapsis_km(mu_km3_s2, start_km, departure) if passes else radii.min()
                kind = ArcKind("short" if sense > 0 else "long", turns, branch)
                yield Conic(kind, swept, departure, arrival, float(lowest))


def _roots(lam: float, revolutions: int, time: float) -> list[float]:
    """The values of x with this flight time. With revolutions the time has a minimum, and a root on each side."""

    def excess(x: float) -> float:
        return _flight_time(x, lam, revolutions) - time

    if not revolutions:
        return [_bisect(excess, -1.0, _FASTEST)]
    quickest = _bisect(lambda x: excess(x - 1e-7) - excess(x + 1e-7), -1 + 1e-6, 1 - 1e-6)
    return [_bisect(excess, side, quickest) for side in (-1.0, 1.0)] if excess(quickest) < 0 else []


def _flight_time(x: float, lam: float, revolutions: int) -> float:
    """Lancaster's time equation, in units of sqrt(s^3 / 2 mu)."""
    if not revolutions and abs(x - 1) < _PARABOLIC:
        return 2 * (1 - lam**3) / 3
    y, root = math.sqrt(1 - lam**2 * (1 - x**2)), math.sqrt(abs(1 - x**2))
    sine = (y - x * lam) * root
    angle = math.atan2(sine, x * y + lam * (1 - x**2)) + math.pi * revolutions if x < 1 else math.asinh(sine)
    return (angle / root - x + lam * y) / (1 - x**2)


def _bisect(function: Callable[[float], float], positive: float, negative: float) -> float:
    """The root between a point where a function is positive and one where it is negative.

    Every solve needs this, and importing SciPy's root finders would add a sixth to the time of a small one.
    """
    for _ in range(72):
        middle = (positive + negative) / 2
        if middle in (positive, negative):
            break
        positive, negative = (middle, negative) if function(middle) > 0 else (positive, middle)
    return middle


def _periapsis_km(mu_km3_s2: float, position_km: Array, velocity_km_s: Array) -> float:
    momentum = np.cross(position_km, velocity_km_s)
    eccentricity = np.cross(velocity_km_s, momentum) / mu_km3_s2 - position_km / np.linalg.norm(position_km)
    return float(momentum @ momentum / mu_km3_s2 / (1 + np.linalg.norm(eccentricity)))
