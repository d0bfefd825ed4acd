"""The flights by which every result is accepted or refused, and which give it its delta-v."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from lambert_hpc.arrays import Array
from lambert_hpc.bridge.engine import Bridge
from lambert_hpc.bridge.failures import Remedy, Unresolved
from lambert_hpc.dynamics.chief import ChiefPath
from lambert_hpc.dynamics.frame import Frame
from lambert_hpc.endpoints.endpoint import Endpoint
from lambert_hpc.endpoints.gaussian import Gaussian
from lambert_hpc.flights.arrival import Verdict, judge
from lambert_hpc.flights.burns import Crossing
from lambert_hpc.flights.paths import Flight, Paths
from lambert_hpc.flights.statistics import even_normals
from lambert_hpc.parallel.collective import collective_errors, on_root
from lambert_hpc.parallel.reductions import global_sum
from lambert_hpc.policy.policy import Policy

SAMPLES = 8000
"""The number of flights. They give a variance to 1.6%, and the 99th percentile of a Gaussian to 0.04 of its sigma."""

_DOUBTFUL, _CLOSER_LOOK = 0.6, 4
"""Chance seldom takes a sound result past this share of a threshold. So many times the flights then decide, which
halves the allowance for chance."""


@dataclass(frozen=True)
class _Leg:
    """A bridge in memory, as a flight takes it."""

    frame: Frame
    policy: Policy
    summary: dict[str, Any]
    sample_start: Callable[[int, np.random.Generator], Array]
    sample_target: Callable[[int, np.random.Generator], Array]
    target_log_density: Callable[[Array], Array]
    begin_s: float
    gaussian_ends: tuple[bool, bool]


@dataclass(frozen=True)
class Swarm:
    """The flights to make over a leg, which is the one with this `number` and begins at `begin_s`."""

    number: int = 0
    begin_s: float = 0.0
    count: int = SAMPLES
    start_km: Array | None = None
    """Where the flights over the leg before have arrived. The first leg draws them."""
    chief: ChiefPath | None = None
    """A chief whose keep-out zones no flight may enter."""


def fly_trial(
    bridge: Bridge, policy: Policy, time_steps: int, swarm: Swarm, own_grid: bool
) -> tuple[Verdict, Crossing]:
    """Fly the swarm, and judge its arrivals. Raises Unresolved if a flight enters a keep-out zone. Collective.

    On the solver's `own_grid`, which it can refine, a doubtful result gets a closer look.
    """
    comm, scenario, start_km = bridge.problem.comm, bridge.problem.scenario, swarm.start_km
    draw = partial(_even, scenario.start) if isinstance(scenario.start, Gaussian) else scenario.start.sample
    start, target = (partial(scenario.obstacle.outside, own) for own in (draw, scenario.target.sample))
    if start_km is None:
        start_km = on_root(
            comm, lambda: _with_moments(start(swarm.count, np.random.default_rng(swarm.number)), scenario.start)
        )
    summary = {"target_mean_km": scenario.target.mean_km, "target_covariance_km2": scenario.target.covariance_km2}
    leg = _Leg(
        policy.frame,
        policy,
        summary | {"time_steps": time_steps},
        start,
        target,
        scenario.target.log_density,
        swarm.begin_s,
        (isinstance(scenario.start, Gaussian), isinstance(scenario.target, Gaussian)),
    )

    def flown(count: int, seed: int, start_km: Array | None) -> tuple[Paths, Verdict]:
        flight = Flight([leg], count, seed, None, 3, comm, start_km, not swarm.chief, swarm.chief, bridge.flying_ranks)
        with collective_errors(comm):
            paths = flight.fly(flight.share(comm.rank, comm.size))
        return paths, judge(flight, paths.arrival_km, comm)

    paths, verdict = flown(len(start_km), swarm.number, start_km)
    if own_grid and _DOUBTFUL < verdict.share <= 1 and len(start_km) < _CLOSER_LOOK * SAMPLES:
        verdict = flown(_CLOSER_LOOK * SAMPLES, swarm.number + 1, None)[1]
    entering = global_sum(comm, (paths.approach_km[:, 1:] < 0).sum(axis=0))
    if entering.any() and not verdict.miss:
        symptom = f"{entering.max():.0f} of {len(start_km):,} flights enter keep-out zone {entering.argmax() + 1}"
        raise Unresolved(symptom, "add a waypoint that is further from it", Remedy.NONE)
    ends = paths.leg_velocities_km_s[:, 0, 0], paths.arrival_km, paths.leg_velocities_km_s[:, 0, 1]
    return verdict, Crossing(start_km, *(np.concatenate(comm.bcast(comm.gather(own))) for own in ends))


def _even(gaussian: Gaussian, count: int, generator: np.random.Generator) -> Array:
    return gaussian.mean_km + even_normals(count, generator) @ np.linalg.cholesky(gaussian.covariance_km2).T


def _with_moments(points_km: Array, endpoint: Endpoint) -> Array:
    """The draws, moved a little to have a smooth density's own mean and covariance, and so less sampling error."""
    if not endpoint.smooth:
        return points_km
    root = np.linalg.cholesky(endpoint.covariance_km2)
    white = np.linalg.solve(root, (points_km - points_km.mean(axis=0)).T)
    exact = np.linalg.solve(np.linalg.cholesky(white @ white.T / len(points_km)), white)
    return np.asarray(endpoint.mean_km + exact.T @ root.T)
