"""Safeguarded Anderson acceleration of a fixed-point iteration on a log factor."""

import math
from typing import Any

import numpy as np
from mpi4py import MPI

from lambert_hpc.arrays import Array, pieces
from lambert_hpc.parallel.reductions import total

_LARGEST_JUMP = 2.0
"""The most that extrapolation may add to a node's plain step. The tails carry no weight in the fit."""

_SETBACK = 2.0
"""An extrapolation that multiplies the error by more than this is undone."""


class Anderson:
    """Mixes the last `memory` plain iterates so as to minimise their mismatch, in the norm weighted by mass.

    `vectors` and `numbers` are its whole state.
    """

    def __init__(self, comm: MPI.Intracomm, log_mass: Array, memory: int) -> None:
        self._comm, self._log_mass, self._memory = comm, log_mass, memory
        self.forget()

    def next(self, plain: Array, mismatch: Array, error: float) -> Array:
        """The next point, given the plain recursion's and this one's mismatch and error. Nodes at -inf stay there."""
        if not self._memory:
            return plain
        vectors, stored = self.vectors, int(self.numbers["stored"])
        if stored and not error < _SETBACK * self.numbers["error"]:
            self.forget()
            return vectors["plain"]

        if vectors:
            slot, stored = stored % self._memory, stored + 1
            known = np.isfinite(plain) & np.isfinite(vectors["plain"])
            vectors[f"move_{slot}"] = np.subtract(plain, vectors["plain"], out=np.zeros_like(plain), where=known)
            vectors[f"turn_{slot}"] = (mismatch - vectors["mismatch"]).astype(np.float32)
        vectors["plain"], vectors["mismatch"] = plain, mismatch.astype(np.float32)
        self.numbers = {"stored": float(stored), "error": error}

        weights, point = self._weights(mismatch, min(stored, self._memory)), plain.copy()
        for part in pieces(len(point)):
            jump = sum(weight * vectors[f"move_{slot}"][part] for slot, weight in enumerate(weights))
            point[part] -= np.clip(jump, -_LARGEST_JUMP, _LARGEST_JUMP)
        return point

    def forget(self) -> None:
        """Start afresh."""
        self.vectors: dict[str, Any] = {}
        self.numbers = {"stored": 0.0, "error": math.inf}

    def _weights(self, mismatch: Array, count: int) -> Array:
        """The mix of the stored turns that is nearest to the mismatch, constants aside."""
        if not count:
            return np.zeros(0)
        columns = [*(self.vectors[f"turn_{slot}"] for slot in range(count)), mismatch]
        sums = np.zeros((count + 2, count + 1))
        for part in pieces(len(mismatch)):
            root = np.exp(self._log_mass[part] / 2)
            rows = np.array([column[part] for column in columns], dtype=float) * root
            sums[:-1] += rows @ rows.T
            sums[-1] += rows @ root
        sums = total(self._comm, sums)
        products = sums[:-1] - np.outer(sums[-1], sums[-1])
        lengths = np.sqrt(np.abs(np.diag(products)[:count])) + 1e-150
        scaled = products[:count, :count] / np.outer(lengths, lengths) + 1e-9 * np.eye(count)
        return np.asarray(np.linalg.solve(scaled, products[:count, count] / lengths) / lengths, dtype=float)
