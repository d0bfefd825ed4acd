"""`lambert-hpc verify`."""

import argparse
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mpi4py import MPI

from lambert_hpc.analysis.verify.report import REPORT, SAMPLES
from lambert_hpc.api.verify import verify
from lambert_hpc.cli.options import add_limit, limit_in
from lambert_hpc.errors import UntrustedResult
from lambert_hpc.solution.reader import solution_path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", type=Path, metavar="DIR", help=f"a folder that `solve` wrote; {REPORT} goes there")
    add("--samples", type=int, default=SAMPLES, metavar="N", help="the number of flights (default %(default)s)")
    add("--seed", type=int, default=0, metavar="S", help="for the flights, and the points and paths (default 0)")
    add("--out", type=Path, metavar="DIR", help="write there, and not beside the solution")
    add_limit(parser)


def run(arguments: argparse.Namespace, comm: MPI.Intracomm) -> int:
    report = verify(
        arguments.folder, arguments.samples, arguments.seed, to=arguments.out, comm=comm, **limit_in(arguments)
    )
    if comm.rank == 0:
        verdicts = [check["verdict"] for check in report["checks"].values()]
        passed, path = verdicts.count("pass"), (arguments.out or solution_path(arguments.folder).parent) / REPORT
        print("\n".join(_table(report["checks"])))
        print(f"{passed} of {passed + verdicts.count('fail')} checks passed. The details are in {path}")
    if not report["passed"]:
        raise UntrustedResult(report["message"])
    return 0


def _table(checks: dict[str, dict[str, Any]]) -> Iterator[str]:
    width = max(map(len, checks))
    yield f"{'check':{width}}  {'figure':>9}  {'threshold':>9}  {'unit':6}  verdict"
    for name, check in checks.items():
        numbers = (math.nan if check[key] is None else check[key] for key in ("figure", "threshold"))
        figure, threshold = ("-" if check["reason"] else f"{number:.2e}" for number in numbers)
        verdict = f"skipped: {check['reason']}" if check["reason"] else check["verdict"].replace("fail", "FAIL")
        yield f"{name:{width}}  {figure:>9}  {threshold:>9}  {check['unit']:6}  {verdict}"
