"""The phases of a run, timed by the clock and as stages in PETSc's -log_view."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from lambert_hpc.parallel.startup import petsc

STAGES = {"setup_s": "Set-up", "run_s": "Recursion", "checkpoint_s": "Checkpoints", "output_s": "Output"}
"""Each phase's key under `timing` in summary.json, and the name of its stage in PETSc's log."""


def log_stage(phase: str) -> Any:
    """Return PETSc's stage for a key of STAGES."""
    return petsc().Log.Stage(STAGES[phase])


class Stopwatch:
    """A context manager that splits the time since its creation among the phases. It begins in set-up."""

    def __init__(self) -> None:
        self.began = self._switched = time.monotonic()
        self._phase, self._seconds = "setup_s", dict.fromkeys(STAGES, 0.0)
        self._stages = {phase: log_stage(phase) for phase in STAGES}

    def __enter__(self) -> "Stopwatch":
        self._stages[self._phase].push()
        return self

    def __exit__(self, *exception: object) -> None:
        self._stages[self._phase].pop()

    def switch(self, phase: str) -> None:
        now = time.monotonic()
        self._seconds[self._phase] += now - self._switched
        self._stages[self._phase].pop()
        self._stages[phase].push()
        self._phase, self._switched = phase, now

    @contextmanager
    def during(self, phase: str) -> Iterator[None]:
        before = self._phase
        self.switch(phase)
        try:
            yield
        finally:
            self.switch(before)

    def read(self) -> dict[str, float]:
        """Return the seconds spent in each phase so far."""
        self.switch(self._phase)
        return dict(self._seconds)
