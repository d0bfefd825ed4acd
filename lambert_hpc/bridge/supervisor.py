"""Watches a solve: it passes progress on."""

from lambert_hpc.bridge.engines import Engine
from lambert_hpc.bridge.ladder import Position
from lambert_hpc.bridge.recursion import Progress, Recursion
from lambert_hpc.parallel.grid import Field


class Reporter:
    """Hears of a solve's progress, and by default says nothing."""

    def note(self, text: str) -> None:
        """A line of news."""

    def iteration(self, number: int, progress: Progress) -> None:
        """One more iteration is done."""


class Supervisor:
    def __init__(self, reporter: Reporter) -> None:
        self._reporter = reporter

    def poll(self) -> None:
        """Called on all ranks at each time step and snapshot."""

    def rung_began(self, position: Position, engine: Engine, recursion: Recursion, seed: Field | None) -> Field | None:
        self.note(f"grid: {position.level}")
        return seed

    def iterated(self, position: Position, progress: Progress) -> None:
        self._reporter.iteration(len(position.history), progress)

    def note(self, text: str) -> None:
        self._reporter.note(text)
