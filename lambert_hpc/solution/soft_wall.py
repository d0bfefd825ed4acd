"""The Earth as solutions of format version 1 have it: a killing rate, in place of a sharp wall.

The rate is (epsilon/w^2) exp(-(r - R)/w - 2 gamma), with gamma Euler's constant. A factor then follows
K0(2 exp(-(r - R)/2w - gamma)) across the wall, whose tangent from outside reaches zero at r = R.
"""

import numpy as np

from lambert_hpc.arrays import Array
from lambert_hpc.grids.wall import Wall, length

_CELL_SHARE = 0.27
"""w as a share of a radial cell, as release 0.1.0 had it."""

_SHIFT = 0.0215
"""The number of widths w by which release 0.1.0 moved the rate outward."""

_CAP = 40.0
"""The largest rate in release 0.1.0, as a multiple of that at r = R."""

_SOFT_WIDTHS = 30
"""The altitude, in widths w, above which the soft profile equals the sharp one to rounding."""


class SoftWall(Wall):
    def killing_rate_per_s(self, epsilon_km2_s: float, position_km: Array) -> Array:
        width = _CELL_SHARE * self.radial_cell_km
        depth = np.minimum((self.radius_km - length(position_km)) / width + _SHIFT, np.log(_CAP))
        return np.asarray(epsilon_km2_s / width**2 * np.exp(depth - 2 * np.euler_gamma))

    def _profile_km(self, altitude_km: Array) -> Array:
        from scipy.special import k0

        width = _CELL_SHARE * self.radial_cell_km
        near = altitude_km < _SOFT_WIDTHS * width
        altitude_km[near] = 2 * width * k0(2 * np.exp(-altitude_km[near] / (2 * width) - np.euler_gamma))
        return altitude_km
