"""The Green's function's solution on one level."""

from collections.abc import Callable, Generator
from copy import copy
from functools import cached_property

import numpy as np

from lambert_hpc.arrays import Array
from lambert_hpc.bridge import moments
from lambert_hpc.bridge.checks import Figures
from lambert_hpc.bridge.engine import Bridge
from lambert_hpc.bridge.goals import goals
from lambert_hpc.bridge.marginal import Marginal
from lambert_hpc.bridge.moments import Answer
from lambert_hpc.bridge.snapshot import Snapshot
from lambert_hpc.dynamics.frame import MovingFrame
from lambert_hpc.dynamics.schedule import step_times
from lambert_hpc.endpoints.endpoint import moment_error
from lambert_hpc.green import intermediate
from lambert_hpc.green.aiming import AimedStart
from lambert_hpc.green.audit import Departures
from lambert_hpc.green.boxes import box_around, spare_nodes
from lambert_hpc.green.geometry import Geometry
from lambert_hpc.green.levels import GreenLevel
from lambert_hpc.green.potentials import Potentials
from lambert_hpc.grids.grid import Grid
from lambert_hpc.parallel.reductions import global_sum

_EXPANSION_SHARE = 0.1
"""The kernel is an expansion in the noise. Its error in the cost is about this share of epsilon^2 T / r^2."""

_BLURRED = 0.1
"""Below this correlation, noise blurs the border between two lobes over several of the start's sigmas."""


def _expansion_error_km2_s(frame: MovingFrame) -> float:
    """In free space the kernel is exact."""
    if not frame.gravity.mu_km3_s2:
        return 0.0
    return _EXPANSION_SHARE * frame.epsilon_km2_s**2 * frame.flight_time_s / frame.arc.lowest_radius_km**2


class GreenBridge(Bridge):
    """It is given the recursion's ends and its potentials there, less the density's part. `arrived` is the mass that
    reaches the target's nodes over their own, and `arrivals` is its mean and covariance in the linearised problem."""

    def __init__(
        self,
        geometry: Geometry,
        level: GreenLevel,
        ends: tuple[Marginal, Marginal],
        potentials: tuple[Array, Array],
        arrived: Array,
        arrivals: tuple[Array, Array],
        figures: Callable[[], Figures],
        aimed: AimedStart,
        fit_error_km2_s: float,
        diffuse: bool,
    ) -> None:
        problem, frame, noise = geometry.problem, geometry.frame, 2 * geometry.frame.epsilon_km2_s
        self.problem, self._geometry, self._level, self._figures = problem, geometry, level, figures
        self._ratios = geometry.in_order(np.ones(len(ends[0].log_mass)), arrived)
        self._linear_arrivals, self._fit_error_km2_s = arrivals, fit_error_km2_s
        # p + p-hat = 2 epsilon log(rho / g^2) at both ends, and a reversed recursion has found p-hat.
        start, target = map(copy, geometry.in_order(*ends))
        start.pose, target.pose = geometry.forward_arcs.first, geometry.forward_arcs.last
        at_start, at_target = (-potentials[1], -potentials[0]) if geometry.reversed else potentials
        self.ends = start, target
        self._potentials = Potentials(geometry, self.ends, (-at_start, at_target), aimed, diffuse)
        self._corrections = at_start[start.support], at_target[target.support] + noise * target.log_ratio(frame)
        self.times_s = step_times(frame, problem.snapshots - 1) if problem.stored else np.empty(0)

    @property
    def frame(self) -> MovingFrame:
        return self._geometry.snapshot_frame

    @property
    def model_error_km2_s(self) -> float:
        """The kernel ignores the obstacle. Keeping a share of the paths from it would cost 2 epsilon times that."""
        frame, error = self._geometry.frame, self._fit_error_km2_s
        if frame.epsilon_km2_s and self._level.candidate:
            error += 2 * frame.epsilon_km2_s * self._contact
        return error + _expansion_error_km2_s(frame)

    @cached_property
    def grid(self) -> Grid:
        box, comm = self._level.snapshot_box, self.problem.comm
        if self._level.margin:
            spare = max(1, *(spare_nodes(end.endpoint) - 1 for end in self.ends))
            box = box_around(self._level.margin * self._departures.extent(self.frame), box.spacing, spare, comm.size)
        return Grid(box, comm)

    def destroy(self) -> None:
        if "grid" in vars(self):
            self.grid.destroy()

    @cached_property
    def answer(self) -> Answer:
        """The target's mean is known, so the velocity by which the arrivals miss it is taken out.

        A node on the border between two lobes has their mean velocity, and so hides its spread. The part of a smooth
        target's covariance that the arrivals lack is therefore put back. Along an axis where noise blurs the borders
        nothing is hidden, and the arrivals' least error would swamp the little spread that the velocity has.
        """
        answer = moments.answer(self.ends, self._corrections, self.problem.frame)
        (mean, covariance), steering = self._arrivals, self._geometry.forward_arcs.steering
        answer["departure_velocity_mean_km_s"] -= steering @ mean
        if self.ends[1].endpoint.smooth:
            correlation = self._geometry.frame.correlation
            sharp = steering * correlation * np.hypot(1, _BLURRED) / np.hypot(correlation, _BLURRED)
            answer["departure_velocity_covariance_km2_s2"] += sharp @ (np.eye(3) - covariance) @ sharp.T
        return answer

    @cached_property
    def _arrivals(self) -> tuple[Array, Array]:
        return self._linear_arrivals if self.problem.frame.epsilon_km2_s else self._departures.arrivals()

    def corrections(self) -> tuple[Array, Array]:
        return self._corrections

    def audit(self) -> Figures:
        goal, error = goals(self.problem.scenario, self.answer)["cost_km2_s"], self._fit_error_km2_s
        figures = self._figures() | {"action_fit_error_km2_s": error, "action_fit_share": error / goal}
        figures |= self.incurable()
        figures["transport_map_error"] = moment_error(*self._arrivals)
        steering = self._geometry.forward_arcs.steering
        weights = steering.T @ steering
        figures["hidden_action"] = abs(1 - np.vdot(weights, self._arrivals[1]) / np.trace(weights))
        if not self.problem.frame.epsilon_km2_s:
            gap = self._departures.duality_gap(self._potentials)
            figures |= {"duality_gap_km2_s": gap, "duality_gap_share": gap / goal}
        return figures

    def incurable(self) -> Figures:
        pairs, comm = zip(self.ends, self._corrections, strict=True), self.problem.comm
        lost = sum(np.exp(end.log_mass[~np.isfinite(correction)]).sum() for end, correction in pairs)
        return {"earth_contact": self._contact, "lost_arcs": float(global_sum(comm, lost))}

    def midpoint(self) -> Answer:
        return self._departures.midpoint(self.ends[1])

    def snapshots(self) -> Generator[Snapshot]:
        return intermediate.snapshots(
            self.grid, self.frame, self.times_s, self._potentials, self._corrections[0], self._ratios
        )

    @cached_property
    def _contact(self) -> float:
        return self._departures.obstacle_contact()

    @cached_property
    def _departures(self) -> Departures:
        return Departures(self._geometry, self.ends[0], self._corrections[0])
