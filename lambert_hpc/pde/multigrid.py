"""Geometric multigrid for the matrix-free operator of a step.

Each coarser grid discretises the same step again, wall and all. It has half the nodes along the axes that diffuse most.
The smoother is weighted Jacobi, which needs no reduction. The interpolation is cubic, so that one cycle nearly removes
a smooth error.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from lambert_hpc.arrays import Array
from lambert_hpc.grids.coarsening import Coarsening, coarsenable
from lambert_hpc.grids.grid import Grid
from lambert_hpc.pde.coefficients import Coefficients, Step
from lambert_hpc.pde.operators import MatrixFreeOperator, Weight

_STRONG = 0.4
"""An axis is coarsened if it diffuses at least this share as much, for its cells, as the one that diffuses most. The
smoother would not damp short waves along the others."""

_EASY = 6.0
"""A matrix whose eigenvalues are all below this needs no coarser grid."""

_COARSEST_ERROR, _MOST_DEGREE = 3e-3, 40
"""The coarsest grid is solved to this share of its error, by a Chebyshev polynomial of at most this degree."""

_ROOTS = 0.82, 0.4
"""The smoother's two steps remove the waves at these shares of the largest eigenvalue. They multiply short waves by
between -1/7 and 1/2, and within that range the first guess's extrapolation lets no error grow from step to step."""

_WALL = 1.5
"""A diagonal that is more than this many times its usual value is the wall's."""


class Multigrid:
    """The V-cycle on one grid, with those below it. PETSc calls `apply`. Every method is collective.

    A relaxation writes into another vector. Their number is even, so that the result ends where it began.
    """

    def __init__(
        self, operator: MatrixFreeOperator, coefficients: Coefficients, for_grid: Callable[[Grid], Coefficients]
    ) -> None:
        self._operator, self._coefficients, self._step = operator, coefficients, coefficients.steps[0]
        self._spare, self._below, self._descends = operator.grid.vector(), None, False
        couplings = -np.mean([step.stencil[:3] for step in coefficients.steps], axis=0)
        axes = coarsenable(operator.grid) & (couplings >= _STRONG * couplings.max())
        if axes.any() and max(step.largest_eigenvalue for step in coefficients.steps) > _EASY:
            self._below = _CoarseGrid(Coarsening(operator.grid, axes, coefficients.decay), for_grid)

    def update(self, number: int, descend: bool = True) -> None:
        """Make the cycle that of the step with this number, which the operator must be already."""
        self._step, self._descends = self._coefficients.steps[number], descend and self._below is not None
        if self._below and descend:
            self._below.update(number)

    def improve(self, right_side: Any, guess: Any) -> None:
        """One cycle on a first guess, in place. Its error is smooth already, except where the wall has moved."""
        if self._descends:
            self._smooth(_smoothing(self._step) * self._step.walled, right_side, guess, self._spare)
            self._correct(right_side, guess)

    def apply(self, _: Any, right_side: Any, solution: Any) -> None:
        """One symmetric cycle from zero."""
        first, *others = _smoothing(self._step) if self._descends else _chebyshev(self._step)
        self._operator.relax_zero(first, right_side, self._spare)
        self._smooth(others, right_side, self._spare, solution)
        if self._descends:
            self._correct(right_side, solution)

    def residual(self, right_side: Any, solution: Any) -> Array:
        """A view that lasts until the next cycle."""
        self._operator.residual(right_side, solution, self._spare)
        return np.asarray(self._spare.array_r)

    def release(self) -> None:
        """Free PETSc's memory now."""
        self._spare.destroy()
        if self._below:
            self._below.release()

    def _correct(self, right_side: Any, solution: Any) -> None:
        """The coarse correction, and the smoothing after it."""
        assert self._below
        self._operator.residual(right_side, solution, self._spare)
        self._below.coarsening.add_interpolant(
            self._below.correction(self._spare), solution, self._operator.diagonal.stored, self._step.walled
        )
        self._smooth(_smoothing(self._step)[::-1], right_side, solution, self._spare)

    def _smooth(self, weights: list[Weight], right_side: Any, here: Any, other: Any) -> None:
        for weight in weights:
            self._operator.relax(weight, right_side, here, other)
            here, other = other, here


class _CoarseGrid:
    """The equation for a finer grid's error."""

    def __init__(self, coarsening: Coarsening, for_grid: Callable[[Grid], Coefficients]) -> None:
        grid, self.coarsening = coarsening.grid, coarsening
        self._operator, self._coefficients = MatrixFreeOperator(grid), for_grid(grid)
        self._cycle, self._pinned = Multigrid(self._operator, self._coefficients, for_grid), np.empty(0, int)
        self._right_side, self._solution = grid.vector(), grid.vector()

    def update(self, number: int) -> None:
        step = self._coefficients.steps[number]
        self._coefficients.fill(step, self._operator.diagonal)
        self._operator.update(step.stencil)
        self._pinned = self._operator.pinned() if step.walled else self._pinned[:0]
        self._cycle.update(number, descend=step.largest_eigenvalue > _EASY)

    def correction(self, fine_residual: Any) -> Any:
        self.coarsening.restrict(fine_residual, self._right_side)
        self._right_side.array_w[self._pinned] = 0
        self._cycle.apply(None, self._right_side, self._solution)
        return self._solution

    def release(self) -> None:
        self._cycle.release()
        self._operator.release()
        for part in (self._right_side, self._solution, self.coarsening.grid):
            part.destroy()


def _smoothing(step: Step) -> list[Weight]:
    return [(step.centre / (root * step.largest_eigenvalue), _WALL * step.centre) for root in _ROOTS]


def _chebyshev(step: Step) -> list[Weight]:
    """An even number of relaxations that solve a step. Large and small weights take turns, which keeps their product
    from magnifying rounding errors."""
    most = 1.15 * step.largest_eigenvalue  # The faces and the wall may raise it a little.
    pairs = min(math.ceil(math.acosh(1 / _COARSEST_ERROR) / math.acosh((most + 1) / (most - 1)) / 2), _MOST_DEGREE // 2)
    cosines = (math.cos(math.pi * (n + 0.5) / (2 * pairs)) for n in sorted(range(pairs), key=lambda n: 0.618 * n % 1))
    return [(2 * step.centre / (most + 1 + sign * (most - 1) * c), math.inf) for c in cosines for sign in (1, -1)]
