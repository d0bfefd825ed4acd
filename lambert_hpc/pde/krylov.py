"""Solves a step's symmetric system (I - dt/2 D) z = b in a PETSc KSP, and guards against options that spoil it."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from lambert_hpc.bridge.failures import Unresolved
from lambert_hpc.bridge.goals import tightening, velocity_scale
from lambert_hpc.dynamics.contact import Contact
from lambert_hpc.dynamics.frame import Frame, MovingFrame
from lambert_hpc.errors import InputError
from lambert_hpc.grids.block import Block
from lambert_hpc.parallel.reductions import global_sum
from lambert_hpc.parallel.startup import petsc
from lambert_hpc.pde.chebyshev import Chebyshev
from lambert_hpc.pde.coefficients import Coefficients
from lambert_hpc.pde.importance import discount
from lambert_hpc.pde.multigrid import Multigrid
from lambert_hpc.pde.operators import MatrixFreeOperator, Operator
from lambert_hpc.scenario.model import Scenario

_MATRIX_FREE_PRECONDITIONERS = "mg", "jacobi", "none"
"""The preconditioners that need no entries of the matrix. Some others would find them by a product for each column."""

_LEAST_POINTS = 200_000
"""Multigrid is used only on a grid with this many points. On a smaller one Chebyshev's iteration is quicker."""

_STIFF = 15.0
"""Multigrid is used only if the steps' largest eigenvalues are above this on average, for the same reason."""

_MOST_SLACK = 10.0
"""Multigrid's tolerance is eased by at most this factor. It leaves short waves, whose error is far below their
residual."""

_WEIGH_EVERY = 4
"""While multigrid's first cycle is not enough, one solve in this many measures how much of its residual matters. Each
measurement costs a pass over the grid."""

_LOOSEST = 1e-6
"""The loosest relative tolerance, so that the errors of hundreds of steps stay below the accuracy goals."""

_TIGHTEST = 1e-13
"""The tightest relative tolerance, which double precision can still reach."""

_VELOCITY_SHARE = 1e-4
"""The solves' error in the departure velocity is kept below this share of its spread."""

_SHADOW_SHARE = 0.3
"""The tolerance is tightened by this share of the e-folds of the body's shadow, of which a norm sees only the top. A
share is enough, since a solve spreads errors over a few cells only."""

_FIXED_BOX_SHARE = 1e-4
"""The tolerance is multiplied by this in a fixed box, across which the factors span about four more decades."""

_WORST_RESIDUAL = 1e-4
"""The largest true relative residual that options may leave. A larger one would show in the results."""

_AUDIT_EVERY = 8
"""With any option set, one solve in this many has its true residual measured, at the cost of a product. Options can
make PETSc accept anything, as -ksp_type preonly does."""


def krylov_tolerance(scenario: Scenario, frame: Frame) -> float:
    """The relative tolerance of a step's solve.

    It is a tenth of the recursion's, or less for a thin start, which magnifies errors in the velocity. It is tighter
    still in the body's shadow, in a fixed box, and for a fine `accuracy`.
    """
    tolerance, first = scenario.solver.tolerance / 10, frame.pose(0.0)
    if isinstance(frame, MovingFrame):
        spread_km_s = float(np.linalg.norm(first.gain_per_s @ first.axes_km))
        spread_km_s = velocity_scale(scenario, spread_km_s)
        stiffness_km_s = 2 * frame.epsilon_km2_s * float(np.linalg.norm(first.inverse_axes, 2))
        tolerance = min(tolerance, _VELOCITY_SHARE * spread_km_s / stiffness_km_s, _LOOSEST)
        tolerance *= math.exp(-_SHADOW_SHARE * Contact(frame).shadow(scenario.start, scenario.target).depth)
    else:
        tolerance *= _FIXED_BOX_SHARE
    return max(min(tolerance, _LOOSEST) * tightening(scenario), _TIGHTEST)


