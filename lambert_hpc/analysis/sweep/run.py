"""A whole sweep: the cases that are still to do, their solves, and the files that hold their rows."""

from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

from lambert_hpc import validate
from lambert_hpc.analysis.sweep.cases import Cases
from lambert_hpc.analysis.sweep.groups import default_ranks_per_case, solve_cases
from lambert_hpc.analysis.sweep.journal import CSV, PLOT, Journal, fingerprint_in
from lambert_hpc.analysis.sweep.rows import CONVERGED, Row, completed, csv_text, is_settled
from lambert_hpc.errors import InputError, Interrupted, UntrustedResult
from lambert_hpc.parallel.collective import on_root
from lambert_hpc.restart.limit import Limit
from lambert_hpc.restart.migration import was_solved_by_release
from lambert_hpc.storage.claim import Hold, holding
from lambert_hpc.storage.files import write_text


class SweepReporter:
    """Hears of a sweep's progress on rank 0, and by default says nothing."""

    def begin(self, done: dict[int, Row], groups: int, ranks_per_case: int) -> None:
        """The work is about to begin. `done` has the rows of earlier runs, by the number of their case."""

    def progress(self, done: dict[int, Row]) -> None:
        """One more case has ended."""


class SweepResult(NamedTuple):
    rows: list[Row]
    warnings: list[str]
    files: list[str]
    """The names of the results in the folder."""


def run_sweep(
    cases: Cases,
    out: Path | None,
    comm: MPI.Intracomm,
    reporter: SweepReporter,
    *,
    resume: bool,
    overwrite: bool,
    ranks_per_case: int | None,
    wall_limit_s: float | None,
    should_stop: Callable[[], bool],
) -> SweepResult:
    """Solve the cases that the folder's journal lacks, or all if there is no folder. Collective."""
    if out is None and (resume or overwrite):
        raise InputError("resume and overwrite apply to an output folder: give one")
    if ranks_per_case is not None:
        ranks_per_case = validate.whole("--ranks-per-case", ranks_per_case, 1)
        if ranks_per_case > comm.size:
            raise InputError(f"--ranks-per-case is {ranks_per_case}, and the job has only {comm.size}")
    limit = Limit(cases.example.checkpoint.wall_limit_s if wall_limit_s is None else wall_limit_s, should_stop)
    with nullcontext() if out is None else holding(out, comm) as hold:
        table = _Table(cases, reporter) if hold is None or out is None else _StoredTable(cases, reporter, out, hold)
        if out is not None and (resume or not overwrite) and was_solved_by_release(cases.example):
            cases.as_released = True
            cases.as_released = on_root(comm, lambda: fingerprint_in(out) == cases.fingerprint())
        pending = on_root(comm, lambda: table.open(overwrite, resume))
        size = ranks_per_case or default_ranks_per_case(cases, len(pending), comm.size)
        on_root(comm, lambda: reporter.begin(table.done, comm.size // size, size))
        solve_cases(cases, pending, comm, size, table.keep, lambda: bool(limit.cause()))
        return on_root(comm, table.finish)


class _Table:
    """The rows of a sweep, in rank 0's memory."""

    def __init__(self, cases: Cases, reporter: SweepReporter) -> None:
        self._cases, self._reporter = cases, reporter
        self.done: dict[int, Row] = {}

    def open(self, overwrite: bool, resume: bool) -> list[int]:
        """Return the numbers of the cases that are still to do."""
        return [number for number in range(len(self._cases)) if number not in self.done]

    def keep(self, number: int, row: Row) -> None:
        self.done[number] = row
        self._reporter.progress(self.done)

    def finish(self) -> SweepResult:
        if len(self.done) < len(self._cases):
            raise Interrupted(f"after {len(self.done)} of {len(self._cases)} cases, which only a folder would keep")
        rows = self._in_order(self.done)
        failed, warned = ([row for row in rows if row[key]] for key in ("reason", "warning"))
        if len(failed) == len(rows):
            raise UntrustedResult(f"no case was solved. The first reason: {rows[0]['reason']}")
        warnings = [
            f"{len(some)} of {len(rows)} cases {fault}. The first: {some[0][key]}"
            for some, fault, key in ((failed, "failed", "reason"), (warned, "gave a warning", "warning"))
            if some
        ]
        return SweepResult(rows, warnings, [])

    def _in_order(self, rows: dict[int, Row]) -> list[Row]:
        return [self._cases.values(number) | completed(rows[number]) for number in sorted(rows)]


class _StoredTable(_Table):
    """The rows of a sweep, also in a folder that is held: in the journal as they come, and at the end in sweep.csv."""

    def __init__(self, cases: Cases, reporter: SweepReporter, folder: Path, hold: Hold) -> None:
        super().__init__(cases, reporter)
        self._folder, self._hold = folder, hold

    def open(self, overwrite: bool, resume: bool) -> list[int]:
        self._journal = Journal(self._folder, self._cases.fingerprint(), overwrite, resume)
        self._way_on = "add --resume" if overwrite and not resume else "run the same command"
        self.done = {number: row for number, row in self._journal.rows.items() if is_settled(row)}
        return super().open(overwrite, resume)

    def keep(self, number: int, row: Row) -> None:
        self._hold.confirm_alone()
        self._journal.add(number, row)
        super().keep(number, row)

    def finish(self) -> SweepResult:
        """Write the table of the cases that are done, and the plot if all are."""
        cases, folder, rows = self._cases, self._folder, self._in_order(self._journal.rows)
        if self._journal.holds_earlier:
            kept = f"the earlier sweep in {folder} is kept"
            if len(rows) < len(cases):
                raise Interrupted(f"before any case was solved, so {kept}: run the same command")
            raise UntrustedResult(f"no case was solved, so {kept}. The first reason: {rows[0]['reason']}")
        self._hold.confirm_alone()
        write_text(folder / CSV, csv_text([axis.name for axis in cases.axes], rows))
        if len(self.done) < len(cases):
            raise Interrupted(f"with {len(self.done)} of {len(cases)} cases kept in {folder}: {self._way_on} to go on")
        if not any(row["status"] == CONVERGED for row in rows):
            raise UntrustedResult(
                f"no case was solved, and {folder / CSV} has the reasons. The first: {rows[0]['reason']}"
            )
        rows, warnings, _ = super().finish()
        try:
            from lambert_hpc.analysis.plots.sweep import save_sweep
        except InputError as error:
            return SweepResult(rows, [*warnings, f"there is no plot, as {error}"], [CSV])
        save_sweep(cases.axes, rows, folder / PLOT)
        return SweepResult(rows, warnings, [CSV, f"{PLOT}.png", f"{PLOT}.pdf"])
