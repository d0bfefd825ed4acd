"""The PDE's solution on one level: its answer, its policy and its snapshots, from the last iterate's two sweeps."""

import math
from collections.abc import Generator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from lambert_hpc.arrays import Array, positive_log
from lambert_hpc.bridge import moments
from lambert_hpc.bridge.checks import Figures
from lambert_hpc.bridge.engine import Bridge, Problem
from lambert_hpc.bridge.marginal import Marginal
from lambert_hpc.bridge.policies import ranks_to_fly, sampled_policy
from lambert_hpc.bridge.sinkhorn import Iterate
from lambert_hpc.bridge.sizing import HALF_WIDTH
from lambert_hpc.bridge.snapshot import Snapshot
from lambert_hpc.dynamics.schedule import middle_index
from lambert_hpc.grids.thinning import Thinning
from lambert_hpc.parallel.reductions import global_sum
from lambert_hpc.pde.factors import Factors
from lambert_hpc.pde.schedule import Schedule
from lambert_hpc.pde.stash import FileStash, Stash
from lambert_hpc.pde.wall_velocities import velocities
from lambert_hpc.policy.policy import Policy


@dataclass(frozen=True)
class PdeIterate(Iterate):
    sweeps: tuple[Stash | FileStash, Stash | FileStash]
    """The snapshots' blocks of u and of u-hat."""
    samples: list[Array]
    """This rank's part of the thinned u, at the times that the policy is tested with."""


class PdeBridge(Bridge):
    """`thinned` is the thinning that the iterate's `samples` were taken with."""

    def __init__(
        self,
        problem: Problem,
        ends: tuple[Marginal, Marginal],
        schedule: Schedule,
        thinned: Thinning,
        iterate: PdeIterate,
    ) -> None:
        self._factors, self._schedule, self._thinned = Factors(ends[0].grid, problem.frame), schedule, thinned
        self._sweeps, self._samples = iterate.sweeps, iterate.samples
        self._log_factors = iterate.backward_at_start, iterate.backward_at_target
        self.problem, self.ends = problem, ends
        self.times_s = np.array([pose.time_s for pose in schedule.poses])

    @cached_property
    def answer(self) -> moments.Answer:
        (start, target), (first, last), of = self.ends, self.corrections(), partial(velocities, self.frame)
        departure = moments.velocity_moments(start, of(start, start.spread(first, np.nan)))
        arrival = moments.on_arrival(target, last, self.departure_potential_km2_s, self.frame, of)
        return arrival | moments.of_velocity("departure", *departure) | self._middle[0]

    @cached_property
    def departure_potential_km2_s(self) -> float:
        return moments.mean_value_function(self.ends[0], self.corrections()[0])

    @property
    def flying_ranks(self) -> int:
        return min(ranks_to_fly(self._thinned.box.size), self.problem.comm.size)

    def policy(self) -> Policy:
        thinned, times_s = self._thinned, self._schedule.times_s[self._schedule.tested]
        last = partial(self._snapshot, len(self.times_s) - 1)
        return sampled_policy(self.frame, self.ends[1], thinned.box, times_s, map(self._sampled, self._samples), last)

    def _sampled(self, factor: Array) -> Array:
        """p on the thinned grid, for the flying ranks. It travels in single precision, less its mean over the cloud."""
        weight = self._thinned.own(self._factors.log_weight())
        logs = positive_log(factor) - weight
        mass = np.exp(2 * weight[known := np.isfinite(logs)])
        weighted, whole = global_sum(self.problem.comm, [mass @ logs[known], mass.sum()])
        mean = weighted / (whole or 1)
        rest = self._thinned.on_first(self.flying_ranks, (logs - mean).astype(np.float32))
        return np.asarray(self._factors.noise_km2_s * (mean + rest.astype(float)))

    @property
    def tail_mass(self) -> float:
        """The mass beyond the box at T/2, if the outermost layers go on falling as a Gaussian's do.

        A fixed box counts as being as many sigmas wide as the default moving one.
        """
        box = self.grid.box
        half_width = float(np.mean(box.upper - box.lower)) / 2 if self.frame.moving else HALF_WIDTH
        return float(np.sum(self._middle[1] / np.expm1(2 * half_width**2 / (np.array(box.points) + 1))))

    @cached_property
    def _middle(self) -> tuple[moments.Answer, Array]:
        """The moments at T/2, and the masses of the box's outermost layers then."""
        snapshot = self._snapshot(middle_index(self.times_s))
        return moments.midpoint(snapshot), moments.face_masses(snapshot)

    def corrections(self) -> tuple[Array, Array]:
        """The potential correction p on the start's support, and on the target's."""
        weight, pairs = self._factors.log_weight(), zip(self.ends, self._log_factors, strict=True)
        first, last = (self._factors.noise_km2_s * (log_factor - weight[end.support]) for end, log_factor in pairs)
        return first, last

    def audit(self) -> Figures:
        return {"factor_step": max(map(_step_across_cells, self.ends, self.corrections())) / self._factors.noise_km2_s}

    def snapshots(self) -> Generator[Snapshot]:
        yield from map(self._snapshot, range(len(self.times_s)))

    def _snapshot(self, index: int) -> Snapshot:
        factors, (backward, forward) = self._factors, self._sweeps
        return factors.snapshot(self._schedule.poses[index], factors.correction(backward[index]), forward[index])


def _step_across_cells(end: Marginal, values: Array) -> float:
    """The change of `values` from one node to the next, as a root mean square over an end's mass. Collective."""
    mass, spacing = end.spread(np.exp(end.log_mass), 0.0), end.grid.box.spacing
    squares = sum(
        np.vdot(mass[slab], slope**2 @ spacing**2) for slab, slope in end.grid.gradients(end.spread(values, np.nan))
    )
    return math.sqrt(global_sum(end.grid.comm, squares))
