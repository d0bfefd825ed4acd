"""Geometric multigrid for the matrix-free operator of a step.

Each coarser grid discretises the same step again, wall and all. It has half the nodes along the axes that diffuse most.
The smoother is weighted Jacobi, which needs no reduction. The interpolation is cubic, so that one cycle nearly removes
a smooth error. A cycle works on a residual, in single precision.

A cycle need not be exact, since the KSP measures the true residual. So on the finest grid most passes use the
ghosts of an earlier one, and on a coarser one each rank relaxes its own block, with an overlap, after one exchange.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from lambert_hpc import kernels
from lambert_hpc.arrays import Singles
from lambert_hpc.grids.block import Block
from lambert_hpc.grids.coarsening import Coarsening
from lambert_hpc.parallel.messages import tally
from lambert_hpc.pde.chebyshev import degree_for, relaxations
from lambert_hpc.pde.coefficients import Coefficients, Diagonal, Step
from lambert_hpc.pde.hierarchy import EASY, Halving, hierarchy
from lambert_hpc.pde.operators import MatrixFreeOperator
from lambert_hpc.pde.smoother import WALL, Smoother, Weight

_COARSEST_E_FOLDS = 4.0
"""Chebyshev's iteration cuts the coarsest grid's error by this many e-folds, which is more than a cycle gains."""

_ROOTS = 0.82, 0.4
"""The smoother's two steps remove the waves at these shares of the largest eigenvalue. They multiply short waves by
between -1/7 and 1/2, and within that range the first guess's extrapolation lets no error grow from step to step."""

_ROUGH_ROOTS = 0.95, 0.2, 0.7, 0.4
"""The smoother's four steps while a wall moves through the cloud. That leaves a rough error, for which more smoothing
costs less than more iterations."""

_EXCHANGE_EVERY = 3
"""One in this many of the smoother's passes exchanges its ghosts. With fewer, the KSP needs more iterations."""

_MOST_CYCLES = 3
"""The most cycles before the KSP. One costs two thirds of an iteration, and no reduction, but gains less and less."""

_ForGrid = Callable[[Block], Coefficients]


class Multigrid:
    """The preconditioner, for PETSc's vectors. PETSc calls `apply`. Every method is collective."""

    def __init__(self, operator: MatrixFreeOperator, coefficients: Coefficients, for_grid: _ForGrid) -> None:
        self._operator, self._cycles = operator, 1
        halvings = hierarchy(operator.grid.box.points, np.array([step.stencil for step in coefficients.steps]))
        smoother = Smoother(operator.grid, operator.diagonal, operator.weights)
        self._cycle = _Cycle(smoother, coefficients, for_grid, halvings)

    def update(self, number: int) -> None:
        """Move on to the step with this number. The operator must have been updated already."""
        self._cycle.update(number, descend=True)

    def restart(self) -> None:
        """Forget what earlier steps have taught."""
        self._cycle.roots, self._cycles = _ROOTS, 1

    def learn(self, ksp: Any, _: Any) -> None:
        """Choose the next step's smoother and cycles, by the iterations that this step needed after its first cycle."""
        if (more := self._cycles - 1 + ksp.getIterationNumber()) != 1:
            self._cycle.roots = _ROUGH_ROOTS if more and self._cycle.step.walled else _ROOTS
        self._cycles = min(max(more, 1), _MOST_CYCLES)

    def improve(self, right_side: Any, guess: Any) -> None:
        """Improve a first guess in place, by cycles. Its error is smooth at first, except where the wall has moved."""
        cycle = self._cycle
        for number in range(self._cycles * cycle.descends):
            tally["cycles"] += 1
            self.residual(right_side, guess)
            correction = cycle.solve(smooth=not (number or cycle.step.walled))
            kernels.call("add_single", correction.size, correction, guess.array_w)

    def apply(self, _: Any, right_side: Any, solution: Any) -> None:
        """Precondition, by one symmetric cycle from zero."""
        tally["cycles"] += 1
        kernels.call("to_single", self._cycle.right_side.size, right_side.array_r, self._cycle.right_side)
        solution.array_w[:] = self._cycle.solve()

    def residual(self, right_side: Any, solution: Any) -> Singles:
        """The residual in single precision, in an array that the next cycle overwrites."""
        self._operator.residual(right_side, solution, self._cycle.right_side)
        return self._cycle.right_side

    def release(self) -> None:
        """Free the memory now."""
        del self._cycle


