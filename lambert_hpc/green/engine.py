"""The Green's-function engine, as the driver sees it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

from lambert_hpc.bridge import checks
from lambert_hpc.bridge.checks import Check
from lambert_hpc.bridge.engine import Demand, Engine, Problem
from lambert_hpc.bridge.failures import Remedy, Uncertified
from lambert_hpc.bridge.goals import with_working_tolerance
from lambert_hpc.bridge.level import WarmStart, refinements
from lambert_hpc.dynamics.contact import Contact
from lambert_hpc.dynamics.frame import MovingFrame
from lambert_hpc.green.discretisation import GreenDiscretisation
from lambert_hpc.green.geometry import Geometry
from lambert_hpc.green.levels import GreenLevel, green_levels
from lambert_hpc.parallel.collective import on_root
from lambert_hpc.scenario.model import GridSettings

_MOST_NOISE = 0.02
"""The largest epsilon T / r^2, where r is the arc's `length_km`. The kernel's error in the cost is a tenth of that
times epsilon, or half its goal."""

_NO_CURE = Remedy.OTHER_ENGINE
_OF_ANSWER = (
    checks.SAMPLING_ERROR,
    Check("aiming_error", 0.03, "the arcs miss the start's mass, mean or covariance by {:.2g}", kind=Uncertified),
    Check("lost_arcs", 1e-3, "no best arc is found from {:.2g} of the mass", "shrink either cloud", _NO_CURE),
    Check("truncation_error", 1e-3, "the truncated kernel misses {:.2g} of its weight"),
)
_CONTACT = Check("earth_contact", 1e-3, "up to {:.2g} of the paths touch ", "raise the transfer", _NO_CURE)
_FIT = Check(
    "action_fit_share",
    0.5,
    "the fitted kernel is off by {:.2g} of the cost's goal",
    "shrink either cloud, or raise [solver] accuracy above twice that",
    _NO_CURE,
)
"""The check of the kernel's fitted amplitude. An accuracy above 1 multiplies its limit."""


class GreenEngine(Engine[GreenLevel]):
    name, title, level_type = "green", "the Green's function", GreenLevel
    reported = ("duality_gap_km2_s",)

    def objection(self) -> str | None:
        if not self.problem.frame.moving:
            return "the frame is fixed"
        frame, noise_km2 = self._frame, self._frame.epsilon_km2_s * self._frame.flight_time_s
        if noise_km2 > _MOST_NOISE * frame.arc.length_km**2:
            return "the noise is too strong for the Green's function"
        if noise_km2 and Contact(frame).plain:
            return f"paths touch {frame.obstacle.name}, which the Green's function ignores"
        return None

    def checks(self) -> tuple[Check, ...]:
        scenario = self.problem.scenario
        contact = replace(_CONTACT, symptom=_CONTACT.symptom + scenario.obstacle.name)
        fit = replace(_FIT, limit=_FIT.limit * max(scenario.solver.accuracy, 1))
        return (*_OF_ANSWER[:2], contact, *_OF_ANSWER[2:], fit, checks.FACE_MASS)

    def levels(self, grid: GridSettings, half_width: float) -> tuple[list[GreenLevel], bool]:
        return green_levels(self._geometry, grid, half_width), grid.points is None

    def study_levels(self, levels: Sequence[GreenLevel], automatic: bool, most_points: int) -> list[GreenLevel]:
        return refinements(levels if automatic else levels[-1:], most_points)

    def demand(self, level: GreenLevel, ranks: int) -> Demand:
        """The forecast, at the rates of docs/performance.md."""
        return Demand(
            bytes_per_point=900 if self._frame.epsilon_km2_s else 680,  # Noise widens each point's kernel.
            iteration_s=4e-6 * level.box.size,
            iterations=(2, 6),
            messages=200 * ranks**0.5,
            sent_bytes=200 * 8 * level.box.size / ranks,
            reductions=200,
            snapshots=self.problem.snapshots,
            snapshot_box=level.snapshot_box,
            output_s_per_point=0.7e-6,
            potential_points=level.target_box.size,
        )

    def discretise(
        self, level: GreenLevel, warm_start: WarmStart | None, on_step: Callable[[], None]
    ) -> GreenDiscretisation:
        return GreenDiscretisation(self._shared_geometry, level, warm_start, on_step)

    @property
    def _frame(self) -> MovingFrame:
        assert isinstance(self.problem.frame, MovingFrame)
        return self.problem.frame

    @cached_property
    def _geometry(self) -> Geometry:
        return Geometry(self._working_problem, self._frame)

    @cached_property
    def _shared_geometry(self) -> Geometry:
        """The geometry that rank 0 finds. Collective."""
        return on_root(self.problem.comm, self._completed_geometry, self._working_problem.local)

    def _completed_geometry(self) -> Geometry:
        return self._geometry.completed()

    @cached_property
    def _working_problem(self) -> Problem:
        return replace(self.problem, scenario=with_working_tolerance(self.problem.scenario))
