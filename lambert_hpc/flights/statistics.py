"""Statistics over the paths of all ranks. They do not depend on the rank count, to the last bit."""

from collections.abc import Iterable
from functools import cache, partial
from typing import Any

import numpy as np
from mpi4py import MPI

from lambert_hpc.arrays import Array, Mask
from lambert_hpc.flights.paths import BLOCK
from lambert_hpc.parallel.collective import on_root
from lambert_hpc.parallel.reductions import global_max, global_sum

PERCENTILES = np.array([1, 5, 25, 50, 75, 95, 99])
"""The percentiles of every distribution that is reported."""

_SHARES = np.array([0, *PERCENTILES / 100, 1])

_KRONECKER = np.sqrt([2, 3, 5, 7]) % 1
"""The steps of a sequence in the unit cube. The roots of primes have no rational relation, so it fills that evenly."""

STANDARD_ERRORS = 4.0
"""A Monte Carlo figure may stray by this many standard errors, which chance exceeds once in 16,000 times."""

_DIRECTIONS = 24
"""The number of directions over which the energy distance is averaged. They give it to within 3%."""

_BINS = 256
"""The bins of each direction's histogram. Each is a sixteenth of a sigma wide."""

_REACH = 8.0
"""The histograms reach this many sigmas each way. Points further out fall into the last bins."""

_GROUPS = 64
"""The draws are swapped in this many groups, so that the null law needs only that many histograms."""

_SWAPS = 1999
"""The number of random swaps, which resolves p-values down to 1/2000."""


def blocks_of(values: np.ndarray) -> list[np.ndarray]:
    """A rank's rows, cut into the blocks in which they were flown."""
    return [values[first : first + BLOCK] for first in range(0, len(values), BLOCK)]


def sum_in_order(comm: MPI.Intracomm, sums: Iterable[Any]) -> Array:
    """The total of all ranks' block sums, added in the order of the blocks."""
    return np.asarray(np.sum([item for part in comm.allgather(list(sums)) for item in part], axis=0))


def moments(comm: MPI.Intracomm, values: Array) -> tuple[Array, Array]:
    """The mean and the unbiased covariance of all ranks' rows. Collective."""
    count = float(global_sum(comm, len(values)))
    mean = sum_in_order(comm, (block.sum(axis=0) for block in blocks_of(values))) / count
    return mean, sum_in_order(comm, (block.T @ block for block in blocks_of(values - mean))) / (count - 1)


def mean_of(comm: MPI.Intracomm, values: Array, chosen: Mask | None = None) -> Array:
    """The mean of all ranks' rows, or of the chosen ones. Collective."""
    count = global_sum(comm, len(values) if chosen is None else chosen.sum())
    values = values if chosen is None else (values.T * chosen).T
    return np.asarray(sum_in_order(comm, (block.sum(axis=0) for block in blocks_of(values))) / count)


def distribution(comm: MPI.Intracomm, values: Array, chosen: Mask | None = None) -> dict[str, Any]:
    """The mean, spread, extremes and percentiles of a number that each path has, over all or the chosen paths."""
    own, mean = values if chosen is None else values[chosen], mean_of(comm, values, chosen)
    count, (lowest, *percentiles, highest) = global_sum(comm, len(own)), quantiles(comm, own, _SHARES)
    return {
        "mean": mean,
        "standard_deviation": np.sqrt(mean_of(comm, (values - mean) ** 2, chosen) * count / (count - 1)),
        "min": lowest,
        "max": highest,
        "percentiles": dict(zip(map(str, PERCENTILES), percentiles, strict=True)),
    }


