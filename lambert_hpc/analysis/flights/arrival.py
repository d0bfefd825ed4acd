"""Whether flights arrive as the target is distributed, given the solver's accuracy and the number of flights."""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from lambert_hpc.analysis.flights.statistics import STANDARD_ERRORS, blocks_of, sum_in_order
from lambert_hpc.arrays import Array
from lambert_hpc.parallel.collective import on_root
from lambert_hpc.parallel.reductions import global_sum
from lambert_hpc.solution.leg import Leg

_ACCURACY = 0.03
"""The error in sigmas up to which the solver accepts a grid's sampling of the target's mean and covariance."""

_TARGET_DRAWS = 1 << 16
"""So many draws give a moment's standard error to about 1%."""

_ENERGY_OF_SHIFT = 2 / (3 * np.sqrt(np.pi))
"""The energy distance between two unit Gaussians a small distance apart, over the square of that distance."""

_ENERGY_CHANCE = 3.0
"""Chance passes this multiple of the null law's 99th percentile less than once in 100,000 runs, even at its widest,
which is a chi-squared law with one degree of freedom."""


@dataclass(frozen=True)
class MomentError:
    """The error of the moment that uses the largest share of its threshold, in the target's sigmas."""

    error: float
    threshold: float
    standard_error: float


def worst_moment(last: Leg, arrival_km: Array, comm: MPI.Intracomm) -> MomentError:
    """Judge the nine first and second moments of all ranks' arrivals, along the target's principal axes. Collective.

    The standard errors are those of draws from the target. The arrivals' own would not do, as one wild path raises
    them as much as it does the error. A term in 1/N covers the long tails of the mean of a few flights: it is the
    Cornish-Fisher term for skewness, with the third moment replaced by its bound from the second and fourth.
    """
    variances, axes = on_root(comm, lambda: tuple(np.linalg.eigh(last.summary["target_covariance_km2"])))
    first, second = np.triu_indices(3)

    def excesses(points_km: Array) -> Array:
        white = (points_km - last.summary["target_mean_km"]) @ (axes / np.sqrt(variances))
        return np.column_stack([white, white[:, first] * white[:, second] - (first == second)])

    def scatter() -> tuple[Array, Array]:
        squares = excesses(last.sample_target(_TARGET_DRAWS, np.random.default_rng(0))) ** 2
        return squares.mean(axis=0), (squares**2).mean(axis=0)

    count, (variance, fourth) = float(global_sum(comm, len(arrival_km))), on_root(comm, scatter)
    errors = np.abs(sum_in_order(comm, (excesses(block).sum(axis=0) for block in blocks_of(arrival_km)))) / count
    standard_errors = np.sqrt(variance / count)
    tails = (STANDARD_ERRORS**2 - 1) / 6 * np.sqrt(fourth / variance) / count
    thresholds = _ACCURACY + STANDARD_ERRORS * standard_errors + tails
    worst = np.argmax(errors / thresholds)
    return MomentError(float(errors[worst]), float(thresholds[worst]), float(standard_errors[worst]))


def energy_threshold(null_level: float) -> float:
    """The energy distance of a shift by the solver's accuracy, together with chance. Its square root is a metric."""
    return float((_ACCURACY * np.sqrt(_ENERGY_OF_SHIFT) + np.sqrt(_ENERGY_CHANCE * null_level)) ** 2)
