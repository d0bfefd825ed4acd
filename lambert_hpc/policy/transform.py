"""The transform of an end's potential f under a quadratic cost, at any aim point z:

    F(z) = soft maximum over eta of f(eta) - (eta - z) . A (eta - z) / 2.

The terms of that maximum, over theta, are the logarithm of the arrival's law, whose mean or a draw comes with F. Only
the end's own cells have weight. Along sheared axes the cost has no cross terms, so kernels/transform.c takes it line by
line. Two passes are tabulated, where aim points need them. The third is taken at each aim point, and traced back
through the tables.
"""

import itertools
import math
from collections.abc import Callable
from functools import cache

import numpy as np

from lambert_hpc import kernels
from lambert_hpc.arrays import Array, Indices, Mask, dot, triple
from lambert_hpc.policy.end import EndPotential

_HOLE = -1e200
"""The value that marks a node with no mass. It must equal that in kernels/transform.c."""

_WIDEST_VECTOR = 8
"""The kernel reads up to this many numbers beyond the end of a line."""

_SLACK = 0.3
"""The tables span at least this many sigmas each way, even where noise draws all aim points together."""

_FEWEST = 32
"""The least number of aim points along a table's axis. Strong noise smooths F, and then a quarter as many will do."""

_MOST_GROWTH = 4
"""A push along a needle takes it aside on the way, by many times the thickness of the frame's own cloud. The tables
grow to follow it, and a smooth f is sampled as much finer. Beyond this factor they only become coarser."""


def chances(deviates: Array) -> Array:
    """The six numbers that a draw needs, from normal deviates (n, 3): their ranks in (0, 1), and then themselves."""
    return np.hstack([np.interp(deviates, *_normal_distribution()), deviates])


@cache
def _normal_distribution() -> tuple[Array, Array]:
    """A table of deviates and their ranks, good to 3e-6. It spares every solve the import of scipy.special."""
    deviates = np.linspace(-6, 6, 1201)
    return deviates, np.array([(1 + math.erf(deviate / math.sqrt(2))) / 2 for deviate in deviates])


class Transform:
    """The tables of F for the stiffness A and the entropic parameter `theta_km2_s`, which may be 0.

    They cover the aim points `contraction` @ xi for |xi| up to `reach`, and resolve `count` points across that.
    They also cover the pushes that f gives. `tilt(eta)` is added to f.
    """

    def __init__(
        self,
        end: EndPotential,
        stiffness: Array,
        theta_km2_s: float,
        contraction: Array,
        reach: float,
        count: int,
        tilt: Callable[[Array], Array] | None = None,
    ) -> None:
        box = end.box
        shear, self._stiffness = _decoupled(stiffness * np.outer(box.spacing, box.spacing), end.roughness_km2_s)
        self.sharp = bool(theta_km2_s < np.abs(self._stiffness).min())
        """Whether the kernel is narrower than a cell along every axis, so that an arrival is near its mean."""

        own = np.linalg.norm((shear / box.spacing) @ np.hstack([reach * contraction, _SLACK * np.eye(3)]), axis=1)
        pushes = np.abs(end.typical_slopes * box.spacing @ np.linalg.inv(shear) / self._stiffness).max(axis=0)
        growth = np.minimum(np.hypot(1, 2 * pushes / own), _MOST_GROWTH)
        cuts = np.round([1, 1, growth[:2].max()] if end.smooth else _crossings(shear, self._stiffness))
        halves = np.hypot(own, 2 * pushes) * cuts
        shear, self._stiffness = shear * cuts[:, None], self._stiffness / cuts**2

        rims = _row_ends(end) @ shear.T
        lower, upper = np.floor(rims.min(axis=0) + 1e-6) - 1, np.ceil(rims.max(axis=0) - 1e-6) + 1
        counts, back = triple(upper - lower + 1), np.linalg.inv(shear).T
        self._to_cells, self._from_cells = (shear / box.spacing).T, back * box.spacing
        self._corner = box.first_node + lower @ self._from_cells
        source = end.on_lattice(lower @ back, back, counts)[0]
        held = np.isfinite(source)
        if not end.smooth and not np.allclose(shear, np.round(shear)):
            _trim_rims(source, self._stiffness)
        if tilt:
            source[held] += tilt(self._corner + np.argwhere(held)[:, ::-1] @ self._from_cells)
        self._source = np.append(np.where(held, source, _HOLE), np.full(_WIDEST_VECTOR, _HOLE))

        centre = -self._corner @ self._to_cells
        self._limits = np.array([centre - halves, centre + halves])
        # Noise blurs a border between lobes over the kernel's variance, divided by their distance.
        blur = 3 * theta_km2_s / np.abs(self._stiffness) / counts + 1e-9
        # The slack takes no share of the least number, since a small start magnifies the tables' error in F's slope.
        least = _FEWEST // 4 * halves / (np.linalg.norm(self._to_cells.T @ contraction, axis=1) * reach + 1e-9)
        uncut = counts / cuts
        most = np.maximum(np.maximum(uncut, _FEWEST), count * uncut / uncut.max()) * growth
        across = np.minimum(np.maximum(2 * halves / blur, least), most).astype(int)
        places = zip(centre - halves, 2 * halves / (across - 1), self._stiffness, strict=True)
        lines = [kernels.struct("Line", first=f, step=s, stiffness=a, theta=theta_km2_s, depth=0) for f, s, a in places]
        self._axes, self._sizes = np.concatenate(lines), np.array([*counts, *across[:2]], np.int32)
        (_, n1, n2), (m0, m1, _) = counts, across.tolist()
        self._spans = _spans(held), _spans(held.any(axis=2))
        self._tables = (
            np.empty(2 * m0 * n2 * n1 + _WIDEST_VECTOR),
            np.empty((3, m1, m0, n2)),
            np.zeros((1 + m1, m0), np.int32),
        )
        self._level = theta_km2_s and theta_km2_s / 2 * np.log(self._stiffness / (2 * math.pi * theta_km2_s)).sum()

    def __call__(self, aim: Array, chance: Array | None = None, rough: bool = False) -> tuple[Array, Array]:
        """F at aim points (n, 3), and the mean arrivals. Given the numbers of `chances`, the arrivals are draws.

        `rough` arrivals are interpolated in the tables, which is quicker. An aim point beyond those has the arrival of
        the nearest point within them.
        """
        wanted, result = (aim - self._corner) @ self._to_cells, np.empty((len(aim), 4))
        held = wanted.copy()
        for axis in range(2):
            np.minimum(np.maximum(held[:, axis], self._limits[0, axis]), self._limits[1, axis], out=held[:, axis])
        tables = self._sizes, self._axes, self._source, *self._spans, *self._tables
        draws = (0, held) if chance is None else (1, chance)
        kernels.call("trace", *tables, len(aim), held, int(rough), *draws, result)
        further = dot((wanted - held) * self._stiffness, result[:, 1:] - (wanted + held) / 2)
        return result[:, 0] + further + self._level, self._corner + result[:, 1:] @ self._from_cells


