"""A whole solve: its route, one bridge or a chain of them, and an output folder if there is one."""

import os
from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

from lambert_hpc.bridge.burns import Burns
from lambert_hpc.bridge.engine import Engine
from lambert_hpc.driver.callbacks import Reporter
from lambert_hpc.driver.observer import LegObserver
from lambert_hpc.driver.precedent import Precedent
from lambert_hpc.driver.sequence import Study
from lambert_hpc.errors import InputError, UntrustedResult
from lambert_hpc.green.engine import GreenEngine
from lambert_hpc.job.bridge import Failed, Job
from lambert_hpc.job.chain import ChainJob
from lambert_hpc.job.reuse import Reuse, judge_folder
from lambert_hpc.parallel.collective import collective_errors
from lambert_hpc.parallel.petsc_errors import blaming_options
from lambert_hpc.parallel.stages import Stopwatch
from lambert_hpc.pde.engine import PdeEngine
from lambert_hpc.results import layout
from lambert_hpc.results.folder import Folder
from lambert_hpc.route.legs import Route, plan_route
from lambert_hpc.scenario.model import Scenario

ENGINES: tuple[type[Engine], ...] = PdeEngine, GreenEngine
"""In order of preference."""


def solve(
    scenario: Scenario,
    out: str | os.PathLike[str] | None = None,
    *,
    comm: MPI.Intracomm | None = None,
    resume: bool = False,
    overwrite: bool = False,
    should_stop: Callable[[], bool] = lambda: False,
) -> dict[str, Any]:
    """Solve on `comm` (the world by default), and return the summary on every rank.

    With `out`, the solution is written to that folder. `resume` then goes on from the folder's checkpoint, if it has
    one, and `overwrite` allows earlier results to be replaced. Without `out`, nothing is stored.
    `should_stop` is asked at every time step, and a yes on any rank ends the run.

    Raises InputError for a problem that cannot be posed or a folder that cannot be used, UntrustedResult if the result
    did not converge or is not resolved, and Interrupted after `should_stop` or the scenario's wall-time limit.
    """
    if out is None and (resume or overwrite):
        raise InputError("resume and overwrite apply to an output folder: give one")
    comm, path = MPI.COMM_WORLD if comm is None else comm, None if out is None else Path(out)
    return run(scenario, path, comm, Reporter(), resume=resume, overwrite=overwrite, should_stop=should_stop)


def run(
    scenario: Scenario,
    out: Path | None,
    comm: MPI.Intracomm,
    reporter: Reporter,
    *,
    resume: bool = False,
    overwrite: bool = False,
    should_stop: Callable[[], bool] = lambda: False,
    new_study: Callable[[], Study] | None = None,
    engines: Sequence[type[Engine]] = ENGINES,
    precedents: defaultdict[int, Precedent] | None = None,
) -> dict[str, Any]:
    """`solve`, with a reporter of its progress.

    It may be given a study to choose each leg's levels, other engines, or the precedents of a sweep.
    """
    with blaming_options(), Stopwatch() as stopwatch:
        job = Job(comm, stopwatch, reporter, should_stop, engines, new_study, precedents)
        reporter.route(route := shared_route(scenario, comm, reporter))
        if out is None:
            try:
                summary = _solve_route(job, route, None, None)
            except Failed as failure:
                raise UntrustedResult(str(failure)) from None
        else:
            with Folder(out, comm) as folder:
                reuse = judge_folder(folder, scenario, comm, resume, overwrite)
                if reuse.finished:
                    reporter.note(f"{folder.path} already holds the finished result of this problem")
                    return folder.finish_installing()
                try:
                    summary = _solve_route(job, route, folder, reuse)
                except Failed as failure:
                    path = folder.record_failure(failure.summary)
                    kept = f". The earlier results are kept, and this run's summary is {path}"
                    raise UntrustedResult(f"{failure}{kept if path.name == layout.FAILED_SUMMARY else ''}") from None
    reporter.finished(summary)
    return summary


def shared_route(scenario: Scenario, comm: MPI.Intracomm, reporter: Reporter) -> Route:
    """All ranks take the first one's waypoints, since their choice may hang on the last digit. Collective."""
    with collective_errors(comm):
        route = plan_route(scenario, reporter.courses)
    return route.with_own_stops(comm.bcast(route.own_stops()))


def _solve_route(job: Job, route: Route, folder: Folder | None, reuse: Reuse | None) -> dict[str, Any]:
    if len(route.legs) > 1:
        return ChainJob(job, route, folder, reuse).run()
    observer = LegObserver(route, 0, Burns.leaving(route.scenario.start_velocity_km_s))
    return job.solve_bridge(route.scenario, observer, folder, reuse)
