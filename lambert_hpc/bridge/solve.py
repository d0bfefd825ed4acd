"""A whole solve: from a scenario to the files of an output folder."""

import os
import time
from pathlib import Path
from typing import Any

from mpi4py import MPI

from lambert_hpc.bridge.delivery import write_solution
from lambert_hpc.bridge.engines import Workshop, frame_for, green_obstacle
from lambert_hpc.bridge.ladder import Ladder, NotConverged, Position, Result, Unresolved
from lambert_hpc.bridge.plan import Plan, make_plan
from lambert_hpc.bridge.summary import summarise, versions
from lambert_hpc.bridge.supervisor import Reporter, Supervisor
from lambert_hpc.errors import UntrustedResult
from lambert_hpc.parallel.together import on_root
from lambert_hpc.physics.frame import Frame
from lambert_hpc.results import layout, xdmf
from lambert_hpc.results.files import plain, to_json, write_text
from lambert_hpc.scenario.model import Scenario
from lambert_hpc.scenario.record import scenario_record

_WIDENING, _WIDEST = 1.3, 8.0
"""If mass reaches the faces of the solver's own box, it tries a wider one, until the half width passes this."""


def solve(
    scenario: Scenario,
    out: str | os.PathLike[str],
    *,
    comm: MPI.Intracomm | None = None,
    resume: bool = False,
    overwrite: bool = False,
    reporter: Reporter | None = None,
) -> dict[str, Any]:
    """Solve on `comm` (the world by default), write the folder `out`, and return its summary on every rank.

    Raises InputError for a problem that cannot be posed, UntrustedResult if the result did not converge or is
    not resolved, and Interrupted once a checkpoint is written on request.
    """
    comm = comm or MPI.COMM_WORLD
    folder = Path(out)
    on_root(comm, lambda: folder.mkdir(parents=True, exist_ok=True))
    return _Run(scenario, folder, comm, reporter or Reporter()).complete()


def first_plan(scenario: Scenario, frame: Frame, ranks: int) -> Plan:
    """The engine that a solve begins with, and its ladder."""
    method, reason = scenario.solver.method, "the scenario asks for it"
    obstacle = green_obstacle(frame)
    if method == "green" and obstacle:
        raise Unresolved(f'{obstacle}: use method = "pde"')
    if method == "auto" and not scenario.epsilon_km2_s:
        method, reason = "green", "there is no noise"
    elif method == "auto":
        method, reason = "pde", obstacle or "it is the first choice, wherever its grid resolves the factors"
    return make_plan(scenario, frame, method, reason, ranks)


class _Run:
    def __init__(self, scenario: Scenario, folder: Path, comm: MPI.Intracomm, reporter: Reporter) -> None:
        self._began = time.perf_counter()
        self._scenario, self._folder, self._comm, self._reporter = scenario, folder, comm, reporter
        self._frame = frame_for(scenario)
        self._supervisor = Supervisor(reporter)
        workshop = Workshop(scenario, self._frame, comm, self._supervisor.poll)
        self._ladder = Ladder(scenario, workshop, self._supervisor, comm)
        self._position: Position | None = None
        self._summary: dict[str, Any] = {}

    def complete(self) -> dict[str, Any]:
        try:
            self._climb(Position(first_plan(self._scenario, self._frame, self._comm.size)))
        except UntrustedResult as error:
            self._summarise(
                "not_converged" if isinstance(error, NotConverged) else "unresolved", {"message": str(error)}
            )
            self._write_summary()
            raise UntrustedResult(str(error)) from None
        return self._summary

    def _climb(self, position: Position) -> None:
        """Climb one ladder, and then others while there is one that may do better."""
        while True:
            self._position, plan = position, position.plan
            self._reporter.note(f"engine: {plan.method}, because {plan.reason}")
            try:
                self._ladder.climb(position, self._deliver, impatient=self._may_change_engine(plan))
                return
            except Unresolved as error:
                position = Position(self._next_plan(plan, error), history=position.history)

    def _may_change_engine(self, plan: Plan) -> bool:
        return self._scenario.solver.method == "auto" and plan.method == "pde" and not green_obstacle(self._frame)

    def _next_plan(self, plan: Plan, error: Unresolved) -> Plan:
        scenario, frame, ranks = self._scenario, self._frame, self._comm.size
        may_widen = frame.moving and scenario.grid.half_width_sigmas is None and plan.half_width < _WIDEST
        if error.symptom == "face_mass" and may_widen:
            self._reporter.note("the cloud reaches the faces of the box, which is now widened")
            return make_plan(scenario, frame, plan.method, plan.reason, ranks, _WIDENING * plan.half_width)
        if self._may_change_engine(plan):
            return make_plan(
                scenario, frame, "green", f"the PDE is not resolved: {str(error).rpartition(':')[0]}", ranks
            )
        if scenario.solver.method == "auto" and scenario.epsilon_km2_s:
            other = plan.reason[0].upper() + plan.reason[1:]
            raise Unresolved(f"neither engine resolves this problem. With {plan.method}, {error}. {other}")
        hint = ', or use method = "auto"' if plan.method == "pde" and not green_obstacle(frame) else ""
        raise Unresolved(f"the problem is not resolved: {error}{hint}")

    def _deliver(self, result: Result) -> None:
        def documents() -> dict[str, Any]:
            assert self._position is not None
            self._summarise("converged", result.answer)
            history = self._position.history
            texts = {"scenario": scenario_record(self._scenario), "summary": self._summary, "versions": versions()}
            return {"documents": texts, "history": {key: [entry[key] for entry in history] for key in history[0]}}

        engine = result.engine
        self._reporter.note(f"writing {len(engine.snapshot_times_s)} snapshots")
        write_solution(self._folder / layout.SOLUTION, self._frame, result, documents, self._supervisor.poll)
        description = xdmf.describe(engine.grid.box.shape, engine.snapshot_times_s)
        on_root(self._comm, lambda: write_text(self._folder / layout.XDMF, description))
        self._write_summary()

    def _summarise(self, status: str, answer: dict[str, Any]) -> None:
        run = {"ranks": self._comm.size, "wall_s": time.perf_counter() - self._began, "resumed_from_iteration": 0}
        summary = summarise(self._scenario, self._frame, self._position, status, answer, self._ladder.diagnostics)
        self._summary = self._comm.bcast(plain(summary | run))

    def _write_summary(self) -> None:
        on_root(self._comm, lambda: write_text(self._folder / layout.SUMMARY, to_json(self._summary)))
