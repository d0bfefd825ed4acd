"""The path of the chief of a rendezvous, and the keep-out zones that travel with it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from lambert_hpc.arrays import Array, dot
from lambert_hpc.dynamics.arc import Arc
from lambert_hpc.dynamics.series import Series

_PATH_SHARE = 1e-11
"""The error of the chief's path, as a share of its distance from the centre: 0.1 mm in low orbit."""


def rtn_axes(position_km: Array, velocity_km_s: Array) -> Array:
    """The radial, transverse and normal unit vectors of states (..., 3), as the rows of (..., 3, 3)."""
    momentum = np.cross(position_km, velocity_km_s)
    axes = np.stack([position_km, np.cross(momentum, position_km), momentum], axis=-2)
    return np.asarray(axes / np.linalg.norm(axes, axis=-1, keepdims=True))


@dataclass(frozen=True, eq=False)
class ChiefPath:
    """Times are counted from the departure. The zones are ellipsoids along the chief's R, T and N, one in each row."""

    position_km: Series
    centres_km: Array
    semi_axes_km: Array

    @classmethod
    def along(cls, arc: Arc, zones: Sequence[Any]) -> "ChiefPath":
        series = Series.fit(lambda times_s: arc.at(times_s).position[:, None], arc.flight_time_s, _PATH_SHARE)
        sizes = (np.reshape([getattr(zone, key) for zone in zones], (-1, 3)) for key in ("relative_km", "semi_axes_km"))
        return cls(series, *sizes)

    @classmethod
    def of_record(cls, scenario: dict[str, Any]) -> "ChiefPath | None":
        """The chief in a stored scenario, if that has one."""
        if not (record := scenario.get("chief_path")):
            return None
        breaks_s, terms, *zones = (np.array(record[key]) for key in ("breaks_s", "terms", "centres_km", "semi_axes_km"))
        return cls(Series(breaks_s, terms), *(own.reshape(-1, 3) for own in zones))

    def record(self) -> dict[str, Any]:
        arrays = vars(self.position_km) | {"centres_km": self.centres_km, "semi_axes_km": self.semi_axes_km}
        return {key: value.tolist() for key, value in arrays.items()}

    def at(self, times_s: Array) -> tuple[Array, Array]:
        """The positions, and the RTN axes as rows."""
        position_km = self.position_km(times_s)
        return position_km, rtn_axes(position_km, self._velocity_km_s(times_s))

    def relative(self, times_s: Array, points_km: Array) -> Array:
        """Inertial points of shape (..., times, 3), as offsets along R, T and N."""
        position_km, axes = self.at(times_s)
        return dot(axes, (points_km - position_km)[..., None, :])

    @cached_property
    def _velocity_km_s(self) -> Series:
        return self.position_km.rate()


def nearest_share(before: Array, after: Array) -> Array:
    """How far along each chord (..., 3) its point nearest to the origin lies, from 0 to 1."""
    chord = after - before
    return np.asarray((-dot(before, chord) / dot(chord, chord).clip(1e-300)).clip(0, 1))


def clearance_km(offset_km: Array, semi_axes_km: Array) -> Array:
    """The height of points (..., 3) over an ellipsoid's tangent plane beneath them, which is negative inside it.

    That is the distance from a sphere. For other shapes it is less, and tends to the distance at the surface.
    """
    scaled = offset_km / semi_axes_km + 1e-100
    size, slope = np.sqrt(dot(scaled, scaled)), scaled / semi_axes_km
    return np.asarray((size - 1) * size / np.sqrt(dot(slope, slope)))
