"""All that the driver knows of an engine. docs/architecture.md shows how to write one.

An `Engine` plans levels for a problem, and builds a `Discretisation` on each. That holds a Sinkhorn recursion, and
turns its converged iterate into a `Bridge`. Plans are made on rank 0 alone, so of an engine's methods only `discretise`
may communicate. Every method of the other two may.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar, Generic

from mpi4py import MPI

from lambert_hpc.arrays import Array
from lambert_hpc.bridge import moments
from lambert_hpc.bridge.checks import Check, Figures
from lambert_hpc.bridge.level import AnyLevel, Level, WarmStart, refinements
from lambert_hpc.bridge.marginal import Marginal
from lambert_hpc.bridge.sinkhorn import AnyIterate, Sinkhorn
from lambert_hpc.bridge.snapshot import Snapshot
from lambert_hpc.dynamics.frame import FixedFrame, Frame
from lambert_hpc.dynamics.potential import Potential
from lambert_hpc.dynamics.transfer import transfer_frame
from lambert_hpc.endpoints.gaussian import Gaussian
from lambert_hpc.grids.box import Box
from lambert_hpc.grids.grid import Grid
from lambert_hpc.policy.policy import Policy
from lambert_hpc.scenario.model import GridSettings, Scenario

DEFAULT_SNAPSHOTS = 21


def frame_for(scenario: Scenario, departure_km_s: Array | None = None, potential: Potential | None = None) -> Frame:
    """The frame of a single bridge, such as one leg of a route.

    By default it goes the short way, in the central gravity alone.
    """
    potential, obstacle = potential or Potential(scenario.gravity), scenario.obstacle
    duration, epsilon = scenario.flight_time_s, scenario.epsilon_km2_s
    if scenario.grid.frame == "fixed":
        return FixedFrame(potential, obstacle, duration, epsilon, scenario.start.mean_km)
    return transfer_frame(potential, obstacle, scenario.start, scenario.target, duration, epsilon, departure_km_s)


@dataclass(frozen=True)
class Problem:
    """What every engine is given."""

    scenario: Scenario
    frame: Frame
    comm: MPI.Intracomm
    stored: bool
    """Whether the snapshots will be stored. If not, an engine makes only those that its answer's checks need."""
    scratch: Path | None = None
    """A folder in which an engine may keep files that have no name."""
    economical: bool = False
    """Whether only the summary is wanted, as in a sweep, so that any smooth problem may end on a provisional level."""

    @property
    def local(self) -> tuple[object, ...]:
        """The parts that every rank has already, for `on_root`."""
        return self, self.scenario, self.scenario.start, self.scenario.target, self.frame, self.comm

    @property
    def snapshots(self) -> int:
        return self.scenario.output.snapshots or DEFAULT_SNAPSHOTS

    @property
    def smooth(self) -> bool:
        """Whether neither end has edges."""
        return self.scenario.start.smooth and self.scenario.target.smooth

    @property
    def gaussian(self) -> bool:
        """Whether both ends are single Gaussians."""
        return isinstance(self.scenario.start, Gaussian) and isinstance(self.scenario.target, Gaussian)


@dataclass(frozen=True, kw_only=True)
class Demand:
    """A model of the memory, time and disk that one level takes. Times are for one core, and serve only forecasts."""

    bytes_per_point: float
    iteration_s: float
    iterations: tuple[int, int]
    """A low and a high estimate of the iterations on one level."""
    snapshots: int
    snapshot_box: Box
    output_s_per_point: float
    """The time to form and write one snapshot."""
    rank_bytes: float = 0
    """The memory of each rank beyond that for its points."""
    flight_bytes: float = 0
    flying_ranks: int = 0
    """So many of the first ranks need `flight_bytes` more, for the policy that they fly."""
    messages: float = 0
    sent_bytes: float = 0
    reductions: float = 0
    """These three are for one rank in one iteration."""
    scratch_bytes: int = 0
    potential_points: int = 0
    """The points of the target's potential, if the policy is its transform."""
    matrix_entries_per_point: int = 0
    lighter_setting: str = ""
    """A setting of the scenario that would take less memory."""


