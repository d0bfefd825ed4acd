"""The PDE engine, as the driver sees it."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

from lambert_hpc.bridge import checks
from lambert_hpc.bridge.checks import Check
from lambert_hpc.bridge.engine import Demand, Engine
from lambert_hpc.bridge.failures import Unresolved
from lambert_hpc.bridge.level import Level, WarmStart
from lambert_hpc.bridge.policies import SAMPLED_NODES, ranks_to_fly
from lambert_hpc.bridge.sizing import HALF_WIDTH, half_width_for
from lambert_hpc.dynamics.contact import Contact
from lambert_hpc.dynamics.frame import MovingFrame
from lambert_hpc.dynamics.schedule import middle_index, wall_times
from lambert_hpc.grids.decomposition import GHOSTS
from lambert_hpc.grids.thinning import thinned_points
from lambert_hpc.pde.discretisation import PdeDiscretisation
from lambert_hpc.pde.levels import automatic, pde_levels
from lambert_hpc.pde.operators import OPERATORS
from lambert_hpc.pde.schedule import default_times, scratch_bytes, snapshot_times
from lambert_hpc.pde.steepness import steepness
from lambert_hpc.scenario.model import GridSettings

FACTOR_STEP = Check("factor_step", 2.5, "a factor's logarithm changes by {:.2g} from node to node")

_SMOOTH_DRIFT = 2e-4
"""The limit of the mass's drift on the solver's own grids, if no end has edges. The sweeps keep the mass, so it drifts
only where ripples make a factor negative. The policy is wild about such holes, and costs some 30 times their share."""

_STEEPEST = 1.0
"""The steepness, in e-folds for each sigma, beyond which the usual grids do not resolve the factors."""

_MOST_POINTS = 200_000
"""The size of the first candidate, six times a Gaussian's, beyond which the Green's function is the less work."""

_EXCHANGES, _HALOS, _REDUCTIONS = 15, 8, 5
"""What a usual step communicates, as `bench traffic` counts it."""


class PdeEngine(Engine[Level]):
    name, title = "pde", "the PDE"

    def objection(self) -> str | None:
        return None if self.problem.frame.epsilon_km2_s else "there is no noise"

    def reservation(self) -> str | None:
        problem, frame, grid = self.problem, self.problem.frame, self.problem.scenario.grid
        if not (automatic(grid) and isinstance(frame, MovingFrame)):
            return None
        if (slope := steepness(problem, frame)) > _STEEPEST:
            return f"the PDE is not resolved with so little noise: its factors change by {slope:.2g} e-folds in a sigma"
        try:
            first = next(
                level for level in pde_levels(problem, grid, half_width_for(problem.scenario)) if level.candidate
            )
        except Unresolved as failure:
            return f"the PDE is not resolved: {failure.symptom}"
        return f"the PDE would need {first}" if first.box.size > _MOST_POINTS else None

    def checks(self) -> list[Check]:
        own_grids = automatic(self.problem.scenario.grid)
        strict = self.problem.smooth and own_grids
        # If the solver's own grids lose mass, the factors are too sharp for any grid that a user would try.
        lost = replace(checks.LOST_MASS, cure="raise epsilon_km2_s, or the transfer") if own_grids else checks.LOST_MASS
        drift = replace(checks.MASS_ERROR, limit=_SMOOTH_DRIFT) if strict else checks.MASS_ERROR
        of_snapshots = checks.FACE_MASS, checks.NEGATIVE_MASS, drift
        return [checks.SAMPLING_ERROR, lost, FACTOR_STEP, *of_snapshots]

    def levels(self, grid: GridSettings, half_width: float) -> tuple[list[Level], bool]:
        return pde_levels(self.problem, grid, half_width), automatic(grid)

    def steps_near(self, steps: int) -> int:
        """The count, up to an eighth more, that best keeps the share of the steps before T/2, where one step ends.

        If that share changes, the error in time jitters by percents.
        """
        times_s = wall_times(self.problem.frame, 20_000)
        share = middle_index(times_s) / (len(times_s) - 1)
        return min(range(steps, steps + 1 + steps // 8), key=lambda count: abs(math.remainder(count * share, 1)))

    def demand(self, level: Level, ranks: int) -> Demand:
        """The forecast, at the rates of docs/performance.md, for two sweeps an iteration."""
        operator = OPERATORS[self.problem.scenario.solver.operator]
        snapshots = min(self._snapshots, level.time_steps + 1)
        scratch, steps = scratch_bytes(level, snapshots, ranks), 2 * level.time_steps
        nodes = int(thinned_points(level.box, SAMPLED_NODES)[1].prod())
        block = level.box.size / ranks
        return Demand(
            rank_bytes=(not scratch) * 16 * snapshots * block,
            # The test flights' fields come after half of the sweeps' memory is free.
            flight_bytes=max(8 * self._tested_fields * nodes - operator.bytes_per_point / 2 * block, 0),
            flying_ranks=ranks_to_fly(nodes),
            messages=steps * _EXCHANGES * 6,
            sent_bytes=steps * _HALOS * 8 * 6 * GHOSTS * block ** (2 / 3),
            reductions=steps * _REDUCTIONS,
            bytes_per_point=operator.bytes_per_point,
            iteration_s=2 * operator.step_s_per_point * level.box.size * level.time_steps,
            iterations=(2, 6),
            snapshots=snapshots,
            scratch_bytes=scratch,
            snapshot_box=level.box,
            potential_points=0 if self.problem.scenario.target.smooth else level.box.size,
            output_s_per_point=0.48e-6,
            matrix_entries_per_point=operator.entries_per_point,
            lighter_setting='operator = "matrix_free"' if operator.entries_per_point else "",
        )

    def discretise(self, level: Level, warm_start: WarmStart | None, on_step: Callable[[], None]) -> PdeDiscretisation:
        return PdeDiscretisation(self.problem, level, warm_start, on_step)

    @cached_property
    def _tested_fields(self) -> float:
        """The fields that the test flights hold. Each snapshot has more copies if the body can reach into the box."""
        frame = self.problem.frame
        near = not isinstance(frame, MovingFrame) or Contact(frame).share > math.exp(-3 * (HALF_WIDTH + 1) ** 2 / 2)
        return len(default_times(self.problem)) * (3 if near else 1.7)

    @cached_property
    def _snapshots(self) -> int:
        return len(snapshot_times(self.problem))
