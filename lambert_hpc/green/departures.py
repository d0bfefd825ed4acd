"""The exact arc of each aim point, and the mass that it carries.

The nodes of the start's grid, times E, are the aim points. The arc of each is flown back from its arrival to its
origin. The node then takes the start's density at that origin, times the Jacobian of the map from nodes to origins.
These masses are the start of the linearised problem, and the arcs give the answer its moments.
"""

import math
from dataclasses import dataclass

import numpy as np

from lambert_hpc.arrays import Array, dot, pieces, positive_log
from lambert_hpc.bridge.marginal import SUPPORT_CUT, Marginal
from lambert_hpc.endpoints.endpoint import moment_error
from lambert_hpc.green.boxes import VISIBLE
from lambert_hpc.green.geometry import Geometry
from lambert_hpc.parallel.collective import collective_errors
from lambert_hpc.parallel.reductions import Moments, global_max

_FAINT = 1e-4
"""Below this share of the start's peak density the recursion hardly fixes an arrival, unless an edge does. Between
smooth ends, such a node's arc is therefore taken in linearised gravity."""

_MOST_STRETCH = 3.0
"""The largest Jacobian. A wild arc from the tails would otherwise bring in mass from the core, and feed on it."""


@dataclass(frozen=True)
class Envelope:
    """The transform F (nz, ny, nx) and the mean arrival (nz, ny, nx, 3), on this rank's block of aim points."""

    value: Array
    eta: Array


class Departures:
    """Arrays have a row for each node of this rank's block of the start's grid. Building it is collective."""

    def __init__(self, geometry: Geometry, start: Marginal, envelope: Envelope) -> None:
        grid, of_start, coupling = start.grid, geometry.amplitude.of_start, geometry.frame.coupling_km2_s
        self.xi = grid.coordinates().reshape(-1, 3)
        """The origins, whose mass the nodes carry."""
        self.correction, self.gradient = envelope.value.flatten(), np.empty_like(self.xi)
        """p at the origins, and its gradient in xi."""
        trust, reach = _trust(start) if geometry.problem.smooth else np.ones((2, len(self.xi)))
        for part in pieces(len(self.xi)):
            nodes = self.xi[part]
            apart = envelope.eta.reshape(-1, 3)[part] - (aim := nodes * geometry.correlation)
            followed = trust[part, None] * apart
            origins = geometry.arcs.origins(geometry.gauge, aim + followed, aim, nodes)
            # Far out the gauge fails, and origins would fold back into the cloud, which would then be counted twice.
            nodes += reach[part, None] * geometry.shift(nodes, origins.xi)
            amplitude, push = of_start.with_gradient(nodes)
            gradient = origins.gradient + (apart - followed) * coupling
            self.correction[part] += origins.value + dot(gradient, nodes - origins.xi) - amplitude
            self.gradient[part] = gradient - push
        self.masses, moments = _jacobian(start, self.xi), Moments(grid.comm)
        with collective_errors(grid.comm):
            for part in pieces(len(self.xi)):
                position = start.pose.position(self.xi[part])
                logs = start.endpoint.cell_log_density(position, start.pose.axes_km * grid.box.spacing)
                outside = geometry.frame.obstacle.clearance_km(position) >= 0
                self.masses[part] *= outside * np.exp(logs + math.log(start.pose.volume_km3 * grid.box.cell_volume))
                moments.add(self.masses[part], self.xi[part])
        whole, mean, covariance = moments.result()
        self.masses /= whole
        self.error = max(abs(whole - 1), moment_error(mean, covariance))
        """The largest error in the start's mass, mean and covariance, before the masses were normalised."""


def _trust(start: Marginal) -> tuple[Array, Array]:
    """The share of each node's displacement that its exact arc follows, and the share of its shift that it takes.

    The rest of the displacement is taken in linearised gravity. The shift is whole wherever the cloud is visible.
    """
    density = start.spread(np.exp(start.log_mass), 0.0).ravel()
    density /= global_max(start.grid.comm, density.max(initial=0))
    return density / (density + _FAINT), np.interp(positive_log(density), np.log([SUPPORT_CUT, VISIBLE]), [0, 1])


def _jacobian(start: Marginal, places: Array) -> Array:
    """The Jacobian determinant of the map from the nodes to these places, or 0 where the map folds."""
    grid = start.grid
    fields = places.reshape(*grid.shape, 3)
    rows = [grid.gradient(fields[..., axis]).reshape(-1, 3) for axis in range(3)]
    volumes = [dot(np.cross(rows[0][part], rows[1][part]), rows[2][part]) for part in pieces(len(places))]
    return np.clip(np.concatenate(volumes), 0, _MOST_STRETCH)
