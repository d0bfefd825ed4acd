"""A whole solve: the driver, inside an output folder if there is one."""

import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from mpi4py import MPI

from lambert_hpc.bridge.engine import Engine, Problem, frame_for
from lambert_hpc.bridge.failures import NotConverged
from lambert_hpc.driver.callbacks import Reporter
from lambert_hpc.driver.driver import Driver
from lambert_hpc.driver.sequence import Study
from lambert_hpc.errors import InputError, UntrustedResult
from lambert_hpc.green.engine import GreenEngine
from lambert_hpc.job import restart
from lambert_hpc.job.output import FolderOutput
from lambert_hpc.job.reuse import Reuse, judge_folder
from lambert_hpc.job.supervisor import Supervisor
from lambert_hpc.parallel.petsc_errors import blaming_options
from lambert_hpc.parallel.stages import Stopwatch
from lambert_hpc.pde.engine import PdeEngine
from lambert_hpc.results import layout
from lambert_hpc.results.folder import Folder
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
    study: Study | None = None,
    engines: Sequence[type[Engine]] = ENGINES,
) -> dict[str, Any]:
    """`solve`, with a reporter of its progress, and optionally a study that chooses its levels, or other engines."""
    with blaming_options(), Stopwatch() as stopwatch:
        problem = Problem(scenario, frame_for(scenario, reporter.arc), comm, stored=out is not None)
        if out is None:
            supervisor = Supervisor(problem, stopwatch, reporter, should_stop)
            summary = Driver(problem, engines, stopwatch, reporter, supervisor, study=study).run()
        else:
            with Folder(out, comm) as folder:
                problem = replace(problem, scratch=folder.path)
                reuse = judge_folder(folder, scenario, comm, resume, overwrite)
                if reuse.finished:
                    reporter.note(f"{folder.path} already holds the finished result of this problem")
                    return folder.finish_installing()
                supervisor = Supervisor(problem, stopwatch, reporter, should_stop, folder, reuse.record())
                driver = Driver(
                    problem, engines, stopwatch, reporter, supervisor, FolderOutput(folder, scenario, comm), study
                )
                summary = _run_in_folder(driver, folder, reuse, reporter, comm.size)
    reporter.finished(summary)
    return summary


def _run_in_folder(driver: Driver, folder: Folder, reuse: Reuse, reporter: Reporter, ranks: int) -> dict[str, Any]:
    earlier = restart.load(reuse.checkpoint, driver.planner.engines, ranks) if reuse.checkpoint else None
    if earlier:
        passed_over = "" if earlier.restore else ", on another grid than the checkpoint's"
        reporter.note(f"resuming after iteration {earlier.iterations}{passed_over}")
    try:
        summary = driver.run(earlier)
    except UntrustedResult as error:
        status = "not_converged" if isinstance(error, NotConverged) else "unresolved"
        path = folder.record_failure(driver.summary(status, {"message": str(error)}))
        kept = f". The earlier results are kept, and this run's summary is {path}"
        raise UntrustedResult(f"{error}{kept if path.name == layout.FAILED_SUMMARY else ''}") from None
    folder.install(summary, reuse.overwrite)
    return summary
