"""`lambert_hpc.verify`."""

from typing import Any

from mpi4py import MPI

from lambert_hpc.analysis.access import shared_solution
from lambert_hpc.analysis.verify.report import SAMPLES, write_report
from lambert_hpc.api.common import AnyPath, as_path, warn, world_or


def verify(out: AnyPath, samples: int = SAMPLES, seed: int = 0, *, comm: MPI.Intracomm | None = None) -> dict[str, Any]:
    """Check the solution in the folder `out` by independent means, and return what verification.json holds.

    `samples` is the number of flights, and `seed` seeds all that is drawn at random.
    If a check fails, `passed` is false, and the report's `message` is given as a ResultWarning.
    """
    comm = world_or(comm)
    with shared_solution(as_path("out", out), comm) as solution:
        _, report = write_report(solution, comm, samples, seed)
    warn([report["message"]])
    return report
