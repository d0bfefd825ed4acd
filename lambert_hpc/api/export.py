"""`lambert_hpc.export` and `lambert_hpc.paraview`, which write a solution for other tools."""

from collections.abc import Iterable
from pathlib import Path

from mpi4py import MPI

from lambert_hpc.analysis.access import shared_solution
from lambert_hpc.analysis.expand import expand
from lambert_hpc.analysis.export.oem import UNKNOWN, export_oem
from lambert_hpc.api.common import AnyPath, as_path, warn, world_or
from lambert_hpc.storage import layout


def export(
    out: AnyPath,
    oem: AnyPath,
    *,
    epoch: str | None = None,
    frame: str | None = None,
    object_name: str = UNKNOWN,
    object_id: str = UNKNOWN,
    center_name: str | None = None,
    overwrite: bool = False,
    comm: MPI.Intracomm | None = None,
) -> Path:
    """Write the mean path and the covariance of the solution in the folder `out` as a CCSDS OEM, and return its path.

    `epoch` is the date of the start, as in "2027-02-09T06:00:00 UTC". `frame` converts the states to an inertial frame,
    or names the axes of a solution that has none. The file's comments say what its numbers mean and what was assumed.
    Too few snapshots, or dates beyond the table of leap seconds, also give a ResultWarning.
    """
    comm, path = world_or(comm), as_path("oem", oem)
    with shared_solution(as_path("out", out), comm) as solution:
        written = export_oem(
            solution,
            path,
            comm,
            epoch=epoch,
            frame=frame,
            object_name=object_name,
            object_id=object_id,
            center_name=center_name,
            overwrite=overwrite,
        )
    warn(written.warnings)
    return path


def paraview(
    out: AnyPath,
    to: AnyPath,
    snapshots: Iterable[int] | None = None,
    *,
    overwrite: bool = False,
    comm: MPI.Intracomm | None = None,
) -> Path:
    """Write the solution in the folder `out` in the full form in the folder `to`, and return the file for ParaView.

    `snapshots` chooses some by their numbers, which count from 0, or back from -1.
    """
    comm, folder = world_or(comm), as_path("to", to)
    with shared_solution(as_path("out", out), comm) as solution:
        expand(solution, folder, comm, None if snapshots is None else list(snapshots), overwrite)
    return folder / layout.XDMF
