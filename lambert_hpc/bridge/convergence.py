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
from scipy.optimize import brentq

from lambert_hpc.arrays import Array
from lambert_hpc.bridge.moments import Answer

TIME_ORDER, HIGHEST_ORDER = 2, 4
"""That of the error in time, and the best that an engine reaches in space."""

_PLAINLY_HIGHEST, _PARALLEL = (3.5, 4.7), 0.9
"""Changes show the highest order if their observed order is in this range, and the cosine between them is above so
much."""

_ACCIDENTAL_ORDER = 5
"""A change that is smaller than this order allows is taken for an accident, and the one before it sets the error."""

_DISAGREEMENT, _LEAST_REST = 3.0, 0.25
"""What extrapolation in time leaves, as a share of its own step, is this multiple of the relative difference between
two measurements of that step. It is at least the second number, since both may come from a coarse grid."""


@dataclass(frozen=True)
class Sample:
    """The answer of one level."""

    spacing: Sequence[float]
    time_steps: int
    answer: Answer
    residual: float = 0.0
    """The recursion's."""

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


def trends(samples: Sequence[Sample], key: str, order: float) -> tuple[Trend, Trend]:
    """Those of one result in space and in time. `order` is the one in space that can be counted on."""
    last, grids = samples[-1], last_on_each_grid(samples)[-3:]
    coefficients = [
        np.subtract(b.answer[key], a.answer[key]) / (a.time_steps**-TIME_ORDER - b.time_steps**-TIME_ORDER)
        for a, b in time_pairs(samples)
    ]
    values = [np.asarray(sample.answer[key]) for sample in grids]
    if coefficients:
        values = [v + coefficients[-1] / s.time_steps**TIME_ORDER for v, s in zip(values, grids, strict=True)]
        in_time = _in_time([coefficient / last.time_steps**TIME_ORDER for coefficient in coefficients])
    else:
        # If the steps have grown with the points, the change between two grids holds both errors.
        unseen = last.time_steps and last.time_steps == grids[-2:][0].time_steps
        in_time, order = Trend(error=math.nan if unseen else 0), min(order, TIME_ORDER) if last.time_steps else order
    return in_space(values, [last.finer_by(sample) for sample in grids], order), in_time


def in_space(values: Sequence[Array], spacings: Sequence[float], order: float) -> Trend:
    """From the values on up to three grids. The step is taken at the observed order, held between 1 and the highest."""
    if len(values) < 2:
        return Trend(error=math.nan)
    change, ratio = values[-1] - values[-2], spacings[-2] / spacings[-1]
    earlier, later = _size(values[1] - values[0]), _size(change)
    if len(values) < 3 or not (earlier and later):
        return Trend(error=later / (ratio**order - 1))
    observed = _order_for(earlier / later, spacings)
    cosine = float(np.vdot(values[1] - values[0], change)) / (earlier * later)
    if cosine > _PARALLEL and _PLAINLY_HIGHEST[0] < observed < _PLAINLY_HIGHEST[1]:
        step = change / (ratio**HIGHEST_ORDER - 1)
        return Trend(step, later / (ratio ** min(observed, HIGHEST_ORDER) - 1), _size(step), observed)
    steady, held = cosine > 0 and observed > 0, min(max(observed, 1), HIGHEST_ORDER)
    order = min(order, max(held, order - 1)) if steady else order
    error = max(later, earlier / _shrinkage(_ACCIDENTAL_ORDER, spacings)) / (ratio**order - 1)
    return Trend(steady * change / (ratio**held - 1), error, None, observed)


def _in_time(steps: list[Array]) -> Trend:
    """From the step to the limit as each pair of levels has measured it."""
    size = _size(steps[-1])
    doubt = _DISAGREEMENT * _size(steps[-1] - steps[-2]) if steps[1:] else size
    return Trend(steps[-1], size, min(max(doubt, _LEAST_REST * size), size))


def _size(value: Array) -> float:
    return float(np.linalg.norm(value))


def _shrinkage(order: float, spacings: Sequence[float]) -> float:
    """The first change over the second, among three grids whose error goes as this power of the spacing."""
    coarse, middle, fine = (spacing**order for spacing in spacings)
    return float((coarse - middle) / (middle - fine))


def _order_for(shrinkage: float, spacings: Sequence[float]) -> float:
    """The order, between -10 and 20, at which the changes would shrink so."""
    shrinkage = float(np.clip(shrinkage, _shrinkage(-10, spacings), _shrinkage(20, spacings)))
    return float(brentq(lambda order: _shrinkage(order or 1e-9, spacings) - shrinkage, -10, 20))
