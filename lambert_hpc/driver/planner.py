"""Which engine a solve begins with, and what it turns to when that fails."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

from lambert_hpc.bridge.engine import Engine, Problem
from lambert_hpc.bridge.failures import Remedy, Unresolved
from lambert_hpc.bridge.level import Level
from lambert_hpc.bridge.sizing import half_width_for
from lambert_hpc.driver.state import Plan
from lambert_hpc.errors import InputError
from lambert_hpc.grids.decomposition import fits, process_grid

_WIDENING, _WIDEST = 1.3, 8.0
"""If mass reaches the faces of the solver's own box, it tries one of twice the volume, up to this half width."""

_LONG_S, _SLOWER = 4.0, 1.3
"""The first engine keeps any problem that it is predicted to solve in less than so many seconds of one core, or
in less than so many times as long as the next."""


def shareable(levels: Sequence[Level], ranks: int) -> tuple[Level, ...]:
    """The levels that so many ranks can share, up to the last candidate among them."""
    usable = [level for level in levels if all(fits(box.points, ranks) for box in level.boxes)]
    while usable and not usable[-1].candidate:
        usable.pop()
    if not usable:
        for box in levels[-1].boxes:
            process_grid(box.points, ranks)  # This raises, with a number of ranks that would do.
    return tuple(usable)


class Planner:
    """Makes plans for one problem, from engines in order of preference. `fit` cuts each plan to the job, and
    `cost` predicts its time on one core.

    The engines that have no objection take turns. On grids of its own choice, the first gives way at its first failure,
    since the next is then likely to be quicker, or at once if it is predicted to be much slower. If the others fail
    too, it has a second turn, and more patience. Only rank 0 makes plans.
    """

    def __init__(
        self,
        problem: Problem,
        engines: Sequence[type[Engine]],
        fit: Callable[[Plan], Plan],
        cost: Callable[[Plan], float],
    ) -> None:
        self._cost = cost
        self._problem, self._fit, self._method = problem, fit, problem.scenario.solver.method
        self.engines = {kind.name: kind(problem) for kind in engines}
        self._objections = {name: engine.objection() for name, engine in self.engines.items()}
        self._willing = [engine for name, engine in self.engines.items() if not self._objections[name]]
        grid, everyone = problem.scenario.grid, list(self.engines.values())
        self._turns = (self._willing or everyone[-1:]) if self._method == "auto" else [self.engines[self._method]]
        self._hasty = len(self._turns) > 1 and grid.points is None and grid.time_steps is None
        self._turns = self._turns + self._turns[: self._hasty]
        self.first_engine = self._turns[0]
        self.constrained = False
        """Whether the job's ranks, memory or disk have ruled out a level that an engine asked for."""

    def first(self) -> Plan:
        engine = self.first_engine
        if objection := self._objections[engine.name]:
            raise Unresolved(objection, 'use method = "auto"' * bool(self._willing))
        others = "; ".join(filter(None, self._objections.values()))
        preferred = others or "it is the first choice, wherever its grid resolves the factors"
        try:
            plan = self._plan(engine, preferred if self._method == "auto" else "the scenario asks for it", ())
        except Unresolved as failure:
            return self._turn_from(engine, (), failure)
        if self._hasty and (seconds := self._cost(plan)) > _LONG_S:
            slow = f"{engine.title} would be slower, with {plan.levels[plan.first_candidate()]}"
            with suppress(InputError, Unresolved):
                if _SLOWER * self._cost(other := self._plan(self._turns[1], slow, (slow,))) < seconds:
                    return other
        return plan

    def patience(self, plan: Plan) -> float:
        """How many levels of a plan may fail before it is given up."""
        if self._hasty and not plan.earlier:
            return 0
        return math.inf if len(self._turns) == 1 and plan.engine.persistent else 1

    def after(self, plan: Plan, failure: Unresolved) -> Plan:
        """A plan that may do better than one that has failed. If there is none, Unresolved says why."""
        if failure.remedy is Remedy.NONE:
            raise Unresolved(f"the problem is not resolved: {failure}")
        own_box = self._problem.frame.moving and self._problem.scenario.grid.half_width_sigmas is None
        if failure.remedy is Remedy.WIDER_BOX and own_box and plan.half_width < _WIDEST:
            try:
                return self._plan(plan.engine, plan.reason, plan.earlier, _WIDENING * plan.half_width)
            except (InputError, Unresolved) as error:
                failure = Unresolved(f"{failure.symptom}, and with a wider box {error}")
        return self._turn_from(plan.engine, plan.earlier, failure)

    def _turn_from(self, engine: Engine, earlier: tuple[str, ...], failure: Unresolved) -> Plan:
        if self._method != "auto":
            willing = any(other is not engine for other in self._willing)
            raise Unresolved(f"the problem is not resolved: {failure}" + willing * ', or use method = "auto"')
        reasons = [*earlier, _sentence(engine, failure)]
        for other in self._turns[len(reasons) :]:
            try:
                return self._plan(other, f"{engine.title} is not resolved: {failure.symptom}", tuple(reasons))
            except (InputError, Unresolved) as error:
                reasons.append(_sentence(other, error))
        objections = {self.engines[name]: objection for name, objection in self._objections.items() if objection}
        reasons = reasons[self._hasty :] + [
            _sentence(e, f"it does not apply, because {o}") for e, o in objections.items()
        ]
        raise Unresolved(f"no engine resolves this problem. {'. '.join(reasons)}")

    def _plan(self, engine: Engine, reason: str, earlier: tuple[str, ...], half_width: float = 0) -> Plan:
        grid = self._problem.scenario.grid
        half_width = half_width or half_width_for(self._problem.scenario)
        # The scenario's points were meant for the first engine.
        levels, automatic = engine.levels(replace(grid, points=None) if earlier else grid, half_width)
        before, self.constrained = self.constrained, True
        usable = shareable(levels, self._problem.comm.size)
        plan = self._fit(Plan(engine, reason, usable, automatic, half_width, earlier))
        self.constrained = before or len(plan.levels) < len(levels)
        return plan


def _sentence(engine: Engine, failure: object) -> str:
    return f"{engine.title[0].upper()}{engine.title[1:]}: {failure}"
