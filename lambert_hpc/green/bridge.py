"""The Green's function's solution on one level: its answer, its checks, its policy and its snapshots.

All follow from the target's potential. The cost is the mean of psi over the target, less its mean over the start.
"""

from collections.abc import Generator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from lambert_hpc.arrays import Array, pieces
from lambert_hpc.bridge import moments
from lambert_hpc.bridge.checks import Figures
from lambert_hpc.bridge.engine import Bridge
from lambert_hpc.bridge.goals import goals
from lambert_hpc.bridge.marginal import Marginal
from lambert_hpc.bridge.moments import Answer
from lambert_hpc.bridge.policies import outline_of, stored_shape
from lambert_hpc.bridge.snapshot import Snapshot
from lambert_hpc.dynamics.frame import MovingFrame
from lambert_hpc.dynamics.schedule import step_times
from lambert_hpc.green import answer
from lambert_hpc.green.barrier import with_barrier
from lambert_hpc.green.boxes import box_around, spare_nodes
from lambert_hpc.green.departures import Departures, Envelope
from lambert_hpc.green.geometry import Geometry
from lambert_hpc.green.levels import GreenLevel
from lambert_hpc.green.polish import polished
from lambert_hpc.green.snapshots import snapshots
from lambert_hpc.green.tube import Tube
from lambert_hpc.grids.grid import Grid
from lambert_hpc.grids.lattices import continued, nodes_of
from lambert_hpc.grids.thinning import Thinning
from lambert_hpc.parallel.reductions import global_sum
from lambert_hpc.policy.end import LAYERS, MOST_NODES, SUPPORT_CUT, EndPotential
from lambert_hpc.policy.exact import ExactPolicy, Terminal
from lambert_hpc.policy.policy import Policy
from lambert_hpc.policy.transform import Transform

_EXPANSION_SHARE = 0.1
"""The kernel is an expansion in the noise, whose error in the cost is about this share of epsilon^2 T / r^2."""

_FIT_MARGIN = 1.6
"""The amplitude's residual counts this many times in the model's error. In units of their goals, it moves the
velocity's covariance by up to that multiple of what it moves the cost."""

_MOST_ACROSS = round(MOST_NODES ** (1 / 3))
"""The most aim points along an axis of the policy's tables, which keeps them to the size of its lattice."""

_SLIGHT = 1e-4
"""An amplitude that moves arrivals by fewer sigmas than this is left out of the policy, which saves its fit at each
time."""


@dataclass(frozen=True)
class Linearised:
    """The linearised problem's solution. Vectors lie on the target's support."""

    rest: Array
    """The target's potential, less the Gaussians' part and the density's part."""
    barrier: Array
    """What the policy adds to the rest, to keep arrivals out of the gaps between lobes."""
    barrier_weights_km2_s: Array
    """The added entropic parameters whose effect that is, for each axis."""
    envelope: Envelope
    extrapolated: bool
    """Whether `rest` and `envelope` are limits, and not an iterate's own values."""
    truncation: float
    """The share of the recursion's sums that their windows missed."""


