"""From a problem to its summary: plan, run the grid sequence, change plan if that fails, and make the snapshots."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, nullcontext, suppress
from functools import partial
from typing import Any

import numpy as np

from lambert_hpc.bridge import moments
from lambert_hpc.bridge.checks import Figures
from lambert_hpc.bridge.engine import Bridge, Discretisation, Engine, Problem
from lambert_hpc.bridge.failures import Uncertified, Unresolved
from lambert_hpc.bridge.moments import Answer
from lambert_hpc.driver.callbacks import Monitor, Observer, Output, Reporter
from lambert_hpc.driver.planner import Planner
from lambert_hpc.driver.precedent import Precedent, trial_plan
from lambert_hpc.driver.resources import Resources
from lambert_hpc.driver.sequence import GridSequence, Study
from lambert_hpc.driver.state import Plan, Restart, SolverState
from lambert_hpc.driver.summary import accuracy_warnings, summarise, versions
from lambert_hpc.driver.trial import fly_trial
from lambert_hpc.parallel.collective import on_root
from lambert_hpc.parallel.stages import Stopwatch
from lambert_hpc.scenario.record import scenario_record
from lambert_hpc.storage.files import plain

_QUICK = 2
"""A level that converges in so few iterations gains nothing from a neighbour's solution."""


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
        self.planner = Planner(problem, engines, self._fit, self._resources.core_seconds)
        self._sequence: GridSequence | None = None
        self._result: dict[str, Any] = {}
        self._resumed_from = self._snapshots = 0

    def run(self, restart: Restart | None = None, precedent: Precedent | None = None) -> dict[str, Any]:
        """The summary of a trusted result. Otherwise it raises UntrustedResult. A sweep gives a `precedent`."""
        if restart:
            state, restore, self._resumed_from = restart.state, restart.restore, restart.iterations
            state.plan = self._shared(lambda: self._fit(state.plan, state.index))
        else:
            state, restore = SolverState(self._shared(self.planner.first)), None
        if precedent and state.plan.engine.name not in precedent.failed_trials and (trial := trial_plan(state.plan)):
            with suppress(Unresolved):
                return self._follow(SolverState(trial, history=state.history), None, 0, precedent)
            precedent.failed_trials.add(state.plan.engine.name)
        while True:
            try:
                return self._follow(
                    state, restore, self._problem.comm.bcast(self.planner.patience(state.plan)), precedent
                )
            except Unresolved as error:
                # A copy has no traceback, which would keep the failed level's arrays.
                failure = Unresolved(error.symptom, error.cure, error.remedy)
            if precedent and precedent.guess_for(state.plan):  # The guess may be at fault.
                plan, precedent.warm_start = self._shared(self.planner.first), None
            else:
                plan = self._shared(partial(self.planner.after, state.plan, failure))
                if plan.engine is state.plan.engine:
                    self._reporter.note(f"widening the box: {failure.symptom}")
            state, restore = SolverState(plan, history=state.history), None

    def _follow(
        self,
        state: SolverState,
        restore: Callable[[Discretisation], None] | None,
        patience: float,
        precedent: Precedent | None,
    ) -> dict[str, Any]:
        self._reporter.planned(state.plan)
        self._sequence = GridSequence(self._problem, state, self._reporter, self._monitor, self._study)
        guess, first = precedent.guess_for(state.plan) if precedent else None, len(state.history)
        self._sequence.run(self._finish, restore, patience, guess)
        if precedent:
            precedent.engine, precedent.problem = state.plan.engine.name, self._problem
            sizes = [(entry["points"], entry["time_steps"]) for entry in state.history[first:]]
            precedent.warm_start = self._sequence.coarsest if guess or sizes.count(sizes[0]) > _QUICK else None
        return self._result

    def summary(self, status: str, answer: Answer) -> dict[str, Any]:
        """The contents of summary.json as the solve now stands, the same on every rank."""
        state, figures = (self._sequence.state, self._sequence.checklist.figures) if self._sequence else (None, {})
        engine, timing = state.plan.engine if state else self.planner.first_engine, self._stopwatch.read()
        summary = summarise(engine, state, status, answer, figures) | {"wall_s": sum(timing.values()), "timing": timing}
        summary["warnings"] = [*self._observer.warnings, *(self._warnings(summary) if answer else ())]
        return dict(self._problem.comm.bcast(plain(summary | {"resumed_from_iteration": self._resumed_from})))

    def _warnings(self, summary: dict[str, Any]) -> Iterator[str]:
        assert self._sequence is not None
        scenario, plan = self._problem.scenario, self._sequence.state.plan
        yield from accuracy_warnings(summary, scenario)
        if scenario.grid.points and plan.earlier:
            yield f"[grid] points is not used: {plan.engine.title} chose its own grid, because {plan.reason}"
        if self._output and (asked := scenario.output.snapshots or 0) > self._snapshots:
            yield (
                f"[output] snapshots asks for {asked}, and only {self._snapshots} are stored, since each is taken at a "
                f"time step: raise [grid] time_steps to {asked - 1}"
            )

    def _shared(self, plan: Callable[[], Plan]) -> Plan:
        """Rank 0's plan."""
        try:
            return on_root(self._problem.comm, plan, list(self.planner.engines.values()))
        finally:
            if self.planner.constrained:
                self._reporter.shortage()

    def _fit(self, plan: Plan, index: int = 0) -> Plan:
        plan = self._study.reshape(plan) if self._study else plan
        fitted = self._resources.fit(plan, index)
        if self._output:
            self._output.require_room(self._resources.disk_bytes(fitted, fitted.first_candidate(index)))
        if len(fitted.levels) < len(plan.levels):
            self._reporter.note(f"the memory at hand allows no grid finer than {fitted.levels[-1]}")
        return fitted

    def _finish(self, bridge: Bridge, answer: Answer) -> None:
        """Fly the solution, pass over its snapshots for the last checks, and store them if they are sound."""
        assert self._sequence is not None
        problem, checklist, history = self._problem, self._sequence.checklist, self._sequence.state.history
        worst: Figures = {}
        policy, observer = bridge.policy(), self._observer
        verdict, crossing = fly_trial(
            bridge, policy, self._sequence.state.level.time_steps, observer.start_km, observer.number
        )
        checklist.judge(
            **{name: verdict.figures[name] for name in ("arrival_moment_error", "stray_share", "energy_distance")}
        )
        if verdict.miss:
            raise Uncertified(verdict.miss, "raise [grid] points")
        answer |= bridge.midpoint() | observer.bridge(bridge, crossing)
        writing = self._output.writer(bridge.grid, bridge.frame, bridge.times_s) if self._output else nullcontext()
        with self._stopwatch.during("output_s"), writing as writer, closing(bridge.snapshots()) as snapshots:
            if writer:
                self._reporter.output(len(bridge.times_s))
            for index in range(len(bridge.times_s)):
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
            snapshots.close()
            checklist.judge(**worst)
            checklist.require_complete()
            self._snapshots = len(bridge.times_s)
            if writer:
                documents = {"scenario": scenario_record(problem.scenario), "versions": versions()}
                columns = {key: [entry[key] for entry in history] for key in history[0]}
                writer.finish(documents | {"summary": self.summary("converged", answer)}, columns, policy)
        self._result = self.summary("converged", answer)
        if self._output:
            self._output.install(self._result)
