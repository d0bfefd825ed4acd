"""What the driver tells the outside world. Progress, checkpoints and files all hang on these."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any, Protocol

from lambert_hpc.arrays import Array
from lambert_hpc.bridge.engine import Bridge
from lambert_hpc.bridge.level import Level
from lambert_hpc.bridge.sinkhorn import Progress
from lambert_hpc.bridge.snapshot import Snapshot
from lambert_hpc.driver.acceptance import Swarm
from lambert_hpc.driver.assessment import Assessment
from lambert_hpc.driver.state import Plan, RestartPoint
from lambert_hpc.dynamics.frame import Frame
from lambert_hpc.flights.burns import Crossing
from lambert_hpc.grids.grid import Grid
from lambert_hpc.policy.policy import Policy
from lambert_hpc.route.legs import Route
from lambert_hpc.route.trajectory import Trajectory


class Reporter:
    """Hears of a solve's progress, and by default says nothing. It must not communicate."""

    def note(self, text: str) -> None:
        """A line of news."""

    def warning(self, text: str) -> None:
        """A sentence of the summary's `warnings`. It may be given more than once."""

    def trajectories(self, trajectories: list[Trajectory]) -> None:
        """The path of the mean is found, though the transfer may yet be refused. A fixed frame has none."""

    def route(self, route: Route) -> None:
        """The flight is cut into legs, or is one."""

    def leg(self, number: int, route: Route) -> None:
        """Work begins on one of several legs, which are counted from 0."""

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
    """May save the solve, or end it by raising on all ranks. Every method is collective."""

    def reached(self, point: RestartPoint | None) -> None:
        """A level has begun, or an iteration is done. None means that the level has ended: let go of its arrays."""

    def poll(self) -> None:
        """A time step or a snapshot is done."""

    def keep(self) -> None:
        """The run is about to end for a cause outside the solver, such as a full disk."""


class Observer(Protocol):
    """Takes its own measurements of the solution that a solve ends on. Both methods are collective."""

    warnings: Sequence[str]
    """The warnings that are known before the solve."""
    swarm: Swarm

    def bridge(self, bridge: Bridge, crossing: Crossing) -> dict[str, Any]:
        """More keys for the summary, given a solution and its flights. If that solution fails, another follows."""

    def snapshot(self, snapshot: Snapshot) -> None:
        """Take in the solution's next snapshot."""


class Study(Protocol):
    """Chooses the grids in the solver's place, and has the last level's own values reported, with no extrapolation."""

    tolerance: float
    """The share of the scenario's accuracy to aim at."""
    settings: dict[str, float]
    """What a checkpoint must have been made with, if the study is to go on from it."""

    def reshape(self, plan: Plan) -> Plan:
        """The plan with the study's levels."""

    def satisfied(self, levels: Sequence[Level], assessment: Assessment) -> bool:
        """Whether the study may end on the last of the levels so far. It is asked on each sound level."""

    def require_complete(self) -> None:
        """Raise Unresolved if the levels so far are too few."""

    def record(self) -> dict[str, Any]:
        """The study's findings, once it has ended."""


class Writer(Protocol):
    """Writes one solution's file. Both methods are collective."""

    def add(self, index: int, snapshot: Snapshot) -> None: ...

    def finish(self, documents: dict[str, Any], history: dict[str, list[float]], policy: Policy) -> None: ...


class Output(Protocol):
    """Stores the solution."""

    def require_room(self, size_bytes: int) -> None:
        """Raise InputError unless the disk has this much room. Only rank 0 calls it."""

    def writer(self, grid: Grid, frame: Frame, times_s: Array) -> AbstractContextManager[Writer]:
        """A writer whose work is thrown away unless it is finished. Collective."""

    def install(self, summary: dict[str, Any]) -> None:
        """Put the finished solution in place. Collective."""
