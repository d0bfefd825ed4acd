"""The contents of flights.json."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from mpi4py import MPI

from lambert_hpc.arrays import Array
from lambert_hpc.endpoints.gaussian import Mixture
from lambert_hpc.flights.arrival import Verdict, judge
from lambert_hpc.flights.paths import STEPS, Flight, Paths
from lambert_hpc.flights.statistics import blocks_of, distribution, moments, sum_in_order
from lambert_hpc.grids.wall import length
from lambert_hpc.parallel.reductions import global_sum
from lambert_hpc.scenario.record import endpoint_from_record
from lambert_hpc.solution.leg import Leg
from lambert_hpc.storage.files import plain
from lambert_hpc.storage.layout import FORMAT_VERSION

_MEASURABLE = 1e-3
"""Below this p-value, arrivals that are within their thresholds still get a warning: one sound run in a thousand."""

_FEW_PATHS = 1e-3
"""The share of inaccurate paths above which the integrator is suspect. Fewer cannot move a variance by much."""


def report(
    flight: Flight,
    legs: Sequence[Leg],
    paths: Paths,
    comm: MPI.Intracomm,
    start_km_s: Array | None,
    target_km_s: Array | None,
) -> dict[str, Any]:
    """Summarise all ranks' paths, with the delta-v at each end whose orbit's velocity is given. Collective."""
    gravity, cost = flight.legs[0].frame.gravity, distribution(comm, paths.cost_km2_s)
    altitude = distribution(comm, paths.lowest_altitude_km + gravity.keep_out_altitude_km)
    touched = np.count_nonzero(paths.lowest_altitude_km <= 0) if gravity.obstacle else 0
    contents: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "samples": flight.samples,
        "seed": flight.seed,
        "time_steps": flight.steps,
        "mean_steps_taken": global_sum(comm, paths.steps_taken.sum()) / flight.samples,
        "paths_over_step_tolerance": int(global_sum(comm, np.count_nonzero(paths.over_tolerance))),
        **_arrival(flight, legs[-1], paths.arrival_km, comm),
        "cost_km2_s": cost["mean"],
        "cost_standard_error_km2_s": cost["standard_deviation"] / np.sqrt(flight.samples),
        "solution_cost_km2_s": flight.solution_cost_km2_s,
        "lowest_altitude_km": altitude["min"],
        "path_lowest_altitude_km": altitude,
        "obstacle": flight.legs[0].frame.obstacle.name,
        "paths_touching_earth": int(global_sum(comm, touched)),
        "paths_leaving_grid": int(global_sum(comm, np.count_nonzero(paths.left_grid))),
    }
    burns = {}
    for end, orbit, place, burn in (("start", start_km_s, 0, "departure"), ("target", target_km_s, -1, "arrival")):
        if orbit is not None:
            contents[f"{end}_velocity_km_s"], burns[burn] = orbit, length(paths.velocity_km_s[:, place] - orbit)
    if len(burns) == 2:
        burns["total"] = burns["departure"] + burns["arrival"] + paths.waypoint_delta_v_km_s.sum(axis=1)
    if flight.legs[1:]:
        contents["waypoints"] = [
            {"time_s": leg.begin_s, "delta_v_km_s": distribution(comm, jumps_km_s.copy())}
            for leg, jumps_km_s in zip(flight.legs[1:], paths.waypoint_delta_v_km_s.T, strict=True)
        ]
    contents |= {f"{burn}_delta_v_km_s": distribution(comm, size) for burn, size in burns.items()}
    finding = "the arrivals differ measurably from the target, though by no more than the solver's accuracy allows"
    measurable = contents["reaches_target"] and contents["energy_distance_p_value"] < _MEASURABLE
    miss, cure = Verdict(contents).miss, _advice(contents, legs)
    contents["message"] = f"{miss}: {cure}" if miss else ""
    contents["warnings"] = [f"{finding}. To do better, {cure}"] if measurable else []
    return dict(plain(contents))


def _advice(contents: dict[str, Any], legs: Sequence[Leg]) -> str:
    """What to change if the flights miss: the solution, or also the steps if those may be too coarse."""
    if not any(leg.policy.interpolated and leg.epsilon_km2_s for leg in legs):
        return "solve again" + " with more [grid] points" * all(leg.policy.exact for leg in legs)
    coarse = contents["time_steps"] < STEPS or contents["paths_over_step_tolerance"] > _FEW_PATHS * contents["samples"]
    return f"{'raise --steps, or ' if coarse else ''}solve with more [grid] points and [output] snapshots"


def _arrival(flight: Flight, last: Leg, arrival_km: Array, comm: MPI.Intracomm) -> dict[str, Any]:
    """The arrivals' moments, and how they compare with the target."""
    summary = last.summary
    target_mean, target_covariance = np.array(summary["target_mean_km"]), np.array(summary["target_covariance_km2"])
    whitening = np.linalg.inv(np.linalg.cholesky(target_covariance))
    mean, covariance = moments(comm, arrival_km)
    verdict = judge(flight, arrival_km, comm)
    contents = {
        "reaches_target": not verdict.miss,
        "arrival_mean_km": mean,
        "arrival_mean_standard_error_km": np.sqrt(np.diag(covariance) / flight.samples),
        "arrival_covariance_km2": covariance,
        "target_mean_km": target_mean,
        "target_covariance_km2": target_covariance,
        "arrival_mean_error_sigmas": np.linalg.norm(whitening @ (mean - target_mean)),
        "arrival_covariance_error": np.linalg.norm(whitening @ covariance @ whitening.T - np.eye(3), 2),
        **verdict.figures,
    }
    if isinstance(target := endpoint_from_record(last.scenario["target"]), Mixture):
        shares = sum_in_order(comm, (_memberships(target, block).sum(axis=1) for block in blocks_of(arrival_km)))
        contents |= {"component_shares": shares / flight.samples, "component_weights": target.weights}
    return contents


def _memberships(mixture: Mixture, points_km: Array) -> Array:
    """The probability that each component gave each point. Its mean is the weight, even where components overlap."""
    logs = np.array([part.log_density(points_km) for part in mixture.components])
    return np.asarray(mixture.weights[:, None] * np.exp(logs - mixture.log_density(points_km)))
