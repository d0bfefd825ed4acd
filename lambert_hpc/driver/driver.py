"""The loop that takes a problem to its summary: solve on a level, estimate the error, and refine."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from lambert_hpc.bridge import moments
from lambert_hpc.bridge.checks import Checklist, Figures
from lambert_hpc.bridge.engine import Bridge, Discretisation, Engine, Problem
from lambert_hpc.bridge.failures import Uncertified, Unresolved
from lambert_hpc.bridge.goals import MEAN_SHARE
from lambert_hpc.bridge.level import WarmStart
from lambert_hpc.bridge.moments import Answer
from lambert_hpc.driver.acceptance import fly_trial
from lambert_hpc.driver.assessment import Assessment
from lambert_hpc.driver.callbacks import Monitor, Observer, Output, Reporter, Study
from lambert_hpc.driver.error_model import Sample
from lambert_hpc.driver.planner import Planner
from lambert_hpc.driver.recursion import converge
from lambert_hpc.driver.refinement import aim_of, levels_ahead, may_refine
from lambert_hpc.driver.resources import Resources
from lambert_hpc.driver.state import Restart, RestartPoint, SolverState
from lambert_hpc.driver.summary import accuracy_warnings, summarise, versions
from lambert_hpc.errors import InputError
from lambert_hpc.flights.burns import burn_warnings
from lambert_hpc.parallel.collective import on_root
from lambert_hpc.parallel.stages import Stopwatch
from lambert_hpc.policy.policy import Policy
from lambert_hpc.scenario.record import scenario_record
from lambert_hpc.storage.files import plain


class Driver:
    """Solves one problem. Without an `output` it works in memory alone. Every method is collective."""

    def __init__(
        self,
        problem: Problem,
        engines: Sequence[type[Engine]],
        stopwatch: Stopwatch,
        reporter: Reporter,
        monitor: Monitor,
        observer: Observer,
        output: Output | None = None,
        study: Study | None = None,
    ) -> None:
        self._problem, self._stopwatch, self._reporter, self._monitor = problem, stopwatch, reporter, monitor
        self._observer, self._output, self._study, self._resources = observer, output, study, Resources(problem)
        self.planner = Planner(problem, engines, study)
        self._state: SolverState | None = None
        self._checklist = Checklist()
        self._warm_starts: list[WarmStart] = []
        """At most one. It is popped when it is used, so that its memory is free before the sweeps."""
        self._resumed_from = self._snapshots = 0

    def run(self, restart: Restart | None = None) -> dict[str, Any]:
        """The summary of a trusted result. Otherwise it raises UntrustedResult."""
        if restart:
            state, restore, self._resumed_from = restart.state, restart.restore, restart.iterations
        else:
            state, restore = SolverState(self._on_root(self.planner.first)), None
        self._begin(state)
        while True:
            try:
                if summary := self._solve_level(state, restore):
                    return summary
                state.advance()
            except Unresolved as failure:
                state = self._recover(state, failure)
            restore = None

    def summary(self, status: str, answer: Answer) -> dict[str, Any]:
        """The contents of summary.json as the solve now stands, the same on every rank."""
        state, timing = self._state, self._stopwatch.read()
        engine = state.plan.engine if state else self._on_root(lambda: self.planner.ranking[0])
        summary = summarise(engine, state, status, answer, self._checklist.figures)
        summary |= {"wall_s": sum(timing.values()), "timing": timing, "resumed_from_iteration": self._resumed_from}
        summary["warnings"] = [*self._observer.warnings, *(self._warnings(state, summary) if state and answer else ())]
        return dict(self._problem.comm.bcast(plain(summary)))

    def _begin(self, state: SolverState) -> None:
        """Take up a plan, unless the job lacks the memory or the disk for its first candidate."""
        plan, first = state.plan, state.plan.first_candidate(state.index)
        self._on_root(partial(self._resources.require, plan, first))
        if output := self._output:
            self._on_root(lambda: output.require_room(self._resources.disk_bytes(plan, first)))
        self._state, self._warm_starts = state, []
        self._reporter.planned(plan)

    def _solve_level(
        self, state: SolverState, restore: Callable[[Discretisation], None] | None
    ) -> dict[str, Any] | None:
        """The summary if the solve ends on the present level, or None if it needs the next."""
        engine, level = state.plan.engine, state.level
        self._on_root(partial(self._resources.require, state.plan, state.index))
        checklist = self._checklist = Checklist(engine.checks())
        self._reporter.grid(level)
        discretisation = engine.discretise(level, self._warm_starts.pop() if self._warm_starts else None, self._step)

        def reached(judged: bool) -> None:
            self._monitor.reached(RestartPoint(replace(state), discretisation, judged))

        try:
            if restore:
                restore(discretisation)
            reached(False)
            checklist.judge(
                sampling_error=max(discretisation.start.sampling_error(), discretisation.target.sampling_error())
            )
            iterate, residual = converge(state, discretisation, checklist, self._reporter, reached, bool(self._study))
            more = not state.on_finest or aim_of(state, self._study) is not None
            bridge, warm_start = discretisation.finish(iterate, hand_on=more)
            self._warm_starts = [warm_start] if warm_start else []
            del iterate, warm_start
            checklist.judge()
            if level.candidate:
                checklist.foresee(bridge.incurable())

            assessment = self._estimate(state, bridge, residual)
            if ahead := self._refine(state, assessment):
                self._on_root(partial(self._resources.require, state.plan, ahead))
                return None
            checklist.judge(**bridge.audit())
            return self._accept(state, bridge, assessment.answer(extrapolate=not self._study))
        except InputError:
            self._monitor.keep()
            raise
        finally:
            self._monitor.reached(None)
            discretisation.destroy()

    def _estimate(self, state: SolverState, bridge: Bridge, residual: float) -> Assessment:
        """Add this level's answer to the samples, and fit the model of the error to them."""
        level, scenario = state.level, self._problem.scenario
        state.samples += (Sample(level.spacing.tolist(), level.time_steps, bridge.answer, residual / MEAN_SHARE),)
        floors = bridge.model_error_km2_s, bridge.tail_mass
        assessment = self._on_root(lambda: Assessment(state.samples, level, self._problem, *floors))
        if level.candidate and np.isfinite(assessment.share):
            self._checklist.figures["error_share"] = assessment.share / scenario.solver.accuracy
        return assessment

    def _refine(self, state: SolverState, assessment: Assessment) -> int:
        """Plan the levels ahead, and return the index of the next. It is 0 if the solve ends on the present level."""
        studied = self._study.satisfied(state.plan.levels[: state.index + 1], assessment) if self._study else None
        ahead = self._on_root(lambda: levels_ahead(state, assessment, aim_of(state, self._study), studied))
        if ahead:
            state.plan = replace(state.plan, levels=(*state.plan.levels[: state.index + 1], *ahead))
            return state.index + 1
        if self._study:
            self._study.require_complete()
        return 0

    def _recover(self, state: SolverState, failure: Unresolved) -> SolverState:
        """Go on after a failure with a finer level, a wider box or the other engine, or raise the refusal."""
        if may_refine(state, failure):
            self._reporter.note(f"not resolved: {failure.symptom}")
            state.samples = state.samples if isinstance(failure, Uncertified) else ()
            state.advance(failure)
            return state
        failure = Unresolved(f"on {state.level}, {failure.symptom}", failure.cure, failure.remedy)
        plan = self._on_root(partial(self.planner.after, state.plan, failure))
        if plan.engine is state.plan.engine:
            self._reporter.note(f"widening the box: {failure.symptom}")
        self._begin(state := SolverState(plan, history=state.history))
        return state

    def _accept(self, state: SolverState, bridge: Bridge, answer: Answer) -> dict[str, Any]:
        """Fly the policy, check and store the snapshots, and return the summary."""
        policy, observer = bridge.policy(), self._observer
        verdict, crossing = fly_trial(bridge, policy, state.level.time_steps, observer.swarm, state.plan.automatic)
        names = "arrival_moment_error", "stray_share", "energy_distance"
        self._checklist.judge(**{name: verdict.figures[name] for name in names})
        if verdict.miss:
            raise Uncertified(verdict.miss, "raise [grid] points", check="flights", figure=verdict.share)
        answer |= bridge.midpoint() | observer.bridge(bridge, crossing)
        with self._stopwatch.during("output_s"):
            self._pass_snapshots(state, bridge, policy, answer)
        summary = self.summary("converged", answer)
        if self._output:
            self._output.install(summary)
        return summary

    def _pass_snapshots(self, state: SolverState, bridge: Bridge, policy: Policy, answer: Answer) -> None:
        """Measure each snapshot and write it. The file is finished only if the worst figures pass their checks."""
        checklist, count = self._checklist, len(bridge.times_s)
        worst: Figures = {}
        writing = self._output.writer(bridge.grid, bridge.frame, bridge.times_s) if self._output else nullcontext()
        with writing as writer:
            if writer:
                self._reporter.output(count)
            with closing(bridge.snapshots()) as snapshots:
                for index in range(count):
                    snapshot = next(snapshots)
                    self._observer.snapshot(snapshot)
                    if writer:
                        writer.add(index, snapshot)
                        self._reporter.snapshot()
                    for name, figure in (moments.mass_figures(snapshot) | snapshot.figures).items():
                        worst[name] = float(np.maximum(worst.get(name, checklist.figures.get(name, 0)), figure))
                    del snapshot
                    checklist.foresee(worst)
                    self._monitor.poll()
            checklist.judge(**worst)
            checklist.require_complete(count)
            self._snapshots = count
            if writer:
                documents = {"scenario": scenario_record(self._problem.scenario), "versions": versions()}
                columns = {key: [entry[key] for entry in state.history] for key in state.history[0]}
                writer.finish(documents | {"summary": self.summary("converged", answer)}, columns, policy)

    def _warnings(self, state: SolverState, summary: dict[str, Any]) -> Iterator[str]:
        scenario, plan = self._problem.scenario, state.plan
        yield from accuracy_warnings(summary, scenario)
        yield from burn_warnings(summary, scenario.solver.accuracy)
        if scenario.grid.points and plan.earlier:
            yield f"[grid] points is not used: {plan.engine.title} chose its own grid, because {plan.reason}"
        if self._output and (asked := scenario.output.snapshots or 0) > self._snapshots:
            yield (
                f"[output] snapshots asks for {asked}, and only {self._snapshots} are stored, since each is taken at a "
                f"time step: raise [grid] time_steps to {asked - 1}"
            )

    def _step(self) -> None:
        self._reporter.step()
        self._monitor.poll()

    def _on_root(self, decide: Callable[[], Any]) -> Any:
        """Rank 0's decision, since ranks may round differently."""
        return on_root(self._problem.comm, decide, list(self.planner.engines.values()))
