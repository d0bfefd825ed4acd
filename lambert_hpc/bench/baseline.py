"""The direct method: a fixed Earth-centred box, an assembled 7-point matrix, and conjugate gradients."""

import math
from functools import partial
from typing import Any

import numpy as np
from mpi4py import MPI

from lambert_hpc.arrays import Array, positive_log
from lambert_hpc.bridge.anderson import Anderson
from lambert_hpc.bridge.engine import frame_for
from lambert_hpc.bridge.marginal import Marginal
from lambert_hpc.bridge.sinkhorn import Sinkhorn, round_trip
from lambert_hpc.dynamics.pose import Pose
from lambert_hpc.grids.box import Box
from lambert_hpc.grids.grid import Grid
from lambert_hpc.parallel.startup import petsc
from lambert_hpc.pde.operators import neighbour_numbers
from lambert_hpc.scenario.model import Scenario

_OFFSETS = [(0, 0, -1), (0, -1, 0), (-1, 0, 0), (0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1)]
"""The 7-point stencil, in the order of a row's columns."""


class DirectMethod:
    """A kernel for the recursion: Crank-Nicolson, with two steps' worth of implicit half steps at each end."""

    def __init__(self, scenario: Scenario, points: int, steps: int, comm: MPI.Intracomm) -> None:
        frame, self._steps = frame_for(scenario), steps
        poses = frame.poses(np.linspace(0, scenario.flight_time_s, 3))
        spans = [n * np.linalg.norm(pose.axes_km, axis=1) for n, pose in zip((6, 4.5, 6), poses, strict=True)]
        corners = [pose.centre_km + side * r for pose, r in zip(poses, spans, strict=True) for side in (-1, 1)]
        self._grid = Grid(Box(np.min(corners, axis=0), np.max(corners, axis=0), (points,) * 3), comm)
        origin = Pose(0, np.zeros(3), np.zeros(3), np.eye(3), np.zeros((3, 3)), 0)
        self.start, self.target = (
            Marginal(self._grid, origin, end, frame.obstacle) for end in (scenario.start, scenario.target)
        )
        self._solver = petsc().KSP().create(comm)
        self._solver.setOptionsPrefix("baseline_")
        self._solver.setOperators(self._matrix(scenario, scenario.flight_time_s / steps))
        self._solver.setType("cg")
        # The diagonal is nearly constant, so Jacobi gains nothing, and SOR, ICC, GAMG and BoomerAMG cost more than they
        # save. Options with the prefix -baseline_ try others.
        self._solver.getPC().setType("none")
        self._solver.setTolerances(rtol=1e-10)
        self._solver.setInitialGuessNonzero(True)
        self._solver.setFromOptions()

    def backward(self, log_factor: Array) -> Array:
        return self._sweep(self.target, log_factor, self.start)

    def forward(self, log_factor: Array) -> Array:
        return self._sweep(self.start, log_factor, self.target)

    def destroy(self) -> None:
        self._solver.getOperators()[0].destroy()
        self._solver.destroy()
        self._grid.destroy()

    def _matrix(self, scenario: Scenario, step_s: float) -> Any:
        """I - dt/2 (epsilon Laplacian + V / 2 epsilon), with the identity's rows and columns inside the Earth."""
        grid, epsilon, library = self._grid, scenario.epsilon_km2_s, petsc()
        links = step_s / 2 * epsilon / grid.box.spacing**2
        nodes, columns = grid.coordinates().reshape(-1, 3), neighbour_numbers(grid, _OFFSETS)
        values = np.tile(-(np.abs(_OFFSETS) @ links), (len(nodes), 1))
        inside = scenario.obstacle.clearance_km(nodes) <= 0
        values[:, 3] = 1 + 2 * links.sum() - ~inside * step_s / 4 * scenario.gravity.potential(nodes) / epsilon
        present = columns >= 0
        rows = np.append(0, np.cumsum(present.sum(axis=1))).astype(library.IntType)
        sizes = ((len(nodes), grid.box.size),) * 2
        matrix = library.Mat().createAIJ(sizes, csr=(rows, columns[present], values[present]), comm=grid.comm)
        matrix.zeroRowsColumns(columns[inside, 3])
        return matrix

    def _sweep(self, source: Marginal, log_factor: Array, sink: Marginal) -> Array:
        solution, factor = self._solver.getOperators()[0].createVecs()
        factor.array[:] = source.spread(np.exp(log_factor), 0.0).ravel()
        for implicit in [True] * 4 + [False] * (self._steps - 4) + [True] * 4:
            factor.copy(solution)
            self._solver.solve(factor, solution)
            factor.axpby(*((1, 0) if implicit else (2, -1)), solution)
        return positive_log(factor.array[sink.support.ravel()])


def direct_cost(scenario: Scenario, points: int, steps: int, comm: MPI.Intracomm) -> float:
    """The cost by the direct method and the plain recursion; NaN if that does not converge."""
    method = DirectMethod(scenario, points, steps, comm)
    start, target, cost = method.start, method.target, math.nan
    kernel = partial(round_trip, method.backward, method.forward, start.log_mass)
    plain = Anderson(comm, target.log_mass, 0)
    recursion = Sinkhorn(kernel, start.log_mass, target.log_mass, target.log_mass.copy(), plain, comm)
    for _ in range(30):
        iterate, progress = recursion.iterate()
        if progress.marginal_error < 1e-5:
            logs = target.mean_of(iterate.backward_at_target) - start.mean_of(iterate.backward_at_start)
            cost = 2 * scenario.epsilon_km2_s * logs
        if not (math.isnan(cost) and progress.lost_mass < 1e-5):
            break
        recursion.advance(iterate, progress)
    method.destroy()
    return cost
