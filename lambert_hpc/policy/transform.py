"""The transform of an end's potential f under a quadratic cost, at any aim point z:

    F(z) = soft maximum over eta of f(eta) - (eta - z) . A (eta - z) / 2.

The terms of that maximum, over theta, are the logarithm of the arrival's law, whose mean or a draw comes with F. Only
the end's own cells have weight. A is a triangular shear and a diagonal matrix, so kernels/transform.c takes the cost
line by line. Two passes are tabulated, where aim points need them. The third is taken at each aim point, and traced
back through the tables.
"""

import itertools
import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from lambert_hpc import kernels
from lambert_hpc.arrays import Array, Indices, Mask, dot
from lambert_hpc.grids.lattices import nodes_of
from lambert_hpc.policy.end import MOST_NODES, EndPotential

_HOLE = -1e200
"""The value that marks a node with no mass. It must equal that in kernels/law.h."""

_WIDEST_VECTOR = 8
"""The kernel reads up to this many numbers beyond the end of a line."""

_MOST_SHEAR = 3.0
"""The most cells by which a step along one axis should move the arrival along an earlier one. Under more, a face of the
target would fall between two lines."""

_SLACK = 0.3
"""The tables span at least this many sigmas each way, even where noise draws all aim points together."""

_FEWEST = 32
"""The least number of aim points along a table's axis. Strong noise smooths F, and then a quarter as many will do."""

_MOST_GROWTH = 4
"""The tables grow by up to this factor to follow the pushes that f gives. Beyond it they only become coarser."""

_ASIDE = 0.1
"""A push along a needle takes it aside on the way, by many times its thickness, which magnifies the second-order error
of a table. The table is refined where that is over this many sigmas. An edge counts as a push of one sigma."""


def chances(deviates: Array) -> Array:
    """The six numbers that a draw needs, from normal deviates (n, 3): their ranks in (0, 1), and then themselves."""
    return np.hstack([np.interp(deviates, *_normal_distribution()), deviates])


@cache
def _normal_distribution() -> tuple[Array, Array]:
    """A table of deviates and their ranks, good to 3e-6. It spares every solve the import of scipy.special."""
    deviates = np.linspace(-6, 6, 1201)
    return deviates, np.array([(1 + math.erf(deviate / math.sqrt(2))) / 2 for deviate in deviates])


class _Passes(NamedTuple):
    """The axis of each pass, and the factors of A = S^T D S in cells, where S has a row for each pass."""

    order: Indices
    shear: Array
    stiffness: Array


