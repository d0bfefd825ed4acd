"""The Earth's own factor, which is taken out of a field before that is differenced or interpolated.

Outside a sphere that absorbs, a factor is h = 1 - R/r times a smooth function. As h is harmonic, that function has no
slope across the surface.
"""

from collections.abc import Callable

import numpy as np

from lambert_hpc.arrays import Array, Mask
from lambert_hpc.dynamics.frame import Pose
from lambert_hpc.grids.box import Box

_TRUSTED_CELLS = 0.3
"""The grid follows h above this altitude, in radial cells."""

_SOURCE_CELLS = np.array([2.0, 2.5])
"""The altitudes from which the smooth function is continued downwards. Cubics there reach no lower node."""

_FELT_CELLS = 2.7
"""A box that stays so many radial cells above the surface has no neighbour inside it."""


def length(vectors: Array) -> Array:
    return np.sqrt(np.einsum("...i,...i", vectors, vectors))


def log_hard_factor(radius_km: float, position_km: Array) -> Array:
    """log h, which is NaN on and inside the Earth."""
    distance = length(position_km)
    return np.log1p(-radius_km / np.where(distance > radius_km, distance, np.nan))


def log_hard_factor_gradient(radius_km: float, position_km: Array) -> Array:
    return position_km * _gradient_over_position(radius_km, position_km)[..., None]


def _gradient_over_position(radius_km: float, position_km: Array) -> Array:
    distance = length(position_km)
    distance = np.where(distance > radius_km, distance, np.nan)
    return radius_km / (distance**2 * (distance - radius_km))


def proximity(radius_km: float, centre_km: Array, axes_km: Array, box: Box) -> tuple[Array, Mask]:
    """The radial size of a cell, and whether the box comes near the surface, for one pose or several."""
    distance = length(centre_km)
    outward = np.einsum("...i,...ij->...j", centre_km / np.maximum(distance, 1e-300)[..., None], axes_km)
    cell_km = length(outward * box.spacing)
    lowest = distance + np.minimum(outward * box.lower, outward * box.upper).sum(axis=-1)
    return cell_km, (radius_km > 0) & (lowest < radius_km + _FELT_CELLS * cell_km)


class Wall:
    """The surface as one snapshot's grid has it."""

    def __init__(self, radius_km: float, pose: Pose, box: Box) -> None:
        self.radius_km, self._pose, self._cell_km = radius_km, pose, pose.axes_km * box.spacing
        cell_km, felt = proximity(radius_km, pose.centre_km, pose.axes_km, box)
        self.radial_cell_km, self.felt = float(cell_km), bool(felt)

    def above(self, position_km: Array, cells: float = _TRUSTED_CELLS) -> Mask:
        """Which points are higher than so many radial cells."""
        return self._above(position_km, length(position_km), cells)

    def log_factor(self, position_km: Array) -> Array:
        """log h, and NaN at points too low for the grid to follow it."""
        distance = length(position_km)
        distance = np.where(self._above(position_km, distance, _TRUSTED_CELLS), distance, np.nan)
        return np.log(self._profile_km(distance - self.radius_km) / distance)

    def push_per_km(self, position_km: Array) -> Array:
        """The gradient of log h, and 0 inside the Earth."""
        return position_km * np.nan_to_num(_gradient_over_position(self.radius_km, position_km))[..., None]

    def continued(self, xi: Array, smooth: Callable[[Array], Array]) -> Array:
        """A function with no slope across the surface, at low points (n, 3), from its values straight above them."""
        position = self._pose.position(xi)
        distance = np.maximum(length(position), 1e-9)
        up = position / distance[:, None]
        heights = _SOURCE_CELLS[:, None] * length(up @ self._cell_km)
        lower, upper = smooth(self._pose.coordinates((self.radius_km + heights)[..., None] * up))
        share = ((distance - self.radius_km) ** 2 - heights[0] ** 2) / (heights[1] ** 2 - heights[0] ** 2)
        return np.asarray(lower + share * (upper - lower))

    def _above(self, position_km: Array, distance_km: Array, cells: float) -> Mask:
        return (distance_km - self.radius_km) * distance_km > cells * length(position_km @ self._cell_km)

    def _profile_km(self, altitude_km: Array) -> Array:
        return altitude_km
