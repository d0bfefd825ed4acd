"""Sinkhorn's recursion on one grid, with sweeps of the PDE as its kernel.

The unknown is log u on the target's support. A round trip sweeps u back to the start, divides the start's masses by it,
and sweeps the resulting u-hat forward. Anderson's method accelerates the iteration.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from lambert_hpc.arrays import Array
from lambert_hpc.bridge.anderson import Anderson, newest
from lambert_hpc.bridge.engine import Discretisation, Problem
from lambert_hpc.bridge.goals import tightening
from lambert_hpc.bridge.level import Level, WarmStart
from lambert_hpc.bridge.marginal import SUPPORT_CUT, Marginal
from lambert_hpc.bridge.policies import SAMPLED_NODES
from lambert_hpc.bridge.sinkhorn import Sinkhorn, other_factor
from lambert_hpc.grids.grid import Grid
from lambert_hpc.grids.thinning import Thinning
from lambert_hpc.parallel.collective import on_root
from lambert_hpc.pde.bridge import PdeBridge, PdeIterate
from lambert_hpc.pde.dips import Dips
from lambert_hpc.pde.factors import Factors
from lambert_hpc.pde.krylov import krylov_tolerance
from lambert_hpc.pde.schedule import schedule_of
from lambert_hpc.pde.small_start import SmallStart
from lambert_hpc.pde.stash import FileStash, Stash
from lambert_hpc.pde.sweep import Sweeper

LEAST_BLOCK = 8192
"""A rank takes at least this many points. With fewer, a step's exchanges and reductions outlast its work."""

_DEPTH = 10
"""The number of earlier iterates that Anderson's method combines."""

_LARGE_GRID = 1_000_000
"""A grid with more points keeps only `_LARGE_DEPTH` iterates, as each takes 8 bytes a point."""

_LARGE_DEPTH = 2
"""Anderson's depth on a large grid. Little is needed there, since the coarser levels give a good guess."""

_FORWARD = "forward"
"""In a warm start, the name of 2 epsilon log(u-hat/g) at the target. The other blocks are Anderson's history."""


