"""`lambert-hpc solve`."""

import argparse
from dataclasses import replace
from functools import partial
from pathlib import Path

from mpi4py import MPI

from lambert_hpc.cli import report, route_report, signals
from lambert_hpc.cli.options import add_limit, positive
from lambert_hpc.cli.progress import reporting
from lambert_hpc.driver.callbacks import Reporter
from lambert_hpc.driver.resources import JobSize
from lambert_hpc.errors import InputError
from lambert_hpc.parallel.collective import on_root
from lambert_hpc.scenario.load import load_scenario
from lambert_hpc.scenario.model import Scenario
from lambert_hpc.storage import layout
from lambert_hpc.storage.files import byte_size, require_room
from lambert_hpc.transfer import solve
from lambert_hpc.transfer.forecast import Forecast


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("scenario", type=Path, help="a TOML file")
    parser.add_argument("--out", type=Path, metavar="DIR", help="the folder for the results; only a dry run needs none")
    parser.add_argument("--overwrite", action="store_true", help="replace earlier results, once the new ones are whole")
    add_limit(parser)
    parser.add_argument(
        "--dry-run",
        action="store_true",
        help="print the routes, the engine, the grid, and the memory and time expected, and write nothing",
    )
    parser.add_argument("--ranks", type=positive(int), metavar="N", help="forecast a job of N ranks, and not this one")
    parser.add_argument("--ranks-per-node", type=positive(int), metavar="M", help="in that job (default: all N)")


def run(arguments: argparse.Namespace, comm: MPI.Intracomm) -> int:
    if arguments.out is None and not arguments.dry_run:
        raise InputError("name a folder for the results with --out DIR")
    if (arguments.ranks or arguments.ranks_per_node) and not (arguments.dry_run and arguments.ranks):
        raise InputError("--ranks and --ranks-per-node describe a job for --dry-run --ranks N: mpirun sets a run's own")
    job = arguments.ranks and JobSize(
        arguments.ranks, min(arguments.ranks_per_node or arguments.ranks, arguments.ranks)
    )
    scenario = on_root(comm, lambda: load_scenario(arguments.scenario))
    if arguments.wall_limit:
        scenario = replace(scenario, checkpoint=replace(scenario.checkpoint, wall_limit_s=arguments.wall_limit))
    with reporting(scenario, arguments.out, comm) as reporter:
        if arguments.dry_run:
            _dry_run(scenario, arguments.out, comm, reporter, job)
        else:
            options = {"resume": arguments.resume, "overwrite": arguments.overwrite}
            solve.run(scenario, arguments.out, comm, reporter, should_stop=signals.received, **options)
    return 0


def _dry_run(
    scenario: Scenario, out: Path | None, comm: MPI.Intracomm, reporter: Reporter, job: JobSize | None
) -> None:
    """Print each leg's forecast. It comes before any refusal, so a login node can size a job that it cannot run."""
    for line in on_root(comm, lambda: list(route_report.alternatives(scenario))):
        reporter.note(line)
    reporter.route(route := solve.shared_route(scenario, comm, reporter))
    disk_bytes = 0
    for number in range(len(route.legs)):
        if route.legs[1:]:
            reporter.leg(number, route)
        forecast = Forecast.of(route, number, solve.ENGINES, comm, job)
        reporter.planned(forecast.plan)
        for line in report.forecast(forecast.plan, forecast.resources) if comm.rank == 0 else ():
            reporter.note(line)
        disk_bytes += on_root(comm, partial(forecast.disk_bytes, joined=len(route.legs) > 1))
    if route.legs[1:]:
        reporter.note("\n" + report.row("disk", f"up to {byte_size(disk_bytes)} in all, while the legs are joined"))
    if out is not None:
        on_root(comm, lambda: require_room(out / layout.SOLUTION, disk_bytes))
