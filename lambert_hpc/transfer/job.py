"""One leg as a job: the driver, with a supervisor, and with a folder if it has one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

from lambert_hpc.bridge.engine import Engine, Problem
from lambert_hpc.bridge.failures import NotConverged
from lambert_hpc.driver.callbacks import Reporter, Study
from lambert_hpc.driver.driver import Driver
from lambert_hpc.errors import InputError, UntrustedResult
from lambert_hpc.parallel.collective import on_root
from lambert_hpc.parallel.stages import Stopwatch
from lambert_hpc.restart import point as restart
from lambert_hpc.restart.reuse import Reuse
from lambert_hpc.restart.supervisor import Supervisor
from lambert_hpc.scenario.model import Scenario
from lambert_hpc.storage import layout
from lambert_hpc.storage.files import to_json, write_text
from lambert_hpc.storage.folder import Folder
from lambert_hpc.transfer.observer import LegObserver
from lambert_hpc.transfer.output import FolderOutput


class Failed(UntrustedResult):
    """A solve with no result to trust, and the summary that says so."""

    def __init__(self, message: str, summary: dict[str, Any]) -> None:
        super().__init__(message)
        self.summary = summary | {"message": message}


@dataclass(frozen=True)
class Job:
    """What all the legs of a run share."""

    comm: MPI.Intracomm
    stopwatch: Stopwatch
    reporter: Reporter
    should_stop: Callable[[], bool]
    engines: Sequence[type[Engine]]
    new_study: Callable[[], Study] | None
    economical: bool
    """See `Problem.economical`."""

    @property
    def study_settings(self) -> dict[str, float] | None:
        return self.new_study().settings if self.new_study else None

    def solve_leg(
        self, scenario: Scenario, observer: LegObserver, folder: Folder | None, reuse: Reuse | None, place: str = ""
    ) -> dict[str, Any]:
        """The summary, once any solution is installed. `place` says where a checkpoint is, if not just in the folder.

        Raises Failed if the result cannot be trusted. Collective.
        """
        comm, stopwatch, reporter = self.comm, self.stopwatch, self.reporter
        checkpoint = reuse.checkpoint if reuse else None
        frame = on_root(comm, lambda: restart.frame_of(checkpoint, observer.frame()))
        problem = Problem(scenario, frame, comm, folder is not None, folder.path if folder else None, self.economical)
        about = reuse.record() | {"turned": restart.is_turned(frame)} if reuse else {}
        supervisor = Supervisor(problem, stopwatch, reporter, self.should_stop, folder, about, place)
        output = FolderOutput(folder, scenario, reuse.overwrite) if folder and reuse else None
        study = self.new_study and self.new_study()
        driver = Driver(problem, self.engines, stopwatch, reporter, supervisor, observer, output, study)
        earlier = None
        if checkpoint:
            earlier = restart.load(checkpoint, driver.planner.engines)
            passed_over = "" if earlier.restore else ", on another grid than the checkpoint's"
            reporter.note(f"resuming after iteration {earlier.iterations}{passed_over}")
        try:
            summary = driver.run(earlier)
        except UntrustedResult as error:
            status = "not_converged" if isinstance(error, NotConverged) else "unresolved"
            raise Failed(str(error), driver.summary(status, {})) from None
        except InputError as error:
            if supervisor.kept:
                raise type(error)(f"{error}. A checkpoint keeps the work so far: go on with --resume") from None
            raise
        if study and folder:
            on_root(comm, lambda: write_text(folder.path / layout.REFINEMENT, to_json(study.record())))
        return summary
