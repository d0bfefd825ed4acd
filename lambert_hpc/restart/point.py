"""A solve's restart point, to a checkpoint and back."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from lambert_hpc.bridge.engine import Discretisation, Engine
from lambert_hpc.driver.error_model import Sample
from lambert_hpc.driver.state import Plan, Restart, RestartPoint, SolverState
from lambert_hpc.dynamics.frame import Frame, MovingFrame
from lambert_hpc.parallel.collective import on_root
from lambert_hpc.restart.migration import current_record
from lambert_hpc.storage.checkpoint import Checkpoint, write_checkpoint


def save(point: RestartPoint, path: Path, about: dict[str, Any]) -> None:
    """Write a restart point as a checkpoint, with the keys of `about` in its record. Collective."""
    plan, target, recursion = point.state.plan, point.discretisation.target, point.discretisation.recursion
    groups = {
        "recursion": {"guess": recursion.guess},
        "accelerator": recursion.accelerator.vectors,
        "retained": point.discretisation.retained,
    }
    vectors = {(group, name): vector for group, members in groups.items() for name, vector in members.items()}
    levels = [level.record() for level in plan.levels]
    record = {
        "state": vars(point.state)
        | {
            "plan": {**vars(plan), "engine": plan.engine.name, "levels": levels},
            "samples": list(map(vars, point.state.samples)),
        },
        "judged": point.judged,
        "accelerator_numbers": recursion.accelerator.numbers,
        "vectors": {"_".join(key): [*key, vector.dtype.name] for key, vector in vectors.items()},
    }
    fields = {"_".join(key): partial(target.spread, vector, 0.0) for key, vector in vectors.items()}
    write_checkpoint(path, target.grid, about | record, fields)


def is_turned(frame: Frame) -> bool:
    return isinstance(frame, MovingFrame) and not np.allclose(frame.turn, np.eye(3))


def frame_of(checkpoint: Checkpoint | None, frame: Frame) -> Frame:
    """The scenario's frame, without its turn if the checkpoint's boxes and fields are in axes that had none."""
    if checkpoint and isinstance(frame, MovingFrame) and not current_record(checkpoint).get("turned", True):
        return frame.turned(frame.turn.T)
    return frame


def engine_in(checkpoint: Checkpoint) -> str:
    return str(current_record(checkpoint)["state"]["plan"]["engine"])


def load(checkpoint: Checkpoint, engines: Mapping[str, Engine]) -> Restart:
    """The restart from a checkpoint.

    A record without levels has them planned anew. The solver's own sequence regains any fine levels that an earlier
    release left out for want of memory. Collective.
    """
    record = current_record(checkpoint)
    stored, engine = record["state"], engines[engine_in(checkpoint)]
    levels = [engine.level_type.from_record(level) for level in stored["plan"]["levels"]]
    plan = Plan(**stored["plan"] | {"engine": engine, "earlier": tuple(stored["plan"]["earlier"])})
    samples = tuple(Sample(**sample) for sample in stored.get("samples", ()))
    state = SolverState(**stored | {"plan": plan, "history": list(stored["history"]), "samples": samples})
    if not levels or plan.automatic:
        grid = replace(engine.problem.scenario.grid, points=None) if plan.automatic else engine.problem.scenario.grid
        planned, _ = on_root(engine.problem.comm, lambda: engine.levels(grid, plan.half_width))
        levels += [level for level in planned if not levels or level.box.size > levels[-1].box.size]
    state.plan = replace(plan, levels=tuple(levels))
    if "vectors" not in record:
        return Restart(state, len(stored["history"]), None)
    if record["judged"]:
        state.history.pop()

    def restore(discretisation: Discretisation) -> None:
        target, recursion = discretisation.target, discretisation.recursion
        groups: dict[str, dict[str, np.ndarray]] = {"recursion": {}, "accelerator": {}, "retained": {}}
        for field, (group, name, kind) in record["vectors"].items():
            groups[group][name] = checkpoint.read(field, target.grid)[target.support].astype(kind)
        recursion.guess, discretisation.retained = groups["recursion"]["guess"], groups["retained"]
        recursion.accelerator.vectors = groups["accelerator"]
        recursion.accelerator.numbers = record["accelerator_numbers"]

    return Restart(state, len(stored["history"]), restore)
