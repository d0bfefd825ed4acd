"""A uniform grid of nodes in a box of frame coordinates."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lambert_hpc.arrays import Array, Triple, triple


@dataclass(frozen=True)
class Box:
    """Nodes strictly inside the box: the faces, where a factor is zero, lie one spacing beyond the outermost.

    Corners, counts and coordinates are in the order (x, y, z). Fields are indexed [z, y, x].
    """

    lower: Array
    upper: Array
    points: Triple

    @classmethod
    def from_record(cls, record: Any) -> "Box":
        """Return the box whose `lower`, `upper` and `points` a mapping holds."""
        return cls(np.array(record["lower"]), np.array(record["upper"]), triple(record["points"]))

    @property
    def spacing(self) -> Array:
        return (self.upper - self.lower) / (np.array(self.points) + 1)

    @property
    def first_node(self) -> Array:
        return self.lower + self.spacing

    @property
    def cell_volume(self) -> float:
        return float(np.prod(self.spacing))

    @property
    def size(self) -> int:
        return math.prod(self.points)

    @property
    def shape(self) -> Triple:
        """The shape of a field."""
        return self.points[::-1]

    def index_of(self, coordinates: Array) -> Array:
        """Return the fractional node numbers (i, j, k) of points with shape (..., 3)."""
        return (coordinates - self.first_node) / self.spacing

    def refined(self, factor: float) -> "Box":
        """Return a box with the same corners, and with the spacing divided by about this factor."""
        return replace(self, points=triple(np.round((np.array(self.points) + 1) * factor) - 1))

    def __str__(self) -> str:
        return " x ".join(map(str, self.points))
