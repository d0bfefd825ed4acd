"""A step's operator in single precision, for multigrid. A cycle finds only a correction, which needs few digits."""

import numpy as np

from lambert_hpc import kernels
from lambert_hpc.arrays import Array, Indices, Singles
from lambert_hpc.grids.grid import Grid
from lambert_hpc.pde.coefficients import Diagonal
from lambert_hpc.pde.operators import RELAXATION, RESIDUAL, Stencil

Weight = tuple[float, float]
"""That of a relaxation, and the largest diagonal that it applies to."""

WALL = 1.5
"""A diagonal that is more than this many times its usual value is the wall's."""

_PINNED = 1e9
"""As in kernels/structs.h."""


class Smoother:
    """It follows `diagonal` and `weights` as they are changed in place. Its vectors are this rank's flat blocks."""

    def __init__(self, grid: Grid, diagonal: Diagonal, weights: Array) -> None:
        self.grid, self.diagonal = grid, diagonal
        self._stencil = Stencil(f"single{2 * kernels.lane_count()}", grid, grid.single_halo, diagonal, weights)
        self._first_relaxation = kernels.bind("first_relaxation", *diagonal.sizes, diagonal.parts, diagonal.stored)

    def residual(self, right_side: Singles, vector: Singles, residual: Singles) -> None:
        self._stencil(RESIDUAL, right_side, vector, residual)

    def relax(self, weight: Weight, right_side: Singles, vector: Singles, relaxed: Singles) -> None:
        """A weighted step of Jacobi's method, into another vector."""
        self._stencil(RELAXATION, right_side, vector, relaxed, *weight)

    def relax_zero(self, weight: Weight, right_side: Singles, relaxed: Singles) -> None:
        """The same from zero."""
        self._first_relaxation(*weight, right_side, relaxed)

    def pinned(self) -> Indices:
        """The places of the nodes that the wall holds at zero."""
        return np.flatnonzero(self.diagonal.stored >= _PINNED)
