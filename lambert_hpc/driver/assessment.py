"""A level's best answer, and its errors against the goals."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lambert_hpc.bridge.convergence import TIME_ORDER, Sample, Trend, time_pairs, trends
from lambert_hpc.bridge.engine import Problem
from lambert_hpc.bridge.failures import Remedy, Unresolved
from lambert_hpc.bridge.goals import goals, longest_corrections, rounding_errors
from lambert_hpc.bridge.level import Level
from lambert_hpc.bridge.moments import Answer

_MARGIN = 1.4
"""Richardson's estimate is multiplied by this, to allow for its own error."""

_LEAST_OF_WORST = 0.2
"""One result's changes may cancel by chance. So its share of its goal counts as at least this much of the largest share
in space."""

_TAIL_SHARE = 5000.0
"""The box's error, as a share of the goals, is at most about this multiple of the mass that it cuts off. That mass lies
five sigmas out, so its own weight in a mean makes a fifth of this."""

_ROUNDING_SHARE = 1e-5
"""The share of the goals that is left by the ends' furthest tails."""

_TERMS = ("cost_of_edges_km2_s",)
"""These parts of an answer describe the last level's fields, and have no limit of their own."""


@dataclass(frozen=True)
class Floor:
    """An error that no finer level removes, as a share of the goals, and the failure if it is too large."""

    share: float
    cause: str
    cure: str
    remedy: Remedy

    def failure(self, least_accuracy: float) -> Unresolved:
        symptom = f"{self.cause} leaves an error of {self.share:.2g} times the usual goals"
        return Unresolved(symptom, f"{self.cure}raise [solver] accuracy above {least_accuracy:.2g}", self.remedy)


class Rest(NamedTuple):
    """A bridge's figures of the same names, which tell of errors that no finer level removes."""

    model_error_km2_s: float
    tail_mass: float


class Assessment:
    """Judges the last of `samples`, which is that of `level`. Shares are of the goals at accuracy 1.

    The answer is extrapolated where that is reliable, unless `margin` is given. That is then the factor on Richardson's
    estimates for the level's own values.
    """

    def __init__(
        self, samples: Sequence[Sample], level: Level, problem: Problem, rest: Rest, margin: float | None = None
    ) -> None:
        last = samples[-1]
        self.samples, allowed = samples, goals(problem.scenario, last.answer)
        self.rounding = rounding_errors(problem.frame, last.answer)
        keys = [key for key in last.answer if key not in _TERMS and all(key in sample.answer for sample in samples)]
        self.goals = {key: goal for key, goal in allowed.items() if key in keys}
        self.trends = {key: trends(samples, key, level) for key in keys}
        self.floors, self._time_noise = _floors(last, rest, self.goals["cost_km2_s"]), _time_noise(samples)
        steps = {
            key: sum(np.linalg.norm(trend.step) for trend in both if trend.rest is not None)
            for key, both in self.trends.items()
        }
        # A step that is longer than its goal casts doubt on all of them.
        reliable = margin is None and all(steps[key] <= goal for key, goal in self.goals.items())
        longest = longest_corrections(last.answer)
        self._extrapolated = {key for key in keys if reliable and steps[key] <= longest.get(key, math.inf)}
        self._margin = margin or _MARGIN

    @property
    def answer(self) -> Answer:
        """With `estimated_errors`. These include rounding, which may exceed a goal and is not held against it."""
        answer = dict(self.samples[-1].answer)
        for key, both in self.trends.items():
            answer[key] = answer[key] + sum(trend.step for trend in both if self._taken(key, trend))
        least = _LEAST_OF_WORST * self.shares[0]
        errors = {key: max(sum(self.errors(key)), least * goal) + self.floor * goal for key, goal in self.goals.items()}
        return answer | {"estimated_errors": {key: error + self.rounding[key] for key, error in errors.items()}}

    @property
    def floor(self) -> float:
        return sum(floor.share for floor in self.floors)

    @cached_property
    def shares(self) -> tuple[float, float]:
        """The largest in space, and in time."""
        space, time = np.max([np.divide(self.errors(key), goal) for key, goal in self.goals.items()], axis=0)
        return float(space), float(time)

    @cached_property
    def share(self) -> float:
        """The largest of the whole errors, or NaN if they are not known."""
        return float(np.max([sum(self.errors(key)) / goal for key, goal in self.goals.items()])) + self.floor

    def errors(self, key: str) -> list[float]:
        """Those of one result, in space and in time."""
        space, time = ((t.rest or 0) if self._taken(key, t) else self._margin * t.error for t in self.trends[key])
        return [space, time + self._time_noise * self.goals.get(key, 0)]

    def _taken(self, key: str, trend: Trend) -> bool:
        return key in self._extrapolated and trend.rest is not None


def _time_noise(samples: Sequence[Sample]) -> float:
    """What the residuals of the two levels that measure the error in time add to it, as a share of the goals."""
    if not (pairs := time_pairs(samples)):
        return 0.0
    coarse, fine, last = (sample.time_steps**-TIME_ORDER for sample in (*pairs[-1], samples[-1]))
    return max(sample.noise for sample in pairs[-1]) * last / abs(coarse - fine)


def _floors(last: Sample, rest: Rest, cost_goal: float) -> list[Floor]:
    other, model = Remedy.OTHER_ENGINE, rest.model_error_km2_s / cost_goal
    return [
        Floor(last.noise, "the recursion's residual", "lower [solver] tolerance, or ", Remedy.FINER_GRID),
        Floor(_TAIL_SHARE * rest.tail_mass, "the mass at the faces", "widen the box in [grid], or ", Remedy.WIDER_BOX),
        Floor(model, "the engine's own approximation", "", other),
        Floor(_ROUNDING_SHARE, "the ends' furthest tails", "", other),
    ]
