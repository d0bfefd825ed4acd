"""A carried factor at an end, made fit to divide by.

Where the grid does not resolve a factor, the stencil's ripples take single nodes to zero or below. The coupling would
put a spike at a node that is nearly zero, and the spike's own ripples would keep the recursion from converging.
"""

import numpy as np

from lambert_hpc.arrays import Array
from lambert_hpc.bridge.marginal import Marginal
from lambert_hpc.grids.decomposition import GHOSTS

_DEEPEST = 0.3
"""A node is raised to this share of the geometric mean of any two opposite neighbours. A resolved factor's logarithm is
never so curved, however steep it is."""


def without_dips(end: Marginal, factor: Array) -> tuple[Array, float]:
    """A block's values on the support, with its dips filled, and this rank's mass that they leave unmet. Collective."""
    floors = [_floor(padded)[end.support[slab]] for slab, padded in end.grid.ghosted_slabs(factor)]
    floor, values = np.concatenate(floors), factor[end.support]
    dips = np.flatnonzero((values < floor) & (floor > 0))
    unmet = np.exp(end.log_mass[dips]) @ (1 - np.maximum(values[dips], 0) / floor[dips])
    values[dips] = floor[dips]
    return values, float(unmet)


def _floor(padded: Array) -> Array:
    own, before, after = (slice(GHOSTS + shift, shift - GHOSTS) for shift in (0, -1, 1))
    largest = np.zeros(padded[own, own, own].shape)
    for axis in range(3):
        lower, upper = (padded[tuple(side if a == axis else own for a in range(3))] for side in (before, after))
        np.fmax(largest, np.abs(lower * upper), out=largest)
    return _DEEPEST * np.sqrt(largest)
