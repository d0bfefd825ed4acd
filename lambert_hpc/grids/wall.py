"""The body's own factor h, which is taken out of a field before the field is differenced or interpolated.

Outside a sphere that absorbs, a factor is h = 1 - R/r times a smooth function. As h is harmonic, that function has no
slope across the surface.
"""

from collections.abc import Callable

import numpy as np

from lambert_hpc.arrays import Array, Mask
from lambert_hpc.dynamics.pose import Pose
from lambert_hpc.grids.box import Box

_TRUSTED_CELLS = 0.3
"""The altitude, in radial cells, above which the grid follows h. Lower down, dividing by h magnifies its error."""

_SOURCE_CELLS = np.array([2.0, 2.5])
"""The altitudes, in radial cells, from which the smooth function is continued downwards. A cubic reaches 2 cells."""

_FELT_CELLS = 2.7
"""The altitude, in radial cells, above which the stencil of no node in a box reaches into the body."""


def length(vectors: Array) -> Array:
    """Return the Euclidean norm along the last axis."""
    return np.sqrt(np.einsum("...i,...i", vectors, vectors))


def log_hard_factor(radius_km: float, position_km: Array) -> Array:
    """Return log h, which is NaN on and inside the body."""
    distance = length(position_km)
    return np.log1p(-radius_km / np.where(distance > radius_km, distance, np.nan))


def log_hard_factor_gradient(radius_km: float, position_km: Array) -> Array:
    """Return the gradient of log h per km, which is NaN on and inside the body."""
    return position_km * _gradient_over_position(radius_km, position_km)[..., None]


def _gradient_over_position(radius_km: float, position_km: Array) -> Array:
    distance = length(position_km)
    distance = np.where(distance > radius_km, distance, np.nan)
    return radius_km / (distance**2 * (distance - radius_km))


def proximity(radius_km: float, centre_km: Array, axes_km: Array, box: Box) -> tuple[Array, Mask]:
    """Return a cell's radial size in km, and whether the box comes near the surface, for one pose or several."""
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
        """Return which points have an altitude of more than `cells` radial cells."""
        return self._above(position_km, length(position_km), cells)

    def log_factor(self, position_km: Array) -> Array:
        """Return log h, and NaN at points too low for the grid to follow it."""
        distance = length(position_km)
        distance = np.where(self._above(position_km, distance, _TRUSTED_CELLS), distance, np.nan)
        return np.log(self._profile_km(distance - self.radius_km) / distance)

    def push_per_km(self, position_km: Array) -> Array:
        """Return the gradient of log h, and 0 inside the body."""
        return position_km * np.nan_to_num(_gradient_over_position(self.radius_km, position_km))[..., None]

    def continued(self, xi: Array, smooth: Callable[[Array], Array]) -> Array:
        """Return `smooth` at low points xi, shape (n, 3), as a + b altitude^2 through two values straight above."""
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
        """Return r h at an altitude. The soft wall of version 1 solutions overrides this."""
        return altitude_km
