"""Whether a solve ends on the present level, and if not, which levels follow.

An engine plans levels whose steps grow with their points. The driver first adds steps on a coarse grid, where that is
cheap and measures the error in time. It then adds points, and each finer level starts almost converged.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lambert_hpc.bridge.failures import Remedy, Unresolved
from lambert_hpc.bridge.level import Level
from lambert_hpc.driver.assessment import Assessment
from lambert_hpc.driver.callbacks import Study
from lambert_hpc.driver.error_model import HIGHEST_ORDER, TIME_ORDER, time_pairs
from lambert_hpc.driver.state import SolverState

_WORST_SHARE = 25.0
"""No result passes at this multiple of the goals, where its velocity's covariance would be off by half."""

_PROVISIONAL_SHARE = 0.25
"""The share of the aim that a provisional level must meet, since grids so coarse give only a rough estimate."""

_MOST_FLOOR = 0.7
"""The share of the allowed error from which refining is of no use, if errors that no grid removes take it."""

_TIME_SHARE = 0.35
"""The share of the allowed error that is left to time. Steps cost less than points do, so they get the smaller part."""

_LEAST_RISE = math.sqrt(2)
"""The least factor by which the steps rise on one grid. It halves the error in time, which noise cannot feign."""

_MOST_RISE = 2.5
"""The largest such factor. More would compare with steps that are too long for Richardson's rule."""

_ENOUGH_STEPS = 16
"""The number of steps from which Richardson's rule holds."""

_MOST_STEPS = 5000
"""The most steps that the solver takes unasked."""

_NEGLIGIBLE_SHARE = 0.01
"""Steps rise on the finest grid that has at most this share of a candidate's points, or else on the coarsest."""

_LONGEST_JUMP = 1.7
"""The largest ratio of spacings across levels that are passed over. A warm start from further below is poor."""


def aim_of(state: SolverState, study: Study | None) -> float | None:
    """The share of the goals that the levels are chosen to reach, or None if the last level is given."""
    accuracy = min(state.plan.engine.problem.scenario.solver.accuracy, _WORST_SHARE)
    return accuracy * study.tolerance if study else accuracy if state.plan.automatic else None


def levels_ahead(state: SolverState, assessment: Assessment, aim: float | None, studied: bool | None) -> list[Level]:
    """The levels to follow the present one, which is sound, or none if its result will do.

    `studied` says whether a grid study is satisfied, and is None without one. It raises Unresolved if the result will
    not do and no level can improve it.
    """
    level, share, automatic = state.level, assessment.share, state.plan.automatic
    accuracy = state.plan.engine.problem.scenario.solver.accuracy
    limit = min(max(accuracy, aim or 0), _WORST_SHARE) if automatic or accuracy < 1 else _WORST_SHARE
    needed = (aim or math.inf) * (_PROVISIONAL_SHARE if level.provisional else 1)
    floor = max(assessment.floors, key=lambda floor: floor.share)
    floored = assessment.floor > _MOST_FLOOR * limit
    if not (level.candidate and (share <= needed if studied is None else studied)):
        if level.final and floored and floor.remedy is not Remedy.FINER_GRID:
            raise floor.failure(2 * assessment.floor)
        ahead = _toward_aim(state, assessment, aim, studied is None) if aim else _toward_given_grid(state, assessment)
        if ahead:
            return ahead
    if math.isnan(share) and studied is None:
        cause = "no other grid gave an answer, so the error is unknown"
        raise Unresolved(cause, "set [grid] points higher", Remedy.OTHER_ENGINE)
    if share > limit:
        if floored:
            raise floor.failure(2 * assessment.floor)
        cure = "raise [grid] points" + " and time_steps" * bool(level.time_steps)
        cure += f", or [solver] accuracy to {1.1 * share:.2g}" * (accuracy < 1)
        remedy = Remedy.OTHER_ENGINE if automatic else Remedy.NONE
        raise Unresolved(f"the estimated error is {share / accuracy:.3g} times the accuracy goal", cure, remedy)
    return []


