"""How much of a step's residual matters.

Gravity can make a factor large and rough in the box's far corners, where the other factor is so small that there is no
mass. A plain norm of the residual then measures only those corners.
"""

import numpy as np

from lambert_hpc.arrays import Array, Singles
from lambert_hpc.grids.grid import Grid
from lambert_hpc.parallel.reductions import global_sum

_ORDINARY = 3.0
"""A node counts in full unless u/g is over this many times its mean in the cloud. Beyond, it counts less in
proportion."""

_MOST_DISCOUNT = 1e3
"""The corners are still solved to this multiple of the tolerance, so that their errors cannot grow into the cloud."""

_EVERY = 3
"""The norms are taken on one plane in this many. An odd stride sees both kinds of a cycle's nodes."""


def discount(grid: Grid, factor: Array, residual: Singles) -> float:
    """The factor by which a plain norm's tolerance may be eased, for a residual of this shape. Collective."""
    x, y, z = (np.exp(-(axis**2) / 4) for axis in grid.axes)
    plane, factor, residual = y[:, None] * x, factor.reshape(grid.shape), residual.reshape(grid.shape)
    overlap, size = global_sum(grid.team, [z @ np.tensordot(factor, plane), (z @ z) * np.vdot(plane, plane)])
    squares = np.full((2, 2), 1e-300)
    some = slice(-grid.first[2] % _EVERY, None, _EVERY)
    for along, *values in zip(z[some], factor[some], residual[some], strict=True):
        weight = np.minimum(abs(_ORDINARY * overlap / size * along) * plane / (np.abs(values[0]) + 1e-150), 1)
        squares += [[np.vdot(part, part) for part in (np.asarray(own, float), weight * own)] for own in values]
    (whole, weighted), (whole_residual, weighted_residual) = global_sum(grid.team, squares)
    return float(np.clip(np.sqrt(whole_residual / weighted_residual * weighted / whole), 1, _MOST_DISCOUNT))
