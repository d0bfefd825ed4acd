"""The text that `solve` prints before and after its work."""

import math
import shlex
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from lambert_hpc.cli.delta_v import delta_v_lines
from lambert_hpc.driver.resources import Resources
from lambert_hpc.driver.state import Plan
from lambert_hpc.scenario.model import Scenario
from lambert_hpc.storage import layout
from lambert_hpc.storage.files import byte_size


def row(label: str, text: str) -> str:
    return f"{label:<11}{text}"


def duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.{0 if seconds >= 10 else 1}f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"


def engine(plan: Plan) -> str:
    return row("engine", f"{plan.engine.name} ({plan.engine.title}), because {plan.reason}")


def forecast(plan: Plan, resources: Resources) -> Iterator[str]:
    """What the first grid on which the solve may end will take, and the finest that it may go on to."""
    first, last, job = plan.first_candidate(), len(plan.levels) - 1, resources.job
    for label, index in {"grid": first, **({"at most": last} if last > first else {})}.items():
        level, (few, many) = plan.levels[index], resources.seconds(plan, index)
        memory, at_hand = resources.node_memory_bytes(plan, index), resources.node_memory_at_hand_bytes
        yield row(label, f"{level}{'' if index == first else ', if accuracy calls for it'}")
        where = (
            f", of {byte_size(at_hand)} at hand" if at_hand < math.inf else f" with {counted(job.node_ranks, 'rank')}"
        )
        yield row("  memory", f"about {byte_size(memory)} on a node{where}")
        solution, peak = byte_size(resources.solution_bytes(plan, index)), byte_size(resources.disk_bytes(plan, index))
        yield row("  disk", f"about {solution} for the solution, and {peak} with the run's temporary files")
        yield row("  time", f"roughly {duration(1 + few)} to {duration(2 + many)} on {counted(job.ranks, 'rank')}")


def closing(scenario: Scenario, summary: dict[str, Any], folder: Path) -> Iterator[str]:
    errors, timing = summary["estimated_errors"] or {}, summary["timing"]

    def error(key: str) -> str:
        return "" if errors.get(key) is None else f", estimated error {errors[key]:.1e}"

    iterations = counted(summary["iterations"], "iteration")
    yield row("converged", f"in {iterations}, to a marginal error of {summary['marginal_error']:.1e}")
    yield row("cost", f"{summary['cost_km2_s']:.10g} km^2/s{error('cost_km2_s')}")
    for end in ("departure", "arrival"):
        key = f"{end}_velocity_mean_km_s"
        yield row(end, f"mean velocity {vector_text(summary[key])} km/s{error(key)}")
    yield from (row("delta-v" * (not n), f"{burn}: {text}") for n, (burn, text) in enumerate(delta_v_lines(summary)))
    if "legs" in summary:
        yield row("route", f"{len(summary['legs'])} legs. The result is optimal given its waypoints")
    if summary.get("duality_gap_km2_s") is not None:
        yield row("gap", f"{summary['duality_gap_km2_s']:.1e} km^2/s between the primal and dual costs")
    phases = {"set-up": "setup_s", "run": "run_s", "checkpoints": "checkpoint_s", "output": "output_s"}
    split = ", ".join(f"{name} {duration(timing[key])}" for name, key in phases.items() if timing[key])
    yield row("time", f"{duration(summary['wall_s'])} on {counted(summary['ranks'], 'rank')}: {split}")
    size = byte_size((folder / layout.SOLUTION).stat().st_size)
    if scenario.output.compact:
        yield row("files", f"{layout.SUMMARY} and {layout.SOLUTION} ({size}, compact) in {folder}")
        yield row("", f"for ParaView, run: lambert-hpc paraview {shlex.quote(str(folder))} --out NEW_FOLDER")
    else:
        yield row("files", f"{layout.SUMMARY}, {layout.SOLUTION} ({size}) and {layout.XDMF} in {folder}")


def vector_text(values: Any) -> str:
    form = ".6f" if max(map(abs, values)) >= 0.1 else ".5e"  # The largest component keeps six digits.
    return f"({', '.join(f'{value:{form}}' for value in values)})"


def counted(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"
