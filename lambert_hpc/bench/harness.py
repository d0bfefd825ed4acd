"""What every suite is given, and how it times its work."""

import shutil
import statistics
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from mpi4py import MPI

from lambert_hpc.parallel.collective import on_root
from lambert_hpc.scenario.model import Scenario
from lambert_hpc.transfer.solve import solve

Row = dict[str, Any]
Value = TypeVar("Value")


@dataclass(frozen=True)
class Bench:
    """What every suite is given. Its methods are collective."""

    comm: MPI.Intracomm
    scratch: Path
    """A folder that all ranks see, for solutions that are thrown away."""
    repeats: int
    full: bool
    """Whether to use the sizes of the documented figures, which take minutes each."""
    points: int | None = None
    weak: bool = False
    """Whether `points` is the edge of each rank's share of the grid."""
    seed: int = 0
    """The seed of the survey's random transfers."""

    def once(self, work: Callable[[], Value]) -> tuple[float, Value]:
        """The slowest rank's time, and the result."""
        self.comm.Barrier()
        began = time.perf_counter()
        value = work()
        return self.comm.allreduce(time.perf_counter() - began, MPI.MAX), value

    def timed(self, work: Callable[[], Value]) -> tuple[float, Value]:
        """The median time after a warm-up. Work that takes over 10 s needs no warm-up, and runs once."""
        seconds, value = self.once(work)
        return (seconds if seconds > 10 else statistics.median(self.once(work)[0] for _ in range(self.repeats))), value

    def solve(self, scenario: Scenario) -> dict[str, Any]:
        """A whole solve, with its output."""
        with self.clearing_scratch():
            return solve(scenario, self.scratch, comm=self.comm)

    @contextmanager
    def clearing_scratch(self) -> Iterator[None]:
        """Remove the scratch folder when the block ends."""
        try:
            yield
        finally:
            on_root(self.comm, lambda: shutil.rmtree(self.scratch, ignore_errors=True))
