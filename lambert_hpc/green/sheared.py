"""The envelope for arcs that leave at any time. Their cost is not separable along the target's own axes, so the target
is sampled along sheared ones."""

import math
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np

from lambert_hpc.arrays import Array
from lambert_hpc.bridge.marginal import Marginal
from lambert_hpc.dynamics.frame import Frame
from lambert_hpc.dynamics.obstacle import Obstacle
from lambert_hpc.green.arcs import Arcs, Envelope
from lambert_hpc.green.boxes import SUPPORT_CUT, box_around, span, spare_nodes
from lambert_hpc.green.polynomial import Polynomial
from lambert_hpc.green.separable import SeparableTransform
from lambert_hpc.grids.grid import Field, Grid
from lambert_hpc.grids.points import Interpolant
from lambert_hpc.parallel.reductions import global_max

_MARGIN_CELLS, _WIDEST_CELL = 12, 1.5
"""The aim points that stray beyond the frame's own get so many cells, unless those would be wider than this multiple of
the points' spacing. A few far strays would otherwise blur an edge for all, however fine the grid."""


@dataclass(frozen=True)
class Source:
    """A potential at `end`, whose mass lies on the `nodes` of all ranks."""

    end: Marginal
    nodes: Array
    cells: Array
    """The spacing at which it is sampled."""
    smooth: Interpolant
    """The potential less the gauge and the density's part."""
    log_density: Callable[[Obstacle, Array, Array], Array]
    """Outside an obstacle, for cells with given centres and edges."""
    obstacle: Obstacle
    bounded: bool
    """Whether arcs may arrive only where there is mass."""
    cut: float = SUPPORT_CUT
    """There is none where the density is below this share of its peak."""


def tabulate(
    source: Source, amplitude: Polynomial, frame: Frame, arcs: Arcs, xi: Array, spacing: Array, stray: Array
) -> Envelope:
    """For arcs from points that lie about so far apart, whose aim points stray by up to these vectors. Collective."""
    end, comm, noise = source.end, source.end.grid.comm, 2 * frame.epsilon_km2_s
    cells, edged = source.cells, not end.endpoint.smooth
    shear, stiffness = _decoupled(arcs.stiffness, cells)
    to_aim, margin = shear @ arcs.contraction, np.fmax.reduce(np.abs(stray @ shear.T), initial=0)
    for_margin = np.minimum(margin / _MARGIN_CELLS, _WIDEST_CELL * spacing.max())
    steps = np.maximum(np.linalg.norm(to_aim * spacing, axis=1), for_margin)
    aims = box_around(span(xi @ to_aim.T, comm) + np.outer([-1, 1], margin), steps, 2, comm.size)
    # A stiff transform falls so steeply beyond its source that interpolation overshoots. A smooth end that bounds no
    # arrivals is therefore continued past all the aim points.
    endless, reach = not (edged or source.bounded), source.nodes @ shear.T
    reach = np.vstack([reach, aims.lower, aims.upper]) if endless else reach
    boxes = box_around(span(reach, comm), cells, spare_nodes(end.endpoint), comm.size), aims
    with ExitStack() as stack:
        source_grid, aim_grid = (Grid(box, comm) for box in boxes)
        transform = SeparableTransform(source_grid, aim_grid, stiffness, np.ones(3))
        for part in (source_grid, aim_grid, transform):
            stack.callback(part.destroy)

        eta = source_grid.coordinates().reshape(-1, 3) @ np.linalg.inv(shear).T
        log_density = source.log_density(source.obstacle, eta, np.linalg.inv(shear) * cells)
        log_ratio = log_density - 2 * frame.log_weight(eta)
        values = (source.smooth.falling(eta) if endless else source.smooth.within(eta)[0]) - amplitude(eta)
        empty = log_density < global_max(comm, log_density.max()) + math.log(source.cut)
        values[np.isnan(values) | (source.bounded & empty)] = -np.inf
        if noise and not edged:
            values += noise * log_ratio
        weights = log_ratio.reshape(source_grid.shape) if edged else None
        values = transform.exact(values.reshape(source_grid.shape), noise, weights, end.grid.box.spacing / cells)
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
