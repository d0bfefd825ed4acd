"""Which transform gives p at the snapshots."""

import math
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from lambert_hpc.arrays import Array, Mask
from lambert_hpc.bridge.marginal import Marginal
from lambert_hpc.dynamics.frame import Pose
from lambert_hpc.green.aiming import AimedStart, cell_log_density, jacobian
from lambert_hpc.green.boxes import SUPPORT_CUT
from lambert_hpc.green.geometry import Geometry
from lambert_hpc.green.polynomial import Polynomial
from lambert_hpc.green.sheared import Source
from lambert_hpc.green.value import ValueFunction
from lambert_hpc.grids.grid import Field, Grid
from lambert_hpc.grids.points import Interpolant
from lambert_hpc.grids.remote import extended, extended_downward
from lambert_hpc.parallel.reductions import global_max, global_sum

_LAYERS = 6
"""A potential is continued so many nodes beyond its end's mass, for interpolation."""

_SOFT = 0.9
"""Below this correlation the noise smooths a straight cloud's transform enough, and would spoil the other way to p."""

_FINER = 3
"""The two linearised potentials must cancel but for the density's part. They have a kink at an edge, so there the axis
with the strongest coupling gets this many times the nodes."""

_MOST_STRETCH = 2.0
"""The aim points' Jacobian is near 1 wherever there is mass. Elsewhere it is held within this factor."""

_TAIL_MASS = 6e-3
"""Without noise, a point beyond the start's edge is sent to the furthest tail of a smooth target. The march always
leaks a little mass over that edge, so its arcs may not arrive in the tail that holds this much, which is beyond
3.5 sigmas of a Gaussian."""

_NARROW = 0.6
"""An end has lobes if a feature of it is narrower than this, in the cloud's sigmas."""

_GAP_CUT = 1e-4
"""All that lies between a target's lobes comes from a border far thinner than a cell, so the mass of that border's
cells would be stranded there. Arcs may not arrive where the density is below this share of its peak."""


class Potentials:
    """p and p-hat. `smooth` has the blocks of p-hat at the start and of p at the target, less the densities' parts.

    The problem is `diffuse` if the density will be the product of the factors, which must then be accurate against
    epsilon itself. Every method is collective.
    """

    def __init__(
        self,
        geometry: Geometry,
        ends: tuple[Marginal, Marginal],
        smooth: tuple[Array, Array],
        aimed: AimedStart,
        diffuse: bool,
    ) -> None:
        self._geometry, self.ends, self._smooth, self._aimed, self.diffuse = geometry, ends, smooth, aimed, diffuse
        self.from_edge = ends[1].endpoint.smooth and not ends[0].endpoint.smooth

    def between(self, pose: Pose, grid: Grid, near: Mask) -> Array:
        """p at some nodes of a snapshot between the ends, or NaN where no arc is found.

        After a reversed recursion, p at the target is rough near an edge and in the far tails. A transform finds the
        largest term, so one error there can draw the whole cloud. So p then follows from p-hat and the density.
        """
        frame, xi, spacing = self._geometry.frame, grid.coordinates()[near], grid.box.spacing
        if self._geometry.reversed and not frame.epsilon_km2_s:
            return -self.forward.correction(pose, xi, spacing)
        soft = self.ends[1].endpoint.smooth and not pose.bend and frame.correlation.min() < _SOFT
        if not self._geometry.reversed or self.diffuse or soft:
            return self.backward.correction(pose, xi, spacing)
        forward, linear_xi, linear_forward = self.forward.matched(pose, xi, spacing)
        shift = np.full((*grid.shape, 3), np.nan)
        shift[near] = linear_xi - xi
        stretch = np.clip(jacobian(grid, shift)[near], 1 / _MOST_STRETCH, _MOST_STRETCH)
        weights = frame.log_weight(linear_xi) - frame.log_weight(pose.straightened(xi))
        linear = linear_forward + self._linearised.linear(pose, linear_xi, spacing)
        return np.asarray(linear + 2 * frame.epsilon_km2_s * (2 * weights + np.log(stretch)) - forward)

    def at_target(self, eta: Array) -> Array:
        """p less the density's part, at points in the target's canonical axes."""
        if self._geometry.reversed:
            return Interpolant(extended(Field(self.ends[1].grid, self._smooth[1]), 1)).within(eta)[0]
        return self.backward.at_end(eta)

    @cached_property
    def backward(self) -> ValueFunction:
        """That of the backward factor."""
        return self._value_function(self.ends, self._smooth[1], reverse=False)

    @cached_property
    def forward(self) -> ValueFunction:
        return self._value_function(self.ends[::-1], self._smooth[0], reverse=True)

    def _value_function(self, ends: tuple[Marginal, Marginal], smooth: Array, reverse: bool) -> ValueFunction:
        geometry, end = self._geometry, ends[1]
        gauge = geometry.gauge_for(reverse)
        field = Field(end.grid, smooth - gauge(end.grid.coordinates().reshape(-1, 3)).reshape(smooth.shape))
        # Where arcs may arrive beyond the support, the potential is a guess that must not attract them.
        field = (
            extended if end.endpoint.smooth and reverse == geometry.reversed and not self.diffuse else extended_downward
        )(field, _LAYERS)
        density, obstacle = partial(cell_log_density, end), geometry.frame.obstacle
        source = Source(
            end, end.nodes(), end.grid.box.spacing, Interpolant(field), density, obstacle, bounded=not self.diffuse
        )
        if self.from_edge and not reverse:
            source = replace(source, cut=_tail_cut(end))
        elif end.endpoint.smooth and lobed(end) and not reverse:
            source = replace(source, cut=_GAP_CUT)
        return ValueFunction(geometry.frame, ends[0].pose, source, gauge, reverse)

    @cached_property
    def _linearised(self) -> ValueFunction:
        """The backward factor of the linearised problem that a reversed recursion has solved."""
        (start, target), aimed = self.ends, self._aimed
        box, edged = target.grid.box, not target.endpoint.smooth
        grid = Grid(replace(box, points=(*box.points[:2], box.points[2] * (_FINER if edged else 1))), target.grid.comm)
        smooth = -self.forward.linear(target.pose, grid.coordinates().reshape(-1, 3), grid.box.spacing)
        nodes, smooth_at = (
            target.grid.coordinates()[aimed.masses > 0],
            Interpolant(Field(grid, smooth.reshape(grid.shape))),
        )
        grid.destroy()
        frame = self._geometry.frame
        source = Source(
            target, nodes, grid.box.spacing, smooth_at, aimed.log_density, frame.obstacle, bounded=not edged
        )
        return ValueFunction(frame, start.pose, source, Polynomial(), reverse=False)


def lobed(end: Marginal) -> bool:
    return bool(end.endpoint.finest_scale(end.pose.inverse_axes).min() < _NARROW)


def _tail_cut(end: Marginal) -> float:
    """The share of its peak density below which an end has `_TAIL_MASS`."""
    comm, logs = end.grid.comm, np.linspace(math.log(SUPPORT_CUT), 0, 200)
    relative = end.log_mass - global_max(comm, end.log_mass.max(initial=-np.inf))
    below = np.cumsum(global_sum(comm, np.histogram(relative, logs, weights=np.exp(end.log_mass))[0]))
    return math.exp(np.interp(_TAIL_MASS, below, logs[1:]))
