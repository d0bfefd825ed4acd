"""Whether the parts of the output that say the same thing agree."""

import json
from typing import Any

import numpy as np
from mpi4py import MPI

from lambert_hpc.analysis.verify.check import DERIVED, Check
from lambert_hpc.analysis.verify.mass import MOMENTS, stated_moments
from lambert_hpc.analysis.verify.subject import Subject
from lambert_hpc.analysis.verify.survey import Survey
from lambert_hpc.arrays import Array
from lambert_hpc.dynamics.schedule import middle_index
from lambert_hpc.scenario.record import OF_GRAVITY
from lambert_hpc.solution.reader import Solution
from lambert_hpc.storage import forces, layout
from lambert_hpc.storage.checksums import failing_arrays

_DERIVED = 1e-3
"""The threshold for a field that is a formula of the others. It allows for rounding, even in single precision."""

_ROUNDING = 1e-7
"""Another machine integrates the frame's arc to the same values within this share."""

_WRITTEN_LATER = {"wall_s", "timing"}
"""The keys in which summary.json may differ from its copy, since it counts the time that solution.h5 took to write."""


def checksum_check(subject: Subject, comm: MPI.Intracomm) -> Check:
    """Count the fields whose bytes have changed since they were written. Collective."""
    names = list(layout.arrays(range(len(subject.times_s)), subject.frame.epsilon_km2_s, subject.leg.compact))
    if (failing := failing_arrays(subject.leg.file.file, [subject.leg.prefix + name for name in names], comm)) is None:
        return Check("checksums", skipped="the file was written without checksums")
    return Check("checksums", len(failing), 0, "fields", {"failing": failing})


def record_checks(subject: Subject, survey: Survey) -> list[Check]:
    return [
        disagreements("problem_statement", _problem(subject)),
        *_forces(subject),
        _summary_moments(subject, survey),
        _derived_fields(subject, survey),
    ]


def _forces(subject: Subject) -> list[Check]:
    """The check of any forces beyond the central gravity, which a solution stores for itself."""
    leg, potential = subject.leg, subject.frame.potential
    keys, stated = forces.disagreeing(leg.file, potential, leg.scenario), leg.scenario.get("forces", {})
    keys += [
        f"forces/{key}" for key in OF_GRAVITY if key in stated and leg.summary.get("forces", stated)[key] != stated[key]
    ]
    return [disagreements("forces", keys)] if keys or potential.perturbed else []


def _derived_fields(subject: Subject, survey: Survey) -> Check:
    if subject.leg.derived:
        return Check("derived_fields", skipped=DERIVED.format("positions and velocities by these formulas"))
    means = survey.means
    speed = np.sqrt(np.trace(means["velocity_square"], axis1=1, axis2=2)) + _least_speed(survey)
    fields = {
        "position_cells": means["position_error"].max(),
        "velocity_share": (means["velocity_error"] / speed).max(),
    }
    return Check("derived_fields", float(np.max(list(fields.values()))), _DERIVED, details=fields)


def disagreements(name: str, keys: list[str]) -> Check:
    return Check(name, len(keys), 0, "keys", {"disagreeing": keys})


def _problem(subject: Subject) -> list[str]:
    """Where the scenario, the frame, the summary and the stored poses describe different problems."""
    scenario, summary, frame = subject.leg.scenario, subject.leg.summary, subject.frame
    agreed = {key: scenario[key] == summary[key] == getattr(frame, key) for key in ("epsilon_km2_s", "flight_time_s")}
    agreed["gravity"] = subject.gravity == frame.gravity
    agreed["frame/time_s"] = np.array_equal(subject.times_s[[0, -1]], [0, scenario["flight_time_s"]])
    for end in ("start", "target"):
        for key, values in zip((f"{end}_mean_km", f"{end}_covariance_km2"), stated_moments(subject, end), strict=True):
            agreed[key] = _same(summary[key], values)
    for name in layout.POSE[1:]:
        stored, expected = subject.leg.file.get(f"frame/{name}"), [getattr(pose, name) for pose in subject.poses]
        agreed[f"{subject.leg.prefix}frame/{name}"] = stored is not None and _same(stored[()], expected)
    return sorted(key for key, same in agreed.items() if not same)


def _same(stored: Any, expected: Any) -> bool:
    if np.shape(stored) != np.shape(expected):
        return False
    return bool(np.abs(np.subtract(stored, expected)).max() <= _ROUNDING * np.abs(expected).max())


def summary_file_check(solution: Solution) -> Check:
    path, stored = solution.path.with_name(layout.SUMMARY), solution.summary
    try:
        summary = dict(json.loads(path.read_bytes()))
    except FileNotFoundError:
        return Check("summary_file", skipped=f"there is no {layout.SUMMARY}")
    except (OSError, ValueError, TypeError):
        summary = {}
    keys = (stored.keys() | summary.keys()) - _WRITTEN_LATER
    return disagreements("summary_file", sorted(key for key in keys if summary.get(key) != stored.get(key)))


def _summary_moments(subject: Subject, survey: Survey) -> Check:
    """Compare the summary's moments with the fields'. Means are judged by the spread, and covariances by its square."""
    summary, means = subject.leg.summary, survey.means
    errors: dict[str, float] = {}

    def compare(keys: tuple[str, str], name: str, snapshot: int, origin: Array, floor: float, slack: Array) -> None:
        covariance = survey.covariance(name)[snapshot]
        misses = summary[keys[0]] - origin - means[name][snapshot], summary[keys[1]] - covariance
        excess = np.maximum([np.linalg.norm(miss) for miss in misses] - slack, 0)
        errors.update(zip(keys, excess / (np.trace(covariance) + floor) ** np.array([0.5, 1]), strict=True))

    middle = middle_index(subject.times_s)
    keys = "midpoint_mean_km", "midpoint_covariance_km2"
    if not subject.caustics:
        compare(keys, "offset", middle, subject.poses[middle].centre_km, 0, np.zeros(2))
    for end, snapshot in (("departure", 0), ("arrival", subject.last)):
        # The velocity can be singular at the edge of a density, and there each grid gives it another value.
        edge = np.array([means["edge_speed"][snapshot], means["edge_speed_square"][snapshot]])
        keys = f"{end}_velocity_mean_km_s", f"{end}_velocity_covariance_km2_s2"
        compare(keys, "velocity", snapshot, subject.poses[snapshot].velocity_km_s, _least_speed(survey) ** 2, edge)
    return Check("summary_moments", float(np.max(list(errors.values()))), MOMENTS, details=errors)


def _least_speed(survey: Survey) -> float:
    """A floor for the spread of velocity, which a rigid shift lacks: a small share of the speed across the cloud."""
    return float(0.03 * np.sqrt(np.trace(survey.covariance("offset")[0])) / survey.times_s[-1])
