"""The Sinkhorn recursion for the two Schrödinger factors, in logarithms.

An iteration carries the backward factor u from the target to the start, sets u-hat = rho0/u there, carries u-hat
forward, and sets u = rho1/u-hat. Vectors hold this rank's part of an endpoint's support.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, Generic, Protocol, TypeVar

import numpy as np
from mpi4py import MPI

from lambert_hpc.arrays import Array, Mask, pieces
from lambert_hpc.parallel.reductions import global_max, global_sum

_CORE = math.log(1e-4)
"""The Hilbert distance is taken where the target has more than this share of its peak density. It is a maximum, and
would otherwise measure only the tails, which carry no mass."""


@dataclass(frozen=True)
class Iterate:
    """The logarithms of the factors, with -inf where one is not positive. An engine may add its by-products."""

    backward_at_target: Array
    backward_at_start: Array
    forward_at_target: Array
    unmet_mass: tuple[float, float] = field(default=(0.0, 0.0), kw_only=True)
    """This rank's mass at each end that goes unmet because the engine has raised the carried factor there."""


AnyIterate = TypeVar("AnyIterate", bound=Iterate)


def other_factor(log_mass: Array, log_factor: Array) -> Array:
    """The boundary coupling u u-hat = rho: it gives log(rho / factor), and -inf where the factor is not positive."""
    other = log_mass - log_factor
    other[~np.isfinite(log_factor)] = -np.inf
    return other


def round_trip(
    backward: Callable[[Array], Array], forward: Callable[[Array], Array], start: Array, guess: Array
) -> Iterate:
    """Carry a guess of log u back to the start, whose log masses are given, and the u-hat that it implies forward."""
    backward_at_start = backward(guess)
    return Iterate(guess, backward_at_start, forward(other_factor(start, backward_at_start)))


@dataclass(frozen=True)
class Progress:
    """How far one iterate is from the bridge."""

    hilbert_distance: float
    start_error: float
    """The L1 error of the start's marginal."""
    target_error: float
    lost_mass: float
    """The endpoints' mass that no iteration can match, as the carried factor is not positive there, or was raised."""
    residual: float
    """The target's L1 error over the rest, once both have the same total."""

    @property
    def marginal_error(self) -> float:
        return max(self.start_error, self.target_error)


class Accelerator(Protocol):
    """A rule for the next guess. `vectors`, which lie on the target, and `numbers` are its whole state."""

    vectors: dict[str, Any]
    numbers: dict[str, float]

    def next(self, iterate: Any, progress: Progress) -> Array: ...


@dataclass
class Sinkhorn(Generic[AnyIterate]):
    """The recursion. Its whole state is `guess` and the accelerator's. Every method is collective."""

    kernel: Callable[[Array], AnyIterate]
    """The round trip from a guess, which is all that the recursion asks of an engine."""
    start: Array
    target: Array
    """Like `start`, the logarithms of the cells' masses, which sum to 1."""
    guess: Array
    """The guess of log u at the target."""
    accelerator: Accelerator
    comm: MPI.Intracomm

    def iterate(self) -> tuple[AnyIterate, Progress]:
        """One backward and one forward sweep from the guess."""
        iterate = self.kernel(self.guess)
        return iterate, self.progress(iterate)

    def advance(self, iterate: AnyIterate, progress: Progress) -> None:
        """Move the guess on from an iterate."""
        self.guess = self.accelerator.next(iterate, progress)

    def progress(self, iterate: Iterate) -> Progress:
        """An iterate's errors. u u-hat is rho0 wherever u is positive, so the start's is the mass where u is not."""
        start_error = np.exp(self.start[~np.isfinite(iterate.backward_at_start)]).sum() + iterate.unmet_mass[0]
        sums, extremes = np.array([iterate.unmet_mass[1], start_error, 0, 0, 0]), np.full(2, -np.inf)
        core = math.exp(global_max(self.comm, self.target.max(initial=-np.inf)) + _CORE)
        for mass, ratio, reached in self._comparison(iterate):
            sums[2:] += mass @ np.abs(ratio - 1), mass[~reached].sum(), mass @ ratio
            if len(central := ratio[(mass > core) & (ratio > 0)]):
                extremes = np.maximum(extremes, np.log([central.max(), 1 / central.min()]))
        unmet, start_error, target_error, unreached, arrived = map(float, global_sum(self.comm, sums))
        scale = (1 - unreached) / arrived if arrived > 0 else 0
        rest = sum(mass @ (np.abs(scale * ratio - 1) * reached) for mass, ratio, reached in self._comparison(iterate))
        hilbert = abs(float(global_max(self.comm, extremes).sum()))
        lost = start_error + unreached + unmet
        return Progress(hilbert, start_error, target_error + unmet, lost, float(global_sum(self.comm, rest)))

    def _comparison(self, iterate: Iterate) -> Iterator[tuple[Array, Array, Mask]]:
        """Piece by piece: the target's mass, u u-hat over that mass, and where u-hat is positive."""
        for part in pieces(len(self.target)):
            forward, target = iterate.forward_at_target[part], self.target[part]
            ratio = np.exp(np.minimum(iterate.backward_at_target[part] + forward - target, 100))
            yield np.exp(target), ratio, np.isfinite(forward)
