"""`lambert-hpc paraview`."""

import argparse
from pathlib import Path

from mpi4py import MPI

from lambert_hpc.analysis.access import shared_solution
from lambert_hpc.analysis.expand import expand
from lambert_hpc.storage import layout
from lambert_hpc.storage.files import byte_size


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", type=Path, metavar="DIR", help="a folder that `solve` wrote")
    add("--out", type=Path, required=True, metavar="NEW", help="another folder, for the files that ParaView opens")
    add("--snapshots", type=int, nargs="+", metavar="N", help="only these, numbered from 0; -1 is the last")
    add("--overwrite", action="store_true", help="replace earlier results in NEW, once the new ones are whole")


def run(arguments: argparse.Namespace, comm: MPI.Intracomm) -> int:
    with shared_solution(arguments.folder, comm) as solution:
        written = expand(solution, arguments.out, comm, arguments.snapshots, arguments.overwrite)
    if comm.rank == 0:
        path = arguments.out / layout.SOLUTION
        print(f"wrote {len(written)} of {len(solution.times_s)} snapshots to {path} ({byte_size(path.stat().st_size)})")
        print(f"open {arguments.out / layout.XDMF} in ParaView")
    return 0
