"""`lambert_hpc.fly`."""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI
from numpy.typing import ArrayLike

from lambert_hpc import validate
from lambert_hpc.analysis.access import shared_solution
from lambert_hpc.analysis.flights import fly as flights
from lambert_hpc.api.common import AnyPath, as_path, warn, world_or
from lambert_hpc.restart.limit import Limit


def fly(
    out: AnyPath,
    samples: int = flights.SAMPLES,
    seed: int = 0,
    *,
    steps: int | None = None,
    times: int = flights.STORED_TIMES,
    csv: bool | int = False,
    start_velocity_km_s: ArrayLike | None = None,
    target_velocity_km_s: ArrayLike | None = None,
    to: AnyPath | None = None,
    resume: bool = False,
    wall_limit_s: float | None = None,
    should_stop: Callable[[], bool] = lambda: False,
    comm: MPI.Intracomm | None = None,
) -> dict[str, Any]:
    """Fly sample paths under the solution in the folder `out`, and return what flights.json holds.

    flights.json and flights.h5 go beside the solution, or in the folder `to`. Each leg takes `steps` steps, by default
    as many as the policy needs, and `times` of them are stored. `csv` also writes flights.csv, with all paths if it is
    True, or with that number of them. The orbits' velocities, for delta-v, are by default the scenario's.

    If the flights miss the target, `reaches_target` is false, and the report's `message` is given as a ResultWarning.
    Raises Interrupted after `should_stop` or `wall_limit_s`, with a checkpoint from which `resume` goes on.
    """
    comm, limit = world_or(comm), Limit(wall_limit_s, should_stop, resume)
    with shared_solution(as_path("out", out), comm) as solution:
        report = flights.fly(
            solution,
            samples,
            seed,
            comm,
            out=None if to is None else as_path("to", to),
            steps=steps,
            times=times,
            csv_paths=samples if csv is True else validate.whole("csv", csv or 0, 0),
            start_velocity_km_s=start_velocity_km_s,
            target_velocity_km_s=target_velocity_km_s,
            limit=limit,
        )
    warn([report["message"], *report["warnings"]])
    return report
