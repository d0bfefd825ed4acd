"""The velocities at an end that comes near the Earth, in a form whose moments converge.

With noise the surface repels at a speed of 2 epsilon over the altitude. So any tail that reaches it has an infinite
mean velocity and an infinite variance, of which each finer grid would find more.
"""

import math

import numpy as np

from lambert_hpc.arrays import Array
from lambert_hpc.bridge import moments
from lambert_hpc.bridge.marginal import Marginal
from lambert_hpc.dynamics.frame import Frame
from lambert_hpc.grids.grid import Field
from lambert_hpc.grids.remote import extended
from lambert_hpc.grids.wall import Wall
from lambert_hpc.parallel.reductions import global_max

_TAIL_DENSITY = 0.1
"""An end's tail is where it has less than this share of its peak density. A Gaussian with as much mass inside the body
as a scenario may have reaches half of this share at the surface."""

_LAYER_SIGMAS = 0.3
"""In the tail, the repulsion fades out within this many of the end's sigmas of the surface. The reported moments are
defined with this cut-off."""

_GHOSTED_CELLS = 1.0
"""Below this altitude in cells, the ghost values leave a factor an error of first order, so its slope is not used."""


def velocities(frame: Frame, end: Marginal, correction: Array) -> moments.Velocities:
    """Yield each slab of an end with its velocities, given the block of p. Collective.

    The wall's own factor is too steep to be differenced, so it is taken out, and its gradient is added exactly.
    """
    grid, pose = end.grid, end.pose
    wall = Wall(frame.obstacle.radius_km, pose, grid.box)
    if not wall.felt:
        yield from moments.velocities(end, correction)
        return
    # At the target u is the density over u-hat, so there the wall's factor divides it, and the surface attracts.
    strength = 2 * frame.epsilon_km2_s * (-1 if pose.time_s else 1)
    peak = global_max(grid.comm, end.log_mass.max(initial=-np.inf))
    tail = end.spread(end.log_mass, -np.inf) < peak + math.log(_TAIL_DENSITY)
    smooth = np.empty(grid.shape)
    for slab in grid.slabs():
        position_km = pose.position(grid.coordinates(slab))
        spoilt = tail[slab] & ~wall.above(position_km, _GHOSTED_CELLS)
        smooth[slab] = np.where(spoilt, np.nan, correction[slab] - strength * wall.log_factor(position_km))
    smooth = np.where(end.support, extended(Field(grid, smooth), layers=2).values, np.nan)
    up = end.endpoint.mean_km / np.linalg.norm(end.endpoint.mean_km)
    layer_km = _LAYER_SIGMAS * math.sqrt(up @ end.endpoint.covariance_km2 @ up)
    for slab, velocity in moments.velocities(end, smooth):
        position_km = pose.position(grid.coordinates(slab))
        fade = -np.expm1(-((frame.obstacle.clearance_km(position_km) / layer_km) ** 4))
        share = np.where(tail[slab], fade, wall.above(position_km))
        yield slab, velocity + strength * share[..., None] * wall.push_per_km(position_km)
