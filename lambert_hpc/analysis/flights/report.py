"""The contents of flights.json."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from mpi4py import MPI

from lambert_hpc.arrays import Array
from lambert_hpc.endpoints.gaussian import Mixture
from lambert_hpc.endpoints.record import endpoint_from_record
from lambert_hpc.flights.arrival import Verdict, judge
from lambert_hpc.flights.burns import VELOCITY_KEYS, Budget, Burns, Crossing
from lambert_hpc.flights.paths import STEPS, Flight, Paths
from lambert_hpc.flights.statistics import blocks_of, distribution, moments, sum_in_order
from lambert_hpc.parallel.reductions import global_sum
from lambert_hpc.solution.leg import Leg
from lambert_hpc.storage.files import plain
from lambert_hpc.storage.layout import FORMAT_VERSION

_MEASURABLE = 1e-3
"""Below this p-value, arrivals that are within their thresholds still get a warning: one sound run in a thousand."""

_FEW_PATHS = 1e-3
"""The share of inaccurate paths above which the integrator is suspect. Fewer cannot move a variance by much."""


def report(flight: Flight, legs: Sequence[Leg], paths: Paths, budget: Budget) -> dict[str, Any]:
    """Summarise all ranks' paths, with the delta-v at each end whose orbit is known. Collective."""
    comm = budget.comm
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
    contents |= _burns(legs, paths, budget) | _approaches(paths.approach_km, comm)
    finding = "the arrivals differ measurably from the target, though by no more than the solver's accuracy allows"
    measurable = contents["reaches_target"] and contents["energy_distance_p_value"] < _MEASURABLE
    miss, cure = Verdict(contents).miss, _advice(contents, legs)
    contents["message"] = f"{miss}: {cure}" if miss else ""
    contents["warnings"] = [f"{finding}. To do better, {cure}"] if measurable else []
    for number, zone in enumerate(contents.get("keep_out", ()), 1):
        if count := zone["paths_entering"]:
            contents["warnings"].append(f"{count:,} of {flight.samples:,} flights enter keep-out zone {number}")
    return dict(plain(contents))


def _burns(legs: Sequence[Leg], paths: Paths, budget: Budget) -> dict[str, Any]:
    burns, means = Burns(), (orbit.mean_km_s for orbit in budget.orbits)
    for leaving, arriving in paths.leg_velocities_km_s.transpose(1, 2, 0, 3):
        burns = budget.after(burns, Crossing(paths.position_km[:, 0], leaving, paths.arrival_km, arriving))
    contents: dict[str, Any] = {key: own for key, own in zip(VELOCITY_KEYS, means, strict=True) if own is not None}
    if legs[1:]:
        contents["waypoints"] = [
            {"time_s": leg.begin_s} | (own or {}) for leg, own in zip(legs, burns.made, strict=True)
        ][1:]
    return contents | budget.results(burns)


def _approaches(approach_km: Array, comm: MPI.Intracomm) -> dict[str, Any]:
    if not approach_km.shape[1]:
        return {}
    chief, *zones = (distribution(comm, own.copy()) for own in approach_km.T)
    *counts, total = global_sum(
        comm, [*(approach_km[:, 1:] < 0).sum(axis=0), (approach_km[:, 1:] < 0).any(axis=1).sum()]
    )
    return {
        "closest_approach_km": chief["min"],
        "path_closest_approach_km": chief,
        "paths_entering_keep_out": int(total),
        "keep_out": [
            {"paths_entering": int(count), "clearance_km": own} for count, own in zip(counts, zones, strict=True)
        ],
    }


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