def may_refine(state: SolverState, failure: Unresolved) -> bool:
    """Whether the next level is worth trying after a failure.

    It is not, once a final level fails the same check as the level before it, and the figure has not even halved.
    """
    if state.on_finest or not (failure.remedy is Remedy.FINER_GRID or state.level.provisional):
        return False
    before = state.failure.get(failure.check)
    return not state.level.final or before is None or failure.figure < before / 2


def _toward_aim(state: SolverState, assessment: Assessment, aim: float, may_jump: bool) -> list[Level]:
    """The rest of the solver's own sequence, without any levels that cannot be expected to meet the aim."""
    level, ahead = state.level, _with_steps(state.plan.levels[state.index + 1 :], state.level.time_steps)
    if may_jump and level.final and not math.isnan(assessment.share):
        space, time = assessment.shares
        # The first grids may converge faster than the engine's order, but not by more than two orders.
        if ahead and space > aim * _finer_by(ahead[-1], level) ** (HIGHEST_ORDER + 2):
            return []
        room = aim - min(time, _TIME_SHARE * aim) - assessment.floor
        while (
            ahead[1:]
            and space > room * _finer_by(ahead[0], level) ** level.order
            and _finer_by(ahead[1], level) < _LONGEST_JUMP
        ):
            del ahead[0]
    if steps := _more_steps(state, ahead, assessment, aim):
        return [replace(level, time_steps=steps), *_with_steps(ahead, steps)]
    return ahead


def _toward_given_grid(state: SolverState, assessment: Assessment) -> list[Level]:
    """The last level is the user's, and those before it only start it and measure its error.

    Its steps may be too few for Richardson's rule, so a coarse grid is also solved with more. If no coarser grid is
    sound, a finer one takes its place, and the given one is then solved again.
    """
    level, planned = state.level, state.plan.levels[state.index + 1 :]
    if not planned:
        probed = any(other.box.size > level.box.size for other in state.plan.levels)
        return [] if probed else [replace(level.refined(math.sqrt(2)), candidate=False), level]
    given = planned[-1]
    if level.box.size > given.box.size or level.time_steps > given.time_steps:
        return list(planned)
    ahead = _with_steps(planned, level.time_steps)
    steps = _more_steps(state, ahead, assessment, None)
    if level.time_steps == given.time_steps and max(s.time_steps for s in assessment.samples) <= given.time_steps:
        steps = max(2 * given.time_steps, _ENOUGH_STEPS) if given.time_steps else 0
    ahead = _with_steps(ahead, min(steps, given.time_steps))
    ahead = [replace(later, time_steps=min(later.time_steps, given.time_steps)) for later in ahead]
    return [replace(level, time_steps=steps), *ahead] if steps else ahead


def _more_steps(state: SolverState, ahead: Sequence[Level], assessment: Assessment, aim: float | None) -> int:
    """The number of steps with which to solve the present grid again, or 0."""
    level, steps, time = state.level, state.level.time_steps, assessment.shares[1]
    planned = steps
    if not level.candidate:
        candidate = next(later for later in ahead if later.candidate)
        if ahead[0].box.size <= _NEGLIGIBLE_SHARE * candidate.box.size:
            return 0
        planned = candidate.time_steps
    wanted = float(planned)
    # A coarse grid that has lost some mass cannot converge far enough to measure a small error.
    measurable = level.candidate or assessment.samples[-1].noise < _TIME_SHARE * time
    if not time_pairs(assessment.samples):
        if aim and math.isnan(time) and planned <= steps and ahead:  # A level has failed after the steps rose.
            return round(_LEAST_RISE * steps)
    elif aim and measurable and (excess := time / (_TIME_SHARE * aim)) > 1:
        wanted = max(wanted, min(steps * max(excess ** (1 / TIME_ORDER), _LEAST_RISE), _MOST_STEPS))
    if wanted <= steps:
        return 0
    rises = math.ceil(math.log(wanted / steps) / math.log(_MOST_RISE))
    steps = round(steps * (wanted / steps) ** (1 / rises))
    return state.plan.engine.steps_near(steps) if wanted > planned else steps


def _with_steps(levels: Sequence[Level], least: int) -> list[Level]:
    return [replace(level, time_steps=max(level.time_steps, least)) for level in levels]


def _finer_by(fine: Level, coarse: Level) -> float:
    return float(np.max(coarse.spacing / fine.spacing))
