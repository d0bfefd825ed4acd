"""How far a cloud stays from the keep-out zones, along one segment."""

from dataclasses import dataclass

import numpy as np

from lambert_hpc.arrays import Array, dot
from lambert_hpc.dynamics.chief import nearest_share

_STRETCHES = 16
"""The search is held to the least margin in each of this many parts of the flight, so that it sees several contacts."""

_TURNS = 6
"""The steps towards the plane that best parts a cloud from a zone. Any plane gives a margin that is safe."""


@dataclass(frozen=True)
class Zones:
    """The zones and the cloud at some times. Between two of them, a path is taken as straight in the chief's axes."""

    times_s: Array
    chief_km: Array
    axes: Array
    """The chief's R, T and N at each time, as rows."""
    centres_km: Array
    semi_axes_km: Array
    cloud_km2: Array
    """At each time, the matrix C of the ellipsoid y C^-1 y = 1 that holds the cloud, in the chief's axes."""
    sags_km: Array
    """How far a path may bend from its chord in each interval."""

    def offsets_km(self, position_km: Array) -> Array:
        """The mean's offsets from each zone's centre, with the shape (zones, times, 3)."""
        return dot(self.axes, (position_km - self.chief_km)[:, None]) - self.centres_km[:, None]

    def margins(self, position_km: Array) -> tuple[Array, Array, Array]:
        """For each zone and interval: the least distance of the cloud, when that comes, and in which direction.

        The distance is the most, over unit vectors n, of n.y less the reaches of the zone and of the cloud along n. It
        is negative where they overlap. When it comes is a share of the interval.
        """
        offsets, sizes = self.offsets_km(position_km), self.semi_axes_km[:, None]
        grown = sizes + np.sqrt(np.einsum("tii->ti", self.cloud_km2[1:] + self.cloud_km2[:-1]) / 2)
        shares = nearest_share(offsets[:, :-1] / grown, offsets[:, 1:] / grown)[..., None]
        nearest = offsets[:, :-1] + shares * np.diff(offsets, axis=1) + 1e-12 * grown
        cloud = self.cloud_km2[:-1] + shares[..., None] * np.diff(self.cloud_km2, axis=0)
        normals = nearest / grown**2
        for turn in range(_TURNS + 1):
            normals = normals / np.linalg.norm(normals, axis=2, keepdims=True)
            own, other = np.linalg.norm(sizes * normals, axis=2), np.sqrt(dot(dot(cloud, normals[:, :, None]), normals))
            margins = dot(normals, nearest) - own - other
            if turn < _TURNS:
                diagonal = sizes**2 / own[..., None] + margins.clip(0)[..., None]
                curvature = cloud / other[..., None, None] + diagonal[..., None] * np.eye(3)
                normals = np.linalg.solve(curvature, nearest[..., None])[..., 0]
        return margins - self.sags_km, shares[..., 0], normals

    def least_margins(self, position_km: Array, slopes: Array) -> Array:
        """Rows with the least margin of each zone and stretch, and its slopes, given the positions' (times, 3, n)."""
        (margins, shares, normals), slopes = self.margins(position_km), self.axes @ slopes
        stretches = np.array_split(np.arange(margins.shape[1]), _STRETCHES)
        steps = np.column_stack([own[margins[:, own].argmin(axis=1)] for own in stretches])
        worst = np.arange(len(margins))[:, None], steps
        moved = slopes[steps] + shares[worst][..., None, None] * (slopes[steps + 1] - slopes[steps])
        return np.column_stack([margins[worst].ravel(), (normals[worst][:, :, None] @ moved).reshape(steps.size, -1)])
