"""A flight's forces, and the potentials that stand for them along an arc or across a cloud.

The kernels have the central gravity and the third bodies exactly. All other forces reach them as a table, which holds
only near the flight that it was made for. So an arc is found by turns: tabulate about it, and shoot again.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lambert_hpc.arrays import Array
from lambert_hpc.dynamics.arc import Arc
from lambert_hpc.dynamics.frame import Frame, MovingFrame
from lambert_hpc.dynamics.potential import FREE_SPACE, Potential
from lambert_hpc.dynamics.series import TERMS
from lambert_hpc.dynamics.table import Table
from lambert_hpc.errors import InputError
from lambert_hpc.forces.force import Force, accelerations
from lambert_hpc.forces.response import NEGLIGIBLE_SIGMAS, Response
from lambert_hpc.forces.tabulation import COUNTS, Tube, tabulate
from lambert_hpc.scenario.model import Scenario

_PIECE_RAD = 0.5
"""The most that a piece of a table sweeps. Its box does not turn, and a long cloud does."""

_FEWEST_PIECES = 8
"""A cloud changes its size along the flight, and each piece has one box."""

_REACH = 7.0
"""The least half width of the box, in sigmas. The engines' own boxes end before that, but for their corners."""

_TAIL = 1e-9
"""The mass of an end that may lie beyond the box."""

_PATHS = 16
"""The paths on which a table's error is measured, which give its root mean square to a fifth."""

_AIM = 0.1
"""The share of the goals that a table's error may use. `NEGLIGIBLE_SIGMAS` is the same share of the flights' goal."""

_MOST_TIGHTENING = 6.0
"""The most by which the tolerance falls from one table to the next, while the nodes rise."""

_OF_NOISE = 0.1
"""A table's miss is judged against the target's variance and this share of the noise's, as the goals are."""


@dataclass(frozen=True)
class ForceModel:
    """The forces from `begin_s` after the departure on. Times here are counted from then."""

    exact: Potential
    """What the kernels evaluate as it is."""
    tabulated: tuple[Force, ...] = ()
    begin_s: float = 0.0

    def __call__(self, points_km: Array, times_s: Array) -> Array:
        """The tabulated forces, as one."""
        return np.asarray(sum(force(points_km, self.begin_s + times_s) for force in self.tabulated))

    def later(self, begin_s: float, duration_s: float) -> "ForceModel":
        return ForceModel(self.exact.later(begin_s, duration_s), self.tabulated, self.begin_s + begin_s)

    def along(self, arcs: Sequence[Arc], target_km2: Array, share: float = 1.0) -> Potential:
        """The potential with a share of the tabulated forces, which are quadratic about these consecutive arcs."""
        response, ends_s = Response(arcs, target_km2), np.cumsum([0, *(arc.flight_time_s for arc in arcs)])

        def tube(times_s: Array) -> tuple[Array, Array]:
            centres, places = np.empty((len(times_s), 3)), np.searchsorted(ends_s[1:-1], times_s)
            for n, arc in enumerate(arcs):
                centres[places == n] = arc.at(times_s[places == n] - ends_s[n]).position
            return centres, np.tile(response.step_km**2 * np.eye(3), (len(times_s), 1, 1))

        edges_s = [ends_s[n] + arc.mesh_s(_PIECE_RAD, _FEWEST_PIECES)[:-1] for n, arc in enumerate(arcs)]
        edges = np.concatenate([*edges_s, ends_s[-1:]])
        table = tabulate(lambda *where: share * self(*where), tube, edges, response.harmless_km_s2, COUNTS[0])
        return replace(self.exact, table=table)

    def holds(self, table: Table, arcs: Sequence[Arc], target_km2: Array, share: float = 1.0) -> bool:
        """Whether what a table lacks along these arcs is negligible."""
        response = Response(arcs, target_km2, edges_s=table.series.breaks_s, nodes=TERMS)
        lack = self._lack(table, share)
        pulls = accelerations(lack, response.position_km[:, None], response.times_s, response.step_km)
        return bool(response.sigmas(response.miss_km(pulls))[0] < NEGLIGIBLE_SIGMAS)

    def across(self, frame: Frame, scenario: Scenario, cost_goal_km2_s: float) -> Potential:
        """The potential for one leg's whole cloud, with the table's measured error. `frame` need only be close."""
        tube, arc = _tube(frame, scenario), frame.arc if isinstance(frame, MovingFrame) else straight_arc(scenario)
        accuracy, noise_km2 = scenario.solver.accuracy, 2 * frame.epsilon_km2_s * frame.flight_time_s
        target_km2 = scenario.target.covariance_km2 + _OF_NOISE * noise_km2 * np.eye(3)
        edges_s, tolerance = arc.mesh_s(_PIECE_RAD, _FEWEST_PIECES), Response([arc], target_km2).harmless_km_s2
        aim, tables = _AIM * min(accuracy, 1), list[Table]()
        for most in (*COUNTS, COUNTS[-1]):
            table = tabulate(self, tube, edges_s, tolerance, most)
            response = Response([arc], target_km2, edges_s=table.series.breaks_s, nodes=TERMS)
            points_km, lack = _paths(frame, scenario, response), self._lack(table)
            costs = response.durations_s @ lack(points_km, response.times_s)
            misses = response.sigmas(
                response.miss_km(accelerations(lack, points_km, response.times_s, response.step_km))
            )
            share = max(costs.std() / cost_goal_km2_s, _AIM * math.sqrt(np.mean(misses**2)) / NEGLIGIBLE_SIGMAS)
            tables.append(replace(table, error_share=share, cost_error_km2_s=abs(costs.mean()) + costs.std()))
            if share <= aim:
                break
            tolerance /= min(2 * share / aim, _MOST_TIGHTENING)
        best = min(tables, key=lambda table: table.error_share)
        if best.error_share > accuracy / 2:
            cure = "smooth the potential" if scenario.potential else "lower [gravity] degree"
            raise InputError(
                f"the forces vary too finely across the cloud, and their table is off by {best.error_share:.2g} times "
                f"the usual goals: shrink the clouds, {cure}, or raise [solver] accuracy above twice that"
            )
        return replace(self.exact, table=best)

    def _lack(self, table: Table, share: float = 1.0) -> Force:
        """The forces less their table."""
        alone = replace(FREE_SPACE, table=table)
        return lambda points_km, times_s: share * self(points_km, times_s) - alone.value(points_km, times_s[:, None])


