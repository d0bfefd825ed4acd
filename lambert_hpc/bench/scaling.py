"""Whole solves on large grids: their time, where it goes, and their memory."""

import ctypes
import gc
import math
from dataclasses import replace
from functools import partial
from pathlib import Path

from lambert_hpc.bench.cases import error_share, scenario_of
from lambert_hpc.bench.harness import Bench, Row
from lambert_hpc.bench.profile import profiled
from lambert_hpc.bench.stepping import CASE
from lambert_hpc.parallel.memory import resident_bytes
from lambert_hpc.scenario.model import GridSettings, OutputSettings, Scenario, SolverSettings


def _on_grid(scenario: Scenario, points: int, steps: int | None, snapshots: int | None = 3) -> Scenario:
    return replace(scenario, grid=GridSettings((points,) * 3, steps), output=OutputSettings(snapshots))


def scaling(bench: Bench) -> list[Row]:
    """A solve with three snapshots. A weak sweep keeps the steps of one rank's grid."""
    edge = bench.points or (96 if bench.full else 48)
    points = round(edge * bench.comm.size ** (1 / 3)) if bench.weak else edge
    work = partial(bench.solve, _on_grid(scenario_of(CASE), points, edge))
    seconds, summary = bench.timed(work)
    with profiled() as events:
        timing = work()["timing"]
    split = {
        "stencil_s": events["LambertStencil"]["time"],
        "halo_s": events["LambertHalo"]["time"],
        "reductions_s": sum(events[name]["time"] for name in ("VecTDot", "VecDot", "VecNorm")),
        "pointwise_s": events["LambertPointwise"]["time"],
        "setup_s": timing["setup_s"],
        "output_s": timing["output_s"],
    }
    split["other_s"] = sum(timing.values()) - sum(split.values())
    row = {"kind": "weak" if bench.weak else "strong", "edge": edge, "points": points, "seconds": seconds}
    mean_split = {name: bench.comm.allreduce(value) / bench.comm.size for name, value in split.items()}
    return [row | {"error": error_share(CASE, summary), **mean_split}]


def efficiencies(rows: list[Row]) -> list[Row]:
    """Scaling rows of several rank counts, each against the fewest ranks of its own sweep."""
    merged = []
    for row in sorted(rows, key=lambda row: (row["kind"], row["edge"], row["ranks"])):
        sweep = [other for other in rows if (other["kind"], other["edge"]) == (row["kind"], row["edge"])]
        base = min(sweep, key=lambda other: other["ranks"])
        speed_up = base["seconds"] / row["seconds"] * (row["points"] / base["points"]) ** 3
        merged.append(row | {"speed_up": speed_up, "efficiency": speed_up * base["ranks"] / row["ranks"]})
    return merged


def memory(bench: Bench) -> list[Row]:
    """The peak resident memory of all ranks together. The last column is the growth from the first row."""
    # This case needs multigrid and the wall, and so tight a tolerance fills the acceleration's history.
    short = replace(scenario_of("curtis_eps100"), solver=SolverSettings("pde", tolerance=1e-7))
    sizes = [(32, 16, 3), (bench.points or 112, 16, 3)]
    if bench.full and not bench.points:
        sizes += [(192, 16, 3), (192, 32, 9)]
    rows: list[Row] = []
    for points, steps, snapshots in sizes:
        seconds, peak, _ = _weighed(bench, _on_grid(short, points, steps, snapshots))
        growth = (peak - 1e6 * rows[0]["megabytes"]) / (points**3 - sizes[0][0] ** 3) if rows else math.nan
        size = {"points": points, "time_steps": steps, "snapshots": snapshots}
        rows.append({**size, "seconds": seconds, "megabytes": peak / 1e6, "bytes_per_point": growth})
    return rows


def green(bench: Bench) -> list[Row]:
    """Optimal transport with default output, over a tenfold range of points. The bytes a point are the growth of the
    peak memory beyond that of a solve on 16^3."""
    case, least, rows = "tenth_eps0", 16, []
    _, fixed, _ = _weighed(bench, _on_grid(scenario_of(case), least, None, None))
    for points in (44, 65, 96) if bench.full else (22, 32, 48):
        seconds, peak, summary = _weighed(bench, _on_grid(scenario_of(case), points, None, None))
        time = {"iterations": summary["iterations"], "seconds": seconds, "us_per_point": 1e6 * seconds / points**3}
        size = {"megabytes": peak / 1e6, "bytes_per_point": (peak - fixed) / (points**3 - least**3)}
        rows.append({"points": points, **time, **size, "error": error_share(case, summary)})
    return rows


def _weighed(bench: Bench, scenario: Scenario) -> tuple[float, int, Row]:
    """A solve's time, the sum of the ranks' peak memory as Linux reports it, and its summary."""
    gc.collect()
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)  # What earlier solves freed would otherwise stay resident, and count towards this peak.
    Path("/proc/self/clear_refs").write_text("5")  # forgets the last peak
    seconds, summary = bench.once(partial(bench.solve, scenario))
    return seconds, bench.comm.allreduce(resident_bytes()[1]), summary
