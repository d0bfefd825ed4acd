"""The state between two tabulated states, with an estimate of its error.

Gravity accounts for nearly all of the motion, so only the departure from a ballistic arc is interpolated. The steps
on either side show the forces that the arc leaves out. The part of the step's own departure that they do not explain
may be a burn at any moment, and that sets the error.

Times are in seconds from the epoch that is wanted. States are rows of six numbers, in an inertial frame.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from lambert_hpc.arrays import Array
from lambert_hpc.dynamics.gravity import Gravity
from lambert_hpc.orbits.body import force_models, propagate

_NEIGHBOURS = ((), (-1,), (1,), (-1, 1), (-2, -1), (1, 2), (-2, -1, 1, 2))
"""The sets of other steps that the force is fitted to. A burn spoils some of them, and the best is taken."""
_BURN_RATIO = 10.0
"""A step holds a burn if its unexplained acceleration is this many times a neighbour's, which smooth forces are not."""
_POINT_MASS_RATIO = 10.0
"""A file is taken to have no J2 if a point mass makes the error this many times smaller, which chance does not."""
_EVEN = 1e-4
"""Steps that differ by less than this share count as equal, as steps of 10 s do with epochs rounded to 1 ms."""
_NEWTON_STEPS = 5
"""Newton's steps for the moment of a burn. The two arcs part almost linearly, so three already reach round-off."""


@dataclass(frozen=True)
class Estimate:
    """A position and a velocity as one vector, with the terms of the error in position."""

    vector: Array
    error_km: Array
    """Vectors as rows, each of which may add to the position with either sign."""
    burn: tuple[float, float] | None = None
    """The time and the size in km/s of a burn that was found in the step."""

    @property
    def size_km(self) -> float:
        """The largest error, which is infinite if the states are no orbit at all."""
        size = float(np.linalg.norm(self.error_km, axis=1).sum())
        return size if np.isfinite(size) and np.isfinite(self.vector).all() else np.inf


def interpolate(times: Array, vectors: Array, gravity: Gravity) -> Estimate:
    """The state at time 0, from the two states round it and up to two more on each side."""
    step = int(np.searchsorted(times, 0.0)) - 1
    with np.errstate(all="ignore"):
        oblate, spherical = (
            min(_estimates(times, vectors, step, model), key=lambda estimate: estimate.size_km)
            for model in force_models(gravity)
        )
        return spherical if _POINT_MASS_RATIO * spherical.size_km < oblate.size_km else oblate


def polynomial(times: Array, vectors: Array, hermite: bool) -> Array:
    """The state at time 0 by Lagrange's or Hermite's polynomial, as a file prescribes."""
    from scipy.interpolate import KroghInterpolator

    with np.errstate(all="ignore"):
        if hermite:
            return np.ravel(KroghInterpolator(np.repeat(times, 2), vectors.reshape(-1, 3)).derivatives(0.0, 2))
        return np.ravel(KroghInterpolator(times, vectors)(0.0))


def _estimates(times: Array, vectors: Array, step: int, gravity: Gravity) -> Iterator[Estimate]:
    """The estimates of every method that applies. The epoch lies between the rows `step` and `step + 1`."""
    length = times[step + 1] - times[step]
    arc = np.array([propagate(gravity, vectors[step], time - times[step])[0] for time in (*times, 0.0)])
    # From here on the unit of time is the step, and the last of `shares` is the epoch that is wanted.
    shares, scale = (np.append(times, 0.0) - times[step]) / length, np.array([[1.0], [length]])
    departures = (vectors - arc[:-1]).reshape(-1, 2, 3) * scale
    for offsets in _NEIGHBOURS:
        if all(0 <= step + offset < len(times) - 1 for offset in offsets):
            departure, error = _smooth(shares, departures, step, [step + offset for offset in offsets])
            yield Estimate(arc[-1] + np.ravel(departure / scale), error)
    if len(times) == 6 and np.allclose(np.diff(times), length, rtol=_EVEN):
        departure, error = _from_positions(shares, departures)
        yield Estimate(arc[-1] + np.ravel(departure / scale), error)
    if burn := _burn(times, vectors, step, gravity):
        yield burn