class PdeDiscretisation(Discretisation[PdeIterate]):
    """Both factors live on one grid in the frame. Every method is collective."""

    def __init__(self, problem: Problem, level: Level, warm: WarmStart | None, on_step: Callable[[], None]) -> None:
        scenario, frame, box, comm = problem.scenario, problem.frame, level.box, problem.comm
        self.problem, self.grid, self._on_step = problem, Grid(box, comm, LEAST_BLOCK), on_step
        self._schedule = on_root(comm, lambda: schedule_of(problem, level))
        self._factors, self._thinned = Factors(self.grid, frame), Thinning(self.grid, SAMPLED_NODES)
        times_s, poses = self._schedule.times_s, self._schedule.poses
        cut = SUPPORT_CUT * tightening(scenario)
        self.start = Marginal(self.grid, poses[0], scenario.start, frame.obstacle, cut)
        self.target = Marginal(self.grid, poses[-1], scenario.target, frame.obstacle, cut)

        settings = scenario.solver.operator, on_root(comm, lambda: krylov_tolerance(scenario, frame))
        rannacher_steps = 1 if problem.smooth else 2  # Edges ring the most.
        self.new_sweeper = partial(Sweeper, self.grid, frame, times_s, *settings, rannacher_steps=rannacher_steps)
        self._sweeper: Sweeper | None = None
        self._small_start = SmallStart.of(self.grid, frame, times_s)

        depth, vectors = scenario.solver.accelerate * (_DEPTH if box.size <= _LARGE_GRID else _LARGE_DEPTH), {}
        if warm is not None:
            with warm.fields(comm) as fields:
                for name in (_FORWARD, *newest(fields, depth)):
                    precision = float if name == _FORWARD else np.float32
                    vectors[name] = self.target.interpolated(fields[name]).astype(precision)
        guess = self._first_guess(vectors.pop(_FORWARD, 0.0))
        anderson = self._anderson = Anderson(comm, self.target.log_mass, depth, vectors)
        self.recursion = Sinkhorn(self._round_trip, self.start.log_mass, self.target.log_mass, guess, anderson, comm)
        # Anderson's method has stalled if a full history, and two iterations more, do not halve the error.
        self.retained, self.stall_iterations = {}, _DEPTH + 2 if depth else math.inf

    def finish(self, iterate: PdeIterate, hand_on: bool) -> tuple[PdeBridge, WarmStart | None]:
        warm, history = None, self._anderson.history()
        if hand_on:
            blocks = {name: self.target.spread(vector, 0.0) for name, vector in history.items()}
            blocks[_FORWARD] = self._factors.correction(iterate.sweeps[1][len(self._schedule.places) - 1])
            warm = WarmStart(self.grid.box, blocks, LEAST_BLOCK)
        self._anderson.forget()
        return PdeBridge(self.problem, (self.start, self.target), self._schedule, self._thinned, iterate), warm

    def destroy(self) -> None:
        self._free_sweeper()
        self.grid.destroy()
        del self.recursion  # The recursion refers back to this object, and that cycle would keep the arrays of both.

    def _first_guess(self, forward_correction: Array | float) -> Array:
        """log u on the target's support, given 2 epsilon log(u-hat/g) there, which is 0 in the frame's own bridge."""
        weight = self._factors.log_weight()[self.target.support]
        guess = self.target.log_mass - 2 * weight - forward_correction / self._factors.noise_km2_s
        guess[np.isnan(guess)] = -np.inf
        return guess - self.target.mean_of(guess) + weight

    def _round_trip(self, guess: Array) -> PdeIterate:
        """Both sweeps, from log u at the target. Memory peaks here, so a large grid frees its work space afterwards."""
        sweeper = self._sweeper = self._sweeper or self.new_sweeper()
        _load(sweeper.factor, self.target, guess.copy())
        backward, samples = self._sweep(sweeper, forward=False)
        first = Dips(self.start, sweeper.factor)
        _load(sweeper.factor, self.start, other_factor(self.start.log_mass, first.filled_log(sweeper.factor)))
        forward, _ = self._sweep(sweeper, forward=True)
        last = Dips(self.target, sweeper.factor)
        at_target = last.filled_log(sweeper.factor)
        if not self._schedule.in_memory:
            self._free_sweeper()
        unmet = first.unmet_mass, last.unmet_mass
        return PdeIterate(
            guess, first.filled_log(backward[0]), at_target, (backward, forward), samples[::-1], unmet_mass=unmet
        )

    def _sweep(self, sweeper: Sweeper, forward: bool) -> tuple[Stash | FileStash, list[Array]]:
        """Run one sweep. Returns its snapshots, and for the backward sweep the thinned samples of u as well."""
        folder = None if self._schedule.in_memory else self.problem.scratch
        stash = FileStash(self.grid, folder) if folder else Stash()
        places, samples = sweeper.sweep(forward), []
        if self._small_start and not forward:
            places = self._small_start.mending(sweeper, places)
        for place in places:
            self._on_step()
            if place in self._schedule.places:
                stash[self._schedule.places.index(place)] = sweeper.factor if folder else sweeper.factor.copy()
            if place in self._schedule.tested and not forward:
                samples.append(self._thinned.own(sweeper.factor))
        if not self._schedule.in_memory:
            sweeper.solver.rest()
        return stash, samples

    def _free_sweeper(self) -> None:
        if self._sweeper is not None:
            self._sweeper.destroy()
        self._sweeper = None


def _load(factor: Array, end: Marginal, logarithm: Array) -> None:
    """Fill a block from its logarithm on an end's support. `logarithm` is overwritten, and capped against overflow."""
    factor[:] = 0
    factor[end.support] = np.exp(np.minimum(logarithm, 100, out=logarithm), out=logarithm)
