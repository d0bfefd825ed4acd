"""Newton's method for the target's potential, in place of the plain Sinkhorn step.

The equation is that the mass which arrives at each node is the target's. With a narrow kernel a Sinkhorn step moves
mass by about one cell, so the iterations would grow as the square of the cells across the cloud. The linearised
equation is a weighted Laplacian. GMRES solves it, with the Sinkhorn step as its preconditioner. Levenberg and
Marquardt's damping keeps each step where the linearisation holds.

The constants affect only the speed of convergence, and are tuned on the survey.
"""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import numpy as np
from mpi4py import MPI

from lambert_hpc.arrays import Array
from lambert_hpc.bridge.marginal import Marginal
from lambert_hpc.bridge.sinkhorn import Progress
from lambert_hpc.green.coupling import LARGEST_RISE, Coupling, GreenIterate
from lambert_hpc.parallel.reductions import global_sum
from lambert_hpc.parallel.startup import petsc

_DAMPING = 0.03
"""The first damping, as a multiple of the residual. Its inverse bounds a step, in units of the entropic parameter."""

_LEAST_DAMPING = 4e-3
"""The damping falls no lower than this."""

_RATIO = 4.0
"""The damping falls by this ratio after a step that helps. After one that does not, the step shrinks by this ratio, and
the damping rises by its square. Otherwise the shorter step's success would bring back the damping that failed."""

_CLEAR_GAIN = 1e-5
"""A step also helps if it raises the dual objective by this much, which the windows' truncation cannot explain."""

_LOOSEST_SOLVE = 0.1
"""The largest relative residual of a linear solve. Below it, that follows the error, which keeps convergence
quadratic."""

_KRYLOV_ITERATIONS = (4, 12), (30, 300)
"""The restart length and the most iterations of GMRES, in two attempts. The first takes little memory, and suffices on
a fine level."""

_TAIL_POWER = 0.25
"""GMRES weights each node's relative error by its mass to this power. The tails then count, but cannot dominate."""

_SMOOTHING_STEPS = 2
"""The number of plain steps that remove the roughness that a Newton step leaves."""

_LINEAR = 3e-3
"""Below this error a Newton step leaves no roughness, and the plain steps are skipped, until a step has failed."""


class Newton:
    """The recursion's accelerator. Without `krylov` it takes plain Sinkhorn steps. Every method is collective.

    `kernel` is the round trip from a guess. A checkpoint stores `vectors` and `numbers`.
    """

    def __init__(
        self, target: Marginal, kernel: Callable[[Array], GreenIterate], tolerance: float, krylov: bool
    ) -> None:
        self._target, self._kernel, self._tolerance, self._krylov = target, kernel, tolerance, krylov
        self.vectors: dict[str, Array] = {}
        self.numbers = {"damping": _DAMPING}

    def next(self, iterate: GreenIterate, progress: Progress) -> Array:
        """The next guess. If the last step did not help, it is a shorter step from the guess before."""
        if not self._krylov:
            return iterate.backward_at_target + self._step(iterate)
        numbers, vectors, error = self.numbers, self.vectors, progress.residual
        if vectors and not (error < numbers["error"] or iterate.dual > numbers["dual"] + _CLEAR_GAIN):
            numbers["damping"], vectors["step"] = numbers["damping"] * _RATIO**2, vectors["step"] / _RATIO
            numbers["setbacks"] = numbers.get("setbacks", 0) + 1
        else:
            damping = max(numbers["damping"] / (_RATIO if vectors else 1), _LEAST_DAMPING)
            self.numbers = numbers | {"damping": damping, "error": error, "dual": iterate.dual}
            vectors = self.vectors = {"base": iterate.backward_at_target, "step": self._step(iterate, damping, error)}
        guess = vectors["base"] + vectors["step"]
        iterate.coupling.release()
        for _ in range(_SMOOTHING_STEPS if error > _LINEAR or "setbacks" in self.numbers else 0):
            guess += self._step(self._kernel(guess))
        return guess

    def _step(self, iterate: GreenIterate, damping: float = 0.0, error: float = 0.0) -> Array:
        """Newton's step on the target's support with this damping, or Sinkhorn's step if there is none."""
        target, coupling = self._target, iterate.coupling
        system = _System(
            coupling, coupling.transform.moves[0](target.spread(np.exp(target.log_mass), 0.0)), target.grid.comm
        )
        step = system.sinkhorn_step
        if damping:
            step = system.solve(damping, error, min(max(error, 0.3 * self._tolerance / error), _LOOSEST_SOLVE))
        return np.asarray(coupling.transform.moves[0].back(step)[target.support] / coupling.parameters[2])


