"""The exact arc of each aim point. Together they give the linearised problem its start, and the answer its moments."""

import math
from dataclasses import dataclass

import numpy as np

from lambert_hpc.arrays import Array, dot, pieces
from lambert_hpc.bridge.marginal import Marginal
from lambert_hpc.endpoints.endpoint import moment_error
from lambert_hpc.green.geometry import Geometry
from lambert_hpc.parallel.collective import collective_errors
from lambert_hpc.parallel.reductions import Moments, global_max

_FAINT, _MOST_STRETCH = 1e-4, 3.0
"""Below this share of the start's peak density the recursion hardly fixes an arrival, unless an edge does. A wild arc
from there would bring mass from the core and feed on it, so the Jacobian is bounded too."""


@dataclass(frozen=True)
class Envelope:
    """The linearised problem's potential F, and its mean arrival, on this rank's block of aim points."""

    value: Array
    eta: Array


class Departures:
    """Each node of the start's grid is an aim point. Its arc is flown back to the start, and it takes the density there
    times the Jacobian. Arrays have a row for each node of this rank's block. Building it is collective."""

    def __init__(self, geometry: Geometry, start: Marginal, envelope: Envelope) -> None:
        grid, of_start, coupling = start.grid, geometry.amplitude.of_start, geometry.frame.coupling_km2_s
        self.xi = grid.coordinates().reshape(-1, 3)
        """The places whose mass the nodes carry."""
        self.correction, self.gradient = envelope.value.flatten(), np.empty_like(self.xi)
        """p there, and its gradient."""
        trust = _trust(start) if geometry.problem.smooth else np.ones(len(self.xi))
        for part in pieces(len(self.xi)):
            nodes = self.xi[part]
            apart = envelope.eta.reshape(-1, 3)[part] - (aim := nodes * geometry.correlation)
            followed = trust[part, None] * apart
            origins = geometry.arcs.origins(geometry.gauge, aim + followed, aim, nodes)
            nodes += geometry.shift(nodes, origins.xi)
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
        """How far the masses were from the start's mass, mean and covariance."""


def _trust(start: Marginal) -> Array:
    """The share of each node's displacement that its exact arc follows. The rest is taken in linearised gravity."""
    density = start.spread(np.exp(start.log_mass), 0.0).ravel()
    return np.asarray(density / (density + _FAINT * global_max(start.grid.comm, density.max())))


def _jacobian(start: Marginal, places: Array) -> Array:
    """That of the map from the nodes to these places, or 0 where it folds."""
    grid = start.grid
    fields = places.reshape(*grid.shape, 3)
    rows = [grid.gradient(fields[..., axis]).reshape(-1, 3) for axis in range(3)]
    volumes = [dot(np.cross(rows[0][part], rows[1][part]), rows[2][part]) for part in pieces(len(places))]
    return np.clip(np.concatenate(volumes), 0, _MOST_STRETCH)
