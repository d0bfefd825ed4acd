"""Whether a grid sequence goes on to a finer level after one has failed."""

import math

from lambert_hpc.bridge.checks import LOST_MASS, Figures
from lambert_hpc.bridge.failures import Breakdown, Remedy, Stall, Uncertified, Unresolved
from lambert_hpc.driver.state import SolverState

_MUCH_MASS = 2e-3
"""With more lost mass than this, even a coarse level counts as a failure, since the next will not bring it within its
limit."""

_DEAR_S, _LEVELS_AHEAD = 2.5, 2
"""A level whose iteration is predicted to take more core-seconds is tried only if the trend of the lost mass meets its
limit within so many levels."""

_MORE_NOISE = "raise epsilon_km2_s, or the transfer"
"""If the solver's own grids lose mass, the factors are too sharp for any that a user would try."""


class Patience:
    """With a `limit` of 0, any failure ends the sequence. Otherwise so many levels may fail that should not have, and a
    breakdown on a candidate ends it unless the limit is infinite."""

    def __init__(self, state: SolverState, limit: float) -> None:
        self._state, self._limit, self._losses = state, limit, list[tuple[float, float]]()

    def final(self, failure: Unresolved, figures: Figures) -> Unresolved | None:
        """The failure that ends the sequence, or None if the next level is worth its cost."""
        state, level = self._state, self._state.level
        unsound = level.candidate
        telling = isinstance(failure, Stall) or figures.get("lost_mass", 0) > _MUCH_MASS
        state.failures += unsound or (telling and self._tells_of_candidates)
        broken = level.candidate and isinstance(failure, Breakdown) and self._limit < math.inf
        symptom = f"on {level}, {failure.symptom}"
        lost = figures.get("lost_mass", float(isinstance(failure, Breakdown)))
        if self._hopeless(lost):
            return Unresolved(f"{symptom}, and finer grids gain too little", _MORE_NOISE)
        # Without this level's answer, the finest alone could not estimate its error.
        alone = state.plan.automatic and len(state.plan.levels) == state.index + 2
        futile = not self._limit or state.failures > self._limit or broken
        futile |= alone and not isinstance(failure, Uncertified)
        if futile or state.on_finest or failure.remedy is not Remedy.FINER_GRID:
            sharp = state.plan.automatic and not lost <= LOST_MASS.limit
            return Unresolved(symptom, _MORE_NOISE if sharp else failure.cure, failure.remedy)
        return None

    @property
    def _tells_of_candidates(self) -> bool:
        """A level that is more than two grids below a given one may fail for its coarseness alone."""
        plan, index = self._state.plan, self._state.index
        return (
            plan.automatic or len({level.box.points for level in plan.levels[index : plan.first_candidate(index)]}) <= 2
        )

    def _hopeless(self, lost: float) -> bool:
        """Whether the solver's next grids would be slow and still lose too much mass. At best it falls exponentially
        with the points along an axis, as a Gaussian's tail does."""
        plan, index = self._state.plan, self._state.index
        if not plan.automatic or lost <= LOST_MASS.limit:
            self._losses.clear()
            return False
        self._losses.append((self._state.level.box.size ** (1 / 3), math.log(lost) if lost < 1 else 0))
        (coarse, before), (fine, now) = self._losses[-2:][0], self._losses[-1]
        ahead = plan.levels[index + 1 : index + 1 + _LEVELS_AHEAD]
        if fine == coarse or not ahead or plan.engine.demand(ahead[0]).iteration_s < _DEAR_S:
            return False
        further = (ahead[-1].box.size ** (1 / 3) - fine) / (fine - coarse)
        return bool(now + min(now - before, 0) * further > math.log(LOST_MASS.limit))
