"""The start's density at the aim points of its arcs, which is the start of the linearised problem."""

import math
from functools import cached_property

import numpy as np

from lambert_hpc.arrays import Array
from lambert_hpc.bridge.marginal import Marginal
from lambert_hpc.dynamics.obstacle import Obstacle
from lambert_hpc.endpoints.endpoint import moment_error
from lambert_hpc.green.geometry import Geometry
from lambert_hpc.grids.grid import Field, Grid
from lambert_hpc.grids.points import Interpolant
from lambert_hpc.parallel.collective import collective_errors
from lambert_hpc.parallel.reductions import Moments

FARTHEST_STRAY = 2.0
"""From a smooth end, an aim point that strays by more than so many of the target's sigmas lies in tails where the gauge
has no meaning. Its shift is damped."""

_TAIL = 3.5
"""An edge is sent ever further into a smooth end's tail, within a layer that no grid resolves. Its arcs are aimed as if
they went no further than so many sigmas."""

_CORRECTABLE = 0.1
"""A larger error in the moments is not that of the cells alone."""


class AimedStart:
    """Each node of the start's grid is an aim point. Its arc is flown back to the start, and it takes the density there
    times the Jacobian. Every method is collective."""

    masses: Array
    """This rank's block. They sum to 1."""

    def __init__(self, geometry: Geometry, start: Marginal, envelope: Array) -> None:
        grid, arcs, contraction = start.grid, geometry.arcs, np.diag(geometry.arcs.contraction)
        self._start, obstacle, nodes = start, geometry.frame.obstacle, grid.coordinates().reshape(-1, 3)
        aim, slope = nodes * contraction, grid.gradient(envelope).reshape(-1, 3) / contraction
        if geometry.edges is not None:
            eta = aim + slope / np.diag(arcs.stiffness)
            eta /= (1 + (np.einsum("ni,ni->n", eta, eta) / _TAIL**2) ** 4)[:, None] ** 0.125
            slope = (eta - aim) * np.diag(arcs.stiffness)
        shift = np.nan_to_num(arcs.origins(geometry.gauge, aim, slope)[0] - nodes)
        if geometry.edges is None:
            felt = np.minimum(np.linalg.norm(shift * contraction, axis=1), 1e9) / FARTHEST_STRAY
            shift /= np.sqrt(1 + felt**6)[:, None]
        whole, mean, covariance = self._sample(obstacle, nodes, shift)
        self.error = max(abs(whole - 1), moment_error(mean, covariance))
        """How far the masses were from the start's mass, mean and covariance, before any correction."""
        if geometry.edges is not None and geometry.reversed and self.error < _CORRECTABLE:
            # Averaging over cells widens a cloud, so they are taken again from one that is narrower by as much.
            self._sample(obstacle, nodes, mean + (nodes + shift) @ (np.eye(3) + covariance) / 2 - nodes)

    def log_density(self, obstacle: Obstacle, xi: Array, cell: Array) -> Array:
        """The same density for any cells, whose edges are the columns of `cell`."""
        *shift, stretch = (interpolant(xi) for interpolant in self._interpolants)
        own = cell_log_density(self._start, obstacle, xi + np.transpose(shift), cell)
        return own + np.log(stretch, out=np.full_like(own, -np.inf), where=stretch > 0)

    def _sample(self, obstacle: Obstacle, nodes: Array, shift: Array) -> tuple[float, Array, Array]:
        """Set the masses for these shifts, and give their moments at the origins."""
        grid, moments = self._start.grid, Moments(self._start.grid.comm)
        self._shift = shift.reshape(*grid.shape, 3)
        self._stretch = jacobian(grid, self._shift)
        density = np.exp(cell_log_density(self._start, obstacle, nodes + shift, np.diag(grid.box.spacing)))
        masses = density * self._stretch.ravel() * grid.box.cell_volume
        moments.add(masses, nodes + shift)
        whole, mean, covariance = moments.result()
        self.masses = masses.reshape(grid.shape) / whole
        return whole, mean, covariance

    @cached_property
    def _interpolants(self) -> list[Interpolant]:
        return [Interpolant(Field(self._start.grid, v)) for v in (*np.moveaxis(self._shift, -1, 0), self._stretch)]


def cell_log_density(end: Marginal, obstacle: Obstacle, xi: Array, cell: Array) -> Array:
    """An end's log density in xi, for any cells. It is -inf inside the obstacle. Collective."""
    position = end.pose.position(xi)
    with collective_errors(end.grid.comm):
        values = end.endpoint.cell_log_density(position, end.pose.axes_km @ cell)
    return np.where(obstacle.clearance_km(position) >= 0, values + math.log(end.pose.volume_km3), -np.inf)


def jacobian(grid: Grid, shift: Array) -> Array:
    """That of the map which moves each node by its vector, or 0 where the map folds. Collective."""
    x, y, z = (grid.gradient(shift[..., axis]) + np.eye(3)[axis] for axis in range(3))
    return np.maximum(np.einsum("...i,...i", np.cross(x, y), z), 0)
