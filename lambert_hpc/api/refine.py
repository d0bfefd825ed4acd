"""`lambert_hpc.refine`."""

import itertools
import json
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from mpi4py import MPI

from lambert_hpc import validate
from lambert_hpc.analysis.refine import GridStudy, prepared, whole_record
from lambert_hpc.api.common import AnyPath, as_path, warn, world_or
from lambert_hpc.driver.callbacks import Reporter
from lambert_hpc.errors import InputError
from lambert_hpc.parallel.collective import on_root
from lambert_hpc.scenario.model import Scenario
from lambert_hpc.storage import layout
from lambert_hpc.storage.files import plain, to_json, write_text
from lambert_hpc.storage.folder import Folder
from lambert_hpc.transfer import solve

TOLERANCE = 0.1
"""A study is a reference for default solves, so by default it aims a decade below their goals."""

MAX_POINTS = 96
"""The default limit on the points along an axis: a study then fits in a laptop's memory."""


def refine(
    scenario: Scenario | AnyPath,
    out: AnyPath | None = None,
    *,
    tolerance: float = TOLERANCE,
    max_points: int = MAX_POINTS,
    overwrite: bool = False,
    resume: bool = False,
    wall_limit_s: float | None = None,
    should_stop: Callable[[], bool] = lambda: False,
    comm: MPI.Intracomm | None = None,
) -> dict[str, Any]:
    """Solve a scenario, or a scenario file, on finer and finer grids, and return what refinement.json holds.

    The study ends when every error bar is within `tolerance` times its accuracy goal. If the next grid would have more
    than `max_points` cubed points first, `reached_tolerance` is false, with a ResultWarning. The folder `out`, if
    given, gets that file and the finest solution. It stops and resumes as `solve` does, with the same errors and
    warnings. `wall_limit_s` takes the place of the scenario's limit.
    """
    comm, folder = world_or(comm), None if out is None else as_path("out", out)
    shared = solve.shared_scenario(scenario, comm)
    record, summary = run(
        shared, folder, comm, Reporter(), tolerance, max_points, overwrite, resume, wall_limit_s, should_stop
    )
    shortfall = "" if record["reached_tolerance"] else "the study ran out of grids before its tolerance"
    warn([*summary["warnings"], shortfall])
    return record


def run(
    scenario: Scenario,
    out: Path | None,
    comm: MPI.Intracomm,
    reporter: Reporter,
    tolerance: float,
    max_points: int,
    overwrite: bool,
    resume: bool,
    wall_limit_s: float | None,
    should_stop: Callable[[], bool],
) -> tuple[dict[str, Any], dict[str, Any]]:
    """`refine`, for a scenario that is the same on every rank. Returns the study's record and the finest summary."""
    if out is None and (resume or overwrite):
        raise InputError("resume and overwrite apply to an output folder: give one")
    tolerance, max_points = validate.positive("tolerance", tolerance), validate.whole("max_points", max_points, 1)
    strict = on_root(comm, lambda: prepared(scenario, wall_limit_s), scenario.densities)
    studies: list[GridStudy] = []

    def new_study() -> GridStudy:
        studies.append(GridStudy(strict, tolerance, max_points**3))
        return studies[-1]

    with nullcontext() if out is None else Folder(out, comm) as folder:
        kept = on_root(comm, lambda: _of_finished_legs(folder)) if folder and resume else []
        options: dict[str, Any] = {"resume": resume, "overwrite": overwrite, "should_stop": should_stop}
        summary = solve.run(strict, folder, comm, reporter, new_study=new_study, **options)
        made = [plain(study.record()) for study in studies if study.complete]
        legs = kept[: len(summary.get("legs", [summary])) - len(made)] + made
        record = on_root(comm, lambda: _stored(whole_record(legs) if legs else None, out, tolerance))
    return record, summary


def _of_finished_legs(folder: Folder) -> list[dict[str, Any]]:
    """The studies that a stopped run has left of a route's first legs."""
    paths = (folder.leg(number) / layout.REFINEMENT for number in itertools.count())
    return list(map(_read, itertools.takewhile(Path.exists, paths)))


def _stored(record: dict[str, Any] | None, out: Path | None, tolerance: float) -> dict[str, Any]:
    """The record, once it is in any folder. Without one, the study had ended before, and the folder has its record."""
    if out is None:
        return dict(plain(record))
    path = out / layout.REFINEMENT
    if record:
        write_text(path, to_json(record))
    elif not path.exists() or _read(path).get("tolerance") != tolerance:
        raise InputError(f"{out} holds a result, but not of this study: choose another folder, or use --overwrite")
    return _read(path)


def _read(path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(path.read_bytes()))
    except (OSError, ValueError, TypeError):
        raise InputError(f"{path} is damaged: start again with --overwrite, and without --resume") from None
