"""A step's operator in single precision, for the preconditioners, whose corrections need few digits."""

import numpy as np

from lambert_hpc import kernels
from lambert_hpc.arrays import Array, Indices, Singles
from lambert_hpc.grids.block import Block
from lambert_hpc.grids.grid import Grid
from lambert_hpc.pde.coefficients import Diagonal
from lambert_hpc.pde.operators import RELAXATION, RESIDUAL, Stencil

Weight = tuple[float, float]
"""The weight of a relaxation, and the largest diagonal that the weight applies to."""

WALL = 1.5
"""A node counts as the wall's if its diagonal is more than this many times the usual one."""

_PINNED = 1e9
"""The diagonal of a node that is held at zero. It must equal that in kernels/diagonal.h."""


class Smoother:
    """Weighted Jacobi on this rank's flat blocks. It follows `diagonal` and `weights` as they change in place.

    The blocks of a grid exchange their ghosts. Any other block is on its own.
    """

    def __init__(self, block: Block, diagonal: Diagonal, weights: Array) -> None:
        self.block, self.diagonal, self._shared = block, diagonal, isinstance(block, Grid)
        self._stencil = Stencil("single_stencil", block, block.single_halo, diagonal, weights)
        self._first_relaxation = kernels.bind("first_relaxation", *diagonal.sizes, diagonal.parts, diagonal.wall)

    def residual(self, right_side: Singles, vector: Singles, residual: Singles) -> None:
        self._stencil(RESIDUAL, right_side, vector, residual, exchange=self._shared)

    def relax(
        self, weights: list[Weight], right_side: Singles, here: Singles, other: Singles, every: int = 1
    ) -> Singles:
        """Relax once for each weight, from `here`. The steps write into the two vectors in turn. Returns the last.

        One step in `every` exchanges its ghosts, and the others use those again.
        """
        for number, weight in enumerate(weights):
            self._stencil(RELAXATION, right_side, here, other, *weight, self._shared and number % every == 0)
            here, other = other, here
        return here

    def relax_zero(
        self, weights: list[Weight], right_side: Singles, here: Singles, other: Singles, every: int = 1
    ) -> Singles:
        """Like `relax`, from a guess of zero. The first step writes into `here`."""
        self._first_relaxation(*weights[0], right_side, here)
        return self.relax(weights[1:], right_side, here, other, every)

    def pinned(self) -> Indices:
        """The places of the nodes that the wall holds at zero."""
        return np.flatnonzero(self.diagonal.wall >= _PINNED)
