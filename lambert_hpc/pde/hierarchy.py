"""Multigrid's sequence of grids. It follows from the steps alone, and is the same on any number of ranks."""

from typing import NamedTuple

import numpy as np

from lambert_hpc.arrays import Array, Mask, Triple, triple
from lambert_hpc.pde.coefficients import AXIS_PAIRS, largest_eigenvalue

EASY = 6.0
"""A matrix whose eigenvalues are all below this needs no coarser grid, as a few relaxations solve it."""

_STRONG = 0.4
"""An axis is coarsened if, for its cells, it diffuses at least this share as much as the one that diffuses most. The
smoother would not damp short waves along the others."""

_FEWEST_POINTS = 14
"""The fewest points along a coarsened axis. With fewer, differences do not resolve the frame's weight, and a long
step's matrix may not be definite."""

_OVERLAP = 3
"""The least overlap that holds all the nodes from which the finer grid's own overlap is interpolated. The passes spoil
its outer layers, but the stencil's weights fall so fast that the block itself hardly feels that."""

_DECAY_LENGTHS = 3.5
"""The coarsest blocks are solved apart, and overlap by this many of the lengths over which a step's solution decays."""


class Halving(NamedTuple):
    """The `axes` along which a grid has half the nodes of the one before, and the `overlap` of its blocks."""

    axes: Mask
    overlap: Triple


def hierarchy(points: Triple, stencils: Array) -> list[Halving]:
    """The coarse grids for the steps with these weights, of shape (steps, 6)."""
    counts, halvings = np.array(points), list[Halving]()
    while True:
        couplings = -stencils[:, :3].mean(axis=0)
        axes = ((counts + 1) // 2 >= _FEWEST_POINTS) & (couplings >= _STRONG * couplings.max())
        if not axes.any() or largest_eigenvalue(stencils) <= EASY:
            break
        counts, shrink = np.where(axes, (counts + 1) // 2, counts), np.where(axes, 0.5, 1)
        stencils = stencils * [*shrink**2, *(shrink[a] * shrink[b] for a, b in AXIS_PAIRS)]
        halvings.append(Halving(axes, (_OVERLAP,) * 3))
    reach = np.ceil(1 + _DECAY_LENGTHS * np.sqrt(-12 * stencils[:, :3].min(axis=0)))
    return halvings[:-1] + [last._replace(overlap=triple(np.maximum(reach, _OVERLAP))) for last in halvings[-1:]]
