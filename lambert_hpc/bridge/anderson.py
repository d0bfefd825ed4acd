"""Safeguarded Anderson acceleration of a fixed-point iteration on a log factor."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from mpi4py import MPI

from lambert_hpc.arrays import Array, pieces
from lambert_hpc.bridge.sinkhorn import Iterate, Progress, other_factor
from lambert_hpc.parallel.collective import on_root
from lambert_hpc.parallel.reductions import global_sum

_LARGEST_JUMP = 2.0
"""The most that extrapolation may add to a node's plain step. The tails carry no weight in the fit."""

_SETBACK = 2.0
"""An extrapolation that multiplies the error by more than this is undone."""

_TIKHONOV = 1e-9
"""The ridge on the fit's unit diagonal, which it needs since successive residuals become nearly parallel."""


def newest(history: Iterable[str], depth: int) -> list[str]:
    """The names of the last `depth` steps of a history, and of their changes."""
    slots = sorted(int(name.removeprefix("step_")) for name in history if name.startswith("step_"))
    return [f"{kind}_{slot}" for slot in slots[len(slots) - min(depth, len(slots)) :] for kind in ("step", "change")]


class Anderson:
    """Mixes the last `depth` plain iterates so as to minimise their residual, in the norm weighted by mass.

    A depth of 0 gives the plain recursion. The history is the changes from one plain iterate to the next, called
    step_N, and those of their residuals, called change_N.
    """

    def __init__(self, comm: MPI.Intracomm, log_mass: Array, depth: int, history: Mapping[str, Any] = {}) -> None:
        self._comm, self._log_mass, self.depth = comm, log_mass, depth
        self.vectors: dict[str, Any] = dict(history)
        self.numbers = {"error": 1e300}

    def next(self, iterate: Iterate, progress: Progress) -> Array:
        guess, plain = iterate.backward_at_target, other_factor(self._log_mass, iterate.forward_at_target)
        residual = np.subtract(plain, guess, out=np.zeros_like(plain), where=np.isfinite(plain) & np.isfinite(guess))
        return self.mix(plain, residual, progress.residual)

    def mix(self, plain: Array, residual: Array, error: float) -> Array:
        """The next point, given the plain recursion's and this one's residual and error. Nodes at -inf stay there."""
        if not self.depth:
            return plain
        vectors = self.vectors
        if self._slots() and not error < _SETBACK * self.numbers["error"]:
            self.forget()
            return vectors.get("plain", plain)

        if "plain" in vectors:
            slot_now = max(self._slots(), default=-1) + 1
            known = np.isfinite(plain) & np.isfinite(vectors["plain"])
            step = np.zeros(len(plain), np.float32)
            vectors[f"step_{slot_now}"] = np.subtract(plain, vectors["plain"], out=step, where=known)
            vectors[f"change_{slot_now}"] = np.subtract(residual, vectors["residual"], out=vectors["residual"])
        vectors["plain"], vectors["residual"], self.numbers["error"] = plain, residual.astype(np.float32), error

        weights, point = dict(zip(self._slots(), self._weights(residual), strict=True)), plain.copy()
        for part in pieces(len(point)):
            jump = sum(weight * vectors[f"step_{slot}"][part] for slot, weight in weights.items())
            point[part] -= np.clip(jump, -_LARGEST_JUMP, _LARGEST_JUMP)
        for slot in self._slots()[: 1 - self.depth or None]:  # The next mix adds one, and memory peaks before it.
            del vectors[f"step_{slot}"], vectors[f"change_{slot}"]
        return point

    def history(self) -> dict[str, Array]:
        """The steps and changes, which hold the iteration's slow modes. Interpolated, they serve on a finer grid
        too."""
        return {name: vector for name, vector in self.vectors.items() if name.startswith(("step_", "change_"))}

    def forget(self) -> None:
        """Start afresh."""
        self.vectors, self.numbers = {}, {"error": 1e300}

    def _slots(self) -> list[int]:
        return sorted(int(name.removeprefix("step_")) for name in self.vectors if name.startswith("step_"))

    def _weights(self, residual: Array) -> Array:
        """The mix of the stored changes that is nearest to the residual, constants aside."""
        if not (count := len(self._slots())):
            return np.zeros(0)
        columns = [*(self.vectors[f"change_{slot}"] for slot in self._slots()), residual]
        sums = np.zeros((count + 2, count + 1))
        for part in pieces(len(residual)):
            root = np.exp(self._log_mass[part] / 2)
            rows = np.array([column[part] for column in columns], dtype=float) * root
            sums[:-1] += rows @ rows.T
            sums[-1] += rows @ root
        sums = global_sum(self._comm, sums)
        products = sums[:-1] - np.outer(sums[-1], sums[-1])
        lengths = np.sqrt(np.abs(np.diag(products)[:count])) + 1e-150
        scaled = products[:count, :count] / np.outer(lengths, lengths) + _TIKHONOV * np.eye(count)
        return on_root(self._comm, lambda: np.linalg.solve(scaled, products[:count, count] / lengths) / lengths)