class KrylovSolver:
    """Conjugate gradients, unless PETSc's options say otherwise. Every method is collective.

    The preconditioner is multigrid where that is quicker, and otherwise Chebyshev's iteration. That would leave the KSP
    nothing to do, so it gives way to Jacobi's if there are any options, as it does with the assembled operator.
    """

    def __init__(
        self,
        operator: Operator,
        coefficients: Coefficients,
        for_grid: Callable[[Block], Coefficients],
        tolerance: float,
    ) -> None:
        library, grid, self._matrix, self._solves = petsc(), operator.grid, operator.matrix, itertools.count()
        options = library.Options()
        self._customised = any(name.startswith(("ksp_", "pc_")) for name in options.getAll())
        self._comm, self._tolerance, self.iterations = grid.team, tolerance, 0
        self._own: Multigrid | Chebyshev | None = None
        ksp = self._ksp = library.KSP().create(grid.team)
        if grid.dmda:
            ksp.getPC().setDM(grid.dmda)  # A KSP that held the DMDA itself would ask it for the operator.
        ksp.setOperators(self._matrix)
        ksp.setType("cg")
        ksp.getPC().setType("jacobi")
        stiffness = float(np.mean([step.largest_eigenvalue for step in coefficients.steps]))
        pays = grid.box.size >= _LEAST_POINTS and stiffness > _STIFF
        multigrid = isinstance(operator, MatrixFreeOperator) and options.getString("pc_type", "mg" * pays) == "mg"
        # The error of a short wave is its residual over a large eigenvalue.
        self._slack = min(max(math.sqrt(stiffness) / 2, 1), _MOST_SLACK) if multigrid else 1
        self._grid, self._weighs, self._discount = grid, coefficients.decay and not self._customised, 1.0
        ksp.setTolerances(rtol=self._slack * tolerance, atol=0.0, divtol=1e100, max_it=2000)
        ksp.setFromOptions()
        if isinstance(operator, MatrixFreeOperator):
            if (kind := ksp.getPC().getType()) not in _MATRIX_FREE_PRECONDITIONERS:
                ksp.destroy()
                raise InputError(f'-pc_type {kind} reads the matrix, so it needs [solver] operator = "assembled"')
            if multigrid or not self._customised:
                self._own = (
                    Multigrid(operator, coefficients, for_grid) if multigrid else Chebyshev(operator, coefficients)
                )
                ksp.getPC().setType("python")
                ksp.getPC().setPythonContext(self._own)
        if ksp.getType() == "cg" and not options.hasName("ksp_norm_type"):
            # Jacobi's own norm costs no further reduction. The plain one costs no further cycle.
            ksp.setNormType(library.KSP.NormType.UNPRECONDITIONED if self._own else library.KSP.NormType.NATURAL)
        ksp.setInitialGuessNonzero(ksp.getType() != "preonly")
        if isinstance(self._own, Chebyshev):
            ksp.setConvergenceHistory(1, reset=True)

    def restart(self) -> None:
        """Begin a sweep. Nothing is kept from earlier sweeps, so that a resumed run repeats this one exactly."""
        self._solves = itertools.count()
        if self._own:
            self._own.restart()
        if self._discount > 1:
            self._set_discount(1.0)

    def update(self, number: int) -> None:
        """Move on to the step with this number. The operator must have been updated already."""
        if self._own:
            self._own.update(number)

    def solve(self, right_side: Any, solution: Any) -> None:
        """Solve in place, from the first guess in `solution`. If PETSc fails, the grid's team raises Unresolved."""
        if not self._grid.dmda:
            return None
        number, ksp, own = next(self._solves), self._ksp, self._own
        if own:
            own.improve(right_side, solution)
        struggling = number > 0 and (ksp.getIterationNumber() > 0 or self._discount > 1)
        if isinstance(own, Multigrid) and self._weighs and struggling and number % _WEIGH_EVERY == 0:
            self._set_discount(discount(self._grid, right_side.array_r, own.residual(right_side, solution)))
        ksp.solve(right_side, solution)
        self.iterations += ksp.getIterationNumber()
        if (reason := ksp.getConvergedReason()) < 0 and own and not self._customised:
            self._turn_to_jacobi()
            right_side.copy(solution)
            return self.solve(right_side, solution)
        if reason < 0:
            names = {value: name for name, value in vars(petsc().KSP.ConvergedReason).items() if name.isupper()}
            cure = "check the -ksp and -pc options, or " * self._customised + "use more points and time steps"
            raise Unresolved(f"a step's Krylov solve failed ({names.get(reason, reason)})", cure, check="krylov")
        if own:
            own.learn(ksp, right_side)
        if self._customised and number % _AUDIT_EVERY == 0:
            self._audit(right_side, solution)
        return None

    def rest(self) -> None:
        """Free the work vectors until the next solve."""
        if not self._customised:  # Resetting would lose the levels of PETSc's own multigrid.
            self._ksp.reset()
            self._ksp.setOperators(self._matrix)

    def destroy(self) -> None:
        self._ksp.destroy()
        if self._own:
            self._own.release()

    def _set_discount(self, factor: float) -> None:
        self._discount = factor
        self._ksp.setTolerances(rtol=factor * self._slack * self._tolerance)

    def _turn_to_jacobi(self) -> None:
        """Replace a failed preconditioner by Jacobi's, which is slow but safe.

        A coarse grid that misplaces the wall can spoil a cycle, and a wild factor can overflow single precision.
        """
        assert self._own
        self._ksp.getPC().setType("jacobi")
        self._ksp.setNormType(petsc().KSP.NormType.NATURAL)
        self._slack = 1
        self._set_discount(1.0)
        self._own.release()
        self._own = None

    def _audit(self, right_side: Any, solution: Any) -> None:
        """Raise InputError if the true residual, scaled by the diagonal, is above `_WORST_RESIDUAL`."""
        residual, diagonal = right_side.duplicate(), right_side.duplicate()
        self._matrix.mult(solution, residual)
        residual.axpy(-1, right_side)
        self._matrix.getDiagonal(diagonal)  # It is huge at the wall, where the factor is held at zero.
        size = np.sqrt(global_sum(self._comm, residual.array_r**2 @ (1 / np.abs(diagonal.array_r))))
        scale = np.sqrt(global_sum(self._comm, right_side.array_r**2 @ (1 / np.abs(diagonal.array_r))))
        residual.destroy()
        diagonal.destroy()
        if size > _WORST_RESIDUAL * scale:
            raise InputError(
                f"with these PETSc options a step's equations keep a relative residual of {size / scale:.1g}, where "
                f"{_WORST_RESIDUAL:g} is the most that can be trusted: tighten or remove the -ksp and -pc options"
            )
