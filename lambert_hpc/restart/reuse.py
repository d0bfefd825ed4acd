"""What a run may do with the checkpoint and the results that its folder already holds."""

import json
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from mpi4py import MPI

from lambert_hpc.bridge.engine import DEFAULT_SNAPSHOTS
from lambert_hpc.driver.summary import orbit_velocities
from lambert_hpc.errors import InputError
from lambert_hpc.flights.burns import VELOCITY_KEYS
from lambert_hpc.parallel.collective import on_root
from lambert_hpc.restart.migration import as_released, was_solved_by_release
from lambert_hpc.restart.point import engine_in
from lambert_hpc.scenario.model import OutputSettings, Scenario, SolverSettings
from lambert_hpc.scenario.record import orbits_fingerprint, problem_fingerprint
from lambert_hpc.storage import layout
from lambert_hpc.storage.checkpoint import Checkpoint
from lambert_hpc.storage.folder import Folder, describe


@dataclass(frozen=True)
class Reuse:
    fingerprint: str
    accuracy: float
    velocities: dict[str, Any]
    orbits_fingerprint: str
    overwrite: bool
    """Whether earlier results may be replaced. Permission that was given to a run holds when it is resumed."""
    study: dict[str, float] | None
    checkpoint: Checkpoint | None = None
    finished: bool = False

    def record(self) -> dict[str, Any]:
        """What a checkpoint must hold for `judge_folder`."""
        problem = {"problem_fingerprint": self.fingerprint, "accuracy": self.accuracy}
        problem |= {"orbits_fingerprint": self.orbits_fingerprint} | ({"study": self.study} if self.study else {})
        return problem | {"orbit_velocities": self.velocities, "overwrite": self.overwrite}


def as_begun(folder: Folder, scenario: Scenario, comm: MPI.Intracomm) -> Scenario:
    """The scenario to resume with. It has an earlier release's forces and way round, if the work was begun so."""
    if not was_solved_by_release(scenario):
        return scenario
    if folder.has_checkpoint():
        record = Checkpoint(folder.checkpoint, comm).record
    else:
        stored = on_root(comm, lambda: describe(folder.path / layout.SOLUTION))
        record = stored.summary if stored else {}

    def chosen() -> Scenario:
        released = as_released(scenario)
        return released if problem_fingerprint(released) == record.get("problem_fingerprint") else scenario

    return on_root(comm, chosen, [scenario, *scenario.densities, *scenario.local])


def judge_folder(
    folder: Folder,
    scenario: Scenario,
    comm: MPI.Intracomm,
    resume: bool,
    overwrite: bool,
    study: dict[str, float] | None = None,
) -> Reuse:
    """Raises InputError if the run would destroy something without permission, or would ignore one of its settings.

    `study` has the settings of a grid study. Collective.
    """
    fingerprint, orbits = on_root(comm, lambda: (problem_fingerprint(scenario), orbits_fingerprint(scenario)))
    reuse = Reuse(fingerprint, scenario.solver.accuracy, orbit_velocities(scenario), orbits, overwrite, study)

    def refusal(contents: str, alternative: str = "") -> InputError:
        choices = f"{alternative}choose another folder, or replace it with --overwrite"
        return InputError(f"{folder.path} already holds {contents}: {choices}")

    if resume and folder.has_checkpoint():
        checkpoint = Checkpoint(folder.checkpoint, comm)
        record = checkpoint.record
        legs = record["chain"]["legs"] if "chain" in record else []
        methods = [leg["method"] for leg in legs] if "chain" in record else [engine_in(checkpoint)]
        stored = on_root(comm, lambda: [describe(folder.leg(n) / layout.SOLUTION) for n in range(len(legs))])
        settings = [own for leg in stored if leg for own in leg.scenarios]
        other = _other_problem(record, reuse, methods, scenario) or _other_settings(settings, scenario)
        if not other and record.get("study") != study:
            other = (
                "a grid study" + " with another --tolerance or --max-points" * bool(study)
                if "study" in record
                else "a solve"
            )
        if not other:
            reuse = replace(reuse, checkpoint=checkpoint, overwrite=overwrite or record["overwrite"])
        elif not overwrite:
            raise refusal(f"a checkpoint of {other}")
    if reuse.overwrite:
        return reuse
    if not resume and folder.has_checkpoint():
        raise refusal("a checkpoint", "go on with --resume, ")
    if not folder.has_results():
        return reuse
    if not resume:
        raise refusal("a result")
    finished = folder.finished(damaged=refusal("a result whose solution.h5 is missing or damaged"))
    summary = finished.summary
    if "accuracy" in summary:  # Release 0.1.0 reported no burns, so the velocities had no part in its results.
        summary["orbit_velocities"] = {key: summary[key] for key in VELOCITY_KEYS if key in summary}
    other = _other_problem(summary, reuse, [leg.get("method") for leg in summary.get("legs", [summary])], scenario)
    if other := other or _other_settings(finished.scenarios, scenario, "operator", "accelerate"):
        raise refusal(f"the result of {other}")
    return replace(reuse, checkpoint=None, finished=True)


def _other_problem(record: dict[str, Any], reuse: Reuse, methods: list[str], scenario: Scenario) -> str | None:
    """What a checkpoint's record or a summary is of, unless that is this problem by an engine that is allowed."""
    if record.get("problem_fingerprint") != reuse.fingerprint:
        return "another problem (its transfer, gravity, potential, endpoints or [grid] differ)"
    velocities = record.get("orbit_velocities", reuse.velocities)
    if "orbits_fingerprint" not in record:  # Release 0.2.0 took no velocities from samples.
        velocities = {key: own for key, own in reuse.velocities.items() if getattr(scenario, key) is None} | velocities
    alike = velocities.keys() == reuse.velocities.keys() and all(
        np.allclose(own, reuse.velocities[key], rtol=0, atol=1e-12 * np.abs(own).max())
        for key, own in velocities.items()
    )
    if not alike or record.get("orbits_fingerprint", reuse.orbits_fingerprint) != reuse.orbits_fingerprint:
        return "another problem (its orbits' velocities differ)"
    for method in methods:
        if scenario.solver.method not in ("auto", method):
            return f'the method "{method}", and the scenario asks for "{scenario.solver.method}"'
    if (earlier := record.get("accuracy", 1)) > reuse.accuracy:
        return f"the accuracy {earlier:g}, and the scenario asks for {reuse.accuracy:g}"
    return None


def _other_settings(stored: list[dict[str, Any]], scenario: Scenario, *solver_keys: str) -> str | None:
    """The first setting of these finished bridges that is not the scenario's, and that it is too late to apply."""
    for record in stored:
        solver, output = SolverSettings(**record["solver"]), OutputSettings(**record["output"])
        pairs = {f"[solver] {key}": (getattr(solver, key), getattr(scenario.solver, key)) for key in solver_keys}
        pairs["[solver] tolerance"] = solver.tolerance, min(solver.tolerance, scenario.solver.tolerance)
        pairs["[output] compact"] = output.compact, scenario.output.compact
        pairs["[output] snapshots"] = (
            output.snapshots or DEFAULT_SNAPSHOTS,
            scenario.output.snapshots or DEFAULT_SNAPSHOTS,
        )
        for name, (earlier, asked) in pairs.items():
            if earlier != asked:
                return f"{name} = {json.dumps(earlier)}, and the scenario asks for {json.dumps(asked)}"
    return None
