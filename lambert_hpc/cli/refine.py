"""`lambert-hpc refine`."""

import argparse
from pathlib import Path

from mpi4py import MPI

from lambert_hpc.api import refine
from lambert_hpc.cli.options import add_limit, limit_in, positive
from lambert_hpc.cli.progress import reporting
from lambert_hpc.cli.table import table
from lambert_hpc.parallel.collective import on_root
from lambert_hpc.scenario.load import load_scenario
from lambert_hpc.storage import layout


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("scenario", type=Path, help="a TOML file")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="for the study and its finest solution")
    parser.add_argument(
        "--tolerance",
        type=positive(float),
        default=refine.TOLERANCE,
        metavar="SHARE",
        help="stop once every error bar is this share of its accuracy goal (default %(default)s)",
    )
    parser.add_argument(
        "--max-points",
        type=positive(int),
        default=refine.MAX_POINTS,
        metavar="N",
        help="use no grid of more than N^3 points (default %(default)s)",
    )
    parser.add_argument("--overwrite", action="store_true", help="replace earlier results, once the new ones are whole")
    add_limit(parser)


def run(arguments: argparse.Namespace, comm: MPI.Intracomm) -> int:
    scenario, out = on_root(comm, lambda: load_scenario(arguments.scenario)), arguments.out
    with reporting(scenario, out, comm) as reporter:
        record, _ = refine.run(
            scenario,
            out,
            comm,
            reporter,
            arguments.tolerance,
            arguments.max_points,
            arguments.overwrite,
            **limit_in(arguments),
        )
    if comm.rank == 0:
        grids = [
            ({"leg": level["leg"]} if "leg" in level else {})
            | {
                "points": level["grid_points"],
                "steps": level["time_steps"],
                "cost_km2_s": f"{level['cost_km2_s']:.12g}",
            }
            for level in record["levels"]
        ]
        results = [
            {"result": key, "observed order": result["observed_order"], "error bar": result["error_bar"]}
            | {f"in {part}": result[part]["error_bar"] for part in ("space", "time")}
            for key, result in record["results"].items()
        ]
        print(f"\n{table(grids)}\n\n{table(results)}\n")
        print(f"The extrapolated cost is {float(record['results']['cost_km2_s']['extrapolated']):.12g} km^2/s.")
        verdict = "reached its tolerance" if record["reached_tolerance"] else "ran out of grids before its tolerance"
        print(f"The study {verdict}. All figures are in {out / layout.REFINEMENT}.")
    return 0
