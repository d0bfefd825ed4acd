"""Richardson's rule in space and in time, over the answers of a sequence of levels.

A level's error is taken as a sum: one part falls as a power of the spacing, and the other as the square of the step.
The second hardly depends on the grid, so two levels that differ only in their steps measure it for all.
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

TIME_ORDER, HIGHEST_ORDER = 2, 4
"""That of the error in time, and the best that an engine reaches in space."""

_LOWEST_ORDER = 2
"""A lower order in space is observed only by chance, as where an edge falls differently on each grid."""

_PARALLEL, _ORDER_SLACK = 0.7, 0.6
"""Two changes in space bear out Richardson's rule if the cosine between them is above the first number, and their
observed order is at most the second below the order counted on."""

_ORDERS = np.linspace(-10, 20, 300)
"""The observed order is interpolated among these, which leave out 0."""

_DISAGREEMENT = 3.0
"""What extrapolation in time leaves is this multiple of the difference between two measurements of its step."""


@dataclass(frozen=True)
class Sample:
    """The answer of one level."""

    spacing: Sequence[float]
    time_steps: int
    answer: Answer
    noise: float = 0.0
    """The share of the goals by which the recursion's residual may have moved it."""

    def finer_by(self, coarser: "Sample") -> float:
        """The largest ratio of their spacings."""
        return float(np.max(np.divide(coarser.spacing, self.spacing)))


@dataclass(frozen=True)
class Trend:
    """How one result converges in space, or in time. Errors are Euclidean or Frobenius norms."""

    step: Any = 0.0
    """From the last level's value to the limit."""
    error: float = 0.0
    """Richardson's estimate for the last level's value, with no margin. It is NaN if the levels do not tell."""
    rest: float | None = None
    """A bound on what is left after the step, or None if the step is not to be relied on."""
    observed_order: float = math.nan


def time_pairs(samples: Sequence[Sample]) -> list[tuple[Sample, Sample]]:
    """The successive levels that differ only in their steps."""
    return [(a, b) for a, b in itertools.pairwise(samples) if b.finer_by(a) == 1 and a.time_steps != b.time_steps]


def last_on_each_grid(samples: Sequence[Sample]) -> list[Sample]:
    return [a for a, b in itertools.pairwise(samples) if b.finer_by(a) > 1] + list(samples[-1:])


def trends(samples: Sequence[Sample], key: str, level: Level) -> tuple[Trend, Trend]:
    """Those of one result in space and in time. The last sample is that of `level`."""
    if samples[1:] and samples[-2].finer_by(samples[-1]) > 1:  # A finer level came first, to measure this one.
        of_finer = sum(trend.error for trend in trends(samples[:-1], key, level))
        return Trend(error=_size(np.subtract(samples[-1].answer[key], samples[-2].answer[key])) + of_finer), Trend()
    last, grids, order, fastest = samples[-1], last_on_each_grid(samples)[-3:], level.order, level.fastest_order
    coefficients = [np.subtract(b.answer[key], a.answer[key]) / _shortening(a, b) for a, b in time_pairs(samples)]
    moves = [(a, b) for a, b in itertools.pairwise(samples) if b.finer_by(a) > 1][-2:]
    changes = [np.subtract(b.answer[key], a.answer[key]) for a, b in moves]
    if coefficients:
        for number, (a, b) in enumerate(moves):
            changes[number] -= coefficients[-1] * _shortening(a, b)
        in_time = _in_time(
            [coefficient / last.time_steps**TIME_ORDER for coefficient in coefficients], level.time_doubt
        )
    elif last.time_steps:
        # If the steps have grown with the points, the change between two grids holds both errors.
        grown = moves and moves[-1][0].time_steps < last.time_steps
        in_time = Trend(error=0 if grown else math.nan)
        order, fastest = min(order, TIME_ORDER), min(fastest, HIGHEST_ORDER)
    else:
        in_time = Trend()
    return _in_space(changes, [last.finer_by(sample) for sample in grids], order, fastest), in_time


def _in_space(changes: Sequence[Array], spacings: Sequence[float], order: float, fastest: float) -> Trend:
    """From the changes between up to three grids, with the error in time taken out."""
    if not changes:
        return Trend(error=math.nan)
    earlier, later, ratio = _size(changes[0]), _size(changes[-1]), spacings[-2] / spacings[-1]
    if len(changes) < 2 or not (earlier and later):
        return Trend(error=later / (ratio**order - 1))
    observed, cosine = _order_for(earlier / later, spacings), float(np.vdot(*changes)) / (earlier * later)
    reliable = cosine > _PARALLEL and observed > max(order, _LOWEST_ORDER) - _ORDER_SLACK
    steady, held = cosine > 0 and observed > 0, min(max(observed, 1), HIGHEST_ORDER)
    if abs(observed - HIGHEST_ORDER) < _ORDER_SLACK and reliable:
        held, order = HIGHEST_ORDER, min(observed, order + 1)
    elif steady:
        order = min(order, max(observed, _LOWEST_ORDER))
    step = steady * changes[-1] / (ratio**held - 1)
    error = max(later, earlier / _shrinkage(fastest, spacings)) / (ratio ** min(order, HIGHEST_ORDER) - 1)
    return Trend(step, error, max(error, _size(step)) if reliable else None, observed)


def _in_time(steps: list[Array], least: float) -> Trend:
    """From the step to the limit as each pair of levels has measured it."""
    size = _size(steps[-1])
    doubt = _DISAGREEMENT * _size(steps[-1] - steps[-2]) if steps[1:] else size
    rest = max(min(doubt, size), least * size)
    return Trend(steps[-1], max(size, rest), rest)


def _shortening(a: Sample, b: Sample) -> float:
    return float(a.time_steps**-TIME_ORDER - b.time_steps**-TIME_ORDER)


def _size(value: Array) -> float:
    return float(np.linalg.norm(value))


def _shrinkage(order: float, spacings: Sequence[float]) -> float:
    """The first change over the second, among three grids whose error goes as this power of the spacing."""
    coarse, middle, fine = (spacing**order for spacing in spacings)
    return float((coarse - middle) / (middle - fine))


def _order_for(shrinkage: float, spacings: Sequence[float]) -> float:
    """The order at which the changes would shrink so."""
    return float(np.interp(np.log(shrinkage), np.log([_shrinkage(order, spacings) for order in _ORDERS]), _ORDERS))
