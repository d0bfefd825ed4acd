"""The PDE engine, as the driver sees it."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

from lambert_hpc.bridge import checks
from lambert_hpc.bridge.checks import Check
from lambert_hpc.bridge.engine import Demand, Engine
from lambert_hpc.bridge.level import Level, WarmStart
from lambert_hpc.dynamics.schedule import middle_index, wall_times
from lambert_hpc.pde.discretisation import PdeDiscretisation
from lambert_hpc.pde.levels import automatic, pde_levels
from lambert_hpc.pde.operators import OPERATORS
from lambert_hpc.pde.schedule import scratch_bytes, snapshot_times
from lambert_hpc.scenario.model import GridSettings

FACTOR_STEP = Check("factor_step", 2.5, "a factor's logarithm changes by {:.2g} from node to node")

_SMOOTH_DRIFT = 2e-4
"""The limit of the mass's drift on the solver's own grids, if no end has edges. The sweeps keep the mass, so it drifts
only where ripples make a factor negative. The policy is wild about such holes, and costs some 30 times their share."""

_MANY_STEPS, _LEEWAY = 20_000, 8
"""So many steps show the share of them that comes before T/2. A count may grow by one part in the second number."""


class PdeEngine(Engine[Level]):
    name, title = "pde", "the PDE"

    def objection(self) -> str | None:
        return None if self.problem.frame.epsilon_km2_s else "there is no noise"

    def checks(self) -> list[Check]:
        strict = self.problem.smooth and automatic(self.problem.scenario.grid)
        drift = replace(checks.MASS_ERROR, limit=_SMOOTH_DRIFT) if strict else checks.MASS_ERROR
        of_snapshots = checks.FACE_MASS, checks.NEGATIVE_MASS, drift
        return [checks.SAMPLING_ERROR, checks.LOST_MASS, FACTOR_STEP, *of_snapshots]

    def levels(self, grid: GridSettings, half_width: float) -> tuple[list[Level], bool]:
        return pde_levels(self.problem, grid, half_width), automatic(grid)

    def steps_near(self, steps: int) -> int:
        """One step ends at T/2. Unless the two halves keep their shares of the steps, the error jitters by percents."""
        share = middle_index(wall_times(self.problem.frame, _MANY_STEPS)) / _MANY_STEPS
        return min(range(steps, steps + 1 + steps // _LEEWAY), key=lambda count: abs(math.remainder(count * share, 1)))

    def demand(self, level: Level) -> Demand:
        """The rates are those of docs/performance.md, for two sweeps an iteration."""
        operator = OPERATORS[self.problem.scenario.solver.operator]
        snapshots = min(self._snapshots, level.time_steps + 1)
        return Demand(
            bytes_per_point=operator.bytes_per_point,
            iteration_s=2 * operator.step_s_per_point * level.box.size * level.time_steps,
            iterations=(2, 6),
            snapshots=snapshots,
            scratch_bytes=scratch_bytes(level, snapshots, self.problem.comm.size),
            snapshot_box=level.box,
            potential_points=0 if self.problem.scenario.target.smooth else level.box.size,
            output_s_per_point=0.48e-6,
            matrix_entries_per_point=operator.entries_per_point,
            lighter_setting='operator = "matrix_free"' if operator.entries_per_point else "",
        )

    def discretise(self, level: Level, warm_start: WarmStart | None, on_step: Callable[[], None]) -> PdeDiscretisation:
        return PdeDiscretisation(self.problem, level, warm_start, on_step)

    @cached_property
    def _snapshots(self) -> int:
        return len(snapshot_times(self.problem))
