"""`lambert-hpc solve`."""

import argparse
from pathlib import Path

from mpi4py import MPI

from lambert_hpc.bridge.recursion import Progress
from lambert_hpc.bridge.solve import solve
from lambert_hpc.bridge.supervisor import Reporter
from lambert_hpc.parallel.together import together
from lambert_hpc.scenario.load import load_scenario


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("scenario", type=Path, help="a TOML file")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="the folder for the results")
    parser.add_argument("--overwrite", action="store_true", help="replace earlier results in that folder")


class _Lines(Reporter):
    def note(self, text: str) -> None:
        print(text, flush=True)

    def iteration(self, number: int, progress: Progress) -> None:
        self.note(f"{number:5d}  Hilbert distance {progress.hilbert_distance:.1e}  error {progress.marginal_error:.1e}")


def run(arguments: argparse.Namespace, comm: MPI.Intracomm) -> int:
    with together(comm):
        scenario = load_scenario(arguments.scenario)
    solve(scenario, arguments.out, comm=comm, overwrite=arguments.overwrite, reporter=None if comm.rank else _Lines())
    return 0