class _Cycle:
    """The V-cycle on one grid and those below it.

    Relaxations write into two vectors in turn. Their number is even, so that the result ends in the vector where it
    began.
    """

    def __init__(
        self, smoother: Smoother, coefficients: Coefficients, for_grid: _ForGrid, halvings: list[Halving]
    ) -> None:
        self._smoother, self._coefficients, self.step = smoother, coefficients, coefficients.steps[0]
        self.right_side, self._solution, self._spare = (smoother.block.singles() for _ in range(3))
        self._below, self.descends = None, False
        self.roots: tuple[float, ...] = _ROOTS
        for axes, overlap in halvings[:1]:
            coarsening = Coarsening(smoother.block, axes, coefficients.decay, overlap)
            self._below = _CoarseGrid(coarsening, for_grid, halvings[1:])

    def update(self, number: int, descend: bool) -> None:
        self.step, self.descends = self._coefficients.steps[number], descend and self._below is not None
        if self._below and descend:
            self._below.update(number)

    def solve(self, smooth: bool = False) -> Singles:
        """One cycle on `right_side`, from zero. An error that is `smooth` goes straight to the coarser grid."""
        # A smooth error has only the two passes after its correction, and stale ghosts would leave it a rough part.
        residual, every = self.right_side, _EXCHANGE_EVERY if self.descends and not smooth else 1
        if not smooth:
            weights = _smoothing(self.step, self.roots) if self.descends else _chebyshev(self.step)
            self._smoother.relax_zero(weights, self.right_side, self._spare, self._solution, every)
        if self._below and self.descends:
            if not smooth:
                self._smoother.residual(self.right_side, self._solution, residual := self._spare)
            wall = self._smoother.diagonal.wall, self.step.walled
            self._below.coarsening.interpolate(self._below.correction(residual), self._solution, *wall, add=not smooth)
            self._smoother.relax(
                _smoothing(self.step, self.roots)[::-1], self.right_side, self._solution, self._spare, every
            )
        return self._solution


class _CoarseGrid:
    """The equation for a finer grid's error."""

    def __init__(self, coarsening: Coarsening, for_grid: _ForGrid, halvings: list[Halving]) -> None:
        grid, self.coarsening, self._weights = coarsening.block, coarsening, np.zeros(6)
        self._smoother, self._coefficients = Smoother(grid, Diagonal(grid), self._weights), for_grid(grid)
        self.cycle, self._pinned = _Cycle(self._smoother, self._coefficients, for_grid, halvings), np.empty(0, int)

    def update(self, number: int) -> None:
        step = self._coefficients.steps[number]
        self._coefficients.fill(step, self._smoother.diagonal)
        self._weights[:] = step.stencil
        self._pinned = self._smoother.pinned() if step.walled else self._pinned[:0]
        self.cycle.update(number, descend=step.largest_eigenvalue > EASY)

    def correction(self, fine_residual: Singles) -> Singles:
        self.coarsening.restrict(fine_residual, self.cycle.right_side)
        self.cycle.right_side[self._pinned] = 0
        return self.cycle.solve()


def _smoothing(step: Step, roots: tuple[float, ...]) -> list[Weight]:
    return [(step.centre / (root * step.largest_eigenvalue), WALL * step.centre) for root in roots]


def _chebyshev(step: Step) -> list[Weight]:
    """An even number of relaxations that solve a step."""
    return relaxations(step, 2 * math.ceil(degree_for(step, _COARSEST_E_FOLDS) / 2))
