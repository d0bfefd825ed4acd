"""Sums and extremes over all ranks."""

from typing import Any

import numpy as np
from mpi4py import MPI

from lambert_hpc.arrays import Array
from lambert_hpc.parallel.messages import tally


def mean_and_covariance(comm: MPI.Intracomm, weights: Array, vectors: Array) -> tuple[Array, Array]:
    """Return the weighted mean and covariance of all ranks' vectors, with shape (..., n). Collective."""
    moments = Moments(comm, vectors.shape[-1])
    moments.add(weights, vectors)
    return moments.result()[1:]


def _reduce(comm: MPI.Intracomm, values: Any, operation: MPI.Op) -> Array:
    result = np.array(values, dtype=float, order="C")
    tally["reductions"] += 1
    comm.Allreduce(MPI.IN_PLACE, result, op=operation)
    return result


def global_sum(comm: MPI.Intracomm, values: Any) -> Array:
    """Return the elementwise sum over ranks. Collective."""
    return _reduce(comm, values, MPI.SUM)


def global_max(comm: MPI.Intracomm, values: Any) -> Array:
    """Return the elementwise maximum over ranks. Collective."""
    return _reduce(comm, values, MPI.MAX)


class Moments:
    """A running weighted mean and covariance of vectors. Give them relative to a point near their mean."""

    def __init__(self, comm: MPI.Intracomm, length: int = 3) -> None:
        self._comm, self._sums = comm, np.zeros((length + 1, length + 1))

    def add(self, weights: Array, vectors: Array) -> None:
        weights, vectors = weights.reshape(-1), vectors.reshape(-1, len(self._sums) - 1)
        self._sums[:-1, :-1] += np.multiply(vectors.T, weights, order="C") @ vectors
        self._sums[-1] += [*(weights @ vectors), weights.sum()]

    def result(self) -> tuple[float, Array, Array]:
        """Return the total weight, the mean and the covariance. Collective."""
        sums = global_sum(self._comm, self._sums)
        with np.errstate(all="ignore"):
            mean = sums[-1, :-1] / sums[-1, -1]
            covariance = sums[:-1, :-1] / sums[-1, -1] - np.outer(mean, mean)
            return float(sums[-1, -1]), mean, (covariance + covariance.T) / 2
