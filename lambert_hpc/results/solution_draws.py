"""Draws from a stored density, for endpoints whose own data is not in the solution."""

from collections.abc import Callable

import numpy as np

from lambert_hpc.arrays import Array
from lambert_hpc.physics.box import Box


class StoredDensity:
    """A density on a grid, read a plane at a time. `plane(k)` gives its values with shape (ny, nx)."""

    def __init__(self, box: Box, plane: Callable[[int], Array]) -> None:
        self._box, self._plane = box, plane
        self._plane_masses = np.array([np.maximum(plane(k), 0).sum() for k in range(box.shape[0])])

    def sample(self, count: int, generator: np.random.Generator) -> Array:
        """Draws in xi: a node by its mass, then a point in its cell."""
        planes = generator.choice(len(self._plane_masses), count, p=self._plane_masses / self._plane_masses.sum())
        index = np.empty((count, 3))
        for k in np.unique(planes):
            masses, members = np.maximum(self._plane(int(k)), 0), planes == k
            nodes = generator.choice(masses.size, int(members.sum()), p=masses.ravel() / masses.sum())
            index[members, 1], index[members, 0] = np.unravel_index(nodes, masses.shape)
        index[:, 2] = planes
        return self._box.first_node + (index + generator.random((count, 3)) - 0.5) * self._box.spacing
