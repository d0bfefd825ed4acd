"""Finite differences on a slab with a margin, in which NaN marks a hole. Axes are numbered x, y, z."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from lambert_hpc.arrays import Array, Mask

MARGIN = 2
"""The reach of the fourth-order differences, in nodes."""

_FIRST = {2: (1 / 2,), 4: (2 / 3, -1 / 12)}
"""By order of accuracy, the central first difference's weights for the nodes one and two away."""

_SECOND = {2: (1.0,), 4: (4 / 3, -1 / 12)}
"""By order of accuracy, the central second difference's weights for the nodes one and two away."""


@dataclass(frozen=True)
class Differences:
    """Differences on one grid. They leave out the margin, and are taken at every `stride`-th node along each axis."""

    spacing: Array
    stride: int = 1

    def shifted(self, values: np.ndarray, *moves: tuple[int, int]) -> np.ndarray:
        """The neighbours that (axis, nodes) pairs lead to."""
        steps = [dict(moves).get(axis, 0) for axis in (2, 1, 0)]
        spans = zip(steps, values.shape, strict=False)
        return values[tuple(slice(MARGIN + step, size - MARGIN + step, self.stride) for step, size in spans)]

    def surrounded(self, known: Mask) -> Mask:
        """The nodes whose gradient needs only nodes that are known."""
        reach = range(-MARGIN, MARGIN + 1)
        return np.logical_and.reduce([self.shifted(known, (axis, n)) for axis in range(3) for n in reach])

    def slope(self, values: Array, axis: int, order: int) -> Array:
        """The central difference along one axis; NaN near a hole."""
        terms = (
            (self.shifted(values, (axis, n)) - self.shifted(values, (axis, -n))) * (weight / self.spacing[axis])
            for n, weight in enumerate(_FIRST[order], 1)
        )
        return np.asarray(sum(terms))

    def gradient(self, values: Array, order: int) -> Array:
        return np.stack([self.slope(values, axis, order) for axis in range(3)], axis=-1)

    def patched_gradients(self, values: Array) -> tuple[Array, Array]:
        """The gradients of fourth and second order. Near a hole they are of lower order, then one-sided, then zero."""
        parts, middle = [], self.shifted(values)
        for axis, spacing in enumerate(self.spacing):
            ahead, behind = self.shifted(values, (axis, 1)) - middle, middle - self.shifted(values, (axis, -1))
            parts.append((np.fmin(ahead, behind) + np.fmax(ahead, behind)) / (2 * spacing))
        fine, coarse = self.gradient(values, 4), np.stack(parts, axis=-1)
        coarse[np.isnan(coarse)] = 0
        return np.where(np.isnan(fine), coarse, fine), coarse

    def laplacian(self, values: Array, metric: Array, order: int) -> Array:
        """metric : Hessian, with the mixed derivatives along the diagonals. The metric may differ from node to node."""

        def pair(*moves: tuple[int, int]) -> Array:
            return np.add(self.shifted(values, *moves), self.shifted(values, *((axis, -n) for axis, n in moves)))

        scaled, twice = metric / np.outer(self.spacing, self.spacing), pair()
        result = np.zeros_like(twice)
        for n, weight in enumerate(_SECOND[order], 1):
            for a in range(3):
                result += weight * scaled[..., a, a] * (pair((a, n)) - twice)
                for b in range(a):
                    result += 0.5 * weight * scaled[..., a, b] * (pair((a, n), (b, n)) - pair((a, n), (b, -n)))
        return result


def local_mean(values: Array) -> Array:
    """The values without any ripple from node to node, which changes no result but which a Laplacian magnifies."""
    for axis in range(3):
        values = ndimage.convolve1d(values, [0.25, 0.5, 0.25], axis, mode="nearest")
    return values


def rate_weights(readings: Array, at: float) -> Array:
    """The weights that differentiate the polynomial through values at these readings."""
    reach = np.abs(readings - at).max()
    return np.asarray(np.linalg.inv(np.vander((readings - at) / reach, increasing=True))[1] / reach)
