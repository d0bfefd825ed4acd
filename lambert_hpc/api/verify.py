"""`lambert_hpc.verify`."""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

from lambert_hpc.analysis.access import shared_solution
from lambert_hpc.analysis.verify.report import SAMPLES, write_report
from lambert_hpc.api.common import AnyPath, as_path, warn, world_or
from lambert_hpc.restart.limit import Limit


def verify(
    out: AnyPath,
    samples: int = SAMPLES,
    seed: int = 0,
    *,
    to: AnyPath | None = None,
    resume: bool = False,
    wall_limit_s: float | None = None,
    should_stop: Callable[[], bool] = lambda: False,
    comm: MPI.Intracomm | None = None,
) -> dict[str, Any]:
    """Check the solution in the folder `out` by independent means, and return what verification.json holds.

    That file goes beside the solution, or in the folder `to`. `samples` is the number of flights, and `seed` seeds all
    that is drawn at random.
    If a check fails, `passed` is false, and the report's `message` is given as a ResultWarning.
    Raises Interrupted after `should_stop` or `wall_limit_s`, with a checkpoint from which `resume` goes on.
    """
    comm, limit = world_or(comm), Limit(wall_limit_s, should_stop, resume)
    with shared_solution(as_path("out", out), comm) as solution:
        _, report = write_report(solution, comm, samples, seed, None if to is None else as_path("to", to), limit)
    warn([report["message"]])
    return report
