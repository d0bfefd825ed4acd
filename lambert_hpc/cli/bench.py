"""`lambert-hpc bench`."""

import argparse
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path

from mpi4py import MPI

from lambert_hpc import validate
from lambert_hpc.bench import accuracy, engines, model, pot, records, scaling, sharing, stepping, survey
from lambert_hpc.bench.harness import Bench, Row
from lambert_hpc.cli.options import positive
from lambert_hpc.cli.table import table
from lambert_hpc.errors import InputError
from lambert_hpc.parallel.collective import on_root
from lambert_hpc.parallel.startup import petsc
from lambert_hpc.storage.claim import holding
from lambert_hpc.storage.files import plain, write_text

_USUAL = accuracy.accuracy, accuracy.baseline, stepping.kernel, stepping.step, scaling.scaling, scaling.memory
_OTHERS = (
    *(accuracy.coverage, accuracy.iterations, stepping.growth, stepping.traffic, model.model, sharing.sharing),
    *(scaling.green, engines.engines, pot.pot, survey.survey),
)
_SUITES: dict[str, Callable[[Bench], list[Row]]] = {suite.__name__: suite for suite in _USUAL + _OTHERS}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    usual, others = (", ".join(suite.__name__ for suite in suites) for suites in (_USUAL, _OTHERS))
    parser.add_argument(
        "suites",
        nargs="*",
        metavar="SUITE",
        help=f"by default {usual}; also {others}. `merge PATH...` joins earlier runs, with speed-up and efficiency",
    )
    parser.add_argument("--out", type=Path, default=Path("out-bench"), metavar="DIR", help="default %(default)s")
    parser.add_argument("--full", action="store_true", help="use the large sizes of the documented figures")
    parser.add_argument("--repeats", type=positive(int), default=3, metavar="N", help="timings after the warm-up")
    parser.add_argument("--seed", type=int, default=0, metavar="S", help="for the survey's transfers (default 0)")
    size = parser.add_mutually_exclusive_group()
    size.add_argument("--points", type=positive(int), metavar="N", help="use an N^3 grid")
    size.add_argument("--points-per-rank", type=positive(int), metavar="N", help="for weak scaling: N^3 points a rank")


def run(arguments: argparse.Namespace, comm: MPI.Intracomm) -> int:
    with holding(arguments.out, comm):
        return _run(arguments, comm)


def _run(arguments: argparse.Namespace, comm: MPI.Intracomm) -> int:
    names, folder = arguments.suites or [suite.__name__ for suite in _USUAL], arguments.out
    petsc()  # It must start on all ranks, before rank 0 asks for its version.
    if names[0] == "merge":
        on_root(comm, lambda: _merge([Path(name) for name in names[1:]] or [folder], folder))
        return 0
    if unknown := [name for name in names if name not in _SUITES]:
        raise InputError(f"there is no suite '{unknown[0]}': choose from {', '.join(_SUITES)}, or merge")
    points = arguments.points or arguments.points_per_rank
    if points and points < 24:
        raise InputError("a benchmark's grid needs at least 24 points along an edge")
    seed, weak = validate.whole("--seed", arguments.seed, 0), bool(arguments.points_per_rank)
    stem = on_root(comm, lambda: records.reserve(folder, f"bench-{comm.size}-ranks"))
    bench = Bench(comm, stem.with_suffix(".scratch"), arguments.repeats, arguments.full, points, weak, seed)
    results: records.Results = {}
    for name in names:
        results[name] = [{"ranks": comm.size, **row} for row in plain(_SUITES[name](bench))]
        on_root(comm, lambda: records.write(results, stem))
        if comm.rank == 0:
            print(_section(name, results[name]), flush=True)
    on_root(comm, lambda: _present(results, stem))
    return 0


def _merge(paths: list[Path], folder: Path) -> None:
    results = records.read_all(paths)
    try:
        results = _present(results, stem := records.reserve(folder, "merged"))
    except (LookupError, TypeError, ZeroDivisionError) as error:
        raise InputError(f"a result to be merged is damaged, at {error}") from None
    records.write(results, stem)
    print("\n".join(_section(name, rows) for name, rows in results.items()))


def _present(results: records.Results, stem: Path) -> records.Results:
    """Write the tables and the plots, and return the results with their efficiencies and the survey's totals."""
    if "scaling" in results:
        results = results | {"scaling": scaling.efficiencies(results["scaling"])}
    if "survey" in results:
        results = results | {"survey": survey.pooled(results["survey"])}
    write_text(stem.with_suffix(".md"), "\n".join(_section(name, rows) for name, rows in results.items()))
    if plotting := find_spec("matplotlib"):
        from lambert_hpc.bench.charts import draw

        draw(results, stem)
    print(f"The figures, tables and plots are in {stem}*{'' if plotting else '; plots need matplotlib'}")
    return results


def _section(name: str, rows: list[Row]) -> str:
    purpose = " ".join((_SUITES[name].__doc__ or "").split()) if name in _SUITES else ""
    return f"## {name}\n\n{purpose}\n\n{table(rows)}\n"