class GreenBridge(Bridge):
    def __init__(
        self, geometry: Geometry, level: GreenLevel, ends: tuple[Marginal, Marginal], solution: Linearised
    ) -> None:
        problem = self.problem = geometry.problem
        self._geometry, self._level, self.ends, self._solution = geometry, level, ends, solution
        self.times_s = step_times(geometry.frame, problem.snapshots - 1) if problem.stored else np.empty(0)

    @property
    def frame(self) -> MovingFrame:
        return self._geometry.snapshot_frame

    @property
    def model_error_km2_s(self) -> float:
        """The errors of the amplitude's fit, of the expansion in the noise, and of ignoring the obstacle.

        Keeping a share of the paths from the obstacle would cost 2 epsilon times that share.
        """
        frame, error = self._geometry.frame, _FIT_MARGIN * self._geometry.amplitude.error_km2_s
        if frame.epsilon_km2_s and self._level.candidate:
            error += 2 * frame.epsilon_km2_s * self._contact
        return error + _EXPANSION_SHARE * frame.epsilon_km2_s**2 * frame.flight_time_s / frame.arc.length_km**2

    @cached_property
    def grid(self) -> Grid:
        """The snapshots' grid, whose box covers the cloud's path unless the scenario has set it."""
        box, comm = self._level.snapshot_box, self.problem.comm
        if self._level.margin:
            spare = max(1, *(spare_nodes(end.endpoint) - 1 for end in self.ends))
            box = box_around(self._level.margin * self._tube.extent(self.frame), box.spacing, spare)
        return Grid(box, comm)

    def destroy(self) -> None:
        if "grid" in vars(self):
            self.grid.destroy()

    @cached_property
    def answer(self) -> Answer:
        geometry, target, solution = self._geometry, self.ends[1], self._solution
        correction = answer.correction_at_target(geometry, target, solution.rest)
        velocities = partial(answer.arrival_velocities, 2 * geometry.frame.epsilon_km2_s)
        results = moments.on_arrival(target, correction, self.departure_potential_km2_s, geometry.frame, velocities)
        results["cost_km2_s"] -= answer.cell_bias(target, target.spread(solution.rest, np.nan))
        return results | answer.departure_velocity(geometry, self.ends, self._departures, solution.envelope.eta)

    @cached_property
    def departure_potential_km2_s(self) -> float:
        start, departures = self.ends[0], self._departures
        mean = float(global_sum(start.grid.comm, departures.masses @ np.nan_to_num(departures.correction)))
        mean += self._excess[0] - answer.cell_bias(start, self._solution.envelope.value)
        return start.pose.mean_value_function(start.endpoint.mean_km, start.endpoint.covariance_km2) + mean

    def audit(self) -> Figures:
        goal, error = goals(self.problem.scenario, self.answer)["cost_km2_s"], self._geometry.amplitude.error_km2_s
        figures = {
            "truncation_error": self._solution.truncation,
            "aiming_error": self._departures.error,
            **self.incurable(),
        }
        figures |= {"action_fit_error_km2_s": error, "action_fit_share": error / goal}
        if not self.problem.frame.epsilon_km2_s:
            figures["duality_gap_km2_s"] = self._excess[1]
        return figures

    def incurable(self) -> Figures:
        lost = self._departures.masses[~np.isfinite(self._departures.correction)].sum()
        return {"earth_contact": self._contact, "lost_arcs": float(global_sum(self.problem.comm, lost))}

    def midpoint(self) -> Answer:
        return answer.midpoint(self._geometry, self.ends[1], self._departures)

    def policy(self) -> Policy:
        return Policy(self.frame, exact=self._exact)

    def snapshots(self) -> Generator[Snapshot]:
        start = self.ends[0]
        reverse = self._potential(
            start, -self._solution.envelope.value, self._departures.masses.reshape(start.grid.shape)
        )
        return snapshots(self._geometry, self.ends, self._exact, reverse, self.grid, self.times_s)

    @cached_property
    def _exact(self) -> ExactPolicy:
        geometry, target, solution = self._geometry, self.ends[1], self._solution
        potential = self._at_target(solution.rest + solution.barrier)
        potential = with_barrier(potential, solution.barrier_weights_km2_s, geometry.stiffness)
        eta, (of_start, of_target, _) = nodes_of(potential.box, potential.support)[::17], geometry.amplitude
        pushes = (
            of_start.with_gradient(eta)[1] @ np.linalg.inv(geometry.arcs.steering.T @ geometry.arcs.first.axes_km),
            of_target.with_gradient(eta)[1] / geometry.stiffness,
        )
        amplitude = of_target if np.abs(pushes).mean(axis=1).max() > _SLIGHT else None
        parts = *self._aims, geometry.gauge, amplitude, outline_of(target, potential)
        terminal, shape = Terminal(target.pose.axes_km, potential, *parts), stored_shape(target.endpoint)
        policy = ExactPolicy(self.frame, terminal, shape)
        if geometry.ends[0].smooth and geometry.plain:
            return policy
        return ExactPolicy(
            self.frame, replace(terminal, potential=polished(geometry, policy, self.problem.comm)), shape
        )

    @property
    def _aims(self) -> tuple[float, int]:
        """The policy's `reach` and `count`."""
        reach = max(np.abs([end.grid.box.lower, end.grid.box.upper]).max() for end in self.ends)
        return float(reach), min(max(self.ends[0].grid.box.points), _MOST_ACROSS)

    def _at_target(self, rest: Array) -> EndPotential:
        target = self.ends[1]
        return self._potential(target, target.spread(rest, np.nan), target.spread(np.exp(target.log_mass), 0.0))

    def _potential(self, end: Marginal, rest: Array, masses: Array) -> EndPotential:
        """An end's potential on a lattice that every rank holds, from the blocks of its rest and its masses."""
        thinned, noise = Thinning(end.grid, MOST_NODES), 2 * self.frame.epsilon_km2_s
        density = thinned(masses) / end.grid.box.cell_volume
        return EndPotential(thinned.box, continued(thinned(rest), LAYERS), density, noise, end.endpoint.smooth)

    @cached_property
    def _excess(self) -> Array:
        """The mean over the start of the potential's exact transform less the extrapolated one, and of its size.

        With the exact transform the cost is a lower bound, whose error is the square of the potential's. From a start
        with edges that bound is poor, as no grid fixes the potential in the target's tails, so it is not used.
        """
        if not (self._solution.extrapolated and self.ends[0].endpoint.smooth):
            return np.zeros(2)
        arcs, masses, noise = self._geometry.arcs, self._departures.masses, 2 * self.problem.frame.epsilon_km2_s
        # The transform has kinks where the map jumps, which only fine tables follow.
        reach, count = self._aims
        tables = arcs.contraction, reach, count if self.problem.gaussian else min(3 * count, _MOST_ACROSS)
        transform = Transform(self._at_target(self._solution.rest), arcs.stiffness, noise, *tables)
        aims = self.ends[0].grid.coordinates().reshape(-1, 3) * self._geometry.correlation
        held, sums = np.flatnonzero(masses > SUPPORT_CUT / self.ends[0].grid.box.size), np.zeros(2)
        for own in (held[part] for part in pieces(len(held))):
            excess = transform(aims[own], rough=True)[0] - self._solution.envelope.value.flat[own]
            sums += masses[own] @ np.column_stack([excess, np.abs(excess)])
        return global_sum(self.problem.comm, sums)

    @cached_property
    def _contact(self) -> float:
        return self._tube.obstacle_contact()

    @cached_property
    def _departures(self) -> Departures:
        return Departures(self._geometry, self.ends[0], self._solution.envelope)

    @cached_property
    def _tube(self) -> Tube:
        return Tube(self._geometry, self.ends[0].grid, self._departures)
