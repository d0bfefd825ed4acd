"""`lambert-hpc verify`."""

import argparse
from pathlib import Path

from mpi4py import MPI

from lambert_hpc.analysis.access import shared_solution
from lambert_hpc.analysis.verify.check import table
from lambert_hpc.analysis.verify.report import REPORT, SAMPLES, verify
from lambert_hpc.errors import UntrustedResult


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", type=Path, metavar="DIR", help=f"a folder that `solve` wrote; {REPORT} goes there")
    add("--samples", type=int, default=SAMPLES, metavar="N", help="the number of flights (default %(default)s)")
    add("--seed", type=int, default=0, metavar="S", help="for the flights, and the points and paths (default 0)")


def run(arguments: argparse.Namespace, comm: MPI.Intracomm) -> int:
    with shared_solution(arguments.folder, comm) as solution:
        checks = verify(solution, comm, arguments.samples, arguments.seed)
    failed, made = [check.name for check in checks if check.verdict == "fail"], sum(not c.skipped for c in checks)
    if comm.rank == 0:
        print(table(checks))
        print(f"{made - len(failed)} of {made} checks passed. The details are in {solution.path.with_name(REPORT)}")
    if failed:
        raise UntrustedResult(
            f"the solution fails {', '.join(failed)}. If its files are as `solve` wrote them, solve again with more "
            "[grid] points and [output] snapshots"
        )
    return 0
