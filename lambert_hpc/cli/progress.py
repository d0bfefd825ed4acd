"""A solve's progress: plain lines for a batch log, and a bar for a terminal."""

import math
import shutil
import sys
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI

from lambert_hpc.bridge.goals import with_working_tolerance
from lambert_hpc.bridge.level import Level
from lambert_hpc.bridge.sinkhorn import Progress
from lambert_hpc.cli import report, route_report
from lambert_hpc.driver.callbacks import Reporter
from lambert_hpc.driver.state import Plan
from lambert_hpc.parallel.launcher import output_is_terminal
from lambert_hpc.route.legs import Route
from lambert_hpc.route.trajectory import Trajectory
from lambert_hpc.scenario.model import Scenario

QUIET_S = 60.0
"""The longest silence in a batch log, so that its reader can tell a slow job from a hung one."""

_REDRAW_S = 0.1
"""The least time between two drawings of the bar. The eye follows no more, and a step may take far less."""

_BAR_WIDTH = 20
"""The bar's characters, which leave room for its label in 80 columns."""


class Log(Reporter):
    """Prints a grid's first and last iterations, and between them one a minute or one for each tenfold gain."""

    def __init__(self, scenario: Scenario, folder: Path) -> None:
        self._scenario, self._folder, self._began = scenario, folder, time.monotonic()
        self._warned: set[str] = set()
        self._held: str | None = None
        """The latest iteration's line, if it was not printed."""
        self._shown_error, self._shown_at, self._checkpoint_shown_at = math.inf, -math.inf, -math.inf

    def note(self, text: str) -> None:
        self.close()
        self._write(text + "\n")

    def close(self) -> None:
        """Leave the output ready for whatever is printed next."""
        if self._held is not None:
            self._write(self._held + "\n")
            self._held = None

    def warning(self, text: str) -> None:
        if text not in self._warned:
            self._warned.add(text)
            self.note(report.row("warning", text))

    def trajectories(self, trajectories: list[Trajectory]) -> None:
        self.note("\n".join(route_report.trajectories(self._scenario, trajectories)))

    def route(self, route: Route) -> None:
        for line in (*route_report.forces(route), *route_report.waypoints(route)):
            self.note(line)

    def leg(self, number: int, route: Route) -> None:
        self.note("\n" + route_report.leg(number, route))

    def planned(self, plan: Plan) -> None:
        self.note(report.engine(plan))

    def grid(self, level: Level) -> None:
        self.note(report.row("grid", str(level)))
        self._shown_error, self._shown_at = math.inf, -math.inf

    def iteration(self, number: int, progress: Progress) -> None:
        self._hold(number, progress)
        if progress.marginal_error < self._shown_error / 10 or time.monotonic() > self._shown_at + QUIET_S:
            self._shown_error, self._shown_at = progress.marginal_error, time.monotonic()
            self.close()

    def output(self, snapshots: int) -> None:
        self.note(report.row("writing", f"{snapshots} snapshots"))

    def checkpoint(self, iterations: int) -> None:
        if time.monotonic() > self._checkpoint_shown_at + QUIET_S:
            self._checkpoint_shown_at = time.monotonic()
            self.note(report.row("checkpoint", f"after iteration {iterations}"))

    def finished(self, summary: dict[str, Any]) -> None:
        self.note("\n".join(["", *report.closing(self._scenario, summary, self._folder)]))

    def _hold(self, number: int, progress: Progress) -> None:
        errors = f"marginal error {progress.marginal_error:.1e}, Hilbert distance {progress.hilbert_distance:.1e}"
        self._held = report.row("", f"iteration {number}: {errors}, at {self._elapsed()}")

    def _elapsed(self) -> str:
        return report.duration(time.monotonic() - self._began)

    def _write(self, text: str) -> None:
        sys.stdout.write(text)
        sys.stdout.flush()


class Bar(Log):
    """One line, redrawn in place, that shows how much of its way to the tolerance a grid's error has fallen."""

    def __init__(self, scenario: Scenario, folder: Path) -> None:
        super().__init__(scenario, folder)
        self._share, self._label, self._drawn, self._drawn_at = 0.0, "", False, -math.inf
        self._first_error: float | None = None
        self._steps = self._sweep_steps = self._written = self._snapshots = 0

    def close(self) -> None:
        if self._drawn:
            self._write("\r\x1b[K")
            self._drawn = False
        super().close()

    def grid(self, level: Level) -> None:
        super().grid(level)
        self._first_error, self._steps, self._sweep_steps = None, 0, level.time_steps + 1
        self._show(0.0, "first iteration")

    def iteration(self, number: int, progress: Progress) -> None:
        self._hold(number, progress)
        tolerance, error = with_working_tolerance(self._scenario).solver.tolerance, progress.marginal_error
        self._first_error, self._steps = self._first_error or error, 0
        way, left = (math.log(max(1.0, value / tolerance)) for value in (self._first_error, error))
        self._show(1 - left / way if left < way else float(not left), f"iteration {number}, error {error:.1e}")

    def output(self, snapshots: int) -> None:
        super().output(snapshots)
        self._written, self._snapshots, self._steps = 0, snapshots, 0
        self._show(0.0, f"snapshot 0 of {snapshots}")

    def snapshot(self) -> None:
        self._written += 1
        self._show(self._written / self._snapshots, f"snapshot {self._written} of {self._snapshots}")

    def step(self) -> None:
        self._steps += 1
        self._show(self._share, self._label)

    def _show(self, share: float, label: str) -> None:
        self._share, self._label = share, label
        if self._drawn and time.monotonic() < self._drawn_at + _REDRAW_S:
            return
        filled = round(share * _BAR_WIDTH)
        sweeps = (
            f", sweeps {self._steps / (2 * self._sweep_steps):.0%}" if self._steps and self._sweep_steps > 1 else ""
        )
        line = f"[{'#' * filled:-<{_BAR_WIDTH}}] {label}{sweeps}, {self._elapsed()}"
        self._write(f"\r{line[: shutil.get_terminal_size().columns - 1]}\x1b[K")
        self._drawn, self._drawn_at = True, time.monotonic()


@contextmanager
def reporting(scenario: Scenario, folder: Path, comm: MPI.Intracomm) -> Iterator[Reporter]:
    """The reporter for this rank and its output, once it has shown the scenario's notes."""
    if comm.rank:
        yield Reporter()
        return
    with closing((Bar if output_is_terminal() else Log)(scenario, folder)) as reporter:
        for note in scenario.notes:
            reporter.note(note)
        yield reporter
