"""`lambert-hpc sweep`."""

import argparse
import math
import sys
import time
from contextlib import nullcontext
from pathlib import Path

from mpi4py import MPI

from lambert_hpc.analysis.sweep.axis import Axis
from lambert_hpc.analysis.sweep.cases import Cases
from lambert_hpc.analysis.sweep.groups import default_ranks_per_case, solve_cases
from lambert_hpc.analysis.sweep.journal import CSV, PLOT, Journal
from lambert_hpc.analysis.sweep.rows import CONVERGED, Row, best_burn, csv_text, is_settled
from lambert_hpc.cli import signals
from lambert_hpc.cli.options import positive, seconds
from lambert_hpc.cli.report import counted, duration, row
from lambert_hpc.errors import InputError, Interrupted, UntrustedResult
from lambert_hpc.parallel.collective import on_root
from lambert_hpc.parallel.startup import output_is_terminal
from lambert_hpc.storage.claim import Hold, holding
from lambert_hpc.storage.files import write_text
from lambert_hpc.storage.sharing import opened_alike

_LINES, _QUIET_S = 20, 60.0
"""A log gets about so many lines of progress, and one more after any silence of this length."""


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
    began, folder = time.monotonic(), arguments.out
    axes = [Axis.parse(text) for text in arguments.vary]
    with opened_alike(
        arguments.scenario, comm, lambda path: nullcontext(Cases(path, axes)), Cases.fingerprint
    ) as cases:
        pass
    if (arguments.ranks_per_case or 1) > comm.size:
        raise InputError(
            f"--ranks-per-case is {arguments.ranks_per_case}, and the job has {counted(comm.size, 'rank')}"
        )
    deadline = began + (arguments.wall_limit or cases.example.checkpoint.wall_limit_s or math.inf)
    with holding(folder, comm) as hold:
        log = _Log(cases, folder, hold)
        pending = on_root(comm, lambda: log.open(arguments.overwrite, arguments.resume))
        size = arguments.ranks_per_case or default_ranks_per_case(cases, len(pending), comm.size)
        on_root(comm, lambda: log.begin(comm.size // size, size))
        solve_cases(cases, pending, comm, size, log.keep, lambda: signals.received() or time.monotonic() > deadline)
        on_root(comm, log.finish)
    return 0


class _Log:
    """On rank 0, it keeps the rows and tells of them."""

    def __init__(self, cases: Cases, folder: Path, hold: Hold) -> None:
        self._cases, self._folder, self._hold, self._terminal = cases, folder, hold, output_is_terminal()
        self._began = self._shown_at = time.monotonic()

    def open(self, overwrite: bool, resume: bool) -> list[int]:
        """The cases that are still to do."""
        self._journal = Journal(self._folder, self._cases.fingerprint(), overwrite, resume)
        self._again = "add --resume" if overwrite and not resume else "run the same command"
        self._done = {number: own for number, own in self._journal.rows.items() if is_settled(own)}
        self._before = len(self._done)
        return [number for number in range(len(self._cases)) if number not in self._done]

    def begin(self, groups: int, size: int) -> None:
        cases, done = self._cases, f", of which {self._before} are done" * bool(self._before)
        for line in (*cases.notes(), *(row("warning", text) for text in cases.warnings())):
            print(line)
        print(row("sweep", f"{len(cases)} cases{done}, on {counted(groups, 'group')} of {counted(size, 'rank')}"))
        sys.stdout.flush()

    def keep(self, number: int, case: Row) -> None:
        self._hold.confirm_alone()
        self._journal.add(number, case)
        self._done[number] = case
        rows, count, now = self._done, len(self._cases), time.monotonic()
        if (
            self._terminal
            or len(rows) % -(-count // _LINES) == 0
            or len(rows) == count
            or now > self._shown_at + _QUIET_S
        ):
            failed, elapsed = sum(own["status"] != CONVERGED for own in rows.values()), now - self._began
            left = elapsed * (count - len(rows)) / (len(rows) - self._before)
            line = row("", f"{len(rows)} of {count} done, {failed} failed, at {duration(elapsed)}")
            line += f", about {duration(left)} to go" * (len(rows) < count)
            print(f"\r{line}\x1b[K" if self._terminal else line, end="" if self._terminal else "\n", flush=True)
            self._shown_at = now

    def finish(self) -> None:
        """Write the table of what is done, and the plot if that is everything."""
        cases, folder, done = self._cases, self._folder, self._journal.rows
        rows = [cases.values(number) | done[number] for number in sorted(done)]
        print("\n" if self._terminal else "")
        if self._journal.holds_earlier:
            kept = f"the earlier sweep in {folder} is kept"
            if len(rows) < len(cases):
                raise Interrupted(f"before any case was solved, so {kept}: run the same command")
            raise UntrustedResult(f"no case was solved, so {kept}. The first reason: {rows[0]['reason']}")
        self._hold.confirm_alone()
        write_text(folder / CSV, csv_text([axis.name for axis in cases.axes], rows))
        if len(self._done) < len(cases):
            raise Interrupted(f"with {len(self._done)} of {len(cases)} cases kept in {folder}: {self._again} to go on")
        if not (solved := [own for own in rows if own["status"] == CONVERGED]):
            raise UntrustedResult(
                f"no case was solved, and {folder / CSV} has the reasons. The first: {rows[0]['reason']}"
            )
        if len(solved) < len(rows):
            print(row("failed", f"{counted(len(rows) - len(solved), 'case')}, each with its reason in {CSV}"))
        if warned := [own["warning"] for own in solved if own.get("warning")]:
            print(row("warning", f"{counted(len(warned), 'case')} with a warning in {CSV}. The first: {warned[0]}"))
        if burn := best_burn(solved):
            for name, label in (("mean", "mean"), ("p99", "99th percentile")):
                best = min(solved, key=lambda own: own[f"{burn}_delta_v_{name}_km_s"])
                where = " and ".join(f"{axis.name} = {best[axis.name]}" for axis in cases.axes)
                figure = best[f"{burn}_delta_v_{name}_km_s"]
                print(row("least", f"{label} of the {burn} delta-v: {figure:.6g} km/s, at {where}"))
        try:
            from lambert_hpc.analysis.plots.sweep import save_sweep
        except InputError as error:
            print(row("files", f"{CSV} in {folder}. There is no plot, as {error}"))
        else:
            save_sweep(cases.axes, rows, folder / PLOT)
            print(row("files", f"{CSV}, {PLOT}.png and {PLOT}.pdf in {folder}"))