def _smooth(shares: Array, departures: Array, step: int, others: list[int]) -> tuple[Array, Array]:
    """The departure and its rate, with a polynomial force fitted to the other steps, and the terms of its error."""
    fitted = np.zeros((len(shares), 2, 3))
    if others:
        powers, centred = np.arange(2, 2 + 2 * len(others)), shares[:, None] - 0.5
        basis = np.stack([centred**powers, powers * centred ** (powers - 1)], axis=1)
        matrix, wanted = (np.vstack([_defects(shares, rows, i) for i in others]) for rows in (basis, departures))
        try:
            fitted = basis @ np.linalg.solve(matrix, wanted)
        except np.linalg.LinAlgError:
            fitted += np.nan
    rest, s = departures - fitted[:-1], shares[-1]
    cubic_hermite = [
        [(1 + 2 * s) * (1 - s) ** 2, s * (1 - s) ** 2, s**2 * (3 - 2 * s), s**2 * (s - 1)],
        [6 * s * (s - 1), (1 - s) * (1 - 3 * s), 6 * s * (1 - s), s * (3 * s - 2)],
    ]
    # The first weight is the cubic's worst error for a unit impulse anywhere in the step.
    weights = np.array([[s * (1 - s) * max(s, 1 - s)], [4 * s * (1 - s)]])
    return fitted[-1] + cubic_hermite @ rest[step : step + 2].reshape(4, 3), weights * _defects(shares, rest, step)


def _from_positions(shares: Array, departures: Array) -> tuple[Array, Array]:
    """Lagrange's polynomial through six evenly spaced departures, and the terms of its error.

    It serves files whose velocities are not quite the rates of their positions, as those of SGP4 are not. An impulse
    in the middle step shows in the positions' two fourth differences, which therefore bound the error.
    """
    nodes, s = shares[:-1], shares[-1]
    weights = [np.prod([(s - other) / (node - other) for other in nodes if other != node]) for node in nodes]
    return np.tensordot(weights, departures, 1), s * (1 - s) * np.diff(departures[:, 0], 4, axis=0)


def _defects(shares: Array, rows: Array, step: int) -> Array:
    """Over one step: the change of rate, and the change of value beyond what the mean of the two rates gives."""
    (value, rate), (next_value, next_rate) = rows[step : step + 2]
    return np.array([next_rate - rate, next_value - value - (shares[step + 1] - shares[step]) * (rate + next_rate) / 2])


def _burn(times: Array, vectors: Array, step: int, gravity: Gravity) -> Estimate | None:
    """The state if the step holds one burn, which lies where the arcs from its two ends meet."""

    def arc(end: int, time: float) -> Array:
        return propagate(gravity, vectors[end], time - times[end])[0]

    def acceleration(first: int) -> Array:
        return (vectors[first + 1] - arc(first, times[first + 1]))[3:] / (times[first + 1] - times[first])

    beside = [acceleration(first) for first in (step - 1, step + 1) if 0 <= first < len(times) - 1]
    natural = min(beside, key=lambda vector: float(vector @ vector), default=None)
    if natural is None or not np.linalg.norm(acceleration(step)) > _BURN_RATIO * np.linalg.norm(natural):
        return None
    start, stop = times[step : step + 2]
    moment = (start + stop) / 2
    for _ in range(_NEWTON_STEPS):
        miss, change = (arc(step + 1, moment) - arc(step, moment)).reshape(2, 3)
        moment = float(np.clip(moment - miss @ change / (change @ change), start, stop))
    end = step if moment > 0 else step + 1
    # Two states cannot tell an impulse from steady thrust of the same total, for as long as fits round that moment.
    half_duration = min(moment - start, stop - moment)
    lag_s = (half_duration - abs(moment)) ** 2 / (4 * half_duration) if abs(moment) < half_duration else 0.0
    error = np.array([change * lag_s, miss, natural * times[end] ** 2 / 2])
    return Estimate(arc(end, 0.0), error, (moment, float(np.linalg.norm(change))))
