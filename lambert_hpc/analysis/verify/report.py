"""Run every check on a solution, and write verification.json."""

from collections.abc import Callable, Iterable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from lambert_hpc import __version__
from lambert_hpc.analysis.access import holding_for
from lambert_hpc.analysis.verify.check import Check
from lambert_hpc.analysis.verify.contraction import contraction_check
from lambert_hpc.analysis.verify.cost import cost_checks
from lambert_hpc.analysis.verify.feynman_kac import feynman_kac_checks
from lambert_hpc.analysis.verify.flown import flight_checks
from lambert_hpc.analysis.verify.journal import Journal
from lambert_hpc.analysis.verify.mass import mass_checks
from lambert_hpc.analysis.verify.records import checksum_check, record_checks, summary_file_check
from lambert_hpc.analysis.verify.residuals import residual_checks
from lambert_hpc.analysis.verify.route import route_checks, worst_of_legs
from lambert_hpc.analysis.verify.subject import Subject
from lambert_hpc.analysis.verify.survey import take_survey
from lambert_hpc.analysis.verify.transport import transport_checks
from lambert_hpc.parallel.collective import on_root
from lambert_hpc.restart.limit import Limit, checkpoint_for, discard
from lambert_hpc.solution.leg import Leg
from lambert_hpc.solution.reader import Solution
from lambert_hpc.storage import layout
from lambert_hpc.storage.files import plain, to_json, write_text
from lambert_hpc.storage.sharing import solution_identity
from lambert_hpc.validate import whole

REPORT, FORMAT_VERSION = layout.VERIFICATION, 1
SAMPLES = 8192
"""The default number of flights. It gives a variance to 1.6%, which is half of the error that the solver may leave."""


def verify(solution: Solution, comm: MPI.Intracomm, samples: int = SAMPLES, seed: int = 0) -> list[Check]:
    """The checks of an open solution. The report is written beside it. Collective."""
    return write_report(solution, comm, samples, seed)[0]


def write_report(
    solution: Solution,
    comm: MPI.Intracomm,
    samples: int,
    seed: int,
    out: Path | None = None,
    limit: Limit | None = None,
) -> tuple[list[Check], dict[str, Any]]:
    """Check a solution, replace the report beside it or in `out`, and return the checks and that report. Collective."""
    samples, seed = whole("samples", samples, 100), whole("seed", seed, 0, 2**63 - 1)
    path = (out or solution.path.parent) / REPORT
    with holding_for(solution, path.parent, comm) as hold:
        # A solution that has been touched since is checked afresh.
        changed = on_root(comm, lambda: solution.path.stat().st_mtime_ns)
        kept = checkpoint_for(path, solution_identity(solution.file), changed, samples, seed, __version__)
        checks, report = _checked(solution, samples, seed, comm, Journal(kept, limit or Limit(), comm))
        hold.confirm()
        on_root(comm, lambda: write_text(path, to_json(report)))
        on_root(comm, lambda: discard(kept))
    return checks, report


def _checked(
    solution: Solution, samples: int, seed: int, comm: MPI.Intracomm, journal: Journal
) -> tuple[list[Check], dict[str, Any]]:
    with np.errstate(all="ignore"):  # Holes and damage give figures that are not numbers, and those fail.
        legs, actions = zip(*(_check_leg(leg, samples, seed, comm, journal) for leg in solution.legs), strict=True)
        checks = legs[0]
        if legs[1:]:
            of_route = journal.stage("route", lambda: route_checks(solution, samples, seed, comm))
            checks = [*worst_of_legs(list(legs)), *of_route]
    checks.insert(2, on_root(comm, lambda: summary_file_check(solution)))
    failed = ", ".join(check.name for check in checks if check.verdict == "fail")
    cure = "If its files are as `solve` wrote them, solve again with more [grid] points and [output] snapshots"
    report = {
        "format_version": FORMAT_VERSION,
        "lambert_hpc": __version__,
        "passed": not failed,
        "message": f"the solution fails {failed}. {cure}" if failed else "",
        "seed": seed,
        "cost_km2_s": solution.summary["cost_km2_s"],
        "cloud_action_km2_s": sum(actions),
        "checks": {check.name: check.record() for check in checks},
    }
    if legs[1:]:
        report["legs"] = [{check.name: check.record() for check in own} for own in legs]
    return comm.bcast(checks), comm.bcast(plain(report))


def _check_leg(leg: Leg, samples: int, seed: int, comm: MPI.Intracomm, journal: Journal) -> tuple[list[Check], float]:
    """The checks of one bridge, and its cloud's action."""
    subject = Subject(leg)
    survey = cache(lambda: take_survey(subject, comm))
    stages: dict[str, Callable[[], Iterable[Check]]] = {
        "checksums": lambda: [checksum_check(subject, comm)],
        "records": lambda: on_root(comm, partial(record_checks, subject, survey())),
        "mass": lambda: [*mass_checks(subject, survey(), comm), contraction_check(leg.history)],
        "residuals": lambda: residual_checks(subject, survey(), comm),
        "feynman_kac": lambda: feynman_kac_checks(subject, survey(), seed, comm),
        "transport": lambda: transport_checks(subject, survey(), seed, comm),
        "cost": lambda: on_root(comm, partial(cost_checks, subject, survey())),
        "flights": lambda: flight_checks(subject, survey(), samples, seed, comm),
        "action": lambda: [Check("action", survey().action_km2_s)],
    }
    *checks, action = (check for name, work in stages.items() for check in journal.stage(leg.prefix + name, work))
    return checks, action.figure
