"""What a run may do with the checkpoint and the results that its folder already holds."""

from dataclasses import dataclass
from functools import partial
from typing import Any

from mpi4py import MPI

from lambert_hpc.driver.summary import VELOCITY_KEYS, orbit_velocities
from lambert_hpc.errors import InputError
from lambert_hpc.job.restart import engine_in
from lambert_hpc.parallel.collective import on_root
from lambert_hpc.results.checkpoint import Checkpoint
from lambert_hpc.results.folder import Folder
from lambert_hpc.scenario.model import Scenario
from lambert_hpc.scenario.record import problem_fingerprint


@dataclass(frozen=True)
class Reuse:
    fingerprint: str
    accuracy: float
    velocities: dict[str, Any]
    overwrite: bool
    """Whether earlier results may be replaced. Permission that was given to a run holds when it is resumed."""
    checkpoint: Checkpoint | None = None
    finished: bool = False

    def record(self) -> dict[str, Any]:
        """What a checkpoint must hold for `judge_folder`."""
        problem = {"problem_fingerprint": self.fingerprint, "accuracy": self.accuracy}
        return problem | {"orbit_velocities": self.velocities, "overwrite": self.overwrite}


def judge_folder(folder: Folder, scenario: Scenario, comm: MPI.Intracomm, resume: bool, overwrite: bool) -> Reuse:
    """Raises InputError if the run would destroy something without permission. Collective."""
    fingerprint, accuracy = on_root(comm, lambda: problem_fingerprint(scenario)), scenario.solver.accuracy
    velocities = orbit_velocities(scenario)
    reuse = partial(Reuse, fingerprint, accuracy, velocities)

    def foreign(record: dict[str, Any], method: str | None) -> str | None:
        if record.get("problem_fingerprint") != fingerprint:
            return "another problem (its transfer, gravity, endpoints or [grid] differ)"
        if record.get("orbit_velocities", velocities) != velocities:
            return "another problem (its orbits' velocities differ)"
        if scenario.solver.method not in ("auto", method):
            return f'the method "{method}", and the scenario asks for "{scenario.solver.method}"'
        if (earlier := record.get("accuracy", 1)) > accuracy:
            return f"the accuracy {earlier:g}, and the scenario asks for {accuracy:g}"
        return None

    def refusal(contents: str, alternative: str = "") -> InputError:
        choices = f"{alternative}choose another folder, or replace it with --overwrite"
        return InputError(f"{folder.path} already holds {contents}: {choices}")

    checkpoint = None
    if resume and folder.has_checkpoint():
        checkpoint = Checkpoint(folder.checkpoint, comm)
        if other := foreign(checkpoint.record, checkpoint.record.get("method") or engine_in(checkpoint)):
            if not overwrite:
                raise refusal(f"a checkpoint of {other}")
            checkpoint = None
        else:
            overwrite = overwrite or checkpoint.record["overwrite"]
    if overwrite:
        return reuse(True, checkpoint)
    if not resume and folder.has_checkpoint():
        raise refusal("a checkpoint", "go on with --resume, ")
    if not folder.has_results():
        return reuse(False, checkpoint)
    if not resume:
        raise refusal("a result")
    if (summary := folder.finished_summary()) is None:
        raise refusal("a result whose solution.h5 is missing or damaged")
    if "accuracy" in summary:  # Release 0.1.0 reported no burns, so the velocities had no part in its results.
        summary["orbit_velocities"] = {key: summary[key] for key in VELOCITY_KEYS if key in summary}
    if other := foreign(summary, summary.get("method")):
        raise refusal(f"the result of {other}")
    return reuse(False, finished=True)
