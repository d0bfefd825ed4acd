"""Where a solve stands: its plan, its place in that plan, and the point from which it could be restarted."""

from collections.abc import Callable
from dataclasses import dataclass, field

from lambert_hpc.bridge.engine import Discretisation, Engine
from lambert_hpc.bridge.failures import Unresolved
from lambert_hpc.bridge.level import Level
from lambert_hpc.driver.error_model import Sample


@dataclass(frozen=True)
class Plan:
    """An engine and its grid sequence. The levels ahead change as the errors become known."""

    engine: Engine
    reason: str
    """The reason for this engine, as the summary's `method_reason` gives it."""
    levels: tuple[Level, ...]
    automatic: bool
    """Whether the solver chose the grids, and so answers for their accuracy."""
    half_width: float
    """The half width of the moving box, in sigmas."""
    earlier: tuple[str, ...] = ()
    """A sentence on the failure of the first engine, if this one is the fallback."""

    def first_candidate(self, index: int = 0) -> int:
        """The index of the first level, from the given one up, on which a solve may end."""
        return next(number for number, level in enumerate(self.levels) if level.candidate and number >= index)


@dataclass
class SolverState:
    """All that a checkpoint needs, besides the present level's vectors."""

    plan: Plan
    index: int = 0
    """The index of the present level in the plan."""
    history: list[dict[str, float]] = field(default_factory=list)
    """One entry for each iteration so far."""
    samples: tuple[Sample, ...] = ()
    """The answers of the sound levels since the last that failed."""
    failure: dict[str, float] = field(default_factory=dict)
    """If the level before failed, the name of its check and its figure."""

    def advance(self, failure: Unresolved | None = None) -> None:
        """Go on to the next level."""
        self.index, self.failure = self.index + 1, {failure.check: failure.figure} if failure else {}

    @property
    def level(self) -> Level:
        return self.plan.levels[self.index]

    @property
    def on_finest(self) -> bool:
        return self.index == len(self.plan.levels) - 1


@dataclass(frozen=True)
class RestartPoint:
    """A point from which the recursion gives the same iterates again. It stays valid during an iteration or output."""

    state: SolverState
    discretisation: Discretisation
    judged: bool
    """Whether the history's last entry is that of the present guess. A restart then takes that iteration again."""


@dataclass(frozen=True)
class Restart:
    """An earlier run to go on from."""

    state: SolverState
    iterations: int
    """The number of iterations that the earlier run had done."""
    restore: Callable[[Discretisation], None] | None
    """Puts the earlier run's vectors into the state's level. If it is None, the level starts afresh."""
