"""Counts and times from PETSc's own log."""

from collections.abc import Iterator
from contextlib import contextmanager

from lambert_hpc.parallel.stages import STAGES, log_stage
from lambert_hpc.parallel.startup import petsc

_EVENTS = "LambertStencil", "LambertHalo", "LambertPointwise", "KSPSolve", "VecTDot", "VecNorm", "VecDot", "VecMDot"
_FIGURES = "count", "time", "numReductions"

Events = dict[str, dict[str, float]]


@contextmanager
def profiled() -> Iterator[Events]:
    """Yields a dict that holds, once the block ends, this rank's figures for each event within it."""
    petsc().Log.begin()
    events: Events = {}
    before = totals()
    yield events
    for name, after in totals().items():
        events[name] = {figure: after[figure] - before[name][figure] for figure in _FIGURES}


def totals() -> Events:
    """Over the main stage and those of a solve."""
    stages = [0, *(log_stage(phase).id for phase in STAGES)]
    records = {name: [petsc().Log.Event(name).getPerfInfo(stage) for stage in stages] for name in _EVENTS}
    return {name: {figure: sum(r[figure] for r in parts) for figure in _FIGURES} for name, parts in records.items()}
