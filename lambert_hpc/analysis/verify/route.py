"""Whether the legs of a route make one flight, and how their own checks become the route's."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np
from mpi4py import MPI

from lambert_hpc.analysis.verify.check import Check
from lambert_hpc.analysis.verify.records import disagreements
from lambert_hpc.flights.arrival import judge
from lambert_hpc.flights.paths import Flight
from lambert_hpc.flights.statistics import STANDARD_ERRORS, distribution
from lambert_hpc.parallel.collective import collective_errors
from lambert_hpc.solution.reader import Solution

_ROUNDING = 1e-12
"""The relative error of a sum over a route's legs: a thousand of them, each rounded in its last digit."""

_JUMP_SHARE = 0.1
"""The share of a jump's root mean square by which its median may differ between the summary and new flights. The
summary's flights may have had a policy from thinned snapshots."""


def worst_of_legs(legs: list[list[Check]]) -> list[Check]:
    """Each check once, for the leg that does worst in it."""

    def severity(pair: tuple[int, Check]) -> tuple[int, float]:
        check = pair[1]
        share = check.figure / check.threshold if check.threshold else check.figure
        return ("skipped", "pass", "fail").index(check.verdict), share if math.isfinite(share) else math.inf

    worst = []
    for name in dict.fromkeys(check.name for checks in legs for check in checks):
        made = ((number, check) for number, checks in enumerate(legs, 1) for check in checks if check.name == name)
        number, check = max(made, key=severity)
        worst.append(replace(check, details={"leg": number} | check.details))
    return worst


def route_checks(solution: Solution, samples: int, seed: int, comm: MPI.Intracomm) -> list[Check]:
    """Check the route's records, and flights that go through every leg in turn. Collective."""
    flight = Flight(solution.legs, samples, seed, comm=comm)
    with collective_errors(comm):
        paths = flight.fly(flight.share(comm.rank, comm.size))
    verdict = judge(flight, paths.arrival_km, comm)
    shares = []
    for stated, jumps_km_s in zip(solution.summary["waypoints"], paths.waypoint_delta_v_km_s.T, strict=False):
        flown, own = distribution(comm, jumps_km_s.copy())["percentiles"], stated["delta_v_km_s"]["percentiles"]
        chance = STANDARD_ERRORS * (flown["75"] - flown["25"]) / math.sqrt(samples)
        allowed = _JUMP_SHARE * (stated["jump_rms_km_s"] + _least_speed_km_s(solution, stated["covariance_km2"]))
        shares.append(abs(flown["50"] - own["50"]) / (allowed + chance))
    return [
        disagreements("route_statement", list(_disagreeing(solution))),
        Check("route_arrivals", verdict.share, 1.0, details=verdict.figures),
        Check("waypoint_jumps", float(np.max(shares)) if shares else math.nan, 1.0, details={"shares": shares}),
    ]


def _least_speed_km_s(solution: Solution, covariance_km2: list[list[float]]) -> float:
    """A floor for a jump's size. The legs' velocities are known only to a share of the speed that crosses the cloud."""
    return float(0.1 * np.sqrt(np.trace(covariance_km2)) / min(leg.flight_time_s for leg in solution.legs))


def _disagreeing(solution: Solution) -> Iterator[str]:
    """The keys in which the whole flight's records and its legs' differ."""
    summary, scenario, legs = solution.summary, solution.scenario, solution.legs
    ends_s = np.cumsum([leg.flight_time_s for leg in legs])
    agreed = {
        "legs": summary["legs"] == [leg.summary for leg in legs],
        "start": scenario["start"] == legs[0].scenario["start"],
        "target": scenario["target"] == legs[-1].scenario["target"],
        "flight_time_s": _close([scenario["flight_time_s"], summary["flight_time_s"]], [ends_s[-1]] * 2),
        "begin_s": _close([leg.begin_s for leg in legs], [0, *ends_s[:-1]]),
        "cost_km2_s": _close([summary["cost_km2_s"]], [sum(leg.summary["cost_km2_s"] for leg in legs)]),
        "waypoints": all(one.scenario["target"] == other.scenario["start"] for one, other in pairwise(legs))
        and [(point["time_s"], point["mean_km"]) for point in summary["waypoints"]]
        == [(leg.begin_s, leg.summary["start_mean_km"]) for leg in legs[1:]]
        and all(
            (point["time_s"], point["density"]) in [(leg.begin_s, leg.scenario["start"]) for leg in legs]
            for point in scenario["waypoints"]
        ),
    }
    for key in ("epsilon_km2_s", "gravity", "forces"):
        agreed[key] = all(leg.scenario.get(key) == scenario.get(key) for leg in legs)
    for leg, prefixes in ((legs[0], ("departure_velocity", "start_")), (legs[-1], ("arrival_velocity", "target_"))):
        agreed |= {key: summary.get(key) == value for key, value in leg.summary.items() if key.startswith(prefixes)}
    return (key for key in sorted(agreed) if not agreed[key])


def _close(values: list[float], expected: list[float]) -> bool:
    return bool(np.allclose(values, expected, rtol=_ROUNDING, atol=0))
