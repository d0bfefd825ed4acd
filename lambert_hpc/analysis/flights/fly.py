"""Fly sample paths under a solution's policy, and write what they did."""

import itertools
import os
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from mpi4py import MPI
from numpy.typing import ArrayLike

from lambert_hpc import validate
from lambert_hpc.analysis.access import holding_for
from lambert_hpc.analysis.flights.checkpoint import Checkpoint
from lambert_hpc.analysis.flights.file import export_csv, flights_file, fly_into
from lambert_hpc.analysis.flights.report import report
from lambert_hpc.dynamics.chief import ChiefPath
from lambert_hpc.flights.burns import VELOCITY_KEYS, Budget
from lambert_hpc.flights.paths import Flight
from lambert_hpc.parallel.collective import collective_errors, on_root
from lambert_hpc.restart.limit import Limit, checkpoint_for, discard
from lambert_hpc.solution.reader import Solution
from lambert_hpc.solution.spread import spread_for_flights
from lambert_hpc.storage.files import Draft, to_json, writing
from lambert_hpc.storage.sharing import solution_identity

PATHS, CSV, REPORT = "flights.h5", "flights.csv", "flights.json"

SAMPLES = 10_000
"""The default number of paths, which gives the arrivals' mean to a hundredth of a sigma."""

STORED_TIMES = 33
"""The default number of times stored: every third of the default steps, which draws a smooth path in 1.6 kB."""


def fly(
    solution: Solution,
    samples: int,
    seed: int = 0,
    comm: MPI.Intracomm | None = None,
    *,
    out: str | os.PathLike[str] | None = None,
    steps: int | None = None,
    times: int = STORED_TIMES,
    csv_paths: int = 0,
    start_velocity_km_s: ArrayLike | None = None,
    target_velocity_km_s: ArrayLike | None = None,
    limit: Limit | None = None,
) -> dict[str, Any]:
    """`lambert_hpc.fly` for an open solution: write the flights' files beside it or in `out`, and return the report.

    The files of the last run become flights.previous.*, and older ones get numbers. Collective.
    """
    comm, folder = comm or MPI.COMM_WORLD, solution.path.parent if out is None else Path(out)
    limit = limit or Limit()
    flight = Flight(solution.legs, samples, seed, steps, times, comm, chief=ChiefPath.of_record(solution.scenario))
    budget = Budget.of_record(
        solution.scenario, comm=comm, seed=flight.seed, first_block=flight.share(comm.rank, comm.size).start
    )
    with collective_errors(comm):
        exported = min(validate.whole("csv_paths", csv_paths, 0), flight.samples)
        given = zip(VELOCITY_KEYS, (start_velocity_km_s, target_velocity_km_s), budget.orbits, strict=True)
        budget = replace(
            budget,
            orbits=[orbit if own is None else orbit.about(validate.vector(key, own)) for key, own, orbit in given],
        )
    path = checkpoint_for(
        folder / PATHS, solution_identity(solution.file), flight.samples, flight.seed, flight.steps, len(flight.times_s)
    )
    with (
        holding_for(solution, folder, comm) as hold,
        flights_file(folder / PATHS, flight, budget) as file,
        spread_for_flights(solution.legs, comm),
    ):
        ends = fly_into(file, flight, budget, Checkpoint(path, flight, comm, limit.resume), limit)
        contents = dict(comm.bcast(report(flight, solution.legs, ends, budget)))
        hold.confirm()
        on_root(comm, lambda: _publish_all(file.draft, contents, exported))
        on_root(comm, lambda: discard(path))
    return contents


def previous(path: Path, number: int = 0) -> Path:
    """Where a file of the last run is kept, or with a number, that of an older run."""
    return path.with_suffix(f".previous{number or ''}{path.suffix}")


def _publish_all(paths: Draft, contents: dict[str, Any], exported: int) -> None:
    """Give the new files their names, once all are on the disk, and set the earlier files aside.

    The old report goes first and the new one comes last, so that a report always describes the paths beside it.
    """
    with Draft(paths.path.with_name(CSV)) as table, Draft(paths.path.with_name(REPORT)) as text, writing(text.path):
        if exported:
            export_csv(paths.partial, table, exported)
        text.write_text(to_json(contents))
        files = text.path, table.path, paths.path
        if any(map(os.path.lexists, files)):
            free = next(n for n in itertools.count(1) if not any(os.path.lexists(previous(f, n)) for f in files))
            for old, new in [*((previous(f), previous(f, free)) for f in files), *((f, previous(f)) for f in files)]:
                with suppress(FileNotFoundError):
                    old.rename(new)
        for draft in (paths, table, text) if exported else (paths, text):
            draft.publish()
