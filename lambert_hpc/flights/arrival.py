"""The acceptance test: whether flights arrive as the target is distributed.

`solve`, `sweep`, `fly` and `verify` all apply it. It compares the arrivals with the target in three ways: by their
first and second moments, by the share of strays, and by the energy distance. Each threshold allows for the solver's
accuracy and for the number of flights.
"""

import math
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from lambert_hpc.arrays import Array
from lambert_hpc.flights.paths import Flight
from lambert_hpc.flights.statistics import STANDARD_ERRORS, blocks_of, energy_test, sum_in_order
from lambert_hpc.parallel.collective import collective_errors, on_root
from lambert_hpc.parallel.reductions import global_sum

_ACCURACY = 0.03
"""The error in sigmas up to which the solver accepts a grid's sampling of the target's mean and covariance."""

_TARGET_DRAWS = 1 << 16
"""The number of draws from the target. They give a moment's standard error to 1%, and the share of strays to a
tenth."""

_OUTSKIRTS = 1e-3
"""A stray arrives where the target's density is lower than it is under all but this share of its own mass."""

_GAUSSIAN_OUTSKIRTS = 8.1331
"""That level of a Gaussian, in e-folds below its peak: half the 99.9th percentile of chi-squared with three degrees."""

_MOST_STRAYS = 3 * _OUTSKIRTS
"""The share of strays that is allowed, besides chance: three times the target's own."""

_ENERGY_CHANCE = 3.0
"""Chance passes this multiple of the null law's 99th percentile less than once in 100,000 runs. That holds even for the
widest such law, which is chi-squared with one degree of freedom."""

_MEASURES = (
    (
        "arrival_moment_error",
        "arrival_moment_threshold",
        "their mean or covariance is off by {:.3g} in the target's sigmas",
    ),
    ("stray_share", "stray_threshold", "{:.3g} of them end where it has next to no mass"),
    ("energy_distance", "energy_distance_threshold", "their energy distance from it is {:.3g}"),
)
"""Each figure's name, its threshold's name, and the symptom."""


@dataclass(frozen=True)
class Verdict:
    """The test's figures and thresholds, under their names in flights.json."""

    figures: dict[str, float]

    @property
    def share(self) -> float:
        """The largest ratio of a figure to its threshold, or NaN if a flight was lost."""
        return float(np.max([self.figures[name] / self.figures[limit] for name, limit, _ in _MEASURES]))

    @property
    def miss(self) -> str | None:
        """A sentence on how the flights miss the target, or None if they reach it."""
        for name, threshold, symptom in _MEASURES:
            if not (figure := self.figures[name]) <= (limit := self.figures[threshold]):
                explained = f"where chance and the solver's accuracy explain up to {limit:.3g}"
                return f"the flights miss the target, as {symptom.format(figure)}, {explained}"
        return None


def judge(flight: Flight, arrival_km: Array, comm: MPI.Intracomm) -> Verdict:
    """Test the arrivals of all ranks, of which `arrival_km` (n, 3) is this rank's share. Collective.

    The mean and the variances are taken in the directions where they are furthest off. Their standard errors are those
    of draws from the target, since one wild path would raise the arrivals' own as much as it raises the error. A term
    in 1/N covers the long tails of the mean of a few flights. It is the Cornish-Fisher term for skewness, with the
    third moment replaced by its bound from the second and fourth.
    """
    last, count, blocks = flight.legs[-1], flight.samples, blocks_of(arrival_km)
    variances, axes = on_root(comm, lambda: tuple(np.linalg.eigh(last.summary["target_covariance_km2"])))

    def whitened(points_km: Array) -> Array:
        return np.asarray((points_km - last.summary["target_mean_km"]) @ (axes / np.sqrt(variances)))

    def excesses(points_km: Array) -> Array:
        along = whitened(points_km) @ directions
        return np.column_stack([along[:, 0], along[:, 1:] ** 2 - 1])

    def of_target() -> tuple[Array, Array, float]:
        if last.gaussian_ends[1]:
            peak = last.target_log_density(np.array([last.summary["target_mean_km"]]))[0]
            return np.array([1, 2, 2, 2]), np.array([3, 60, 60, 60]), peak - _GAUSSIAN_OUTSKIRTS
        draws_km = last.sample_target(_TARGET_DRAWS, np.random.default_rng(0))
        squares, logs = excesses(draws_km) ** 2, np.sort(last.target_log_density(draws_km))
        return squares.mean(axis=0), (squares**2).mean(axis=0), float(logs[int(_OUTSKIRTS * len(logs))])

    sums = sum_in_order(comm, (np.vstack([own.sum(axis=0), own.T @ own]) for own in map(whitened, blocks)))
    directions = on_root(comm, lambda: _worst_directions(np.nan_to_num(sums, posinf=0, neginf=0)))
    variance, fourth, level = on_root(comm, of_target)
    errors = np.abs(sum_in_order(comm, (excesses(block).sum(axis=0) for block in blocks))) / count
    tails = (STANDARD_ERRORS**2 - 1) / 6 * np.sqrt(fourth / variance) / count
    thresholds = _ACCURACY + STANDARD_ERRORS * np.sqrt(variance / count) + tails
    worst = np.argmax(errors / thresholds)
    with collective_errors(comm):
        held = sum(
            np.count_nonzero(last.target_log_density(block[np.isfinite(block[:, 0])]) >= level) for block in blocks
        )
        pairs = [
            (
                np.nan_to_num(whitened(block), nan=1e9, posinf=1e9, neginf=-1e9),
                whitened(flight.reference(number)[: len(block)]),
            )
            for number, block in zip(flight.share(comm.rank, comm.size), blocks, strict=True)
        ]
    energy = energy_test(comm, pairs)
    # The energy distance's square root is a metric, in which a shift by the solver's accuracy adds to chance.
    # Two unit Gaussians a small distance d apart have the energy distance 2 d^2 / (3 sqrt(pi)).
    by_accuracy = _ACCURACY * math.sqrt(2 / (3 * math.sqrt(math.pi)))
    by_chance = math.sqrt(_ENERGY_CHANCE * energy["energy_distance_null_level"])
    figures = {
        "arrival_moment_error": errors[worst],
        "arrival_moment_threshold": thresholds[worst],
        "stray_share": 1 - global_sum(comm, held) / count,
        "stray_threshold": _MOST_STRAYS + (STANDARD_ERRORS * math.sqrt(_OUTSKIRTS * count) + 2) / count,
        **energy,
        "energy_distance_threshold": (by_accuracy + by_chance) ** 2,
    }
    return Verdict(comm.bcast({name: float(figure) for name, figure in figures.items()}))


def _worst_directions(sums: Array) -> Array:
    """Four unit columns: along the points' sum, which is the first row, and the principal axes of their products."""
    return np.column_stack([np.linalg.svd(sums[:1])[2][0], np.linalg.eigh(sums[1:])[1]])
