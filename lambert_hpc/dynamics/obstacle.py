"""The sphere that no path may enter."""

from dataclasses import dataclass

import numpy as np

from lambert_hpc.arrays import Array


@dataclass(frozen=True)
class Obstacle:
    """A sphere about the origin, on which both Schrödinger factors vanish. It is false if its radius is zero."""

    radius_km: float = 0.0
    name: str = "the Earth"

    def __bool__(self) -> bool:
        return self.radius_km > 0

    def clearance_km(self, position_km: Array) -> Array:
        """The height above the sphere of positions with shape (..., 3)."""
        return np.asarray(np.sqrt(np.einsum("...i,...i", position_km, position_km)) - self.radius_km)
