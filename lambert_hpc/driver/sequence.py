"""Grid sequencing: from coarse levels to fine ones, until a result is converged, sound and accurate."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Protocol

from lambert_hpc.bridge.checks import LOST_MASS, Checklist
from lambert_hpc.bridge.convergence import Sample
from lambert_hpc.bridge.engine import Bridge, Discretisation, Problem
from lambert_hpc.bridge.failures import Breakdown, NotConverged, Remedy, Stall, Uncertified, Unresolved
from lambert_hpc.bridge.goals import MEAN_SHARE, tightening, with_working_tolerance
from lambert_hpc.bridge.level import Level, WarmStart
from lambert_hpc.bridge.moments import Answer
from lambert_hpc.bridge.sinkhorn import AnyIterate
from lambert_hpc.driver.assessment import Assessment, Rest
from lambert_hpc.driver.callbacks import Monitor, Reporter
from lambert_hpc.driver.patience import Patience
from lambert_hpc.driver.refinement import levels_ahead
from lambert_hpc.driver.state import Plan, RestartPoint, SolverState
from lambert_hpc.errors import InputError
from lambert_hpc.parallel.collective import on_root
from lambert_hpc.scenario.model import SolverSettings

_GIVEN_GRID_LIMIT = 25.0
"""No result passes at this many times the goals, which is half of the velocity's covariance. A grid that the user chose
is held only to this, unless the scenario asks for an accuracy below 1."""

_MOST_FLOOR = 0.7
"""Refining is of no use once the errors that it leaves take this share of what is allowed."""

_LOOSEST_TOLERANCE, _TOLERANCE_RATIO = 1e-3, 4
"""Each grid below a candidate is converged less tightly by this ratio. It feeds only a first guess and an estimate."""

_CHEAP, _OVERHEAD_POINTS, _CHEAP_PATIENCE = 1 / 6, 6000, 2
"""A grid that takes less than this share of a given grid's work goes on to half the tolerance, which may leave that one
a single iteration. So does any, at an accuracy below 1. A step's fixed work is that of so many points. The grid is left
as it is once its error has not halved in so many iterations."""

_HOPELESS_MASS = 1e-2
"""With more lost mass than this, iterating is of no use."""


class Study(Protocol):
    """Chooses the grids in the solver's place, and has each level's own values reported, with no extrapolation."""

    tolerance: float
    """The share of the scenario's accuracy to aim at."""
    margin: float
    """The factor on Richardson's estimates."""

    def reshape(self, plan: Plan) -> Plan: ...

    def satisfied(self, level: Level, assessment: Assessment) -> bool:
        """It is told of each sound level."""

    def require_complete(self) -> None:
        """Raise Unresolved if the levels so far are too few."""