class Transform:
    """The tables of F for the positive definite stiffness A and the entropic parameter `theta_km2_s`, which may be 0.

    They cover the aim points `contraction` @ xi for |xi| up to `reach`, and resolve `count` points across that.
    They also cover the pushes that f gives. `tilt(eta)` is added to f. `whole` is the diagonal of A for the whole
    flight, if this is a later part of it.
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
        whole: Array | None = None,
    ) -> None:
        box, passes = end.box, _decoupled(stiffness * np.outer(end.box.spacing, end.box.spacing))
        order, shear, self._stiffness = passes
        self.sharp = bool(theta_km2_s < self._stiffness.min())
        """Whether the kernel is narrower than a cell along every axis, so that an arrival is near its mean."""
        self._corner, self._to_cells = box.first_node, (shear / box.spacing).T
        self._from_cells = np.linalg.inv(self._to_cells)
        self._level = theta_km2_s and theta_km2_s / 2 * np.log(self._stiffness / (2 * math.pi * theta_km2_s)).sum()

        values = end.values.copy() if tilt else end.values
        if tilt:
            known = np.isfinite(values)
            values[known] += tilt(nodes_of(box, known))
        values = values.transpose(2 - order[::-1])
        held = end.support.transpose(2 - order[::-1]) & np.isfinite(values)
        # Under a stiff first pass, a line that ends early follows the others, by guesses in the planes that have mass.
        guessed = np.isfinite(values) & held.any(axis=(0, 1)) if self._stiffness.argmin() else held
        self._sources = np.array([np.where(mask, values, _HOLE) for mask in (held, guessed)], order="C")
        self._spans = _spans(held), _spans(held.any(axis=2))

        halves, across = _table_sizes(end, passes, theta_km2_s, reach * contraction, count)
        self._limits = -self._corner @ self._to_cells + np.array([-halves, halves])
        own = self._stiffness if whole is None else (whole * box.spacing**2)[order]
        self._passes = kernels.structs(
            "Pass",
            3,
            first=self._limits[0],
            step=2 * halves / (across - 1),
            stiffness=self._stiffness,
            added=np.maximum(self._stiffness - own, 0),
            theta=theta_km2_s,
            shear=shear[:, order],
        )
        (n2, n1, n0), (m0, m1, _) = held.shape, across.tolist()
        self._sizes = np.array([n0, n1, n2, m0, m1], np.int32)
        first, second = np.empty(2 * m0 * n2 * n1 + _WIDEST_VECTOR), np.empty((3, m1, m0, n2))
        self._tables = first, second, np.zeros((1 + m1, m0), np.int32)

    def __call__(self, aim: Array, chance: Array | None = None, rough: bool = False) -> tuple[Array, Array]:
        """F at aim points (n, 3), and the mean arrivals. Given the numbers of `chances`, the arrivals are draws.

        `rough` arrivals are interpolated in the tables, which is quicker. An aim point beyond those has the arrival of
        the nearest point within them.
        """
        wanted, result = (aim - self._corner) @ self._to_cells, np.empty((len(aim), 4))
        held = wanted.copy()
        for axis in range(2):
            np.minimum(np.maximum(held[:, axis], self._limits[0, axis]), self._limits[1, axis], out=held[:, axis])
        tables = self._sizes, self._passes, self._sources, *self._spans, *self._tables
        draws = (0, held) if chance is None else (1, chance)
        kernels.call("trace", *tables, len(aim), held, int(rough), *draws, result)
        further = dot((wanted - held) * self._stiffness, result[:, 1:] - (wanted + held) / 2)
        return result[:, 0] + further + self._level, self._corner + result[:, 1:] @ self._from_cells


def _table_sizes(
    end: EndPotential, passes: _Passes, theta_km2_s: float, aims: Array, count: int
) -> tuple[Array, Indices]:
    """For each pass, half the span of its table in cells, and the number of its aim points.

    The aim points of the frame's own cloud are `aims` times the points of a unit ball.
    """
    (order, shear, stiffness), spacing = passes, end.box.spacing
    points = np.array(end.box.points)[order]
    cloud = np.linalg.norm(shear / spacing @ aims, axis=1)
    own = np.hypot(cloud, _SLACK * np.linalg.norm(shear / spacing, axis=1))
    pushes = np.abs(end.typical_slopes * spacing @ np.linalg.inv(shear) / stiffness).max(axis=0)
    halves = np.hypot(own, 2 * pushes)
    extent = np.abs(shear[:, order]) @ points
    most = np.maximum(np.maximum(extent, _FEWEST), count * extent / extent.max())
    # Noise blurs a border between lobes over the kernel's variance, divided by their distance.
    blur = 3 * theta_km2_s / stiffness / points + 1e-9
    # The slack takes no share of the least number, since a small start magnifies the tables' error in F's slope.
    least = _FEWEST // 4 * halves / (cloud + 1e-9)
    across = np.minimum(np.maximum(2 * halves / blur, least), most * np.minimum(halves / own, _MOST_GROWTH))
    levers = np.triu(
        np.abs(shear[:, order] * stiffness[:, None] / stiffness) * spacing[order] / spacing[order, None], 1
    )
    aside = levers.max(axis=1) * (pushes * spacing[order] if end.smooth else 1)
    for axis in range(2):
        room = MOST_NODES / points[2] / (max(points[1], across[1]) if axis == 0 else across[0])
        across[axis] = max(across[axis], min(across[axis] * math.sqrt(aside[axis] / _ASIDE), room))
    return halves, across.astype(int)


def _spans(held: Mask) -> np.ndarray:
    """For each line along the last axis, its first held node and the node after its last. An empty line has 0 twice."""
    ends = held.argmax(axis=-1), (held.shape[-1] - held[..., ::-1].argmax(axis=-1)) * held.any(axis=-1)
    return np.stack(ends, axis=-1).astype(np.int32)


def _decoupled(stiffness: Array) -> _Passes:
    """The passes for a stiffness in cells. They go from the weakest axis to the stiffest, unless that shears too much.

    Otherwise the stiffest comes first, and the axis that it pushes most comes last, where no table limits it.
    """
    choices = []
    for order in itertools.permutations(range(3)):
        shear, diagonal, left = np.zeros((3, 3)), np.zeros(3), stiffness.copy()
        for number, axis in enumerate(order):
            diagonal[number] = left[axis, axis]
            shear[number] = left[axis] / diagonal[number]
            left -= diagonal[number] * np.outer(shear[number], shear[number])
        excess = np.maximum(np.abs(shear) - _MOST_SHEAR, 0).sum()
        faults = excess, (np.diff(diagonal) < 0).any(), -diagonal[0], abs(shear[0, order[1]]) / diagonal[1]
        choices.append((faults, order, _Passes(np.array(order), shear, diagonal)))
    return min(choices)[2]
