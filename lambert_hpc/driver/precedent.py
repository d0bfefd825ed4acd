"""What one case of a sweep learns from the one before it, and the coarse grids on which each is tried first."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from lambert_hpc.bridge.engine import Problem
from lambert_hpc.bridge.level import WarmStart
from lambert_hpc.driver.planner import shareable
from lambert_hpc.driver.state import Plan
from lambert_hpc.dynamics.frame import MovingFrame
from lambert_hpc.errors import InputError

_CAUTION = 4.0
"""Two coarse grids give a rough estimate of the error, so a trial must beat the goals by this factor."""

_LEVELS = 3

_ALIKE = 0.5
"""A neighbour's potentials are a good guess if its noise and its canonical axes differ by less than this share."""


@dataclass
class Precedent:
    """The last solve of one leg of a route. The driver reads it, and then brings it up to date."""

    engine: str = ""
    """The one that succeeded."""
    failed_trials: set[str] = field(default_factory=set)
    """The engines whose trial grids did not do, and are not tried again."""
    problem: Problem | None = None
    warm_start: WarmStart | None = None
    """From that engine's coarsest level, if that was slow to converge without one."""

    def guess_for(self, plan: Plan) -> WarmStart | None:
        before, now = self.problem and self.problem.frame, plan.engine.problem.frame
        if plan.engine.name != self.engine or not (isinstance(before, MovingFrame) and isinstance(now, MovingFrame)):
            return None
        changes = (
            np.linalg.solve(own, other) - np.eye(3)
            for own, other in ((now.start_axes_km, before.start_axes_km), (now.target_axes_km, before.target_axes_km))
        )
        alike = math.isclose(before.epsilon_km2_s, now.epsilon_km2_s, rel_tol=_ALIKE) and np.allclose(
            now.turn, before.turn
        )
        return self.warm_start if alike and all(np.linalg.norm(change, 2) < _ALIKE for change in changes) else None


def trial_plan(plan: Plan) -> Plan | None:
    """Three levels that end below the plan's first candidate.

    A candidate is fine enough to store a policy on. A sweep stores none, and between small smooth clouds the frame
    leaves so little that these levels have the summary already.
    """
    problem = plan.engine.problem
    if not (plan.automatic and problem.frame.moving and problem.smooth):
        return None
    levels = list(plan.levels[: plan.first_candidate()] or plan.levels[:1])
    while len(levels) < _LEVELS:
        levels.insert(0, levels[0].refined(math.sqrt(0.5)))
    try:
        usable = shareable([replace(level, candidate=n > 0) for n, level in enumerate(levels)], problem.comm.size)
    except InputError:
        return None
    return replace(plan, levels=usable, caution=_CAUTION)
