"""The model of a result's error, fitted to the answers of a sequence of levels.

On a grid of spacing h with n time steps, a result is taken to be

    q(h, n) = q* + a h^p + b / n^2.

b hardly depends on the grid, so two levels that differ only in their steps give it for all. The last two grids then
give a, and the one before them gives p and tests the fit. Each term's error is its size, together with the misfit of
the level that tests it, times a factor of safety. p is trusted up to one order above what the engine can count on.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lambert_hpc.arrays import Array
from lambert_hpc.bridge.level import Level
from lambert_hpc.bridge.moments import Answer

TIME_ORDER = 2
"""The order of Crank-Nicolson's error in time."""

HIGHEST_ORDER = 4
"""The order of the PDE's stencil, which no engine exceeds on fine grids."""

_SAFETY = 1.25
"""The factor on an estimate from three levels, which is Roache's for the grid convergence index."""

_UNTESTED_SAFETY = 2.0
"""The factor on an estimate from two grids, whose order no third grid has tested."""

_MOST_MISFIT = 0.8
"""The largest misfit, as a share of the last change, with which a result is extrapolated in space. Two changes that are
45 degrees apart have that misfit."""

_ORDERS = np.linspace(-10, 20, 300)
"""The orders among which the observed one is interpolated. They leave out 0, where the shrinkage is 0 / 0."""


@dataclass(frozen=True)
class Sample:
    """The answer of one level."""

    spacing: Sequence[float]
    time_steps: int
    answer: Answer
    noise: float = 0.0
    """The share of the goals by which the recursion's residual may have moved the answer."""

    def finer_by(self, coarser: "Sample") -> float:
        """The largest ratio of the two levels' spacings."""
        return float(np.max(np.divide(coarser.spacing, self.spacing)))


@dataclass(frozen=True)
class Term:
    """One term of the model on the last level, for one result. Sizes are Euclidean or Frobenius norms."""

    correction: Any = 0.0
    """The step from the level's value to the limit. It is 0 unless the levels bear the model out."""
    error: float = 0.0
    """The estimate of the error, with or without the correction. It is NaN if the levels do not tell."""
    observed_order: float = math.nan


def time_pairs(samples: Sequence[Sample]) -> list[tuple[Sample, Sample]]:
    """The successive levels that differ only in their steps."""
    return [(a, b) for a, b in itertools.pairwise(samples) if b.finer_by(a) == 1 and a.time_steps != b.time_steps]


def last_on_each_grid(samples: Sequence[Sample]) -> list[Sample]:
    return [a for a, b in itertools.pairwise(samples) if b.finer_by(a) > 1] + list(samples[-1:])


def fit(samples: Sequence[Sample], key: str, level: Level) -> tuple[Term, Term]:
    """The terms in space and in time for the result `key`. The last sample is that of `level`."""
    last = samples[-1]

    def change(a: Sample, b: Sample) -> Array:
        return np.asarray(np.subtract(b.answer[key], a.answer[key]))

    def in_time(pair: tuple[Sample, Sample], order: float = TIME_ORDER) -> Array:
        """The correction in time, as this pair of levels measures it."""
        return np.asarray(change(*pair) * last.time_steps**-order / _shortening(*pair, order))

    if samples[1:] and samples[-2].finer_by(last) > 1:  # A finer level came first, to measure this one.
        of_finer = sum(term.error for term in fit(samples[:-1], key, level))
        return Term(error=_size(change(samples[-2], last)) + of_finer), Term()
    moves = [(a, b) for a, b in itertools.pairwise(samples) if b.finer_by(a) > 1][-2:]
    changes, order, time = [change(*move) for move in moves], level.order, Term()
    if pairs := time_pairs(samples)[-2:]:
        correction = in_time(pairs[-1])
        time = Term(
            correction, _SAFETY * (_size(in_time(pairs[-1], level.time_order)) + _size(correction - in_time(pairs[0])))
        )
        changes = [change(*move) - correction * _shortening(*move) * last.time_steps**TIME_ORDER for move in moves]
    elif last.time_steps:
        # If the steps have grown with the points, the change between two grids holds both errors.
        grown = moves and moves[-1][0].time_steps < last.time_steps
        time, order = Term(error=0 if grown else math.nan), min(order, TIME_ORDER)
    spacings = [last.finer_by(sample) for sample in last_on_each_grid(samples)[-3:]]
    return _in_space(changes, spacings, order, level.fastest_order), time


def _in_space(changes: Sequence[Array], spacings: Sequence[float], order: float, fastest: float) -> Term:
    """The term in space, from the changes between up to three grids with the error in time taken out."""
    if not changes:
        return Term(error=math.nan)
    earlier, later, ratio = changes[0], changes[-1], spacings[-2] / spacings[-1]
    if len(changes) < 2 or not (_size(earlier) and _size(later)):
        return Term(error=_UNTESTED_SAFETY * _size(later) / (ratio**order - 1))
    observed = float(np.interp(np.log(_size(earlier) / _size(later)), np.log(_shrinkage(_ORDERS, spacings)), _ORDERS))
    power = min(max(observed, order), fastest)
    misfit = _size(earlier / _shrinkage(power, spacings) - later)
    error = _SAFETY * math.hypot(_size(later), misfit) / (ratio ** min(power, order + 1) - 1)
    borne_out = misfit < _MOST_MISFIT * _size(later)
    return Term(later / (ratio ** min(power, HIGHEST_ORDER) - 1) if borne_out else 0.0, error, observed)


def _shortening(a: Sample, b: Sample, order: float = TIME_ORDER) -> float:
    """The fall of the step's length to this power from one level to another, in flight times."""
    return float(a.time_steps**-order - b.time_steps**-order)


def _shrinkage(order: float | Array, spacings: Sequence[float]) -> Array:
    """The first change over the second, among three grids whose error goes as this power of the spacing."""
    coarse, middle, fine = (spacing**order for spacing in spacings)
    return np.asarray((coarse - middle) / (middle - fine))


def _size(value: Array) -> float:
    return float(np.linalg.norm(value))
