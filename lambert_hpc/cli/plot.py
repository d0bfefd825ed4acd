"""`lambert-hpc plot`."""

import argparse
from pathlib import Path

from mpi4py import MPI

from lambert_hpc.analysis.access import holding_for, shared_solution
from lambert_hpc.validate import choice


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR", type=Path, help="a folder that solve wrote; figures go to DIR/figures")
    parser.add_argument("--only", nargs="+", metavar="NAME", help="draw these figures, such as transfer, and not all")


def run(arguments: argparse.Namespace, comm: MPI.Intracomm) -> int:
    # Imported here, so that --help works without matplotlib.
    from lambert_hpc.analysis.plots.draw import FIGURES, FOLDER, draw_figures
    from lambert_hpc.analysis.plots.scene import read_scene

    names = [choice("--only", name, tuple(FIGURES)) for name in dict.fromkeys(arguments.only or FIGURES)]
    with shared_solution(arguments.folder, comm) as solution, holding_for(solution, solution.path.parent, comm):
        scene, folder = read_scene(solution, comm), solution.path.parent / FOLDER
        draw_figures(scene, names, folder, comm)
    if comm.rank == 0:
        print(f"paths: {scene.paths.source}")
        print(f"wrote PNG and PDF files in {folder}: {', '.join(names)}")
    return 0