def _crossings(shear: Array, stiffness: Array) -> Array:
    """The cells that each sheared step crosses, where it might pass over an edge. The step is cut into as many.

    A crossing that costs under a tenth of the step itself hardly moves the peak, and cuts would only take in guesses.
    """
    cells, inverse = np.abs(np.linalg.inv(shear)[(shear == 1).argmax(axis=1)]), 1 / np.abs(stiffness)
    return np.asarray(np.clip(cells * (cells**2 * inverse > 0.1 * inverse[:, None]), 1, _MOST_GROWTH).max(axis=0))


def _trim_rims(source: Array, stiffness: Array) -> None:
    """Lower each line's last node before a hole, until f curves upward there by no more than the stiffness.

    No true potential curves more. Between the nodes of an edge f is partly a guess, and a high one would draw arrivals.
    """
    for axis, way in itertools.product(np.flatnonzero(stiffness > 0), (1, -1)):
        lines = np.moveaxis(source, 2 - axis, 0)[::way]
        np.fmin(
            lines[2:-1],
            2 * lines[1:-2] - lines[:-3] + stiffness[axis],
            out=lines[2:-1],
            where=np.isnan(lines[3:]) & ~np.isnan(lines[2:-1]),
        )


def _spans(held: Mask) -> np.ndarray:
    """For each line along the last axis, its first held node and the node after its last. An empty line has 0 twice."""
    ends = held.argmax(axis=-1), (held.shape[-1] - held[..., ::-1].argmax(axis=-1)) * held.any(axis=-1)
    return np.stack(ends, axis=-1).astype(np.int32)


def _row_ends(end: EndPotential) -> Indices:
    """The node numbers of the first and the last node with mass in each row."""
    k, j = np.nonzero(end.support.any(axis=2))
    return np.vstack([np.column_stack([i, j, k]) for i in (_spans(end.support[k, j]) - [0, 1]).T])


def _decoupled(stiffness: Array, roughness: Array) -> tuple[Array, Array]:
    """A shear S and stiffnesses D with A = S^T D S, in cells. The stiffest axis is last.

    A sheared line crosses the cells of other axes, and takes in their roughness. Of the six triangular shears, this is
    the one by which that moves an arrival least, counting also each cell of shear beyond the first.
    """
    choices = []
    for order in itertools.permutations(range(3)):
        shear, diagonal, left = np.zeros((3, 3)), np.zeros(3), stiffness.copy()
        for axis in order:
            diagonal[axis] = left[axis, axis]
            shear[axis] = left[axis] / diagonal[axis]
            left -= diagonal[axis] * np.outer(shear[axis], shear[axis])
        crossed = np.abs(np.linalg.inv(shear) - np.eye(3))
        harm = crossed * roughness[:, None] / np.abs(diagonal) + np.maximum(np.fmax(crossed, np.abs(shear)) - 1, 0)
        choices.append((harm.sum(), np.abs(shear).sum(), order, shear, diagonal))
    *_, shear, diagonal = min(choices)
    rows = np.argsort(np.abs(diagonal))
    return shear[rows], diagonal[rows]
