"""The density under a known policy, marched from snapshot to snapshot.

Each interval is half a step of the frame's own diffusion and drift, a conservative particle step along the rest of the
velocity, G grad p, and the other half.
"""

import itertools

import numpy as np

from lambert_hpc.arrays import Array, Indices, Mask
from lambert_hpc.dynamics.coast import coast_swarm
from lambert_hpc.dynamics.frame import MovingFrame, Pose
from lambert_hpc.grids.grid import Field, Grid
from lambert_hpc.grids.points import Interpolant, deposit
from lambert_hpc.grids.remote import creases, sum_of_neighbours
from lambert_hpc.parallel.reductions import global_sum
from lambert_hpc.pde.sweep import Sweeper

_NO_MASS = 1e-7
"""Cells with less than this share of the mean mass are emptied."""

_BALLISTIC = 0.03
"""Where noise relaxes the cloud by fewer e-folds in an interval, mass coasts along exact arcs."""

_FAR = 100.0
"""A cell lies beyond the frame's Gaussian if its mass is this many times the weight g."""

_PUSH, _STRETCH, _MOST_SUBSTEPS = 0.1, 0.5, 12
"""An interval is divided if a bend pushes the cloud's flanks by more than so many sigmas in it, or if the bent frame
stretches by more than so many e-folds."""

_PARTING = 0.02
"""A crease counts if its two sides draw apart by so many cells in an interval."""

_RIPPLES, _FILLING_PASSES = 1e-4, 4
"""Negative mass is filled from its neighbours until there is less than this, or so many times."""


class DensityMarch:
    """`mass` is this rank's block of the cells' masses, which sum to 1, and `rest` is that of p at the same time.

    Every method is collective.
    """

    def __init__(self, grid: Grid, frame: MovingFrame, times_s: Array, mass: Array, rest: Array) -> None:
        self._grid, self._frame, self.rest, self.mass = grid, frame, rest, mass
        self._xi, self._sweeper, counts = grid.coordinates(), None, _substeps(frame, times_s)
        self._substeps, snapshots = iter(counts), np.append(0, np.cumsum(2 * counts))
        halves = frame.time_at(np.interp(range(snapshots[-1] + 1), snapshots, frame.clock(times_s)))
        halves[snapshots] = times_s
        self._intervals = zip(itertools.pairwise(frame.poses(halves[::2])), frame.mobilities(halves[::2]), strict=True)
        if frame.epsilon_km2_s:
            self._sweeper = Sweeper(grid, frame, halves, free=True)
            self._steps = self._sweeper.sweep(forward=True)
            next(self._steps)

    def advance(self, rest: Array) -> None:
        """Go on to the next snapshot, at which p has this rest."""
        rest = np.where(np.isfinite(rest), rest, np.nan)
        first, count = np.where(np.isfinite(self.rest), self.rest, rest), next(self._substeps)
        for step in range(1, count + 1):
            (begin, end), mobility = next(self._intervals)
            ahead = rest if step == count else first + step / count * (rest - first)
            self._diffuse(mobility / 2)
            self._advect(begin, end, mobility, ahead)
            self._diffuse(mobility / 2)
            self.rest = ahead

    def destroy(self) -> None:
        if self._sweeper is not None:
            self._sweeper.destroy()

    def _diffuse(self, mobility: Array) -> None:
        """Mass far beyond the frame's Gaussian would swamp the step's Krylov solve, so it only drifts."""
        if self._sweeper is None:
            return
        weight = np.exp(self._frame.log_weight(self._xi))
        far = np.abs(self.mass) > _FAR * weight * self._grid.box.cell_volume
        rates, axes = np.linalg.eigh(self._frame.epsilon_km2_s * mobility)
        drifted = deposit(self._grid, self._xi[far] @ (axes * np.exp(-rates) @ axes.T), self.mass[far])
        self._sweeper.factor[:] = np.where(far, 0, self.mass) / weight
        next(self._steps)
        self.mass = self._sweeper.factor * weight + drifted

    def _advect(self, begin: Pose, end: Pose, mobility: Array, rest: Array) -> None:
        """Move each node's mass by Heun's rule, and share it among the nodes around its new place."""
        grid, held = self._grid, np.abs(self.mass) > _NO_MASS / self._grid.box.size
        xi, gradient, mass = self._particles(held, mobility)
        decay = self._frame.epsilon_km2_s * mobility
        if np.trace(decay) < _BALLISTIC:
            rate = begin.velocity(xi, gradient + begin.spine_gradient(xi)) - begin.velocity_km_s
            offset = coast_swarm(self._frame.gravity, begin.state, end.time_s - begin.time_s, begin.offset(xi), rate)[0]
            moved = end.coordinates_of_offset(offset) @ (np.eye(3) + decay + decay @ decay / 2)
            moved = np.where(np.isnan(moved), xi, moved)
        else:
            before = self._push(begin, xi, gradient)
            predicted = xi + before @ mobility
            after = self._push(end, predicted, Interpolant(Field(grid, rest)).with_gradient(predicted)[1])
            moved = xi + np.where(np.isnan(after), before, (before + after) / 2) @ mobility
        self.mass = deposit(grid, moved, mass)

    def _particles(self, held: Mask, mobility: Array) -> tuple[Array, Array, Array]:
        """The place, the gradient of p and the mass of a particle for each of these nodes.

        The cloud parts at a crease of p, where a node's own gradient is the mean of both sides' and would strand its
        mass. Such a node has two particles, which differ by the crease.
        """
        grid = self._grid
        xi, gradient, mass = self._xi[held], grid.gradient(self.rest)[held], self.mass[held]
        jumps = creases(grid, self.rest).reshape(3, -1).compress(held.ravel(), axis=1)
        cells = jumps * (np.diag(mobility) / grid.box.spacing)[:, None]
        parted = np.flatnonzero(cells.max(axis=0) > _PARTING)
        half = jumps[:, parted].T * np.eye(3)[cells[:, parted].argmax(axis=0)] / 2
        mass[parted] /= 2
        gradient[parted] -= half
        others = xi[parted], gradient[parted] + 2 * half, mass[parted]
        return np.vstack([xi, others[0]]), np.vstack([gradient, others[1]]), np.concatenate([mass, others[2]])

    def _push(self, pose: Pose, xi: Array, gradient: Array) -> Array:
        """The velocity over G. In a bent frame it includes what the bend adds to the diffusion of a Gaussian."""
        if not pose.bend:
            return gradient
        epsilon = self._frame.epsilon_km2_s
        return pose.drift_gradient(xi, gradient + epsilon * xi, epsilon) - epsilon * xi


