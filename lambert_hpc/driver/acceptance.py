"""The flights by which every result is accepted or refused, and which give it its delta-v."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from lambert_hpc.arrays import Array
from lambert_hpc.bridge.burns import Crossing
from lambert_hpc.bridge.engine import Bridge
from lambert_hpc.dynamics.frame import Frame
from lambert_hpc.endpoints.endpoint import Endpoint
from lambert_hpc.flights.arrival import Verdict, judge
from lambert_hpc.flights.paths import Flight
from lambert_hpc.parallel.collective import collective_errors, on_root
from lambert_hpc.policy.policy import Policy

SAMPLES = 8000
"""The number of flights. They give a variance to 1.6%, and the 99th percentile of a Gaussian to 0.04 of its sigma."""


@dataclass(frozen=True)
class _Leg:
    """A bridge in memory, as a flight takes it."""

    frame: Frame
    policy: Policy
    summary: dict[str, Any]
    sample_start: Callable[[int, np.random.Generator], Array]
    sample_target: Callable[[int, np.random.Generator], Array]
    target_log_density: Callable[[Array], Array]
    begin_s: float = 0.0


def fly_trial(
    bridge: Bridge, policy: Policy, time_steps: int, start_km: Array | None, seed: int
) -> tuple[Verdict, Crossing]:
    """Fly from `start_km`, or from draws of the start, and judge the arrivals. Collective."""
    comm, scenario = bridge.problem.comm, bridge.problem.scenario
    start, target = (partial(scenario.obstacle.outside, end.sample) for end in (scenario.start, scenario.target))
    if start_km is None:
        start_km = on_root(comm, lambda: _with_moments(start(SAMPLES, np.random.default_rng(seed)), scenario.start))
    summary = {"target_mean_km": scenario.target.mean_km, "target_covariance_km2": scenario.target.covariance_km2}
    leg = _Leg(policy.frame, policy, summary | {"time_steps": time_steps}, start, target, scenario.target.log_density)
    flight = Flight([leg], len(start_km), seed, comm=comm, start_km=start_km, arrivals_only=True)
    with collective_errors(comm):
        paths = flight.fly(flight.share(comm.rank, comm.size))
    ends = paths.velocity_km_s[:, 0], paths.arrival_km, paths.velocity_km_s[:, -1]
    return judge(flight, paths.arrival_km, comm), Crossing(*(np.concatenate(comm.allgather(own)) for own in ends))


def _with_moments(points_km: Array, endpoint: Endpoint) -> Array:
    """The draws, moved a little to have a smooth density's own mean and covariance, and so less sampling error."""
    if not endpoint.smooth:
        return points_km
    root = np.linalg.cholesky(endpoint.covariance_km2)
    white = np.linalg.solve(root, (points_km - points_km.mean(axis=0)).T)
    exact = np.linalg.solve(np.linalg.cholesky(white @ white.T / len(points_km)), white)
    return np.asarray(endpoint.mean_km + exact.T @ root.T)