def straight_arc(scenario: Scenario) -> Arc:
    """The line between the means, which stands for the flight in a fixed frame."""
    start_km, duration_s = scenario.start.mean_km, scenario.flight_time_s
    return Arc(FREE_SPACE, start_km, (scenario.target.mean_km - start_km) / duration_s, duration_s)


def _tube(frame: Frame, scenario: Scenario) -> Tube:
    """The fixed box, or the moving cloud with room for its sag beside a mass."""
    if not isinstance(frame, MovingFrame):
        lower, upper = np.array(scenario.grid.lower_km), np.array(scenario.grid.upper_km)
        box = (lower + upper) / 2, np.diag((upper - lower) ** 2 / 4)
        return lambda times_s: (np.tile(box[0], (len(times_s), 1)), np.tile(box[1], (len(times_s), 1, 1)))
    ends = zip((scenario.start, scenario.target), frame.canonical_ends(), strict=True)
    reach = max(_REACH, *(np.abs(end.extent(pose.inverse_axes, _TAIL)).max() for end, pose in ends))

    def tube(times_s: Array) -> tuple[Array, Array]:
        centres, axes = frame.arc.at(times_s).position, reach * frame.axes_km(times_s)
        longest = np.linalg.norm(axes, 2, axis=(1, 2))
        sag = longest * np.minimum(longest / frame.potential.distance_km(centres, times_s), 1) / 2
        room = np.maximum(sag, 1e-6 * np.abs(centres).max(axis=1))
        return centres, axes @ axes.swapaxes(1, 2) + room[:, None, None] ** 2 * np.eye(3)

    return tube


def _paths(frame: Frame, scenario: Scenario, response: Response) -> Array:
    """Smooth paths that are spread like the cloud, at the response's times, with the shape (times, paths, 3)."""
    generator, shares = np.random.default_rng(0), response.times_s[:, None, None] / frame.flight_time_s
    first, last = (end.sample(_PATHS, generator) for end in (scenario.start, scenario.target))
    if isinstance(frame, MovingFrame):
        poses = frame.poses(np.array([0, frame.flight_time_s]))
        xi = np.sqrt(1 - shares) * poses[0].coordinates(first) + np.sqrt(shares) * poses[1].coordinates(last)
        return np.asarray(response.position_km[:, None] + xi @ frame.axes_km(response.times_s).swapaxes(1, 2))
    noise_km = np.sqrt(2 * frame.epsilon_km2_s * frame.flight_time_s * shares * (1 - shares))
    points_km = first + shares * (last - first) + noise_km * generator.standard_normal((_PATHS, 3))
    return np.asarray(np.clip(points_km, scenario.grid.lower_km, scenario.grid.upper_km))