def not_negative(grid: Grid, mass: Array) -> Array:
    """The same total, without the ripples that the march leaves beside an edge. Collective.

    Each negative cell is filled from the cells beside it. Taking that mass from the whole cloud would widen it.
    """
    for _ in range(_FILLING_PASSES):
        held, owed = np.maximum(mass, 0), np.maximum(-mass, 0)
        if global_sum(grid.comm, owed.sum()) < _RIPPLES:
            break
        beside = sum_of_neighbours(grid, held)
        share = np.minimum(owed, beside) / np.maximum(beside, np.finfo(float).tiny)
        mass = mass + share * beside - held * sum_of_neighbours(grid, share)
    whole, positive = global_sum(grid.comm, [mass.sum(), mass.sum(where=mass > 0)])
    return np.asarray(np.maximum(mass, 0) * (whole / positive))


def _substeps(frame: MovingFrame, times_s: Array) -> Indices:
    """For each interval. The diffusion of a straight frame is split from the push that makes up for the bend."""
    if not (frame.spine and frame.epsilon_km2_s):
        return np.ones(len(times_s) - 1, int)
    flanks, pairs = np.outer([-2.0, 2.0], [0, 0, 1]), zip(frame.poses(times_s), frame.mobilities(times_s), strict=False)
    pushes = [pose.drift_gradient(flanks, 0 * flanks, frame.epsilon_km2_s) @ mobility for pose, mobility in pairs]
    sigmas = np.linalg.svd(frame.axes_km(times_s), compute_uv=False)
    stretches = np.abs(np.diff(np.log(sigmas), axis=0)).max(axis=1)
    wanted = np.maximum(np.sqrt(np.abs(pushes).max(axis=(1, 2)) / _PUSH), stretches / _STRETCH)
    return np.asarray(np.clip(np.ceil(wanted), 1, _MOST_SUBSTEPS), int)
