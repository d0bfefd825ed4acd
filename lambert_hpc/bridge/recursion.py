"""The Schrodinger recursion, in logarithms.

An iteration carries the backward factor u from the target to the start, sets u-hat = rho0/u there,
carries u-hat forward, and compares u-hat u with rho1. Vectors hold this rank's part of an endpoint's support.
"""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from mpi4py import MPI

from lambert_hpc.arrays import Array
from lambert_hpc.bridge.anderson import Anderson
from lambert_hpc.parallel.reductions import greatest, total

_CORE = math.log(1e-4)
"""The Hilbert distance is taken where the target has more than this share of its peak density."""


class Kernel(Protocol):
    """All that the recursion asks of an engine. A carried factor that is not positive comes back as -inf."""

    def backward(self, log_factor: Array) -> Array:
        """log u on the start's support, from log u on the target's."""

    def forward(self, log_factor: Array) -> Array:
        """log u-hat on the target's support, from log u-hat on the start's."""

    def correction(self, mismatch: Array) -> Array:
        """The change of log u that answers log(rho1 / u-hat u). The plain recursion's is the mismatch itself."""


@dataclass(frozen=True)
class Progress:
    """How far one iterate is from the bridge."""

    hilbert_distance: float
    start_error: float
    """The L1 error of the start's marginal."""
    target_error: float
    lost_mass: float
    """The endpoints' mass where the carried factor is not positive, which no iteration can match."""
    mismatch: float
    """The target's L1 error over the rest, once both have the same total."""

    @property
    def marginal_error(self) -> float:
        return max(self.start_error, self.target_error)


@dataclass(frozen=True)
class Iterate:
    """log u at both ends, and log u-hat at the start."""

    backward_at_start: Array
    backward_at_target: Array
    forward_at_start: Array


class Recursion:
    """Call `iterate` until its progress is good enough; `latest` is then the iterate that it judged."""

    latest: Iterate

    def __init__(
        self, kernel: Kernel, start: Array, target: Array, guess: Array, comm: MPI.Intracomm, memory: int = 0
    ) -> None:
        """`start` and `target` are the logs of masses that sum to 1, and `memory` is Anderson's depth."""
        self._kernel, self._start, self._target, self._comm = kernel, start, target, comm
        self._core = target > greatest(comm, target.max(initial=-np.inf)) + _CORE
        self.guess = guess
        self.accelerator = Anderson(comm, target, memory)

    def iterate(self) -> Progress:
        """One backward and one forward sweep. Collective."""
        self.__dict__.pop("latest", None)
        at_start = self._kernel.backward(self.guess)
        forward = _quotient(self._start, at_start)
        self.latest = Iterate(at_start, self.guess, forward)
        balanced = _quotient(self._target, self._kernel.forward(forward))
        with np.errstate(invalid="ignore"):
            mismatch = balanced - self.guess
        progress = self._judge(mismatch, np.isfinite(balanced))

        known = np.isfinite(mismatch)
        mismatch[~known] = 0
        step = self._kernel.correction(mismatch)
        self.guess = self.accelerator.next(np.where(known, self.guess, balanced), step, progress.mismatch)
        return progress

    def _judge(self, mismatch: Array, reached: Array) -> Progress:
        known, mass, iterate = np.isfinite(mismatch), np.exp(self._target), self.latest
        arrived = np.exp(np.minimum(self._target - np.where(known, mismatch, np.inf), 0))
        start_mass = np.exp(self._start)
        left = np.exp(iterate.forward_at_start + iterate.backward_at_start)
        lost = start_mass[left == 0].sum() + mass[~reached].sum()
        sums = [np.abs(left - start_mass).sum(), np.abs(arrived - mass).sum(), lost, arrived.sum(), mass[known].sum()]
        start_error, target_error, lost, arrived_total, wanted_total = total(self._comm, sums)
        scale = wanted_total / arrived_total if arrived_total > 0 else 0
        rest = total(self._comm, np.abs(scale * arrived - mass)[reached].sum())
        core = mismatch[self._core & known]
        spread = greatest(self._comm, [core.max(initial=-np.inf), -core.min(initial=np.inf)]).sum()
        return Progress(abs(float(spread)), float(start_error), float(target_error), float(lost), float(rest))


def _quotient(log_mass: Array, log_factor: Array) -> Array:
    """The boundary coupling: the other factor, which is zero where this one is not positive."""
    return np.where(np.isfinite(log_factor), log_mass - log_factor, -np.inf)
