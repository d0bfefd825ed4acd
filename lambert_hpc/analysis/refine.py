"""A grid study: the same problem on finer and finer grids, with the observed order and error bars."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

from lambert_hpc.bridge.failures import Remedy, Unresolved
from lambert_hpc.bridge.level import Level
from lambert_hpc.bridge.sizing import half_width_for
from lambert_hpc.driver.assessment import Assessment
from lambert_hpc.driver.error_model import last_on_each_grid
from lambert_hpc.driver.state import Plan
from lambert_hpc.errors import InputError
from lambert_hpc.scenario.model import Scenario

FORMAT_VERSION = 1
LEAST_GRIDS = 3

_HALF_WIDTH, _TOLERANCE = 6.0, 1e-7
"""A study widens the box and tightens the recursion, since finer grids do not shrink those two errors."""

_LEAST_FLOOR = 1e-3
"""The recursion's tolerance, and the endpoints' tails that the box cuts off, leave about this share of the goals."""

_KEYS = (
    "cost_km2_s",
    "departure_velocity_mean_km_s",
    "departure_velocity_covariance_km2_s2",
    "arrival_velocity_mean_km_s",
    "arrival_velocity_covariance_km2_s2",
)


def prepared(scenario: Scenario, wall_limit_s: float | None = None) -> Scenario:
    """The scenario with the settings of a study."""
    solver = replace(scenario.solver, tolerance=min(scenario.solver.tolerance, _TOLERANCE))
    grid = scenario.grid
    smooth = all(end.smooth for end in scenario.densities)
    if grid.frame == "moving" and grid.half_width_sigmas is None and smooth:
        grid = replace(grid, half_width_sigmas=max(_HALF_WIDTH, half_width_for(scenario)))
    checkpoint = (
        replace(scenario.checkpoint, wall_limit_s=wall_limit_s) if wall_limit_s is not None else scenario.checkpoint
    )
    return replace(scenario, grid=grid, solver=solver, checkpoint=checkpoint)


def whole_record(legs: list[dict[str, Any]]) -> dict[str, Any]:
    """The contents of refinement.json, from each leg's study. A route's costs and their error bars add up."""
    if len(legs) == 1:
        return legs[0]
    costs = [leg["results"]["cost_km2_s"] for leg in legs]
    cost = {key: sum(own[key] for own in costs) for key in ("value", "extrapolated", "error_bar")}
    cost["observed_order"] = max(costs, key=lambda own: own["error_bar"])["observed_order"]
    for part in ("space", "time"):
        cost[part] = {key: sum(own[part][key] for own in costs) for key in ("correction", "error_bar")}
    ends = {key: legs[0 if key.startswith("departure") else -1]["results"][key] for key in _KEYS[1:]}
    return legs[0] | {
        "reached_tolerance": all(leg["reached_tolerance"] for leg in legs),
        "results": {"cost_km2_s": cost} | ends,
        **{key: [{"leg": n} | row for n, leg in enumerate(legs, 1) for row in leg[key]] for key in ("grids", "levels")},
        "legs": [leg["results"] for leg in legs],
    }


class GridStudy:
    """Asks for finer grids until every error bar is within `tolerance` times its accuracy goal, or they run out."""

    def __init__(self, scenario: Scenario, tolerance: float, most_points: int) -> None:
        self.tolerance, self._accuracy, self._most_points = tolerance, scenario.solver.accuracy, most_points
        self.settings = {"tolerance": tolerance, "most_points": most_points}
        self._levels: list[Level] = []
        self._assessment: Assessment | None = None

    def reshape(self, plan: Plan) -> Plan:
        levels = plan.engine.study_levels(plan.levels, plan.automatic, self._most_points)
        if not any(level.candidate for level in levels):
            raise InputError(f"a study needs {LEAST_GRIDS} grids, from {plan.levels[0]} up: raise --max-points")
        return replace(plan, levels=tuple(levels), automatic=False)

    def satisfied(self, levels: Sequence[Level], assessment: Assessment) -> bool:
        self._levels, self._assessment = list(levels)[-len(assessment.samples) :], assessment
        return self.reached_tolerance

    def require_complete(self) -> None:
        if not self.complete:
            symptom = f"fewer than {LEAST_GRIDS} grids resolve the problem, too few for a study"
            raise Unresolved(symptom, "raise --max-points", Remedy.NONE)

    @property
    def complete(self) -> bool:
        return self._assessment is not None and len(last_on_each_grid(self._assessment.samples)) >= LEAST_GRIDS

    @property
    def reached_tolerance(self) -> bool:
        if self._assessment is None or not self.complete:
            return False
        share, goals = self.tolerance * self._accuracy, self._assessment.goals
        return all(self._result(key)["error_bar"] <= share * goals[key] for key in _KEYS if key in goals)

    def record(self) -> dict[str, Any]:
        assert self._assessment is not None
        levels = [
            {"grid_points": level.box.points, "time_steps": level.time_steps} | {k: sample.answer[k] for k in _KEYS}
            for level, sample in zip(self._levels, self._assessment.samples, strict=True)
        ]
        last = last_on_each_grid(self._assessment.samples)
        kept = [any(sample is other for other in last) for sample in self._assessment.samples]
        return {
            "format_version": FORMAT_VERSION,
            "tolerance": self.tolerance,
            "reached_tolerance": self.reached_tolerance,
            "results": {key: self._result(key) for key in _KEYS},
            "grids": list(compress(levels, kept)),
            "levels": levels,
        }

    def _result(self, key: str) -> dict[str, Any]:
        """The bars are Euclidean or Frobenius norms about `value`, and reach past `extrapolated`."""
        assessment = self._assessment
        assert assessment is not None
        value, (space, time) = assessment.samples[-1].answer[key], assessment.terms[key]
        in_space, in_time = assessment.errors(key)
        alike = key.replace("arrival", "departure")
        floor = max(assessment.floor, _LEAST_FLOOR * self._accuracy)
        return {
            "value": value,
            "extrapolated": value + space.correction + time.correction,
            "error_bar": in_space + in_time + floor * assessment.goals[alike] + assessment.rounding[alike],
            "observed_order": space.observed_order,
            "space": {"correction": space.correction + 0 * value, "error_bar": in_space},
            "time": {"correction": time.correction + 0 * value, "error_bar": in_time},
        }
