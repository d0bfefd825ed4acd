"""The coefficients of each Crank-Nicolson step. G is its mean over the step, and the rest is taken at its middle.

A step is a Strang splitting: it solves (I - dt/2 D) z = f u and returns f (2 z - f u). D is the diffusion
epsilon div(G grad), less its value on the frame's weight g, less the Earth's wall. The factor f is
exp(dt V3 / 4 epsilon), where V3 is the part of the potential that the frame leaves out.
"""

import itertools
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np

from lambert_hpc import kernels
from lambert_hpc.arrays import Array, Mask, lazy_zeros
from lambert_hpc.dynamics.frame import Frame
from lambert_hpc.dynamics.potential import FREE_SPACE
from lambert_hpc.grids.block import Block
from lambert_hpc.grids.wall import proximity

SECOND_DIFFERENCE = np.array([-1.0, 16, 0, 16, -1])
"""The fourth-order second difference, times 12 h^2. Its centre, -30, goes into the diagonal."""

FIRST_DIFFERENCE = np.array([1.0, -8, 0, 8, -1])
"""The fourth-order first difference, times 12 h. A mixed derivative is the product of two."""

AXIS_PAIRS = ((0, 1), (0, 2), (1, 2))
"""The axes of the mixed differences, in the order of a step's `stencil`."""

_CORE_CELLS = 0.27
"""Gravity with no wall about it is taken as flat within this share of a cell from its centre, where V is singular."""

_SPARE = 16
"""The stencil reads the wall in whole vectors, which may reach this many floats beyond the last row."""


@dataclass(frozen=True)
class Step:
    """The few numbers from which a step's fields follow."""

    duration_s: float
    damped: bool
    """Whether this is one of Rannacher's steps, each of which is two implicit half steps."""
    stencil: Array
    """The weights of the differences xx, yy, zz, xy, xz and yz in I - dt/2 D."""
    pointwise: Any
    """The Step of kernels/kernels.h."""
    walled: bool
    """Whether the wall may reach the box."""

    @cached_property
    def centre(self) -> float:
        """The diagonal, away from the faces and the wall."""
        return float(1 - 30 * self.stencil[:3].sum())

    @cached_property
    def largest_eigenvalue(self) -> float:
        """The largest eigenvalue of I - dt/2 D, away from the faces and the wall. The least is 1."""
        return largest_eigenvalue(self.stencil)


def largest_eigenvalue(stencils: Array) -> float:
    """The largest eigenvalue of any of the steps whose six weights are these."""
    return float((1 - 30 * stencils[..., :3].sum(axis=-1) + (_short_wave_symbols() @ stencils.T).max(axis=0)).max())


@cache
def _short_wave_symbols() -> Array:
    """The factor by which each of the six differences multiplies each of 125 short waves, with shape (125, 6)."""
    phases = np.array(list(itertools.product(np.pi * np.array([-0.8, -0.6, 0.6, 0.8, 1]), repeat=3)))
    slopes = 16 * np.sin(phases) - 2 * np.sin(2 * phases)
    mixed = (-slopes[:, a] * slopes[:, b] for a, b in AXIS_PAIRS)
    return np.column_stack([32 * np.cos(phases) - 2 * np.cos(2 * phases), *mixed])


class Diagonal:
    """This rank's block of a step's diagonal, in the compact form of kernels/diagonal.h.

    `parts` has the terms that separate by axis. `wall` has the wall's term, and takes memory only for the rows near it.
    """

    def __init__(self, grid: Block) -> None:
        width, rows = self.sizes = grid.counts[0], grid.counts[1] * grid.counts[2]
        self.parts = np.zeros(2 * width + 3 * rows)
        self.wall = lazy_zeros(width * rows + _SPARE, np.float32)[:-_SPARE]

    def whole(self, out: Array | None = None) -> Array:
        """The diagonal as one number for each node."""
        out = np.empty(self.wall.size) if out is None else out
        kernels.call("whole_diagonal", *self.sizes, self.parts, self.wall, out)
        return out


