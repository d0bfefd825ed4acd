"""Safeguarded Anderson acceleration of a fixed-point iteration on a log factor."""

import math

import numpy as np
from mpi4py import MPI

from lambert_hpc.arrays import Array
from lambert_hpc.parallel.reductions import total

_LARGEST_JUMP = 2.0
"""The most that extrapolation may add to a node's plain step. The tails carry no weight in the fit."""

_SETBACK = 2.0
"""An extrapolation that multiplies the error by more than this is undone."""


class Anderson:
    """Mixes the last `memory` steps so as to minimise the next in the norm weighted by mass.

    `vectors` and `numbers` are its whole state. The differences are kept in single precision.
    """

    def __init__(self, comm: MPI.Intracomm, log_mass: Array, memory: int) -> None:
        self._comm, self._log_mass, self._memory = comm, log_mass, memory
        self.vectors: dict[str, Array] = {}
        self.numbers = {"stored": 0.0, "error": math.inf}

    def next(self, point: Array, step: Array, error: float) -> Array:
        """The next point, given the plain step from this one and its error. Nodes at -inf stay there."""
        if not self._memory:
            return point + step
        vectors, stored = self.vectors, int(self.numbers["stored"])
        if stored and not error < _SETBACK * self.numbers["error"]:
            retreat = vectors["plain"]
            self.vectors, self.numbers = {}, {"stored": 0.0, "error": math.inf}
            return retreat

        mass = np.exp(self._log_mass)
        step = step - total(self._comm, mass @ step)  # a constant in log u changes nothing
        plain = point + step
        if vectors:
            slot, stored = stored % self._memory, stored + 1
            with np.errstate(invalid="ignore"):
                moved = np.nan_to_num(plain - vectors["plain"], nan=0, posinf=0, neginf=0)
            vectors[f"move_{slot}"] = moved.astype(np.float32)
            vectors[f"turn_{slot}"] = (step - vectors["step"]).astype(np.float32)
        vectors["plain"], vectors["step"] = plain, step
        self.numbers = {"stored": float(stored), "error": error}

        jump = np.zeros_like(plain)
        for slot, weight in enumerate(self._weights(mass, step, min(stored, self._memory))):
            jump -= np.multiply(vectors[f"move_{slot}"], weight, dtype=float)
        return plain + np.clip(jump, -_LARGEST_JUMP, _LARGEST_JUMP)

    def _weights(self, mass: Array, step: Array, count: int) -> Array:
        """The least-squares mix of the stored turns that is nearest to `step`."""
        if not count:
            return np.zeros(0)
        columns = [*(self.vectors[f"turn_{slot}"] for slot in range(count)), step]
        products = np.zeros((count + 1, count + 1))
        for begin in range(0, len(step), 1 << 14):
            part = slice(begin, begin + (1 << 14))
            rows = np.array([column[part] for column in columns], dtype=float) * np.sqrt(mass[part])
            products += rows @ rows.T
        products = total(self._comm, products)
        lengths = np.sqrt(np.diag(products)[:count]) + 1e-150
        scaled = products[:count, :count] / np.outer(lengths, lengths) + 1e-9 * np.eye(count)
        return np.asarray(np.linalg.solve(scaled, products[:count, count] / lengths) / lengths, dtype=float)