class GridSequence:
    """One pass up a plan's levels. Every method is collective."""

    def __init__(
        self, problem: Problem, state: SolverState, reporter: Reporter, monitor: Monitor, study: Study | None
    ) -> None:
        self._problem, self._reporter, self._monitor, self._study = problem, reporter, monitor, study
        self.state, self._warm_start = state, list[WarmStart]()
        self.coarsest: WarmStart | None = None
        """What the first level handed on."""
        self.checklist = Checklist()
        """That of the latest level."""

    def run(
        self,
        finish: Callable[[Bridge, Answer], None],
        restore: Callable[[Discretisation], None] | None,
        patience: float,
        guess: WarmStart | None = None,
    ) -> None:
        """Pass the first good result to `finish`, which may still find it unresolved.

        `patience` is the limit of `Patience`. The first level starts from any `guess`.
        """
        state, self._warm_start = self.state, [guess] if guess else []
        judge = Patience(state, patience)
        while True:
            try:
                if self._solve_level(finish, restore):
                    return
            except Unresolved as failure:
                if final := judge.final(failure, self.checklist.figures):
                    raise final from None
                self._reporter.note(f"not resolved: {failure.symptom}")
                if not isinstance(failure, Uncertified):
                    state.samples = ()
            state.index, restore = state.index + 1, None

    @property
    def _aim(self) -> float | None:
        """The share of the goals that the levels are chosen to reach, or None if the last is given."""
        accuracy = min(self._problem.scenario.solver.accuracy, _GIVEN_GRID_LIMIT) / self.state.plan.caution
        return accuracy * self._study.tolerance if self._study else accuracy if self.state.plan.automatic else None

    def _solve_level(
        self, finish: Callable[[Bridge, Answer], None], restore: Callable[[Discretisation], None] | None
    ) -> bool:
        """Whether the solve has ended on the present level."""
        engine, level = self.state.plan.engine, self.state.level
        self.checklist = Checklist(engine.checks())
        self._reporter.grid(level)
        # The warm start is given away, so that its memory is free before the sweeps.
        discretisation = engine.discretise(level, self._warm_start.pop() if self._warm_start else None, self._step)
        try:
            if restore:
                restore(discretisation)
            self._reach(discretisation, judged=False)
            ends = discretisation.start, discretisation.target
            self.checklist.judge(sampling_error=max(end.sampling_error() for end in ends))
            iterate, residual = self._converge(discretisation)
            bridge, warm_start = discretisation.finish(iterate, hand_on=not self.state.on_finest or bool(self._aim))
            self._warm_start = [warm_start] if warm_start else []
            self.coarsest = self.coarsest if self.state.index else warm_start
            self.checklist.judge()
            del iterate
            if level.candidate:
                self.checklist.foresee(bridge.incurable())
            if answer := self._final_answer(bridge, residual):
                self.checklist.judge(**bridge.audit())
                finish(bridge, answer)
            return bool(answer)
        except InputError:
            self._monitor.keep()
            raise
        finally:
            self._monitor.reached(None)
            discretisation.destroy()

    def _step(self) -> None:
        self._reporter.step()
        self._monitor.poll()

    def _reach(self, discretisation: Discretisation, judged: bool) -> None:
        """The state is copied, since judging a level changes it."""
        self._monitor.reached(RestartPoint(replace(self.state), discretisation, judged))

    def _tolerances(self) -> tuple[float, float]:
        """The residual that the present level must reach, and the one that it goes on to while that is quick."""
        scenario, state = self._problem.scenario, self.state
        tolerance = with_working_tolerance(scenario).solver.tolerance
        if state.level.candidate:
            return tolerance, tolerance
        *below, candidate = state.plan.levels[state.index : state.plan.first_candidate(state.index) + 1]
        looser = _TOLERANCE_RATIO ** len({level.box.points for level in below})
        wanted = max(tolerance, min(scenario.solver.tolerance * looser, _LOOSEST_TOLERANCE))
        # A coarse grid may stall short of a tolerance that is tighter than usual, and that is no failure.
        needed = max(wanted, min(SolverSettings.tolerance * looser, _LOOSEST_TOLERANCE))
        cheap = state.level.box.size + _OVERHEAD_POINTS < _CHEAP * (candidate.box.size + _OVERHEAD_POINTS)
        return needed, tolerance / 2 if (cheap and not state.plan.automatic) or tightening(scenario) < 1 else wanted

    def _converge(self, discretisation: Discretisation[AnyIterate]) -> tuple[AnyIterate, float]:
        """The last iterate, and its residual."""
        settings, state, recursion = self._problem.scenario.solver, self.state, discretisation.recursion
        needed, wanted = self._tolerances()
        grids = {discretisation.start.grid, discretisation.target.grid}
        size = {"points": sum(grid.box.size for grid in grids), "time_steps": state.level.time_steps}
        best, since_best = math.inf, 0
        while len(state.history) < settings.max_iterations:
            iterate, progress = recursion.iterate()
            errors = {"hilbert_distance": progress.hilbert_distance, "marginal_error": progress.marginal_error}
            state.history.append(errors | size)
            self._reporter.iteration(len(state.history), progress)
            self.checklist.figures["lost_mass"] = progress.lost_mass
            if not progress.lost_mass < _HOPELESS_MASS:
                raise replace(LOST_MASS, kind=Breakdown).failure(progress.lost_mass)
            # The lost mass is an error that no iteration removes, so a far smaller residual would gain nothing.
            enough = max(needed if since_best >= _CHEAP_PATIENCE else wanted, 2 * progress.lost_mass)
            if progress.residual <= enough:
                self._reach(discretisation, judged=True)
                return iterate, progress.residual
            recursion.advance(iterate, progress)
            del iterate
            self._reach(discretisation, judged=False)
            best, since_best = (progress.residual, 0) if progress.residual < best / 2 else (best, since_best + 1)
            if since_best > discretisation.stall_iterations:
                symptom = f"the recursion stalls at an error of {best:.2g}"
                raise Stall(symptom, "raise [grid] points, the tolerance or epsilon_km2_s")
        raise NotConverged(
            f"the recursion did not converge in {settings.max_iterations} iterations: raise [solver] max_iterations"
            + (", and go on with --resume" if self._problem.stored and not self._study else "")
        )

    def _final_answer(self, bridge: Bridge, residual: float) -> Answer | None:
        """The answer, if the solve should end on this level. Otherwise the plan gets the levels to go on to."""
        state, level, study, aim = self.state, self.state.level, self._study, self._aim
        accuracy, automatic = self._problem.scenario.solver.accuracy, state.plan.automatic
        state.samples += (Sample(level.spacing.tolist(), level.time_steps, bridge.answer, residual / MEAN_SHARE),)
        problem, rest = self._problem, Rest(bridge.model_error_km2_s, bridge.tail_mass)
        assessment = on_root(
            problem.comm, lambda: Assessment(state.samples, level, problem, rest, study.margin if study else None)
        )
        share, floor = assessment.share, max(assessment.floors, key=lambda floor: floor.share)
        if level.candidate and not math.isnan(share):
            self.checklist.figures["error_share"] = share / accuracy
        limit = min(max(accuracy, aim or 0), _GIVEN_GRID_LIMIT) if automatic or accuracy < 1 else _GIVEN_GRID_LIMIT
        limit /= state.plan.caution
        accurate = study.satisfied(level, assessment) if study else share <= (aim or math.inf)
        if not (level.candidate and accurate):
            if level.candidate and assessment.floor > _MOST_FLOOR * limit and floor.remedy is not Remedy.FINER_GRID:
                raise floor.failure(2 * assessment.floor)
            if ahead := on_root(problem.comm, lambda: levels_ahead(state, assessment, aim, jump=not study)):
                state.plan = replace(state.plan, levels=(*state.plan.levels[: state.index + 1], *ahead))
                return None
            state.plan = replace(state.plan, levels=state.plan.levels[: state.index + 1])
        if study:
            study.require_complete()
        if math.isnan(share):
            raise Unresolved("no other grid gave an answer, so the error is unknown", "set [grid] points higher")
        if share > limit:
            if assessment.floor > _MOST_FLOOR * limit:
                raise floor.failure(2 * assessment.floor)
            cure = "raise [grid] points" + " and time_steps" * bool(level.time_steps)
            cure += f", or [solver] accuracy to {1.1 * share:.2g}" * (accuracy < 1)
            remedy = Remedy.FINER_GRID if automatic else Remedy.NONE
            raise Unresolved(f"the estimated error is {share / accuracy:.3g} times the accuracy goal", cure, remedy)
        return assessment.answer
