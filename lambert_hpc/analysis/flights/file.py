"""flights.h5, in which every rank writes its own paths, and its export as CSV."""

from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np

from lambert_hpc.analysis.flights.checkpoint import Checkpoint
from lambert_hpc.flights.burns import Budget
from lambert_hpc.flights.paths import BLOCK, Flight, Paths
from lambert_hpc.parallel.collective import collective_errors
from lambert_hpc.restart.limit import Limit, stopped
from lambert_hpc.storage.array_file import ArrayFile
from lambert_hpc.storage.files import Draft
from lambert_hpc.storage.hdf5 import open_hdf5
from lambert_hpc.storage.layout import FORMAT_VERSION

FLIGHTS_FORMAT = "lambert-hpc flights"

_UNITS = {"position_km": "km", "velocity_km_s": "km/s", "cost_km2_s": "km^2/s", "lowest_altitude_km": "km"}
JUMPS = "waypoint_delta_v_km_s"
_CSV_HEADER = b"path,time_s,x_km,y_km,z_km,vx_km_s,vy_km_s,vz_km_s\n"
_CSV_ROW = b"%d,%.12g,%.14g,%.14g,%.14g,%.12g,%.12g,%.12g\n"
_CSV_PATHS = 256
"""The number of paths that are turned into text at once. With the default times, they make under a megabyte."""


def flights_file(path: Path, flight: Flight, budget: Budget) -> ArrayFile:
    """The file for a flight's paths, not yet opened."""
    track = flight.samples, len(flight.times_s), 3
    shapes = dict(zip(_UNITS, (track, track, track[:1], track[:1]), strict=True))
    shapes |= {JUMPS: (flight.samples, len(flight.legs) - 1)} if flight.legs[1:] else {}
    return ArrayFile(
        path, budget.comm, shapes | dict.fromkeys(budget.known_burns, track[:1]), "lower --samples or --times"
    )


def fly_into(file: ArrayFile, flight: Flight, budget: Budget, checkpoint: Checkpoint, limit: Limit) -> Paths:
    """Fly this rank's share into the file, seal it, and return the paths' ends. Collective."""
    comm, keep_out_km = budget.comm, flight.legs[0].frame.gravity.keep_out_altitude_km

    def write(first: int, paths: Paths) -> None:
        own = replace(budget, first_block=first // BLOCK).end_burns_km_s(paths)
        own["lowest_altitude_km"] = paths.lowest_altitude_km + keep_out_km
        for name in file.types:
            values = own[name] if name in own else getattr(paths, name)
            file.write(name, first * values[0].size, values)
        if file.failure:
            raise file.failure

    def annotate(hdf5: h5py.File) -> None:
        hdf5.attrs.update(format=FLIGHTS_FORMAT, format_version=FORMAT_VERSION, seed=flight.seed)
        hdf5.attrs.update(time_steps=flight.steps, solution_cost_km2_s=flight.solution_cost_km2_s)
        hdf5.create_dataset("time_s", data=flight.times_s, track_times=False).attrs["units"] = "s"
        for name in file.types:
            hdf5[name].attrs["units"] = _UNITS.get(name, "km/s")

    ends, cause, flown = dict[range, Paths](), "", False
    with collective_errors(comm):
        for batch, stored in checkpoint.batches(flight.share(comm.rank, comm.size)):
            if not stored and (cause := limit.cause()):
                break
            write(batch[0] * BLOCK, paths := checkpoint.read(batch) if stored else flight.fly_batch(batch))
            ends[batch], flown = paths.ends(), flown or not stored
    if cause := comm.allreduce(cause, max):
        done = f"{checkpoint.save(ends, file.draft.partial):,} of {flight.samples:,} flights"
        raise stopped(cause, done, checkpoint.path, comm.allreduce(flown, max))
    file.seal(annotate)
    return Paths.joined([flight.no_paths(), *(ends[batch] for batch in sorted(ends, key=min))])


def export_csv(source: Path, draft: Draft, count: int) -> None:
    """Write the first `count` paths of a flights file to a draft, a row for each path and time."""
    with draft.open() as text, open_hdf5(source) as file:
        times_s = file["time_s"][()]
        text.write(_CSV_HEADER)
        for first in range(0, count, _CSV_PATHS):
            part = slice(first, min(first + _CSV_PATHS, count))
            rows = np.empty((part.stop - first, len(times_s), 8))
            rows[..., 0], rows[..., 1] = np.arange(first, part.stop)[:, None], times_s
            rows[..., 2:5], rows[..., 5:] = file["position_km"][part], file["velocity_km_s"][part]
            text.write(_CSV_ROW * (rows.size // 8) % tuple(rows.ravel().tolist()))
