"""`lambert-hpc plot`."""

import argparse
from pathlib import Path

from mpi4py import MPI


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR", type=Path, help="a folder that solve wrote; figures go to DIR/figures")
    parser.add_argument(
        "--out", type=Path, metavar="DIR", help="write the figures there, and nothing beside the solution"
    )
    parser.add_argument("--only", nargs="+", metavar="NAME", help="draw these figures, such as transfer, and not all")


def run(arguments: argparse.Namespace, comm: MPI.Intracomm) -> int:
    from lambert_hpc.analysis.plots.draw import draw_figures  # --help works without matplotlib.

    drawn = draw_figures(arguments.folder, arguments.only, comm, arguments.out)
    if comm.rank == 0:
        print(f"paths: {drawn.paths}")
        print(f"wrote PNG and PDF files in {drawn.folder}: {', '.join(drawn.figures)}")
    return 0
