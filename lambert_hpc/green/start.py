"""What a level of the Green's function starts from: a first potential, and the start's mass at its aim points."""

import numpy as np

from lambert_hpc.arrays import Array
from lambert_hpc.bridge.marginal import Marginal
from lambert_hpc.endpoints.endpoint import moment_error
from lambert_hpc.green.geometry import Geometry
from lambert_hpc.grids.grid import Grid
from lambert_hpc.parallel.collective import collective_errors
from lambert_hpc.parallel.reductions import Moments, global_sum

_FARTHEST = 1.5
"""An arc that leaves more than so many sigmas from its aim point lies in tails where the gauge has no meaning."""

_TAIL = 3.5
"""An edge is sent ever further into a smooth end's tail, within a layer that no grid resolves. Its arcs are aimed as if
they went no further than so many sigmas."""


def quantile_potential(start: Marginal, target: Marginal, coupling_km2_s: Array) -> Array:
    """On the target's support, the potential that matches the ends' quantiles along each axis alone. Collective."""
    potential, first = np.zeros(target.grid.shape), target.grid.first
    for axis, (own, other) in enumerate(zip(_log_odds(target), _log_odds(start), strict=True)):
        pull = coupling_km2_s[axis] * (own[0] - np.interp(own[1], other[1], other[0]))
        values = np.cumsum(np.append(0, pull * target.grid.box.spacing[axis]))
        potential += values[first[axis] : first[axis] + target.grid.counts[axis]].reshape(-1, *[1] * axis)
    return potential[target.support]


def _log_odds(end: Marginal) -> list[tuple[Array, Array]]:
    """For each axis, the places between the nodes, and the log of the mass before each over the mass after it."""
    grid, mass, result = end.grid, end.spread(np.exp(end.log_mass), 0.0), []
    for axis, count in enumerate(grid.box.points):
        sums = np.zeros(count)
        sums[grid.first[axis] :][: grid.counts[axis]] = mass.sum(axis=tuple({0, 1, 2} - {2 - axis}))
        sums = global_sum(grid.comm, sums) + 1e-30
        places = grid.box.first_node[axis] + grid.box.spacing[axis] * np.arange(0.5, count - 1)
        result.append((places, np.log(np.cumsum(sums)[:-1] / np.cumsum(sums[::-1])[-2::-1])))
    return result


def aimed_masses(geometry: Geometry, start: Marginal, envelope: Array) -> tuple[Array, float]:
    """The start's mass by where its arcs aim, as a block that sums to 1, and the error of its moments. Collective.

    Each node is an aim point. Its arc is flown back to the start, and it takes the density there times the Jacobian.
    """
    grid, arcs, contraction = start.grid, geometry.arcs, np.diag(geometry.arcs.contraction)
    nodes = grid.coordinates().reshape(-1, 3)
    aim, slope = nodes * contraction, _gradient(grid, envelope) / contraction
    if geometry.edges is not None:
        eta = aim + slope / np.diag(arcs.stiffness)
        eta /= (1 + (np.einsum("ni,ni->n", eta, eta) / _TAIL**2) ** 4)[:, None] ** 0.125
        slope = (eta - aim) * np.diag(arcs.stiffness)
    origins = arcs.origins(geometry.gauge, aim, slope)[0]
    shift = np.nan_to_num(origins - nodes)
    if geometry.edges is None:
        shift /= np.sqrt(1 + (np.minimum(np.einsum("ni,ni->n", shift, shift), 1e9) / _FARTHEST**2) ** 3)[:, None]
    x, y, z = (_gradient(grid, shift[:, axis].reshape(grid.shape)) + np.eye(3)[axis] for axis in range(3))
    origins = nodes + shift
    with collective_errors(grid.comm):
        position, cell_km = start.pose.position(origins), start.pose.axes_km * grid.box.spacing
        outside = geometry.problem.frame.obstacle.clearance_km(position) >= 0
        density = outside * np.exp(start.endpoint.cell_log_density(position, cell_km)) * start.pose.volume_km3
    masses = density * np.maximum(np.einsum("ni,ni->n", np.cross(x, y), z), 0) * grid.box.cell_volume
    moments = Moments(grid.comm)
    moments.add(masses, origins)
    whole, mean, covariance = moments.result()
    return masses.reshape(grid.shape) / whole, max(abs(whole - 1), moment_error(mean, covariance))


def _gradient(grid: Grid, values: Array) -> Array:
    return grid.gradient(values).reshape(-1, 3)
