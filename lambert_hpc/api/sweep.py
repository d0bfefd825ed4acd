"""`lambert_hpc.sweep`."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from mpi4py import MPI

from lambert_hpc.analysis.sweep.axis import axes_of
from lambert_hpc.analysis.sweep.cases import shared_cases
from lambert_hpc.analysis.sweep.run import SweepReporter, run_sweep
from lambert_hpc.api.common import AnyPath, as_path, warn, world_or
from lambert_hpc.scenario.model import Scenario


def sweep(
    scenario: Scenario | AnyPath,
    out: AnyPath | None = None,
    *,
    vary: Mapping[str, Iterable[Any]] | str | Iterable[str],
    resume: bool = False,
    overwrite: bool = False,
    ranks_per_case: int | None = None,
    wall_limit_s: float | None = None,
    should_stop: Callable[[], bool] = lambda: False,
    comm: MPI.Intracomm | None = None,
) -> list[dict[str, Any]]:
    """Solve a scenario, or a scenario file, for every combination of some values, and return the rows of sweep.csv.

    `vary` maps one or two dotted keys of a scenario file to their values, as {"transfer.flight_time_s": [3000, 3600]}
    does. It may also be the text of `--vary`, or a list of two such texts. The last key runs fastest. Each row has
    every column, with None for a figure that its case lacks.

    The folder `out`, if given, gets sweep.csv, the plot, and a journal from which the same call goes on after a stop.
    A case that fails has its `status` and `reason` in its row. Failures and the cases' warnings are also summed up in
    ResultWarnings. Raises UntrustedResult if no case is solved, and Interrupted after `should_stop` or the time limit.
    """
    comm, folder = world_or(comm), None if out is None else as_path("out", out)
    source = scenario if isinstance(scenario, Scenario) else as_path("scenario", scenario)
    result = run_sweep(
        shared_cases(source, axes_of(vary), comm),
        folder,
        comm,
        SweepReporter(),
        resume=resume,
        overwrite=overwrite,
        ranks_per_case=ranks_per_case,
        wall_limit_s=wall_limit_s,
        should_stop=should_stop,
    )
    warn(result.warnings)
    return result.rows
