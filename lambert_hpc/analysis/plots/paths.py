"""The flights that the figures show: those of flights.h5, or a few flown for the purpose."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from mpi4py import MPI

from lambert_hpc.analysis.flights import fly
from lambert_hpc.analysis.flights.file import FLIGHTS_FORMAT, JUMPS
from lambert_hpc.arrays import Array
from lambert_hpc.errors import InputError
from lambert_hpc.flights import paths as flight_paths
from lambert_hpc.flights.burns import END_BURNS, Budget
from lambert_hpc.parallel.collective import collective_errors, on_root
from lambert_hpc.solution.reader import Solution
from lambert_hpc.storage.hdf5 import open_hdf5
from lambert_hpc.storage.layout import FORMAT_VERSION

_WHOLE = 24
"""The number of whole paths that are kept. More would hide one another in a figure."""

_MOST_ARRIVALS = 100_000
"""The most arrivals that are read. A histogram's error bars are then smaller than its markers."""

_FLOWN = 4096
"""The number of paths that are flown if the folder has none, which takes about a second."""


@dataclass(frozen=True)
class Paths:
    """A few whole paths, with shape (paths, times, 3), and where many more arrived."""

    time_s: Array
    position_km: Array
    velocity_km_s: Array
    arrival_km: Array
    burns_km_s: dict[str, Array]
    """Those flights' burns, under their names in flights.h5."""
    source: str
    """For the user: where the paths came from."""


def find_paths(solution: Solution, comm: MPI.Intracomm, out: Path | None = None) -> Paths:
    """Read the flights in `out`, or else beside the solution, or fly some if there are none of it. Collective."""
    paths = [folder / fly.PATHS for folder in (out, solution.path.parent) if folder]
    found = on_root(comm, lambda: _read(next(filter(Path.exists, paths), paths[-1]), solution))
    return found if isinstance(found, Paths) else _fly(solution, comm, found)


def _read(path: Path, solution: Solution) -> Paths | str:
    """The file's paths, or the reason to do without them."""
    try:
        with open_hdf5(path) as file:
            if file.attrs["format"] != FLIGHTS_FORMAT or file.attrs["format_version"] > FORMAT_VERSION:
                raise ValueError("its format is another program's, or a later release's")
            if file.attrs["solution_cost_km2_s"] != solution.summary["cost_km2_s"]:
                return f"{path} belongs to another solution"
            if not all(name in file for name in Budget.of_record(solution.scenario).known_burns):
                return f"{path} has no delta-v"
            burns = {name: file[name][:_MOST_ARRIVALS] for name in (*END_BURNS, JUMPS) if name in file}
            position, velocity = file["position_km"], file["velocity_km_s"]
            arrivals = position[:_MOST_ARRIVALS, -1]
            source = f"the first {len(arrivals):,} of {path}" if len(arrivals) < len(position) else f"those of {path}"
            return Paths(file["time_s"][()], position[:_WHOLE], velocity[:_WHOLE], arrivals, burns, source)
    except FileNotFoundError:
        return f"there is no {path}"
    except (OSError, KeyError, ValueError, TypeError) as error:
        raise InputError(f"cannot read {path}: fly again, or move it away ({error})") from None


def _fly(solution: Solution, comm: MPI.Intracomm, reason: str) -> Paths:
    whole: list[tuple[Array, Array]] = []

    def keep(first: int, batch: flight_paths.Paths) -> None:
        if first == 0:
            whole.append((batch.position_km[:_WHOLE].copy(), batch.velocity_km_s[:_WHOLE].copy()))

    flight = flight_paths.Flight(solution.legs, _FLOWN, seed=0, times=flight_paths.STEPS + 1, comm=comm)
    with collective_errors(comm):
        ends = flight.fly(blocks := flight.share(comm.rank, comm.size), keep)
    ((position, velocity),) = comm.allreduce(whole)
    arrivals = np.concatenate(comm.allgather(ends.arrival_km))
    own = Budget.of_record(solution.scenario, first_block=blocks.start).end_burns_km_s(ends)
    own |= {JUMPS: ends.waypoint_delta_v_km_s} if solution.legs[1:] else {}
    burns = {name: np.concatenate(comm.allgather(sizes)) for name, sizes in own.items()}
    return Paths(flight.times_s, position, velocity, arrivals, burns, f"{_FLOWN:,} flown for the figures, as {reason}")
