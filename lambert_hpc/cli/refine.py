"""`lambert-hpc refine`."""

import argparse
from pathlib import Path

from mpi4py import MPI

from lambert_hpc.analysis.refine import GridStudy, prepared, whole_record
from lambert_hpc.cli.options import positive
from lambert_hpc.cli.progress import reporting
from lambert_hpc.cli.table import table
from lambert_hpc.parallel.collective import on_root
from lambert_hpc.scenario.load import load_scenario
from lambert_hpc.storage import layout
from lambert_hpc.storage.files import to_json, write_text
from lambert_hpc.storage.folder import Folder
from lambert_hpc.transfer import solve


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("scenario", type=Path, help="a TOML file")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="for the study and its finest solution")
    parser.add_argument(
        "--tolerance",
        type=positive(float),
        default=0.1,
        metavar="SHARE",
        help="stop once every error bar is this share of its accuracy goal (default %(default)s)",
    )
    parser.add_argument(
        "--max-points",
        type=positive(int),
        default=96,
        metavar="N",
        help="use no grid of more than N^3 points (default %(default)s)",
    )
    parser.add_argument("--overwrite", action="store_true", help="replace earlier results, once the new ones are whole")


def run(arguments: argparse.Namespace, comm: MPI.Intracomm) -> int:
    scenario = on_root(comm, lambda: prepared(load_scenario(arguments.scenario)))
    studies: list[GridStudy] = []

    def new_study() -> GridStudy:
        studies.append(GridStudy(scenario, arguments.tolerance, arguments.max_points**3))
        return studies[-1]

    with Folder(arguments.out, comm) as folder, reporting(scenario, arguments.out, comm) as reporter:
        solve.run(scenario, folder, comm, reporter, resume=None, overwrite=arguments.overwrite, new_study=new_study)
        record, path = whole_record([study.record() for study in studies]), arguments.out / layout.REFINEMENT
        on_root(comm, lambda: write_text(path, to_json(record)))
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
        print(f"The study {verdict}. All figures are in {path}.")
    return 0
