"""The envelope for arcs that leave at any time. Their cost is not separable along the target's own axes, so the target
is sampled along sheared ones."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace

import numpy as np

from lambert_hpc.arrays import Array
from lambert_hpc.bridge.marginal import Marginal
from lambert_hpc.dynamics.frame import Frame
from lambert_hpc.green.arcs import Arcs, Envelope
from lambert_hpc.green.boxes import SUPPORT_CUT, box_around, corners, spare_nodes
from lambert_hpc.green.separable import SeparableTransform
from lambert_hpc.grids.grid import Field, Grid
from lambert_hpc.grids.remote import Interpolant
from lambert_hpc.parallel.reductions import global_max

_FARTHEST_AIM, _MARGIN_CELLS = 10.0, 12
"""The envelope is tabulated no further than so many sigmas beyond the frame's aim points, in at most so many cells."""

_UNCUT = 1e-300


@dataclass(frozen=True)
class Source:
    """A potential on `target`. `smooth` gives it at any eta, less the density's part, and is NaN where it is not known.
    If it is `bounded`, arcs may arrive only on the target's support."""

    target: Marginal
    smooth: Callable[[Array], Array]
    bounded: bool


def tabulate(source: Source, frame: Frame, arcs: Arcs, xi: Array, spacing: Array, stray: Array) -> Envelope:
    """For arcs from points that lie about so far apart, whose aim points stray by up to these vectors. Collective."""
    target, comm, noise = source.target, source.target.grid.comm, 2 * frame.epsilon_km2_s
    shear, stiffness = _decoupled(arcs.stiffness, target.grid.box.spacing)
    sheared = replace(target.pose, axes_km=target.pose.axes_km @ np.linalg.inv(shear))
    to_aim, margin = shear @ arcs.contraction, np.fmin(np.fmax.reduce(np.abs(stray @ shear.T)), _FARTHEST_AIM)
    below, upper = global_max(comm, [(sign * to_aim @ xi.T).max(axis=1, initial=0) for sign in (-1, 1)]) + margin
    steps = np.maximum(np.linalg.norm(to_aim * spacing, axis=1), margin / _MARGIN_CELLS)
    boxes = (
        box_around(corners(target.endpoint, sheared), target.grid.box.spacing, spare_nodes(target.endpoint), comm.size),
        box_around(np.array([-below, upper]), steps, 2, comm.size),
    )
    with ExitStack() as stack:
        source_grid, aim_grid = (Grid(box, comm) for box in boxes)
        transform = SeparableTransform(source_grid, aim_grid, stiffness, np.ones(3))
        for part in (source_grid, aim_grid, transform):
            stack.callback(part.destroy)

        sampled = Marginal(
            source_grid, sheared, target.endpoint, frame.obstacle, SUPPORT_CUT if source.bounded else _UNCUT
        )
        eta = source_grid.coordinates() @ np.linalg.inv(shear).T
        values = source.smooth(eta.reshape(-1, 3)).reshape(source_grid.shape)
        values[np.isnan(values) | (source.bounded & ~sampled.support)] = -np.inf
        log_ratio = sampled.spread(sampled.log_density(), -np.inf) - 2 * frame.log_weight(eta)
        if target.endpoint.smooth and noise:
            values += noise * log_ratio
        values = transform.exact(values, noise, None if target.endpoint.smooth else log_ratio)
        interpolant = Interpolant(Field(aim_grid, values))

    def envelope(aim: Array) -> tuple[Array, Array]:
        value, slope = interpolant.within(aim @ shear.T)
        return value, slope @ shear

    return envelope


def _decoupled(stiffness: Array, spacing: Array) -> tuple[Array, Array]:
    """A shear S and stiffnesses D with A = S^T D S. Pivoting keeps the shear below one cell for each cell."""
    shear, diagonal, left = np.eye(3), np.zeros(3), stiffness.copy()
    for _ in range(3):
        axis = int(np.argmax(np.where(diagonal > 0, -np.inf, np.diag(left) * spacing**2)))
        diagonal[axis] = left[axis, axis]
        shear[axis] = np.where(diagonal > 0, np.eye(3)[axis], left[axis] / left[axis, axis])
        left = left - diagonal[axis] * np.outer(shear[axis], shear[axis])
    return shear, diagonal
