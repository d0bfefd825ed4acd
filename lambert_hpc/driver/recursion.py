"""Iterating one level's Sinkhorn recursion until it has converged as far as that level needs."""

import math
from collections.abc import Callable

from lambert_hpc.bridge.checks import LOST_MASS, Checklist
from lambert_hpc.bridge.engine import Discretisation
from lambert_hpc.bridge.failures import NotConverged, Unresolved
from lambert_hpc.bridge.goals import tightening, with_working_tolerance
from lambert_hpc.bridge.sinkhorn import AnyIterate
from lambert_hpc.driver.callbacks import Reporter
from lambert_hpc.driver.state import SolverState
from lambert_hpc.scenario.model import SolverSettings

_TOLERANCE_RATIO = 4
"""The factor by which each grid below a candidate is converged less tightly. A second-order error grows as much when
the spacing doubles, and such a grid feeds only a first guess and an estimate."""

_LOOSEST_TOLERANCE = 1e-3
"""The residual that moves a mean by a fifth of its goal."""

_CHEAP_SHARE = 1 / 6
"""A grid with less than this share of a given grid's work is converged beyond the tolerance, which usually leaves the
given grid a single iteration."""

_STEP_OVERHEAD_POINTS = 6000
"""The fixed work of a time step, as a number of grid points."""

_SLOW_ITERATIONS = 2
"""A grid stops converging beyond its need once its residual has not halved in this number of iterations."""


def converge(
    state: SolverState,
    discretisation: Discretisation[AnyIterate],
    checklist: Checklist,
    reporter: Reporter,
    reached: Callable[[bool], None],
    studying: bool,
) -> tuple[AnyIterate, float]:
    """The converged iterate and its residual. Each iteration is added to the state's history. Collective.

    `reached(judged)` is called wherever the recursion could be restarted. See `RestartPoint.judged`.
    """
    problem, recursion = state.plan.engine.problem, discretisation.recursion
    needed, wanted = _tolerances(state)
    grids = {discretisation.start.grid, discretisation.target.grid}
    size = {"points": sum(grid.box.size for grid in grids), "time_steps": state.level.time_steps}
    best, since_best, most = math.inf, 0, problem.scenario.solver.max_iterations
    while len(state.history) < most:
        iterate, progress = recursion.iterate()
        errors = {"hilbert_distance": progress.hilbert_distance, "marginal_error": progress.marginal_error}
        state.history.append(errors | size)
        reporter.iteration(len(state.history), progress)
        checklist.figures["lost_mass"] = progress.lost_mass
        if not progress.lost_mass < 100 * LOST_MASS.limit:  # Early iterates lose more than the last, but not so much.
            checklist.judge()
            raise LOST_MASS.failure(progress.lost_mass)
        # The lost mass is an error that no iteration removes, so a far smaller residual would gain nothing.
        if progress.residual <= max(needed if since_best >= _SLOW_ITERATIONS else wanted, 2 * progress.lost_mass):
            reached(True)
            return iterate, progress.residual
        recursion.advance(iterate, progress)
        del iterate
        reached(False)
        best, since_best = (progress.residual, 0) if progress.residual < best / 2 else (best, since_best + 1)
        if since_best > discretisation.stall_iterations:
            cure = "raise [grid] points, the tolerance or epsilon_km2_s"
            raise Unresolved(f"the recursion stalls at an error of {best:.2g}", cure, check="stall", figure=best)
    resume = ", and go on with --resume" if problem.stored and not studying else ""
    raise NotConverged(f"the recursion did not converge in {most} iterations: raise [solver] max_iterations{resume}")


def _tolerances(state: SolverState) -> tuple[float, float]:
    """The residual that the present level must reach, and the one that it goes on to while that is quick."""
    scenario = state.plan.engine.problem.scenario
    tolerance = with_working_tolerance(scenario).solver.tolerance
    if state.level.candidate:
        return tolerance, tolerance
    *below, candidate = state.plan.levels[state.index : state.plan.first_candidate(state.index) + 1]
    looser = _TOLERANCE_RATIO ** len({level.box.points for level in below})
    wanted = max(tolerance, min(scenario.solver.tolerance * looser, _LOOSEST_TOLERANCE))
    # A coarse grid may stall short of a tolerance that is tighter than usual, and that is no failure.
    needed = max(wanted, min(SolverSettings.tolerance * looser, _LOOSEST_TOLERANCE))
    own, given = (level.box.size + _STEP_OVERHEAD_POINTS for level in (state.level, candidate))
    cheap = own < _CHEAP_SHARE * given and not state.plan.automatic
    return needed, tolerance / 2 if cheap or tightening(scenario) < 1 else wanted
