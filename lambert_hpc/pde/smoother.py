"""A step's operator in single precision, for the preconditioners, whose corrections need few digits."""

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
        self._stencil = Stencil("single_stencil", grid, grid.single_halo, diagonal, weights)
        self._first_relaxation = kernels.bind("first_relaxation", *diagonal.sizes, diagonal.parts, diagonal.wall)

    def residual(self, right_side: Singles, vector: Singles, residual: Singles) -> None:
        self._stencil(RESIDUAL, right_side, vector, residual)

    def relax(self, weights: list[Weight], right_side: Singles, here: Singles, other: Singles) -> Singles:
        """Weighted steps of Jacobi's method from `here`. They write into each vector in turn, and return the last."""
        for weight in weights:
            self._stencil(RELAXATION, right_side, here, other, *weight)
            here, other = other, here
        return here

    def relax_zero(self, weights: list[Weight], right_side: Singles, here: Singles, other: Singles) -> Singles:
        """The same from zero. The first step writes into `here`."""
        self._first_relaxation(*weights[0], right_side, here)
        return self.relax(weights[1:], right_side, here, other)

    def pinned(self) -> Indices:
        """The places of the nodes that the wall holds at zero."""
        return np.flatnonzero(self.diagonal.wall >= _PINNED)
