"""`lambert-hpc solve`."""

import argparse
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

from lambert_hpc.bridge.engine import Problem, frame_for
from lambert_hpc.cli import report, route_report, signals
from lambert_hpc.cli.options import seconds
from lambert_hpc.cli.progress import reporting
from lambert_hpc.driver.callbacks import Reporter
from lambert_hpc.driver.planner import Planner
from lambert_hpc.driver.resources import Resources
from lambert_hpc.errors import InputError
from lambert_hpc.job import solve
from lambert_hpc.job.output import require_disk
from lambert_hpc.parallel.collective import collective_errors
from lambert_hpc.results.files import byte_size
from lambert_hpc.scenario.load import load_scenario
from lambert_hpc.scenario.model import Scenario


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("scenario", type=Path, help="a TOML file")
    parser.add_argument("--out", type=Path, metavar="DIR", help="the folder for the results; only a dry run needs none")
    parser.add_argument("--resume", action="store_true", help="go on from the folder's checkpoint, if it has one")
    parser.add_argument("--overwrite", action="store_true", help="replace earlier results, once the new ones are whole")
    parser.add_argument(
        "--wall-limit",
        type=seconds,
        metavar="TIME",
        help="after so many seconds, or H:MM:SS, write a checkpoint and exit 75",
    )
    parser.add_argument(
        "--dry-run",
        action="store_true",
        help="print the routes, the engine, the grid, and the memory and time expected, and write nothing",
    )


def run(arguments: argparse.Namespace, comm: MPI.Intracomm) -> int:
    if arguments.out is None and not arguments.dry_run:
        raise InputError("name a folder for the results with --out DIR")
    with collective_errors(comm):
        scenario = load_scenario(arguments.scenario)
    if arguments.wall_limit:
        scenario = replace(scenario, checkpoint=replace(scenario.checkpoint, wall_limit_s=arguments.wall_limit))
    with reporting(scenario, arguments.out, comm) as reporter:
        if arguments.dry_run:
            _dry_run(scenario, arguments.out, comm, reporter)
        else:
            options = {"resume": arguments.resume, "overwrite": arguments.overwrite}
            solve.run(scenario, arguments.out, comm, reporter, should_stop=signals.received, **options)
    return 0


def _dry_run(scenario: Scenario, out: Path | None, comm: MPI.Intracomm, reporter: Reporter) -> None:
    """The forecast comes before any refusal, so that a login node can size a job that it could not run."""
    if comm.rank == 0:
        for line in route_report.alternatives(scenario):
            reporter.note(line)
    reporter.route(route := solve.shared_route(scenario, comm, reporter))
    disk_bytes = 0
    for number, leg in enumerate(route.legs):
        if route.legs[1:]:
            reporter.leg(number, route)
        problem = Problem(leg, frame_for(leg), comm, stored=True)
        resources = Resources(problem)
        plan = Planner(problem, solve.ENGINES, lambda plan: plan, resources.core_seconds).first()
        reporter.planned(plan)
        for line in report.forecast(plan, resources, comm.size):
            reporter.note(line)
        resources.fit(plan)
        disk_bytes += resources.disk_bytes(plan, plan.first_candidate())
        if route.legs[1:]:  # The legs' files are kept until their joined copy is whole.
            disk_bytes += resources.solution_bytes(plan, plan.first_candidate())
    if route.legs[1:]:
        reporter.note("\n" + report.row("disk", f"up to {byte_size(disk_bytes)} in all, while the legs are joined"))
    if out is not None:
        require_disk(out, disk_bytes, comm)
