"""Safeguarded Anderson acceleration of a fixed-point iteration on a log factor."""

from typing import Any

import numpy as np
from mpi4py import MPI

from lambert_hpc.arrays import Array, pieces
from lambert_hpc.parallel.reductions import total

_LARGEST_JUMP = 2.0
"""The most that extrapolation may add to a node's plain step. The tails carry no weight in the fit."""

_SETBACK = 2.0
"""An extrapolation that multiplies the error by more than this is undone."""

_NO_ERROR_YET = 1e300


class Anderson:
    """Mixes the last `memory` plain iterates so as to minimise their mismatch, in the norm weighted by mass.

    `vectors` and `numbers` are its whole state.
    """

    vectors: dict[str, Any]
    numbers: dict[str, float]

    def __init__(self, comm: MPI.Intracomm, log_mass: Array, memory: int) -> None:
        self._comm, self._log_mass, self._memory = comm, log_mass, memory
        self.forget()

    def next(self, plain: Array, mismatch: Array, error: float) -> Array:
        """The next point, given the plain recursion's and this one's mismatch and error. Nodes at -inf stay there."""
        if not self._memory:
            return plain
        vectors = self.vectors
        if self._slots() and not error < _SETBACK * self.numbers["error"]:
            self.forget()
            return vectors.get("plain", plain)

        if "plain" in vectors:
            newest = max(self._slots(), default=-1) + 1
            for slot in self._slots()[: 1 - self._memory or None]:
                del vectors[f"move_{slot}"], vectors[f"turn_{slot}"]
            known = np.isfinite(plain) & np.isfinite(vectors["plain"])
            vectors[f"move_{newest}"] = np.subtract(plain, vectors["plain"], out=np.zeros_like(plain), where=known)
            vectors[f"turn_{newest}"] = np.subtract(mismatch, vectors["mismatch"], out=vectors["mismatch"])
        vectors["plain"], vectors["mismatch"] = plain, mismatch.astype(np.float32)
        self.numbers = {"error": error}

        weights, point = dict(zip(self._slots(), self._weights(mismatch), strict=True)), plain.copy()
        for part in pieces(len(point)):
            jump = sum(weight * vectors[f"move_{slot}"][part] for slot, weight in weights.items())
            point[part] -= np.clip(jump, -_LARGEST_JUMP, _LARGEST_JUMP)
        return point

    def lessons(self) -> dict[str, Array]:
        """What it has learnt of the iteration. Put into `vectors` on a finer grid, it serves there too."""
        return {name: vector for name, vector in self.vectors.items() if name.startswith(("move_", "turn_"))}

    def forget(self) -> None:
        """Start afresh."""
        self.vectors = {}
        self.numbers = {"error": _NO_ERROR_YET}

    def _slots(self) -> list[int]:
        return sorted(int(name.removeprefix("move_")) for name in self.vectors if name.startswith("move_"))

    def _weights(self, mismatch: Array) -> Array:
        """The mix of the stored turns that is nearest to the mismatch, constants aside."""
        if not (count := len(self._slots())):
            return np.zeros(0)
        columns = [*(self.vectors[f"turn_{slot}"] for slot in self._slots()), mismatch]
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