class _System:
    """The damped linear equation, on the target's lines of the first pass. PETSc calls `mult` and `apply`.

    A change of the potential has three parts: of the nodes about their row's mean, of the rows about their plane's,
    and of the planes. Each moves mass along its own axis, and answers to that axis's entropic parameter.
    """

    def __init__(self, coupling: Coupling, wanted: Array, comm: MPI.Intracomm) -> None:
        lines, last = coupling.transform.source_lines, coupling.transform.order[2]
        self._coupling, self._comm, self._planes, self._depth = (
            coupling,
            comm,
            lines.nodes()[last][:, 0],
            lines.points[last],
        )
        mass = np.where(wanted > 0, np.maximum(coupling.arrived_lines, wanted * np.exp(-LARGEST_RISE)), 0)
        self._masses, self._scale = self._sums(mass), np.where(mass > 0, mass, 1) ** (_TAIL_POWER - 1)
        self._inverses = [np.divide(1, m, out=np.zeros_like(m), where=m > 0) for m in self._masses]
        ratios = (sums * inverse for sums, inverse in zip(self._sums(wanted), self._inverses, strict=True))
        residuals = self._residuals = self._parts(
            [np.log(ratio, out=np.zeros_like(ratio), where=ratio > 0) for ratio in ratios]
        )
        self.sinkhorn_step = sum(theta * part for theta, part in zip(coupling.parameters, residuals, strict=True))

    def solve(self, damping: float, error: float, share: float) -> Array:
        """The Newton step, to the relative residual `share`."""
        mass = self._masses[0]
        self._weights = [damping * (np.abs(part) + error) for part in self._residuals]
        self._weights[0] += mass > self._coupling.arrived_lines
        self._right_side = self._diagonal(self.sinkhorn_step, [1, 1, 1])
        self._right_side -= mass * global_sum(self._comm, self._right_side.sum())
        library = petsc()
        with ExitStack() as stack:
            right_side = library.Vec().createWithArray(self._scale * self._right_side, comm=self._comm)
            matrix = library.Mat().createPython((right_side.getSizes(),) * 2, self, comm=self._comm).setUp()
            solver, solution = library.KSP().create(self._comm), right_side.duplicate()
            for part in (right_side, matrix, solution, solver):
                stack.callback(part.destroy)
            solver.setOperators(matrix)
            solver.setType("gmres")
            solver.setPCSide(library.PC.Side.RIGHT)
            solver.getPC().setType("python")
            solver.getPC().setPythonContext(self)
            for restart, most in _KRYLOV_ITERATIONS:
                solver.setGMRESRestart(restart)
                solver.setTolerances(rtol=share, atol=0.0, max_it=most)
                solver.solve(right_side, solution)
                if solver.getConvergedReason() > 0:
                    break
                solver.setInitialGuessNonzero(True)
            return np.array(solution.array_r).reshape(self._right_side.shape)

    def mult(self, _: Any, vector: Any, product: Any) -> None:
        product.array_w[:] = (self._scale * self._product(vector.array_r.reshape(self._right_side.shape))).ravel()

    def apply(self, _: Any, residual: Any, step: Any) -> None:
        step.array_w[:] = self._preconditioned(residual.array_r.reshape(self._right_side.shape) / self._scale).ravel()

    def _product(self, change: Array) -> Array:
        return self._coupling.derivative(change) + self._diagonal(change, self._weights)

    def _preconditioned(self, residual: Array) -> Array:
        (x, y, z), (nodes, rows, planes) = self._coupling.parameters, self._means(residual)
        return np.asarray(x * nodes + ((y - x) * rows + (z - y) * planes))

    def _diagonal(self, change: Array, weights: list[Any]) -> Array:
        """The mass that a change would bring if no other node lost any, with a weight on each of its three parts."""
        (x, y, z), mass = self._coupling.parameters, self._masses[0]
        _, rows, planes = self._sums(mass * change)
        nodes, rows, planes = self._parts([change, rows * self._inverses[1], planes * self._inverses[2]])
        nodes *= weights[0] / x
        rows = rows * weights[1] / y - np.einsum("ij,ij->i", mass, nodes)[:, None] * self._inverses[1]
        within = self._plane_sums(self._masses[1] * rows + np.einsum("ij,ij->i", mass, nodes)[:, None])
        return np.asarray(mass * (nodes + (rows + planes * weights[2] / z - within * self._inverses[2])))

    def _sums(self, values: Array) -> list[Array]:
        """The values, the sums of their rows, and the sums of their planes for each row."""
        rows = values.sum(axis=1, keepdims=True)
        return [values, rows, self._plane_sums(rows)]

    def _plane_sums(self, rows: Array) -> Array:
        return global_sum(self._comm, np.bincount(self._planes, rows[:, 0], self._depth))[self._planes, None]

    def _means(self, masses: Array) -> list[Array]:
        return [sums * inverse for sums, inverse in zip(self._sums(masses), self._inverses, strict=True)]

    @staticmethod
    def _parts(means: list[Array]) -> list[Array]:
        return [means[0] - means[1], means[1] - means[2], means[2]]
