"""Watches a solve: it writes checkpoints, and stops the run when asked."""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from lambert_hpc.bridge.engine import Problem
from lambert_hpc.driver.callbacks import Reporter
from lambert_hpc.driver.state import RestartPoint
from lambert_hpc.errors import InputError, Interrupted
from lambert_hpc.parallel.reductions import global_max
from lambert_hpc.parallel.stages import Stopwatch
from lambert_hpc.restart import point as restart
from lambert_hpc.storage.folder import Folder

_NOTHING, _CHECKPOINT, _WALL_LIMIT, _REQUEST = range(4)
"""What a rank may find due, the most urgent last. They are plain numbers, as each step takes their maximum."""

_POLL_S, _MOST_SKIPS = 0.1, 15
"""The ranks agree about this often, and at least once in every 16 steps."""


class Supervisor:
    """The driver's monitor. Without a folder it only stops the run.

    `about` goes into each checkpoint's record, and `place` tells the user where that is.
    """

    def __init__(
        self,
        problem: Problem,
        stopwatch: Stopwatch,
        reporter: Reporter,
        should_stop: Callable[[], bool],
        folder: Folder | None = None,
        about: dict[str, Any] | None = None,
        place: str = "",
    ) -> None:
        self._scenario, self._comm, self._stopwatch = problem.scenario, problem.comm, stopwatch
        self._reporter, self._should_stop, self._folder, self._about = reporter, should_stop, folder, about or {}
        self._deadline = stopwatch.began + (self._scenario.checkpoint.wall_limit_s or math.inf)
        self._next_checkpoint = stopwatch.began + self._scenario.checkpoint.interval_s
        self._place, self._asked, self._polled, self._stride, self._skips = place, False, time.monotonic(), 1, 0
        self._point: RestartPoint | None = None
        self._saved = False
        """Whether the checkpoint on the disk holds the present point."""
        self._iterations_done = self._iterations_saved = 0
        self.kept = False
        """Whether `keep` has left a checkpoint."""

    def reached(self, point: RestartPoint | None) -> None:
        self._iterations_done += bool(point and self._point)
        self._point, self._saved, self._skips = point, False, 0
        self._stopwatch.switch("run_s" if point else "setup_s")
        if point and not point.judged and len(point.state.history) >= self._scenario.solver.max_iterations:
            self._save(point)
        self.poll()
        self._skips, self._stride = 0, 1  # The next steps may be on a finer grid.

    def poll(self) -> None:
        """Agree on what is due, as clocks and signals differ from rank to rank. Quick steps share one reduction."""
        if self._point is None:
            return
        self._asked, self._skips = self._asked or self._should_stop(), self._skips - 1
        if self._skips >= 0:
            return
        now, due = time.monotonic(), _NOTHING
        if self._asked:
            due = _REQUEST
        elif now >= self._deadline:
            due = _WALL_LIMIT
        elif now >= self._next_checkpoint and self._iterations_done > self._iterations_saved:
            due = _CHECKPOINT
        due, step_s = global_max(self._comm, [due, (now - self._polled) / self._stride]).tolist()
        self._stride = 1 + min(int(_POLL_S / step_s), _MOST_SKIPS) if step_s and self._comm.size > 1 else 1
        self._polled, self._skips = now, self._stride - 1
        if due != _NOTHING:
            self._save(self._point)
        if due > _CHECKPOINT:
            cause = "on request" if due == _REQUEST else "at the wall-time limit"
            raise Interrupted(f"{cause}, {self._what_remains(self._point)}")

    def keep(self) -> None:
        if self._point and self._iterations_done:
            with suppress(InputError):
                self._save(self._point)
                self.kept = self._saved

    def _save(self, point: RestartPoint) -> None:
        if self._folder is None or self._saved:
            return
        with self._stopwatch.during("checkpoint_s"):
            self._folder.confirm()
            restart.save(point, self._folder.checkpoint, self._about)
        self._saved, self._iterations_saved = True, self._iterations_done
        self._next_checkpoint = time.monotonic() + self._scenario.checkpoint.interval_s
        self._reporter.checkpoint(len(point.state.history))

    def _what_remains(self, point: RestartPoint) -> str:
        if self._folder is None:
            return "with no checkpoint, since the solve has no folder"
        idle = (
            "" if self._iterations_done or self._place else ", and allow more time, as this run completed no iteration"
        )
        where = f"{self._place or f'in {self._folder.path}'} after iteration {len(point.state.history)}"
        return f"with a checkpoint {where}: go on with --resume{idle}"
