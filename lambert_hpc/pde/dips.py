"""Fills the dips in a factor that a sweep has carried to an end, so that the recursion can divide by it.

Where the grid does not resolve a factor, the stencil's ripples take single nodes to zero or below. Dividing by such a
value would put a spike into the next sweep, whose own ripples would keep the recursion from converging.
"""

import numpy as np

from lambert_hpc.arrays import Array, positive_log
from lambert_hpc.bridge.marginal import Marginal
from lambert_hpc.grids.decomposition import GHOSTS

_DEEPEST = 0.3
"""A node is raised to this share of the geometric mean of any two opposite neighbours. A resolved factor's logarithm is
never so curved, however steep it is."""


class Dips:
    """The dips in a factor's block, on an end's support. Finding them is collective."""

    def __init__(self, end: Marginal, factor: Array) -> None:
        self._support, places, floors, depths, first = end.support, [], [], [], 0
        for slab, padded in end.grid.ghosted_slabs(factor):
            floor, values = _floor(padded)[end.support[slab]], factor[slab][end.support[slab]]
            dips = np.flatnonzero((values < floor) & (floor > 0))
            places.append(first + dips)
            floors.append(floor[dips])
            depths.append(1 - np.maximum(values[dips], 0) / floor[dips])
            first += len(values)
        self._places, self._floors = np.concatenate(places), np.concatenate(floors)
        self.unmet_mass = float(np.exp(end.log_mass[self._places]) @ np.concatenate(depths))
        """The end's mass on this rank that goes unmet once the dips are filled. It counts as `lost_mass`."""

    def filled_log(self, factor: Array) -> Array:
        """The logarithm of the same block on the support, with the dips filled. It is -inf where still not positive."""
        values = factor[self._support]
        values[self._places] = self._floors
        return positive_log(values, out=values)


def _floor(padded: Array) -> Array:
    """The least value that each node of a ghosted slab may have."""
    own, before, after = (slice(GHOSTS + shift, shift - GHOSTS) for shift in (0, -1, 1))
    largest = np.zeros(padded[own, own, own].shape)
    for axis in range(3):
        lower, upper = (padded[tuple(side if a == axis else own for a in range(3))] for side in (before, after))
        np.fmax(largest, np.abs(lower * upper), out=largest)
    return _DEEPEST * np.sqrt(largest)
