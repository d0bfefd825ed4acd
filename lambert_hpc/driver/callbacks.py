"""What the driver tells the outside world. Progress, checkpoints and files all hang on these three."""

from contextlib import AbstractContextManager
from typing import Any, Protocol

from lambert_hpc.arrays import Array
from lambert_hpc.bridge.level import Level
from lambert_hpc.bridge.sinkhorn import Progress
from lambert_hpc.bridge.snapshot import Snapshot
from lambert_hpc.driver.state import Plan, RestartPoint
from lambert_hpc.dynamics.arc import Arc
from lambert_hpc.dynamics.frame import Frame
from lambert_hpc.grids.grid import Grid


class Reporter:
    """Hears of a solve's progress, and by default says nothing. It must not communicate."""

    def note(self, text: str) -> None:
        """A line of news."""

    def arc(self, arc: Arc | None) -> None:
        """The arc between the means is found, though the transfer may yet be refused. A fixed frame has none."""

    def planned(self, plan: Plan) -> None:
        """An engine takes the problem on."""

    def grid(self, level: Level) -> None:
        """The recursion begins on a grid."""

    def iteration(self, number: int, progress: Progress) -> None:
        """One more iteration is done."""

    def output(self, snapshots: int) -> None:
        """The solution is about to be written."""

    def snapshot(self) -> None:
        """One more snapshot is written."""

    def step(self) -> None:
        """One more time step is taken. This must be quick."""

    def checkpoint(self, iterations: int) -> None:
        """A checkpoint is written."""

    def finished(self, summary: dict[str, Any]) -> None:
        """This run has its results."""


class Monitor(Protocol):
    """May save the solve, or end it by raising on all ranks. Both methods are collective."""

    def reached(self, point: RestartPoint | None) -> None:
        """A level has begun, or an iteration is done. None means that the level has ended: let go of its arrays."""

    def poll(self) -> None:
        """It is called at each step and each snapshot."""


class Writer(Protocol):
    def add(self, index: int, snapshot: Snapshot) -> None: ...

    def finish(self, documents: dict[str, Any], history: dict[str, list[float]]) -> None: ...


class Output(Protocol):
    """Stores the solution. Both methods are collective."""

    def require_room(self, size_bytes: int) -> None:
        """Raise InputError unless so much can be stored."""

    def writer(self, grid: Grid, frame: Frame, times_s: Array) -> AbstractContextManager[Writer]:
        """A writer whose work is thrown away unless it is finished."""
