"""`lambert-hpc sweep`."""

import argparse
import sys
import time
from pathlib import Path

from mpi4py import MPI

from lambert_hpc.analysis.sweep.axis import axes_of
from lambert_hpc.analysis.sweep.cases import Cases, shared_cases
from lambert_hpc.analysis.sweep.journal import CSV
from lambert_hpc.analysis.sweep.rows import CONVERGED, Row, best_burn
from lambert_hpc.analysis.sweep.run import SweepReporter, SweepResult, run_sweep
from lambert_hpc.cli import signals
from lambert_hpc.cli.options import positive, seconds
from lambert_hpc.cli.progress import QUIET_S
from lambert_hpc.cli.report import counted, duration, row
from lambert_hpc.parallel.launcher import output_is_terminal

_LINES = 20
"""A batch log gets about this many lines of progress, which fit on one screen."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("scenario", type=Path, help="a TOML file")
    add(
        "--vary",
        action="append",
        required=True,
        metavar="SECTION.KEY=FROM:TO:COUNT",
        help="a value to vary, between numbers or dates; add :log for equal ratios; give it twice for a porkchop plot",
    )
    add("--out", type=Path, required=True, metavar="DIR", help=f"the folder for {CSV} and the plot")
    add("--resume", action="store_true", help="go on with the folder's sweep, as the same command does by itself")
    add("--overwrite", action="store_true", help="start afresh; with --resume, only if the folder's sweep is another")
    add("--ranks-per-case", type=positive(int), metavar="N", help="the size of a group of ranks (default: usually 1)")
    add("--wall-limit", type=seconds, metavar="TIME", help="after so many seconds, or H:MM:SS, stop and exit 75")


def run(arguments: argparse.Namespace, comm: MPI.Intracomm) -> int:
    cases = shared_cases(arguments.scenario, axes_of(arguments.vary), comm)
    log = _Log(cases)
    try:
        result = run_sweep(
            cases,
            arguments.out,
            comm,
            log,
            resume=arguments.resume,
            overwrite=arguments.overwrite,
            ranks_per_case=arguments.ranks_per_case,
            wall_limit_s=arguments.wall_limit,
            should_stop=signals.received,
        )
    finally:
        log.close()
    if comm.rank == 0:
        _print_result(result, cases, arguments.out)
    return 0


def _print_result(result: SweepResult, cases: Cases, folder: Path) -> None:
    for text in result.warnings:
        print(row("warning", text))
    solved = [case for case in result.rows if case["status"] == CONVERGED]
    if burn := best_burn(solved):
        for name, label in (("mean", "mean"), ("p99", "99th percentile")):
            best = min(solved, key=lambda case: case[f"{burn}_delta_v_{name}_km_s"])
            where = " and ".join(f"{axis.name} = {best[axis.name]}" for axis in cases.axes)
            figure = best[f"{burn}_delta_v_{name}_km_s"]
            print(row("least", f"{label} of the {burn} delta-v: {figure:.6g} km/s, at {where}"))
    print(row("files", f"{', '.join(result.files)} in {folder}"))


class _Log(SweepReporter):
    """Prints the count of finished cases: in place on a terminal, and as a few lines in a batch log."""

    def __init__(self, cases: Cases) -> None:
        self._cases, self._terminal, self._ending = cases, output_is_terminal(), ""

    def begin(self, done: dict[int, Row], groups: int, ranks_per_case: int) -> None:
        self._before, self._began = len(done), time.monotonic()
        self._shown_at, self._ending = self._began, "\n\n" if self._terminal else "\n"
        cases, earlier = self._cases, f", of which {len(done)} are done" * bool(done)
        for line in (*cases.notes(), *(row("warning", text) for text in cases.warnings())):
            print(line)
        workers = f"{counted(groups, 'group')} of {counted(ranks_per_case, 'rank')}"
        print(row("sweep", f"{len(cases)} cases{earlier}, on {workers}"), flush=True)

    def progress(self, done: dict[int, Row]) -> None:
        count, now = len(self._cases), time.monotonic()
        due = len(done) % -(-count // _LINES) == 0 or len(done) == count or now > self._shown_at + QUIET_S
        if self._terminal or due:
            failed, elapsed = sum(case["status"] != CONVERGED for case in done.values()), now - self._began
            left = elapsed * (count - len(done)) / (len(done) - self._before)
            line = row("", f"{len(done)} of {count} done, {failed} failed, at {duration(elapsed)}")
            line += f", about {duration(left)} to go" * (len(done) < count)
            print(f"\r{line}\x1b[K" if self._terminal else line, end="" if self._terminal else "\n", flush=True)
            self._shown_at = now

    def close(self) -> None:
        sys.stdout.write(self._ending)
