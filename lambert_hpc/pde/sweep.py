"""Carries a factor across the flight by Crank-Nicolson steps, whose coefficients are those of coefficients.py.

Every step is a symmetric matrix, so the backward sweep, which takes them in reverse order, is the forward one's
adjoint.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from lambert_hpc import kernels
from lambert_hpc.arrays import Array, staggered
from lambert_hpc.dynamics.frame import Frame
from lambert_hpc.errors import LambertError
from lambert_hpc.grids.grid import Grid
from lambert_hpc.parallel.collective import collective_errors
from lambert_hpc.parallel.petsc_errors import blaming_options
from lambert_hpc.parallel.startup import petsc
from lambert_hpc.pde.coefficients import Coefficients
from lambert_hpc.pde.krylov import KrylovSolver
from lambert_hpc.pde.operators import OPERATORS

_EXTRAPOLATION = np.array([(1.0, 0, 0), (2, 0, 0), (0, 1, 0), (0, 2, -1)])
"""The weights with which begin_step guesses a solution, after 0 to 3 steps. The last row uses the earlier solutions
alone. Crank-Nicolson's short waves change sign at every step, and are strong in the factor but not in the solutions."""


class Sweeper:
    """Carries `factor`, this rank's block of u or u-hat, across the flight in place."""

    def __init__(
        self,
        grid: Grid,
        frame: Frame,
        times_s: Array,
        operator: str = "matrix_free",
        tolerance: float = 1e-8,
        free: bool = False,
        rannacher_steps: int = 0,
    ) -> None:
        """The first and last `rannacher_steps` are each two implicit half steps, which keep edges from ringing."""
        for_grid = partial(Coefficients, frame=frame, times_s=times_s, free=free, rannacher_steps=rannacher_steps)
        self.coefficients = for_grid(grid)
        self.operator = OPERATORS[operator](grid)
        self._factor, self._solution = grid.vector(), grid.vector()
        self._reaction = staggered(self.operator.diagonal.wall.size)
        self._changes = [np.zeros(self._reaction.size, dtype=np.float32) for _ in range(2)]
        self._shape, self._unfinished = grid.shape, False
        """A step is ended in the same pass that begins the next, unless the factor is asked for first."""
        self._pointwise_event = petsc().Log.Event("LambertPointwise")
        self.coefficients.fill(self.coefficients.steps[0], self.operator.diagonal)
        self.operator.update(self.coefficients.steps[0].stencil)
        self.solver = KrylovSolver(self.operator, self.coefficients, for_grid, tolerance)

    @property
    def factor(self) -> Array:
        """A writable view of the block. Ask for it anew after each step, so that PETSc sees the change."""
        self._finish_step()
        return np.asarray(self._factor.array_w).reshape(self._shape)

    def sweep(self, forward: bool) -> Iterator[int]:
        """Take the steps, yielding the place in `times_s` before the first and after each. Collective."""
        steps = self.coefficients.steps
        place = 0 if forward else len(steps)
        self._finish_step()
        self._solution.array_w[:] = 0  # After set(0), the KSP would take the first guess for zero.
        self.solver.restart()
        yield place
        taken, failure = 0, None
        for number in range(len(steps))[:: 1 if forward else -1]:
            step = steps[number]
            try:
                with blaming_options():
                    if not failure:
                        self._step(number, _EXTRAPOLATION[0 if step.damped else taken])
            except LambertError as error:
                failure = error  # Ranks that idle know nothing of it yet, and go on through the places.
            taken = 0 if step.damped else min(taken + 1, 3)
            place += 1 if forward else -1
            yield place
        with collective_errors(self.operator.grid.comm):
            if failure:
                raise failure

    def destroy(self) -> None:
        """Free PETSc's memory now. Collective."""
        for part in (self.solver, self._factor, self._solution):
            part.destroy()
        self.operator.release()

    def _finish_step(self) -> None:
        if self._unfinished:
            with self._pointwise_event:
                vectors = self._reaction, self._solution.array_r, self._factor.array_w, self._changes[0]
                kernels.call("end_step", self._reaction.size, *vectors)
            self._unfinished = False

    def _step(self, number: int, weights: Array) -> None:
        step, reaction, changes = self.coefficients.steps[number], self._reaction, self._changes
        self._pointwise_event.begin()
        vectors = self._unfinished, weights, reaction, *changes, self._factor.array_w, self._solution.array_w
        self.coefficients.begin(step, self.operator.diagonal, *vectors)
        self._pointwise_event.end()
        self.operator.update(step.stencil)
        self.solver.update(number)
        for _ in range(2 if step.damped else 1):
            self.solver.solve(self._factor, self._solution)
            if step.damped:
                self._solution.copy(self._factor)
        changes.insert(0, changes.pop())
        self._unfinished = True