class Coefficients:
    """The steps between `times_s`, on one grid. Building it is collective.

    If `free`, the steps have neither the wall nor the reaction. The first and last `rannacher_steps` are damped.
    """

    def __init__(self, grid: Block, frame: Frame, times_s: Array, free: bool = False, rannacher_steps: int = 0) -> None:
        self._grid, self.decay = grid, float(frame.moving)
        self._curvatures, slopes = _balance_tables(grid, frame.moving)
        potential, epsilon, spacing = FREE_SPACE if free else frame.potential, frame.epsilon_km2_s, grid.box.spacing
        self._diagonal = kernels.bind("step_diagonal", *grid.counts, slopes)
        self._begin = kernels.bind("begin_step", potential.packed, *grid.counts, slopes)
        gravity, middles_s = potential.gravity, (times_s[1:] + times_s[:-1]) / 2
        radius = 0.0 if free else frame.obstacle.radius_km
        poses, durations_s = frame.poses(middles_s), np.diff(times_s)
        damped = np.minimum(np.arange(len(poses)), np.arange(len(poses))[::-1]) < rannacher_steps
        diffusions = epsilon * frame.mobilities(times_s)
        diffusions = _fitted(diffusions, damped) if frame.moving else diffusions
        # On the modes xi g, the differences along an axis give only this share of the derivatives.
        share = (4 * np.exp(-0.125 * frame.moving * spacing**2) - np.exp(-0.5 * frame.moving * spacing**2)) / 3
        scaled = -0.5 * diffusions / (np.outer(spacing, spacing) * np.where(np.eye(3), share, np.outer(share, share)))
        stencils = np.column_stack(
            [scaled.diagonal(axis1=1, axis2=2) / 12, *(scaled[:, a, b] / 72 for a, b in AXIS_PAIRS)]
        )

        # The kernels take z as the body's pole, so every vector is turned into its equatorial axes.
        turn = np.eye(3) if gravity.equatorial_axes is None else gravity.equatorial_axes
        centres, velocities, axes, gains = (
            np.array([getattr(pose, name) for pose in poses])
            for name in ("centre_km", "velocity_km_s", "axes_km", "gain_per_s")
        )
        central, whole = gravity.gradient(centres) @ turn.T, potential.gradient(centres, middles_s) @ turn.T
        hessians = turn @ potential.hessian(centres, middles_s) @ turn.T
        centres, velocities, axes, gains = centres @ turn.T, velocities @ turn.T, turn @ axes, turn @ gains @ turn.T
        inverses = np.linalg.inv(axes)
        weight_rates = -0.5 * frame.moving * inverses.swapaxes(1, 2) @ inverses
        cells_km, walled = proximity(radius, centres, axes, grid.box)
        pointwise = kernels.structs(
            "Step",
            len(poses),
            centre=centres,
            corner=axes @ grid.corner,
            steps=(axes * spacing).swapaxes(1, 2),
            hessian=frame.moving * hessians,
            slope=central if frame.moving else central - whole,
            gradient=central,
            time=middles_s,
            core=np.maximum(radius / 2, _CORE_CELLS * cells_km),
            scale=durations_s / (4 * epsilon),
            wall_radius=radius,
            drift=velocities / (2 * epsilon),
            drift_rate=gains / (2 * epsilon) - weight_rates,
            weight_rate=weight_rates,
            stencil=stencils,
        )
        # The solvers choose their cycles by these numbers, so all ranks take the same.
        stencils, walled = grid.comm.bcast((stencils, walled))
        self.steps = list(map(Step, durations_s.tolist(), damped.tolist(), stencils, pointwise, walled.tolist()))

    def fill(self, step: Step, diagonal: Diagonal) -> None:
        """Write a step's diagonal on this rank's block."""
        self._diagonal(*self._arguments(step, diagonal))

    def begin(self, step: Step, diagonal: Diagonal, *vectors: bool | np.ndarray) -> None:
        """Like `fill`, and in the same pass prepare the vectors, as begin_step in kernels/coefficients.c describes."""
        self._begin(*self._arguments(step, diagonal), *vectors)

    def _arguments(self, step: Step, diagonal: Diagonal) -> tuple[Array, ...]:
        curvatures = np.repeat(-step.stencil[:3], self._grid.counts) * self._curvatures
        return step.pointwise, curvatures, diagonal.parts, diagonal.wall


def _fitted(diffusions: Array, damped: Mask) -> Array:
    """The integrals of epsilon G, changed so that each step damps the slowest modes, xi g, exactly.

    Those modes carry the mean velocity, and decay by many e-folds on the way into a small cloud.
    """
    e_folds, axes = np.linalg.eigh(diffusions)
    fitted = 2 * np.where(damped[:, None], np.expm1(e_folds / 2), np.tanh(e_folds / 2))
    return np.asarray(axes * fitted[:, None] @ axes.swapaxes(1, 2))


def _balance_tables(grid: Block, moving: bool) -> tuple[Array, Array]:
    """The second and first differences of g, over g, at this rank's nodes along x, then y, then z.

    The diagonal is built from them, which makes g an exact null vector of D. In the moving frame that holds up to the
    faces, which therefore reflect. The fixed box's faces absorb.
    """
    curvatures, slopes = [], []
    for xi, spacing, first, count in zip(grid.axes, grid.box.spacing, grid.first, grid.box.points, strict=True):
        shifts = spacing * np.arange(-2, 3)
        ratios = np.exp(-0.25 * moving * shifts * (2 * xi[:, None] + shifts))
        if moving:
            neighbours = first + np.arange(len(xi))[:, None] + np.arange(-2, 3)
            ratios[(neighbours < 0) | (neighbours >= count)] = 0
        curvatures.append(ratios @ SECOND_DIFFERENCE)
        slopes.append(ratios @ FIRST_DIFFERENCE)
    return np.concatenate(curvatures), np.concatenate(slopes)