class Bridge(ABC):
    """The converged solution on one level."""

    problem: Problem
    ends: tuple[Marginal, Marginal]
    """The start and the target of the flight."""
    times_s: Array
    """The times of the snapshots. Unless there are none, T/2 is among them."""

    @property
    def model_error_km2_s(self) -> float:
        """The error in the cost that no finer grid removes."""
        return 0.0

    @property
    def frame(self) -> Frame:
        """The frame of the snapshots."""
        return self.problem.frame

    @property
    def grid(self) -> Grid:
        """The grid of the snapshots."""
        return self.ends[0].grid

    @property
    def flying_ranks(self) -> int:
        """The number of ranks that fly the policy."""
        return int(self.problem.comm.size)

    @property
    def tail_mass(self) -> float:
        """The mass that the box cuts off in mid-flight, if the answer depends on that box."""
        return 0.0

    @property
    @abstractmethod
    def answer(self) -> moments.Answer:
        """The cost and the velocities at the ends. An engine adds the midpoint if that is cheap on every level."""

    @property
    @abstractmethod
    def departure_potential_km2_s(self) -> float:
        """The mean of psi over the start."""

    @abstractmethod
    def policy(self) -> Policy:
        """The feedback, which the `flying_ranks` hold whole. The driver flies it before it accepts the result."""

    @abstractmethod
    def audit(self) -> Figures:
        """The figures of the engine's own checks, which are too costly to measure on every level."""

    def incurable(self) -> Figures:
        """The audit's figures that are cheap and that no finer grid improves, for an early refusal."""
        return {}

    def midpoint(self) -> moments.Answer:
        """The moments at T/2, if `answer` lacks them."""
        return {}

    @abstractmethod
    def snapshots(self) -> Generator[Snapshot]:
        """A snapshot for each of `times_s`, in order."""


class Discretisation(ABC, Generic[AnyIterate]):
    """The problem on one level."""

    start: Marginal
    target: Marginal
    recursion: Sinkhorn[AnyIterate]
    retained: dict[str, Array]
    """Vectors on the target that `finish` needs. A checkpoint stores them, and resuming puts them back."""
    stall_iterations: float = math.inf
    """The recursion has stalled if its error does not halve in this number of iterations."""

    @abstractmethod
    def finish(self, iterate: AnyIterate, hand_on: bool) -> tuple[Bridge, WarmStart | None]:
        """The solution that a converged iterate stands for, and if asked, what the next level starts from."""

    @abstractmethod
    def destroy(self) -> None:
        """Free PETSc's memory, and with it any `Bridge`."""


class Engine(ABC, Generic[AnyLevel]):
    """A way to apply the transition kernel of one problem."""

    name: ClassVar[str]
    """The engine's value of `method`, in the scenario and in the summary."""
    title: ClassVar[str]
    """The engine's name in a sentence."""
    level_type: ClassVar[type[Level]] = Level
    reported: ClassVar[tuple[str, ...]] = ()
    """The figures that are also results in the summary."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def objection(self) -> str | None:
        """The reason why the engine cannot serve, if that is plain before solving."""
        return None

    def reservation(self) -> str | None:
        """A reason, from the problem alone, why the next engine should go first. This one is then the fallback."""
        return None

    @abstractmethod
    def checks(self) -> Sequence[Check]:
        """The checks that a result owes, the most basic first. A figure that is missing at the end is an error."""

    @abstractmethod
    def levels(self, grid: GridSettings, half_width: float) -> tuple[list[AnyLevel], bool]:
        """The grid sequence, and whether it is the engine's own choice. Raises Unresolved if there is none."""

    def study_levels(self, levels: Sequence[AnyLevel], automatic: bool, most_points: int) -> list[AnyLevel]:
        """The sequence for a grid study, given the ordinary one."""
        return refinements([levels[0 if automatic else -1]], most_points)

    def steps_near(self, steps: int) -> int:
        """A count of `steps` or a few more that suits Richardson's rule."""
        return steps

    @abstractmethod
    def demand(self, level: AnyLevel, ranks: int) -> Demand:
        """The forecast for one level. It allocates no field."""

    @abstractmethod
    def discretise(self, level: AnyLevel, warm_start: WarmStart | None, on_step: Callable[[], None]) -> Discretisation:
        """Build a level. It calls `on_step` on all ranks at each step of its work, so that the job can be stopped."""
