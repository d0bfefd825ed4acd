"""Where a solve stands: its plan, its place in that plan, and the point from which it could be restarted."""

from collections.abc import Callable
from dataclasses import dataclass, field

from lambert_hpc.bridge.convergence import Sample
from lambert_hpc.bridge.engine import Discretisation, Engine
from lambert_hpc.bridge.level import Level


@dataclass(frozen=True)
class Plan:
    """An engine and its grid sequence. The levels ahead change as the errors become known."""

    engine: Engine
    reason: str
    """Why it is this engine."""
    levels: tuple[Level, ...]
    automatic: bool
    """Whether the solver chose the grids, and so answers for their accuracy."""
    half_width: float
    earlier: tuple[str, ...] = ()
    """A sentence on each engine that has failed before it."""
    caution: float = 1.0
    """The estimated error must be smaller than is asked by this factor."""

    def first_candidate(self, index: int = 0) -> int:
        """The first level, from the given one up, on which a solve may end."""
        return next(number for number, level in enumerate(self.levels) if level.candidate and number >= index)


@dataclass
class SolverState:
    plan: Plan
    index: int = 0
    """Of the present level."""
    history: list[dict[str, float]] = field(default_factory=list)
    """One entry for each iteration so far."""
    samples: tuple[Sample, ...] = ()
    """The answers of the sound levels since the last that failed."""
    failures: int = 0
    """How many levels have failed that should not have."""

    @property
    def level(self) -> Level:
        return self.plan.levels[self.index]

    @property
    def on_finest(self) -> bool:
        return self.index == len(self.plan.levels) - 1


@dataclass(frozen=True)
class RestartPoint:
    """From here the recursion gives the same iterates again. It stays valid while an iteration or the output runs."""

    state: SolverState
    discretisation: Discretisation
    judged: bool
    """Whether the history's last entry is that of the present guess. A restart then takes that iteration again."""


@dataclass(frozen=True)
class Restart:
    """An earlier run to go on from."""

    state: SolverState
    iterations: int
    """How many that run had done."""
    restore: Callable[[Discretisation], None] | None
    """It puts that run's vectors into the state's level. Without it the level starts afresh."""
