"""`lambert-hpc fly`."""

import argparse
import math
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mpi4py import MPI

from lambert_hpc import validate
from lambert_hpc.analysis.flights.fly import CSV, PATHS, REPORT, SAMPLES, STORED_TIMES, previous
from lambert_hpc.api.fly import fly
from lambert_hpc.cli.delta_v import delta_v_lines
from lambert_hpc.cli.options import add_limit, limit_in
from lambert_hpc.errors import UntrustedResult
from lambert_hpc.solution.reader import solution_path

_LINES = {
    "arrival mean": "{arrival_mean_error_sigmas:.4f} sigmas from the target's",
    "arrival covariance": "{arrival_covariance_error:.1%} from the target's in the worst direction",
    "worst moment": "off by {arrival_moment_error:.3f} (up to {arrival_moment_threshold:.3f} is allowed)",
    "strays": "{stray_share:.2%} (up to {stray_threshold:.2%} are allowed)",
    "energy distance": "{energy_distance:.2e} (chance gives up to {energy_distance_null_level:.2e})",
    "cost": "{cost_km2_s:.8g} +- {cost_standard_error_km2_s:.3g} km^2/s (the solution has {solution_cost_km2_s:.8g})",
    "lowest altitude": "{lowest_altitude_km:.6g} km",
    "touched {obstacle}": "{paths_touching_earth:,}",
    "left the grid": "{paths_leaving_grid:,}",
    "steps taken": "{mean_steps_taken:.1f} a path; paths over the tolerance: {paths_over_step_tolerance:,}",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", type=Path, metavar="DIR", help="a folder that `solve` wrote")
    add("--samples", type=int, default=SAMPLES, metavar="N", help="the number of paths (default %(default)s)")
    add("--seed", type=int, default=0, metavar="S", help="the same seed gives the same paths (default 0)")
    add(
        "--steps",
        type=int,
        metavar="N",
        help="time steps of each leg, before any halving (default: as many as the policy needs)",
    )
    add("--times", type=int, default=STORED_TIMES, metavar="N", help="times to store (default %(default)s)")
    add("--csv", type=int, nargs="?", const=True, default=0, metavar="N", help="export all paths, or the first N")
    add("--out", type=Path, metavar="DIR", help="write there, and not beside the solution")
    for end, orbit in (("start", "departure"), ("target", "arrival")):
        purpose = f"of the {orbit} orbit, for the delta-v (default: the scenario's)"
        add(f"--{end}-velocity-km-s", type=float, nargs=3, metavar=("VX", "VY", "VZ"), help=purpose)
    add_limit(parser)


def run(arguments: argparse.Namespace, comm: MPI.Intracomm) -> int:
    names = "samples", "seed", "steps", "times", "csv", "start_velocity_km_s", "target_velocity_km_s"
    options = {name: getattr(arguments, name) for name in names} | limit_in(arguments)
    report = fly(arguments.folder, **options, to=arguments.out, comm=comm)
    folder = arguments.out or solution_path(arguments.folder).parent
    if comm.rank == 0:
        print(f"{report['samples']:,} flights of {report['time_steps']} steps, seed {report['seed']}")
        for label, text in _lines(report, folder, arguments.csv > 0):
            print(f"  {label.format_map(report):<19} {text}")
    if not report["reaches_target"]:
        raise UntrustedResult(report["message"])
    for text in report["warnings"] if comm.rank == 0 else ():
        print(f"lambert-hpc: warning: {text}", file=sys.stderr)
    return 0


def _lines(report: dict[str, Any], folder: Path, with_csv: bool) -> Iterator[tuple[str, str]]:
    figures = {key: math.nan if value is None else value for key, value in report.items()}
    for label, template in _LINES.items():
        yield label, template.format_map(figures)
    if "component_shares" in report:
        shares, weights = (validate.listed(report[f"component_{key}"]) for key in ("shares", "weights"))
        yield "component shares", f"{shares} (the target has {weights})"
    if "closest_approach_km" in report:
        yield "closest approach", f"{validate.length(figures['closest_approach_km'])} from the chief"
    for number, zone in enumerate(report.get("keep_out", ()), 1):
        least_km = zone["clearance_km"]["min"] or 0
        nearest = f"the {'deepest' if least_km < 0 else 'nearest'} by {validate.length(abs(least_km), 3)}"
        entering = f"{zone['paths_entering']:,} enter" if least_km < 0 else "all clear it"
        yield f"keep-out zone {number}", f"{entering}, {nearest}"
    yield from ((f"{burn} delta-v", text) for burn, text in delta_v_lines(report))
    names = [REPORT, PATHS] + [CSV] * with_csv
    yield "written", f"{', '.join(names)} in {folder}"
    if (earlier := previous(folder / REPORT)).exists():
        yield "the run before", f"kept as {earlier.stem}.*"
