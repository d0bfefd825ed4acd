"""The sphere that no path may enter."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lambert_hpc.arrays import Array

_REDRAWS = 5
"""The most rounds of drawing again. An end has under 1e-3 of its mass in the obstacle, so they leave 1e-18."""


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

    def outside(
        self, sample: Callable[[int, np.random.Generator], Array], count: int, generator: np.random.Generator
    ) -> Array:
        """`count` draws by `sample` that lie outside the sphere, as the solver leaves out the mass within it."""
        points_km = sample(count, generator)
        for _ in range(_REDRAWS):
            if not (inside := self.clearance_km(points_km) < 0).any():
                break
            points_km[inside] = sample(int(inside.sum()), generator)
        return points_km
