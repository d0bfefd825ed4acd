"""The first guess of the potential, on a level that has no predecessor."""

import numpy as np

from lambert_hpc.arrays import Array
from lambert_hpc.bridge.marginal import Marginal
from lambert_hpc.parallel.reductions import global_sum


def quantile_potential(start: Marginal, target: Marginal, coupling_km2_s: Array) -> Array:
    """The potential, on the target's support, that matches the ends' quantiles along each axis alone. Collective."""
    potential, first = np.zeros(target.grid.shape), target.grid.first
    for axis, (own, other) in enumerate(zip(_log_odds(target), _log_odds(start), strict=True)):
        pull = coupling_km2_s[axis] * (own[0] - np.interp(own[1], other[1], other[0]))
        values = np.cumsum(np.append(0, pull * target.grid.box.spacing[axis]))
        potential += values[first[axis] : first[axis] + target.grid.counts[axis]].reshape(-1, *[1] * axis)
    return potential[target.support]


def _log_odds(end: Marginal) -> list[tuple[Array, Array]]:
    """For each axis, the places between the nodes, and the log of the mass before each over the mass after it."""
    grid, mass, result = end.grid, end.spread(np.exp(end.log_mass), 0.0), []
    for axis, count in enumerate(grid.box.points):
        sums = np.zeros(count)
        sums[grid.first[axis] :][: grid.counts[axis]] = mass.sum(axis=tuple({0, 1, 2} - {2 - axis}))
        sums = global_sum(grid.comm, sums) + 1e-30
        places = grid.box.first_node[axis] + grid.box.spacing[axis] * np.arange(0.5, count - 1)
        result.append((places, np.log(np.cumsum(sums)[:-1] / np.cumsum(sums[::-1])[-2::-1])))
    return result
