"""One level of a grid sequence, and what it hands to the next."""

import itertools
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, Self, TypeVar

from mpi4py import MPI

from lambert_hpc.arrays import Array
from lambert_hpc.grids.box import Box
from lambert_hpc.grids.grid import Field, Grid


@dataclass(frozen=True, kw_only=True)
class Level:
    """The sizes of one discretisation. An engine with more to say adds fields: numbers, strings or boxes."""

    box: Box
    """The grid at the start of the flight."""
    time_steps: int = 0
    candidate: bool = False
    """Whether the solve may end here."""
    provisional: bool = False
    """Whether it is a candidate only if its error is well within the goals, and may fail without consequence."""
    order: float = 2
    """The power of the spacing at which the error in space can be counted on to fall."""
    fastest_order: float = 4
    """The highest order that is credible. A change that falls faster is small by accident."""
    time_order: float = 2
    """The power of the step's length at which the error in time can be counted on to fall."""

    @property
    def final(self) -> bool:
        """Whether the engine is judged by this level: it is a candidate, and not a provisional one."""
        return self.candidate and not self.provisional

    @property
    def boxes(self) -> list[Box]:
        return [value for value in vars(self).values() if isinstance(value, Box)]

    @property
    def spacing(self) -> Array:
        """The spacings of the grids that the answer depends on."""
        return self.box.spacing

    def refined(self, factor: float) -> Self:
        return replace(self, box=self.box.refined(factor), time_steps=round(self.time_steps * factor))

    def record(self) -> dict[str, Any]:
        return {name: vars(value) if isinstance(value, Box) else value for name, value in vars(self).items()}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> Self:
        fields: dict[str, Any] = {k: Box.from_record(v) if isinstance(v, dict) else v for k, v in record.items()}
        return cls(**fields)

    def __str__(self) -> str:
        return f"{self.box} points, {self.time_steps} steps"


AnyLevel = TypeVar("AnyLevel", bound=Level)


def refinements(first: Sequence[AnyLevel], most_points: int) -> list[AnyLevel]:
    """These levels, then ever finer ones by the root of 2. An order takes three, so the third is a candidate."""
    finer = (first[-1].refined(math.sqrt(2) ** power) for power in itertools.count(1))
    levels = itertools.takewhile(
        lambda level: max(box.size for box in level.boxes[:2]) <= most_points, itertools.chain(first, finer)
    )
    return [replace(level, candidate=number >= 2) for number, level in enumerate(levels)]


@dataclass(frozen=True)
class WarmStart:
    """This rank's blocks of the fields that one level leaves to the next. Only their engine knows their meaning."""

    box: Box
    blocks: dict[str, Array]
    least_points: int = 1
    """That of the blocks' grid."""

    @contextmanager
    def fields(self, comm: MPI.Intracomm) -> Iterator[dict[str, Field]]:
        """The blocks on a grid, ready to be interpolated. Collective."""
        grid = Grid(self.box, comm, self.least_points)
        yield {name: Field(grid, block) for name, block in self.blocks.items()}
        grid.destroy()
