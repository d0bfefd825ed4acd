"""The choice of the next level: more steps on the same grid, or more points.

An engine plans levels whose steps grow with their points. The driver goes up in steps on a coarse grid, where that is
cheap and measures the error in time, and then up in points, where each level starts almost converged.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lambert_hpc.bridge.convergence import TIME_ORDER, time_pairs
from lambert_hpc.bridge.level import Level
from lambert_hpc.driver.assessment import Assessment
from lambert_hpc.driver.state import SolverState

_TIME_SHARE = 0.35
"""The share of the allowed error that is left to time. Steps cost less than points do, so they get the smaller part."""

_LEAST_RISE, _MOST_RISE = 1.4, 2.5
"""The range of the factor by which the steps rise on one grid. Less would measure noise, and more would reach from
steps too long for Richardson's rule."""

_ENOUGH_STEPS, _MOST_STEPS = 16, 5000
"""The solver's own sequences rely on Richardson's rule from the first number of steps on, and end at the second."""

_NEGLIGIBLE = 0.01
"""Steps rise on the finest grid that has at most this share of a candidate's points, or else on the coarsest."""

_LONGEST_JUMP, _JUMP_AIM = 1.7, 0.9
"""Levels are passed over, up to this ratio of spacings, if they are not expected to come within this share of the
allowed error."""

_BEST_HOPE = 6
"""An accuracy is out of reach if the finest level would miss it even at this order."""


def levels_ahead(state: SolverState, assessment: Assessment, allowed: float | None, jump: bool) -> list[Level]:
    """The levels to follow the present one, which is sound. There are none if no more can be done.

    `allowed` is the share of the goals to reach, or None if the last level is given. `jump` allows passing over levels.
    """
    level, planned = state.level, state.plan.levels[state.index + 1 :]
    if allowed is None:
        return _for_given_grid(state, planned, assessment)
    ahead = [replace(later, time_steps=max(later.time_steps, level.time_steps)) for later in planned]
    if jump and level.candidate and not math.isnan(assessment.share):
        space, time = assessment.shares
        if ahead and space > allowed * _finer_by(ahead[-1], level) ** _BEST_HOPE:
            return []
        room = _JUMP_AIM * allowed - min(time, _TIME_SHARE * allowed) - assessment.floor
        while (
            ahead[1:]
            and space > room * _finer_by(ahead[0], level) ** level.order
            and _finer_by(ahead[1], level) < _LONGEST_JUMP
        ):
            del ahead[0]
    if steps := _other_steps(state, ahead, assessment, allowed):
        ahead = [replace(later, time_steps=max(later.time_steps, steps)) for later in ahead]
        return [replace(level, time_steps=steps), *ahead]
    return ahead


def _for_given_grid(state: SolverState, planned: Sequence[Level], assessment: Assessment) -> list[Level]:
    """The last level is the user's, and those before it only start it and measure its error.

    Fewer steps than it has may be too few for Richardson's rule, so a coarse grid is solved with more. If no coarser
    grid is sound, a finer one takes its place, and the given one is then solved again.
    """
    level, samples = state.level, assessment.samples
    if not planned:
        probed = any(other.box.size > level.box.size for other in state.plan.levels)
        return [] if probed else [replace(level.refined(math.sqrt(2)), candidate=False), level]
    given = planned[-1]
    if level.box.size > given.box.size or level.time_steps > given.time_steps:
        return list(planned)
    ahead = [replace(later, time_steps=max(later.time_steps, level.time_steps)) for later in planned]
    steps = _other_steps(state, ahead, assessment, None)
    if level.time_steps == given.time_steps and not any(sample.time_steps > given.time_steps for sample in samples):
        steps = max(2 * given.time_steps, _ENOUGH_STEPS) if given.time_steps else 0
    ahead = [replace(later, time_steps=min(max(later.time_steps, steps), given.time_steps)) for later in ahead]
    return [replace(level, time_steps=steps), *ahead] if steps else ahead


def _other_steps(state: SolverState, ahead: Sequence[Level], assessment: Assessment, allowed: float | None) -> int:
    """The steps with which to solve this grid again, or 0."""
    level, steps, time = state.level, state.level.time_steps, assessment.shares[1]
    planned = steps
    if not level.candidate:
        candidate = next(later for later in ahead if later.candidate)
        if ahead[0].box.size <= _NEGLIGIBLE * candidate.box.size:
            return 0
        planned = candidate.time_steps
    wanted = float(planned)
    if not time_pairs(assessment.samples):
        if allowed and math.isnan(time) and planned <= steps and ahead:  # A level has failed after the steps rose.
            return round(_LEAST_RISE * steps)
    elif allowed and (excess := time / (_TIME_SHARE * allowed)) > 1:
        # A coarse grid that has lost some mass cannot converge far enough to measure a small error.
        measurable = level.candidate or assessment.samples[-1].noise < _TIME_SHARE * time
        needed = min(steps * max(excess ** (1 / TIME_ORDER), _LEAST_RISE), _MOST_STEPS)
        wanted = max(wanted, needed * measurable)
    if wanted <= steps:
        return 0
    rises = math.ceil(math.log(wanted / steps) / math.log(_MOST_RISE))
    steps = round(steps * (wanted / steps) ** (1 / rises))
    return state.plan.engine.steps_near(steps) if wanted > planned else steps


def _finer_by(fine: Level, coarse: Level) -> float:
    return float(np.max(coarse.spacing / fine.spacing))
