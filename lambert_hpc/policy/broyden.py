"""Broyden's method for many equations at once, each in three unknowns and with a Jacobian near the identity."""

import numpy as np

from lambert_hpc.arrays import Array, Mask, dot

_LONGEST = 3.0
"""A step is at most this multiple of its miss. A longer one means that the secant has crossed a jump in the map."""


class Broyden:
    def __init__(self) -> None:
        self._last: tuple[Array, Array, Array] | None = None

    def step(self, miss: Array, again: Mask) -> Array:
        """The next changes of the unknowns, given the misses (n, 3). Only the equations marked `again` go on."""
        miss = miss[again]
        if self._last is None:
            inverse, step = np.broadcast_to(np.eye(3), (len(miss), 3, 3)), miss
        else:
            inverse, step, before = (part[again] for part in self._last)
            change = before - miss
            defect = step - np.einsum("nij,nj->ni", inverse, change)
            inverse = inverse + defect[:, :, None] * (change / (dot(change, change) + 1e-300)[:, None])[:, None]
            step = np.einsum("nij,nj->ni", inverse, miss)
            step /= np.maximum(np.sqrt(dot(step, step) / dot(miss, miss)) / _LONGEST, 1)[:, None]
        self._last = inverse, step, miss
        return step
