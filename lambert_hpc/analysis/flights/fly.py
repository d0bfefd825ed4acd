"""Fly sample paths under a solution's policy, and write what they did."""

import os
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI
from numpy.typing import ArrayLike

from lambert_hpc import validate
from lambert_hpc.analysis.flights.file import export_csv, flights_file, fly_into
from lambert_hpc.analysis.flights.paths import Flight
from lambert_hpc.analysis.flights.report import report
from lambert_hpc.arrays import Array
from lambert_hpc.parallel.collective import collective_errors, on_root
from lambert_hpc.results.claim import Claim
from lambert_hpc.results.files import partial_path, publish, stage_text, to_json, writing
from lambert_hpc.solution.reader import Solution

PATHS, CSV, REPORT = "flights.h5", "flights.csv", "flights.json"
STORED_TIMES = 33
"""Every third of the default steps, which draws a smooth path in 1.6 kB."""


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
) -> dict[str, Any]:
    """Fly on `comm` (the world by default), write flights.h5 and flights.json, and return the latter on every rank.

    The files go beside the solution, or in `out`. Those of the last run become flights.previous.*. The first
    `csv_paths` paths also go in flights.csv. The orbits' velocities, for the delta-v, are the scenario's by default.
    Flights that miss the target are written all the same, and `reaches_target` is then false.
    """
    comm, folder = comm or MPI.COMM_WORLD, solution.path.parent if out is None else Path(out)
    with collective_errors(comm):
        flight = Flight(solution.legs, samples, seed, steps, times)
        exported = min(validate.whole("csv_paths", csv_paths, 0), flight.samples)
        start = _orbit_velocity(solution, "start_velocity_km_s", start_velocity_km_s)
        target = _orbit_velocity(solution, "target_velocity_km_s", target_velocity_km_s)
    with ExitStack() as leaving:
        on_root(comm, lambda: _claim_folder(folder, leaving))
        file = leaving.enter_context(flights_file(folder / PATHS, flight, comm))
        contents = report(flight, fly_into(file, flight, comm), comm, start, target)
        on_root(comm, lambda: _publish_all(folder, contents, exported))
    return contents


def previous(path: Path) -> Path:
    """Where a file of the last run is kept."""
    return path.with_suffix(f".previous{path.suffix}")


def _orbit_velocity(solution: Solution, name: str, given: ArrayLike | None) -> Array | None:
    given = solution.scenario.get(name) if given is None else given
    return None if given is None else validate.vector(name, given)


def _claim_folder(folder: Path, leaving: ExitStack) -> None:
    """Keep other jobs out of the folder, and leave no partial file in it."""
    with writing(folder / PATHS):
        folder.mkdir(parents=True, exist_ok=True)
        leaving.callback(Claim(folder).release)
    for name in (CSV, REPORT):
        leaving.callback(partial_path(folder / name).unlink, missing_ok=True)


def _publish_all(folder: Path, contents: dict[str, Any], exported: int) -> None:
    """No name changes until every new file is on the disk.

    The old report goes first and the new one comes last, so that a report always describes the paths beside it.
    """
    if exported:
        export_csv(partial_path(folder / PATHS), folder / CSV, exported)
    stage_text(folder / REPORT, to_json(contents))
    with writing(folder / REPORT):
        files = [folder / name for name in (REPORT, CSV, PATHS)]
        if any(path.exists() for path in files):
            for path in files:
                previous(path).unlink(missing_ok=True)
                with suppress(FileNotFoundError):
                    path.rename(previous(path))
        for name in (PATHS, CSV, REPORT) if exported else (PATHS, REPORT):
            publish(folder / name)
