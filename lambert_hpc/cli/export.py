"""`lambert-hpc export`."""

import argparse
from pathlib import Path

from mpi4py import MPI

from lambert_hpc.analysis.access import shared_solution
from lambert_hpc.analysis.export.oem import UNKNOWN, export_oem


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", type=Path, metavar="DIR", help="a folder that `solve` wrote")
    add("--oem", type=Path, required=True, metavar="FILE", help="the file to write")
    add(
        "--epoch",
        metavar="DATE",
        help='the start, as in "2027-02-09T06:00:00 UTC", if not that of the scenario',
    )
    add("--frame", metavar="NAME", help="convert to this inertial frame; if the scenario has none, name its axes")
    add("--object-name", default=UNKNOWN, metavar="TEXT", help="for OBJECT_NAME (default %(default)s)")
    add("--object-id", default=UNKNOWN, metavar="TEXT", help="for OBJECT_ID, such as 2027-900A (default %(default)s)")
    add("--center-name", metavar="TEXT", help="for CENTER_NAME, if the scenario gave the mu of another body")
    add("--overwrite", action="store_true", help="replace FILE, once the new one is whole")


def run(arguments: argparse.Namespace, comm: MPI.Intracomm) -> int:
    names = "epoch", "frame", "object_name", "object_id", "center_name", "overwrite"
    options = {name: getattr(arguments, name) for name in names}
    with shared_solution(arguments.folder, comm) as solution:
        written = export_oem(solution, arguments.oem, comm, **options)
    if comm.rank == 0:
        print("\n".join(written.lines))
    return 0
