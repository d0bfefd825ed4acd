"""Chebyshev's iteration for a step, as a sequence of weighted Jacobi relaxations in single precision.

A short step's eigenvalues lie in a narrow range that is known. So a fixed polynomial does as well as conjugate
gradients, with no reduction and with one pass over the memory for each degree.
"""

import math
from functools import cache
from typing import Any

from lambert_hpc import kernels
from lambert_hpc.arrays import Singles
from lambert_hpc.pde.coefficients import Coefficients, Step
from lambert_hpc.pde.operators import MatrixFreeOperator
from lambert_hpc.pde.smoother import WALL, Smoother, Weight

_BEYOND = 1.15
"""The faces and the wall may raise the largest eigenvalue by this factor."""

_MOST_DEGREE = 40
"""The highest degree of the polynomial. The KSP does whatever a stiffer step still needs."""

_FEWEST_E_FOLDS = 3.0
"""As a preconditioner, the polynomial cuts an error by at least this many e-folds, so that each reduction pays."""

_MOST_E_FOLDS = 12.0
"""The most e-folds that single precision, which has 16, is sure to give."""

_MARGIN = 0.7
"""A guess is improved by this many more e-folds than the last one needed, which is a factor of 2."""


class Chebyshev:
    """Improves a first guess until the KSP need only confirm it, and is the preconditioner if it must do more.

    It works on PETSc's vectors, and PETSc calls `apply`. Every method is collective.
    """

    def __init__(self, operator: MatrixFreeOperator, coefficients: Coefficients) -> None:
        self._operator, self._steps = operator, coefficients.steps
        self._smoother = Smoother(operator.grid, operator.diagonal, operator.weights)
        self._right_side, *self._spares = (operator.grid.singles() for _ in range(3))
        self._step, self._e_folds = self._steps[0], _MOST_E_FOLDS

    def update(self, number: int) -> None:
        """Move on to the step with this number. The operator must have been updated already."""
        self._step = self._steps[number]

    def restart(self) -> None:
        """Forget what earlier steps have taught."""
        self._e_folds = _MOST_E_FOLDS

    def improve(self, right_side: Any, guess: Any) -> None:
        """Improve a first guess in place."""
        self._operator.residual(right_side, guess, self._right_side)
        correction = self._solve(min(self._e_folds, _MOST_E_FOLDS), WALL * self._step.centre)
        kernels.call("add_single", correction.size, correction, guess.array_w)

    def learn(self, ksp: Any, right_side: Any) -> None:
        """Set the next step's e-folds by how far this guess was from the KSP's tolerance. They fall only slowly."""
        if not (allowed := ksp.rtol * right_side.norm()):  # PETSc has kept that norm.
            return
        excess = ksp.getConvergenceHistory()[0] / allowed
        needed = min(self._e_folds, _MOST_E_FOLDS) + math.log(max(excess, 1e-3)) + _MARGIN
        self._e_folds = min(max(needed, (needed + self._e_folds) / 2, 0), 2 * _MOST_E_FOLDS)

    def apply(self, _: Any, right_side: Any, solution: Any) -> None:
        """Precondition. The wall's nodes are weighted like the rest, which keeps the preconditioner symmetric."""
        kernels.call("to_single", self._right_side.size, right_side.array_r, self._right_side)
        solution.array_w[:] = self._solve(max(self._e_folds - _MOST_E_FOLDS, _FEWEST_E_FOLDS), math.inf)

    def release(self) -> None:
        """Free the memory now."""
        del self._right_side, self._spares

    def _solve(self, e_folds: float, bound: float) -> Singles:
        weights = relaxations(self._step, degree_for(self._step, e_folds), bound)
        return self._smoother.relax_zero(weights, self._right_side, self._spares[0], self._spares[1])


def degree_for(step: Step, e_folds: float) -> int:
    """The degree of the polynomial that cuts every error of a step by this many e-folds."""
    most = _BEYOND * step.largest_eigenvalue
    return min(math.ceil((e_folds + math.log(2)) / math.acosh((most + 1) / (most - 1))), _MOST_DEGREE)


def relaxations(step: Step, degree: int, bound: float = math.inf) -> list[Weight]:
    """The weights of the Jacobi relaxations whose product is the polynomial of this degree."""
    width = _BEYOND * step.largest_eigenvalue - 1
    return [(step.centre / (1 + width * root), bound) for root in _roots(degree)]


@cache
def _roots(degree: int) -> list[float]:
    """Chebyshev's roots in the unit interval, stretched so that the least is 0.

    That root removes the smoothest errors, which would add up from step to step. Large and small roots take turns, in
    an order set by the golden ratio, which keeps rounding errors from growing.
    """
    cosines = [math.cos(math.pi * (n + 0.5) / degree) for n in range(degree)]
    places = sorted(range(degree), key=lambda n: (0.618 * min(n, degree - 1 - n) % 1, -n))
    return [(cosines[0] - cosines[n]) / (1 + cosines[0]) for n in places]
