"""A level's best answer, and its estimated errors against the goals."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lambert_hpc.bridge.engine import Problem
from lambert_hpc.bridge.failures import Remedy, Unresolved
from lambert_hpc.bridge.goals import goals, longest_corrections, rounding_errors
from lambert_hpc.bridge.level import Level
from lambert_hpc.bridge.moments import Answer
from lambert_hpc.driver.error_model import TIME_ORDER, Sample, fit, time_pairs

_LEAST_OF_WORST = 0.2
"""The least share of its goal that a result's estimate has, relative to the largest share. One result's
changes may cancel by chance, but not those of all."""

_TAIL_SHARE = 5000.0
"""The box's error, as a share of the goals, for a unit of the mass that it cuts off. That mass lies five sigmas out, so
its own weight in a mean makes a fifth of this."""

_SUPPORT_SHARE = 1e-5
"""The share of the goals that is left by the ends' furthest tails, whose cells count as empty."""

_PARTS = ("cost_of_edges_km2_s",)
"""The keys of an answer that describe the last level's fields, and have no limit of their own."""


@dataclass(frozen=True)
class Floor:
    """An error that no finer level removes, as a share of the goals, and the failure if it is too large."""

    share: float
    cause: str
    cure: str
    remedy: Remedy

    def failure(self, least_accuracy: float) -> Unresolved:
        if math.isinf(self.share):
            return Unresolved(f"{self.cause} does not hold", "shrink either cloud", self.remedy)
        symptom = f"{self.cause} leaves an error of {self.share:.2g} times the usual goals"
        return Unresolved(symptom, f"{self.cure}raise [solver] accuracy above {least_accuracy:.2g}", self.remedy)


class Assessment:
    """Judges the last of `samples`, which is that of `level`. Shares are of the goals at an accuracy of 1.

    `model_error_km2_s` and `tail_mass` are the bridge's figures of those names.
    """

    def __init__(
        self, samples: Sequence[Sample], level: Level, problem: Problem, model_error_km2_s: float, tail_mass: float
    ) -> None:
        last = samples[-1]
        keys = [key for key in last.answer if key not in _PARTS and all(key in sample.answer for sample in samples)]
        self.samples, self.rounding = samples, rounding_errors(problem.frame, last.answer)
        self.goals = {key: goal for key, goal in goals(problem.scenario, last.answer).items() if key in keys}
        self.terms = {key: fit(samples, key, level) for key in keys}
        other, model = Remedy.OTHER_ENGINE, model_error_km2_s / self.goals["cost_km2_s"]
        self.floors = [
            Floor(last.noise, "the recursion's residual", "lower [solver] tolerance, or ", Remedy.FINER_GRID),
            Floor(_TAIL_SHARE * tail_mass, "the mass at the faces", "widen the box in [grid], or ", Remedy.WIDER_BOX),
            Floor(model, "the engine's own approximation", "", other),
            Floor(_SUPPORT_SHARE, "the ends' furthest tails", "", other),
        ]
        if table := problem.frame.potential.table:
            self.floors.append(Floor(table.error_share, "the table of the forces", "", Remedy.NONE))
            self.rounding["cost_km2_s"] += table.cost_error_km2_s
        self.floor = sum(floor.share for floor in self.floors)

    def answer(self, extrapolate: bool) -> Answer:
        """The results with their `estimated_errors`. These include rounding and the level of a table of forces, which
        are not held against a goal.

        The stored fields are the last level's, so a result is extrapolated only as far as it still describes them.
        """
        answer = dict(self.samples[-1].answer)
        corrections = {key: space.correction + time.correction for key, (space, time) in self.terms.items()}
        if extrapolate and all(np.linalg.norm(corrections[key]) <= goal for key, goal in self.goals.items()):
            longest = longest_corrections(answer)
            for key, correction in corrections.items():
                if np.linalg.norm(correction) <= longest.get(key, math.inf):
                    answer[key] = answer[key] + correction
        least = _LEAST_OF_WORST * (self.share - self.floor)
        errors = {key: max(sum(self.errors(key)), least * goal) + self.floor * goal for key, goal in self.goals.items()}
        return answer | {"estimated_errors": {key: error + self.rounding[key] for key, error in errors.items()}}

    @cached_property
    def shares(self) -> tuple[float, float]:
        """The largest share among the results' errors in space, and the largest in time."""
        space, time = np.max([np.divide(self.errors(key), goal) for key, goal in self.goals.items()], axis=0)
        return float(space), float(time)

    @cached_property
    def share(self) -> float:
        """The largest share among the results' whole errors, or NaN if they are not known."""
        return float(np.max([sum(self.errors(key)) / goal for key, goal in self.goals.items()])) + self.floor

    def errors(self, key: str) -> tuple[float, float]:
        """The errors of one result in space and in time."""
        space, time = self.terms[key]
        return space.error, time.error + self._time_noise * self.goals.get(key, 0)

    @cached_property
    def _time_noise(self) -> float:
        """What the residuals of the two levels that measure the error in time add to it, as a share of the goals."""
        if not (pairs := time_pairs(self.samples)):
            return 0.0
        coarse, fine, last = (sample.time_steps**-TIME_ORDER for sample in (*pairs[-1], self.samples[-1]))
        return max(sample.noise for sample in pairs[-1]) * last / abs(coarse - fine)
