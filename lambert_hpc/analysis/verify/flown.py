"""The cost and the arrivals of closed-loop flights."""

import math

import numpy as np
from mpi4py import MPI

from lambert_hpc.analysis.verify.check import Check
from lambert_hpc.analysis.verify.cost import centre_cost_km2_s, cloud_cost_km2_s
from lambert_hpc.analysis.verify.subject import Subject
from lambert_hpc.analysis.verify.survey import Survey, tolerance_km2_s
from lambert_hpc.arrays import Array
from lambert_hpc.flights.arrival import judge
from lambert_hpc.flights.paths import Flight, Paths
from lambert_hpc.flights.statistics import STANDARD_ERRORS
from lambert_hpc.flights.steps import quadrature_weights
from lambert_hpc.parallel.collective import collective_errors

_EVERY_STEP = 10**6
"""More stored times than any flight has steps, so that the cost's quadrature sees every step."""


def flight_checks(subject: Subject, survey: Survey, samples: int, seed: int, comm: MPI.Intracomm) -> list[Check]:
    """Fly the paths that `fly` would, and judge their mean cost and their arrivals. Collective."""
    flight = Flight([subject.leg], samples, seed, times=_EVERY_STEP, comm=comm)
    with collective_errors(comm):
        flown = _fly(subject, flight, flight.share(comm.rank, comm.size))
    costs = np.concatenate(comm.allgather(flown[:, 0]))
    cost, error = costs.mean(), costs.std(ddof=1) / math.sqrt(samples)
    details = {"cost_km2_s": centre_cost_km2_s(subject) + cost, "standard_error_km2_s": error, "samples": samples}
    threshold = tolerance_km2_s(subject, survey) + STANDARD_ERRORS * float(error)
    figure = abs(float(cost) - cloud_cost_km2_s(subject, survey))
    verdict = judge(flight, flown[:, 1:], comm)
    return [
        Check("cost_from_flights", figure, threshold, "km^2/s", details),
        Check("flight_arrivals", verdict.share, 1.0, details=verdict.figures),
    ]


def _fly(subject: Subject, flight: Flight, blocks: range) -> Array:
    """A row for each path: its cost without the centre's terms, and its arrival.

    The terms dm/dt . dy/dt + d2m/dt2 . y have a known mean, and would hide a small cloud's cost in their scatter.
    """
    poses, weights = subject.frame.poses(flight.times_s), quadrature_weights(flight.times_s)
    centres, velocities = np.array([p.centre_km for p in poses]), np.array([p.velocity_km_s for p in poses])
    pulls = subject.frame.moving * subject.frame.potential.gradient(centres, flight.times_s)
    action = subject.action_km2_s(poses[-1])
    rows = [np.empty((0, 4))]

    def keep(first: int, paths: Paths) -> None:
        linear = (paths.velocity_km_s - velocities) * velocities - (paths.position_km - centres) * pulls
        cost = paths.cost_km2_s - action - (linear.sum(axis=2) * weights).sum(axis=1)
        rows.append(np.column_stack([cost, paths.arrival_km]))

    flight.fly(blocks, keep)
    return np.concatenate(rows)