def quantiles(comm: MPI.Intracomm, values: Array, shares: Array) -> Array:
    """The least of all ranks' values that has each of these shares at or below it. Collective."""
    ordered, count = np.append(np.sort(values), np.inf), global_sum(comm, len(values))
    wanted = np.ceil(count * shares - 1e-6).clip(1, count).astype(int)
    if comm.size == 1:
        return np.asarray(ordered[wanted - 1])
    lowest, highest = global_max(comm, [-ordered[0], values.max(initial=-np.inf)]) * [-1, 1]
    below, above = np.full(len(wanted), np.nextafter(lowest, -np.inf)), np.full(len(wanted), highest)
    for _ in range(64):  # Bisection to beyond the last bit of a double needs no other rank's values.
        middle = (below + above) / 2
        enough = global_sum(comm, np.searchsorted(ordered[:-1], middle, side="right")) >= wanted
        below, above = np.where(enough, below, middle), np.where(enough, middle, above)
    return -global_max(comm, -ordered[np.searchsorted(ordered[:-1], below, side="right")])


def even_normals(count: int, generator: np.random.Generator) -> Array:
    """Standard normal points of shape (count, 3) that cover their law more evenly than independent ones.

    They are Box and Muller's transform of a Kronecker sequence, which is shifted and shuffled at random.
    """
    cube = generator.permutation(count)[:, None] * _KRONECKER + generator.random(4)
    cube -= np.floor(cube)
    radii, angles = np.sqrt(-2 * np.log1p(-cube[:, :2])), 2 * np.pi * cube[:, 2:]
    return np.column_stack([radii * np.cos(angles), radii[:, 0] * np.sin(angles[:, 0])])


def energy_test(comm: MPI.Intracomm, pairs: Iterable[tuple[Array, Array]]) -> dict[str, float]:
    """The energy distance 2 E|X - Y| - E|X - X'| - E|Y - Y'| of two whitened samples, given block by block.

    It is 4 times the integral of the squared difference of the distribution functions along a direction, averaged
    over directions, so histograms give it in linear time. Its law between samples of one density comes from swapping
    groups of draws between the two at random: `null_level` is that law's 99th percentile.
    """
    directions, counts, samples = (
        _half_sphere() * _BINS / (2 * _REACH),
        np.zeros(_GROUPS * _DIRECTIONS * _BINS, np.int32),
        0,
    )
    rows = (np.arange(BLOCK)[:, None] % _GROUPS * _DIRECTIONS + np.arange(_DIRECTIONS)) * _BINS
    for pair in pairs:
        samples += len(pair[0])
        for sign, points in zip((1, -1), pair, strict=True):
            bins = rows[: len(points)] + (points @ directions.T + _BINS / 2).clip(0, _BINS - 1).astype(int)
            for first in range(0, len(bins), _GROUPS):  # These rows are in different groups, so no bin comes twice.
                counts[bins[first : first + _GROUPS].ravel()] += sign
    comm.Reduce(counts if comm.rank else MPI.IN_PLACE, None if comm.rank else counts)
    return on_root(comm, partial(_energy_figures, counts, float(global_sum(comm, samples))))


def _energy_figures(counts: np.ndarray, samples: float) -> dict[str, float]:
    gaps = counts.reshape(_GROUPS, _DIRECTIONS, _BINS).cumsum(axis=2, dtype=float).reshape(_GROUPS, -1)
    products = gaps @ gaps.T * (8 * _REACH / _BINS / _DIRECTIONS / samples**2)
    signs = _swaps()
    distance, swapped = products.sum(), np.sum(signs @ products * signs, axis=1)
    return {
        "energy_distance": distance,
        "energy_distance_null_level": np.quantile(swapped, 0.99),
        "energy_distance_p_value": (1 + np.count_nonzero(swapped >= distance * (1 - 1e-12))) / (1 + _SWAPS),
    }


@cache
def _swaps() -> Array:
    return np.random.default_rng(0).choice([-1.0, 1.0], (_SWAPS, _GROUPS))


def _half_sphere() -> Array:
    """Unit vectors spread evenly, on a Fibonacci spiral."""
    height, angle = (np.arange(_DIRECTIONS) + 0.5) / _DIRECTIONS, np.arange(_DIRECTIONS) * np.pi * (3 - np.sqrt(5))
    ring = np.sqrt(1 - height**2)
    return np.stack([ring * np.cos(angle), ring * np.sin(angle), height], axis=1)
