"""The choice of an engine and its levels, from the problem alone, and the one fallback to the other engine."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from lambert_hpc.bridge.engine import Engine, Problem
from lambert_hpc.bridge.failures import Remedy, Unresolved
from lambert_hpc.bridge.level import Level
from lambert_hpc.bridge.sizing import half_width_for
from lambert_hpc.driver.callbacks import Study
from lambert_hpc.driver.state import Plan

_WIDENING = 1.3
"""The factor on the half width when mass reaches the faces of the solver's own box, which doubles its volume."""

_WIDEST = 8.0
"""The half width in sigmas from which a box is not widened. A Gaussian has 1e-15 of its mass beyond it."""

_SMALL = 1e-3
"""A cloud is small if its size is below this share of its distance from the centre."""


class Planner:
    """Makes the plans for one problem, from engines in order of preference. Only rank 0 makes plans."""

    def __init__(self, problem: Problem, engines: Sequence[type[Engine]], study: Study | None = None) -> None:
        self._problem, self._study, self._method = problem, study, problem.scenario.solver.method
        self.engines = {kind.name: kind(problem) for kind in engines}

    @cached_property
    def ranking(self) -> list[Engine]:
        """The first engine, and any to fall back on. One that objects is left out, and one with a reservation is
        last."""
        if self._method != "auto":
            return [self.engines[self._method]]
        return sorted(self._willing, key=self._reservations.__contains__)[:2] or list(self.engines.values())[-1:]

    def first(self) -> Plan:
        """The plan that a solve begins with. It raises Unresolved if no engine can take the problem on."""
        engine = self.ranking[0]
        if objection := self._objections.get(engine):
            raise Unresolved(objection, 'use method = "auto"' if self._willing else "")
        if self._method == "auto":
            others = [text for other, text in (self._objections | self._reservations).items() if other is not engine]
            reason = "; ".join(others) or "it is the first choice, wherever its grid resolves the factors"
        else:
            reason = "the scenario asks for it"
        try:
            return self._plan(engine, reason, ())
        except Unresolved as failure:
            return self._fallback(engine, (), failure)

    def after(self, plan: Plan, failure: Unresolved) -> Plan:
        """The same plan in a wider box, or else the other engine's. If there is neither, Unresolved says why."""
        if failure.remedy is Remedy.NONE:
            raise Unresolved(f"the problem is not resolved: {failure}")
        own_box = self._problem.frame.moving and self._problem.scenario.grid.half_width_sigmas is None
        if failure.remedy is Remedy.WIDER_BOX and own_box and plan.half_width < _WIDEST:
            try:
                return self._plan(plan.engine, plan.reason, plan.earlier, _WIDENING * plan.half_width)
            except Unresolved as error:
                failure = Unresolved(f"{failure.symptom}, and with a wider box {error}")
        return self._fallback(plan.engine, plan.earlier, failure)

    def _fallback(self, engine: Engine, earlier: tuple[str, ...], failure: Unresolved) -> Plan:
        if self._method != "auto":
            advice = ', or use method = "auto"' if set(self._willing) - {engine} else ""
            raise Unresolved(f"the problem is not resolved: {failure}{advice}")
        reasons = [*earlier, _sentence(engine, failure)]
        if not earlier and (other := next((other for other in self.ranking if other is not engine), None)):
            try:
                return self._plan(other, f"{engine.title} is not resolved: {failure.symptom}", tuple(reasons))
            except Unresolved as error:
                reasons.append(_sentence(other, error))
        reasons += [_sentence(other, f"it does not apply, because {text}") for other, text in self._objections.items()]
        raise Unresolved(f"no engine resolves this problem. {'. '.join(reasons)}")

    def _plan(self, engine: Engine, reason: str, earlier: tuple[str, ...], half_width: float = 0) -> Plan:
        problem, grid = self._problem, self._problem.scenario.grid
        half_width = half_width or half_width_for(problem.scenario)
        # The scenario's points were meant for the first engine.
        levels, automatic = engine.levels(replace(grid, points=None) if earlier else grid, half_width)
        if automatic and problem.frame.moving and problem.smooth and not self._study:
            if problem.economical:
                levels = _with_provisional(levels, 2)
            elif _nearly_linear(problem):
                levels = _with_provisional(levels, 1)
        plan = Plan(engine, reason, tuple(levels), automatic, half_width, earlier)
        return self._study.reshape(plan) if self._study else plan

    @cached_property
    def _objections(self) -> dict[Engine, str]:
        return {engine: text for engine in self.engines.values() if (text := engine.objection())}

    @cached_property
    def _willing(self) -> list[Engine]:
        return [engine for engine in self.engines.values() if engine not in self._objections]

    @cached_property
    def _reservations(self) -> dict[Engine, str]:
        return {engine: text for engine in self._willing[:-1] if (text := engine.reservation())}


def _nearly_linear(problem: Problem) -> bool:
    """Whether the ends are Gaussians so small that the frame's own bridge is almost the answer, and the policy too."""
    ends = problem.scenario.start, problem.scenario.target
    return problem.gaussian and all(
        np.trace(end.covariance_km2) < _SMALL**2 * end.mean_km @ end.mean_km for end in ends
    )


def _with_provisional(levels: list[Level], count: int) -> list[Level]:
    """The same sequence with `count` provisional levels below its first candidate, and at least one below those.

    A candidate is fine enough to store any policy on. Between small smooth clouds the frame leaves so little to the
    grid that coarser levels have the summary already.
    """
    coarse = [level for level in levels if not level.candidate]
    rest = levels[len(coarse) :]
    while len(coarse) <= count:
        coarse.insert(0, replace((coarse or rest)[0].refined(math.sqrt(0.5)), candidate=False))
    return [*coarse[:-count], *(replace(level, candidate=True, provisional=True) for level in coarse[-count:]), *rest]


def _sentence(engine: Engine, failure: object) -> str:
    return f"{engine.title[0].upper()}{engine.title[1:]}: {failure}"
