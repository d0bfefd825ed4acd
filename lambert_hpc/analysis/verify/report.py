"""Run every check on a solution, and write verification.json."""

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
from lambert_hpc.analysis.verify.mass import mass_checks
from lambert_hpc.analysis.verify.records import checksum_check, record_checks, summary_file_check
from lambert_hpc.analysis.verify.residuals import residual_checks
from lambert_hpc.analysis.verify.route import route_checks, worst_of_legs
from lambert_hpc.analysis.verify.subject import Subject
from lambert_hpc.analysis.verify.survey import take_survey
from lambert_hpc.analysis.verify.transport import transport_checks
from lambert_hpc.parallel.collective import on_root
from lambert_hpc.solution.leg import Leg
from lambert_hpc.solution.reader import Solution
from lambert_hpc.storage import layout
from lambert_hpc.storage.files import plain, to_json, write_text
from lambert_hpc.validate import whole

REPORT, FORMAT_VERSION = layout.VERIFICATION, 1
SAMPLES = 8192
"""The default number of flights. It gives a variance to 1.6%, which is half of the error that the solver may leave."""


def verify(solution: Solution, comm: MPI.Intracomm, samples: int = SAMPLES, seed: int = 0) -> list[Check]:
    """The checks of an open solution. The report is written beside it. Collective."""
    return write_report(solution, comm, samples, seed)[0]


def write_report(
    solution: Solution, comm: MPI.Intracomm, samples: int, seed: int
) -> tuple[list[Check], dict[str, Any]]:
    """Check a solution, replace the report beside it, and return the checks and that report. Collective."""
    samples, seed = whole("samples", samples, 100), whole("seed", seed, 0, 2**63 - 1)
    with holding_for(solution, solution.path.parent, comm) as hold:
        checks, report = _checked(solution, samples, seed, comm)
        hold.confirm()
        on_root(comm, lambda: write_text(solution.path.with_name(REPORT), to_json(report)))
    return checks, report


def _checked(solution: Solution, samples: int, seed: int, comm: MPI.Intracomm) -> tuple[list[Check], dict[str, Any]]:
    with np.errstate(all="ignore"):  # Holes and damage give figures that are not numbers, and those fail.
        legs, actions = zip(*(_check_leg(leg, samples, seed, comm) for leg in solution.legs), strict=True)
        checks = [*worst_of_legs(list(legs)), *route_checks(solution, samples, seed, comm)] if legs[1:] else legs[0]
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


def _check_leg(leg: Leg, samples: int, seed: int, comm: MPI.Intracomm) -> tuple[list[Check], float]:
    """The checks of one bridge, and its cloud's action."""
    subject = Subject(leg)
    survey = take_survey(subject, comm)
    checks = [
        checksum_check(subject, comm),
        *on_root(comm, lambda: record_checks(subject, survey)),
        *mass_checks(subject, survey, comm),
        contraction_check(leg.history),
        *residual_checks(subject, survey, comm),
        *feynman_kac_checks(subject, survey, seed, comm),
        *transport_checks(subject, survey, seed, comm),
        *on_root(comm, lambda: cost_checks(subject, survey)),
        *flight_checks(subject, survey, samples, seed, comm),
    ]
    return checks, survey.action_km2_s
