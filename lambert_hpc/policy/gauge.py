"""The gauge G, which takes up the part of an arc's cost that linearised gravity lacks.

It is a polynomial in the arrival eta, and in the two stronger coordinates of the origin xi. A needle's length bends its
arcs by many times the thickness of either cloud. Along that length the map is nearly exact, so the origin is known.
"""

from dataclasses import dataclass

import numpy as np

from lambert_hpc.arrays import Array
from lambert_hpc.policy.polynomial import Polynomial


@dataclass(frozen=True)
class Gauge:
    """`bounds` (2, 3) are the corners of the start's box, to which an origin is clipped."""

    polynomial: Polynomial
    bounds: Array

    def __call__(self, eta: Array, xi: Array) -> tuple[Array, Array]:
        """G at points (n, 3), and its gradient in eta with the origin following the arrival."""
        return self.polynomial.with_gradient(self._variables(eta, xi))

    def hessian(self, eta: Array, xi: Array) -> Array:
        return self.polynomial.hessian(self._variables(eta, xi))

    def _variables(self, eta: Array, xi: Array) -> Array:
        return np.hstack([eta, np.clip(xi[:, 1:], *self.bounds[:, 1:])])


NO_GAUGE = Gauge(Polynomial(np.zeros((0, 5), int), np.zeros(0), np.eye(3, 5)), np.zeros((2, 3)))
