"""A whole solve: its route, its legs, and an output folder if there is one."""

import os
import warnings
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from mpi4py import MPI

from lambert_hpc.bridge.engine import Engine
from lambert_hpc.driver.callbacks import Reporter, Study
from lambert_hpc.driver.summary import accuracy_warnings
from lambert_hpc.errors import InputError, ResultWarning, UntrustedResult
from lambert_hpc.flights.burns import Burns
from lambert_hpc.green.engine import GreenEngine
from lambert_hpc.parallel.collective import on_root
from lambert_hpc.parallel.petsc_errors import blaming_options
from lambert_hpc.parallel.stages import Stopwatch
from lambert_hpc.pde.engine import PdeEngine
from lambert_hpc.restart.reuse import Reuse, as_begun, judge_folder
from lambert_hpc.route.legs import Route, plan_route
from lambert_hpc.route.trajectory import Trajectory
from lambert_hpc.scenario.load import load_scenario
from lambert_hpc.scenario.model import Scenario
from lambert_hpc.storage import layout
from lambert_hpc.storage.folder import Folder
from lambert_hpc.transfer.job import Failed, Job
from lambert_hpc.transfer.observer import LegObserver
from lambert_hpc.transfer.route_job import RouteJob
from lambert_hpc.validate import shown

ENGINES: tuple[type[Engine], ...] = PdeEngine, GreenEngine
"""The engines, in order of preference."""


def solve(
    scenario: Scenario | str | os.PathLike[str],
    out: str | os.PathLike[str] | None = None,
    *,
    comm: MPI.Intracomm | None = None,
    resume: bool = False,
    overwrite: bool = False,
    should_stop: Callable[[], bool] = lambda: False,
) -> dict[str, Any]:
    """Solve on `comm` (the world by default), and return the summary on every rank. All take rank 0's scenario.

    A scenario file may be given by its path, and rank 0 alone then reads it and the files that it names.
    With `out`, the solution is written to that folder. `resume` then goes on from the folder's checkpoint, if it has
    one, and `overwrite` allows earlier results to be replaced. Without `out`, nothing is stored.
    `should_stop` is asked at every time step, and a yes on any rank ends the run.

    Raises InputError for a problem that cannot be posed or a folder that cannot be used, UntrustedResult if the result
    did not converge or is not resolved, and Interrupted after `should_stop` or the scenario's wall-time limit.
    Each of the summary's `warnings` is also given as a ResultWarning.
    """
    if out is None and (resume or overwrite):
        raise InputError("resume and overwrite apply to an output folder: give one")
    comm, path = MPI.COMM_WORLD if comm is None else comm, None if out is None else Path(out)
    shared = shared_scenario(scenario, comm)
    summary = run(shared, path, comm, heard := _Warnings(), resume=resume, overwrite=overwrite, should_stop=should_stop)
    for text in heard.texts:
        warnings.warn(text, ResultWarning, stacklevel=2)
    return summary


def run(
    scenario: Scenario,
    out: Path | Folder | None,
    comm: MPI.Intracomm,
    reporter: Reporter,
    *,
    resume: bool = False,
    overwrite: bool = False,
    should_stop: Callable[[], bool] = lambda: False,
    new_study: Callable[[], Study] | None = None,
    engines: Sequence[type[Engine]] = ENGINES,
    economical: bool = False,
) -> dict[str, Any]:
    """`solve`, for a scenario that is the same on every rank, with a reporter of its progress.

    It may be given a folder that is held already, a study to choose each leg's levels, or other engines. An
    `economical` run wants only the summary, as a sweep does, and may end on a coarser grid.
    """
    with blaming_options(), Stopwatch() as stopwatch:
        job = Job(comm, stopwatch, reporter, should_stop, engines, new_study, economical)
        reporter.route(route := shared_route(scenario, comm, reporter))
        if out is None:
            try:
                summary = _solve_route(job, route, None, None)
            except Failed as failure:
                raise UntrustedResult(str(failure)) from None
        else:
            with Folder(out, comm) if isinstance(out, Path) else nullcontext(out) as folder:
                if resume and (begun := as_begun(folder, scenario, comm)) is not scenario:
                    reporter.route(route := shared_route(begun, comm, reporter))
                reuse = judge_folder(folder, route.scenario, comm, resume, overwrite, job.study_settings)
                if reuse.finished:
                    reporter.note(f"{folder.path} already holds the finished result of this problem")
                    return _warned(folder.finish_installing(), route, reporter)
                try:
                    summary = _solve_route(job, route, folder, reuse)
                except Failed as failure:
                    path = folder.record_failure(failure.summary)
                    kept = f". The earlier results are kept, and this run's summary is {path}"
                    raise UntrustedResult(f"{failure}{kept if path.name == layout.FAILED_SUMMARY else ''}") from None
    reporter.finished(summary)
    return _warned(summary, route, reporter)


def shared_scenario(scenario: Scenario | str | os.PathLike[str], comm: MPI.Intracomm) -> Scenario:
    """Rank 0's scenario, or that of the file which it reads. Collective."""
    if isinstance(scenario, Scenario):
        return on_root(comm, lambda: scenario, scenario.local)
    if not isinstance(scenario, str | os.PathLike):
        raise InputError(f"scenario must be a Scenario or a path, not {shown(scenario)}")
    return on_root(comm, lambda: load_scenario(scenario))


def shared_route(scenario: Scenario, comm: MPI.Intracomm, reporter: Reporter) -> Route:
    """The route that rank 0 plans, since the choice of a route may hang on the last digit. Collective."""

    def found(trajectories: list[Trajectory], texts: tuple[str, ...]) -> None:
        reporter.trajectories(trajectories)
        for text in texts:
            reporter.warning(text)

    return on_root(comm, lambda: plan_route(scenario, found), [scenario, *scenario.densities, *scenario.local])


def _warned(summary: dict[str, Any], route: Route, reporter: Reporter) -> dict[str, Any]:
    """The summary, once its warnings are reported. One that was stored up to release 0.2.0 lacks them."""
    for text in summary.get("warnings", [*route.warnings, *accuracy_warnings(summary, route.scenario)]):
        reporter.warning(text)
    return summary


class _Warnings(Reporter):
    def __init__(self) -> None:
        self.texts: dict[str, None] = {}

    def warning(self, text: str) -> None:
        self.texts[text] = None


def _solve_route(job: Job, route: Route, folder: Folder | None, reuse: Reuse | None) -> dict[str, Any]:
    if reuse and reuse.checkpoint and (len(route.legs) > 1 or "chain" in reuse.checkpoint.record):
        route = route.as_begun(reuse.checkpoint.record)
    if len(route.legs) > 1:
        return RouteJob(job, route, folder, reuse).run()
    return job.solve_leg(route.scenario, LegObserver(route, 0, Burns()), folder, reuse)
