"""A potential at one end of the flight, on a lattice of bounded size that every rank holds."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lambert_hpc.arrays import Array, Mask, dot, positive_log
from lambert_hpc.grids.box import Box
from lambert_hpc.grids.lattices import continued, interpolated, no_finer, nodes_of, on_lattice, points_of

SUPPORT_CUT = 1e-10
"""Cells with less than this share of the peak density are empty. A Gaussian falls to it at 6.8 sigmas."""

MOST_NODES = 128**3
"""The most nodes in a lattice that every rank holds. A field on it takes 16 MB."""

LAYERS = 3
"""The layers of nodes by which a rest is continued beyond its mass, so that a cubic is defined across an edge."""


@dataclass(frozen=True)
class EndPotential:
    """f = rest + weight log(density / g^2), where g is the frame's weight. f is -inf where there is no mass.

    `rest` and `density` have the box's shape (nz, ny, nx). The density is per unit volume of the end's coordinates. The
    rest is smooth across the density's edges, and is NaN only from `LAYERS` nodes beyond them.
    """

    box: Box
    rest: Array
    density: Array
    weight_km2_s: float
    smooth: bool
    """Whether the density's values are those at the nodes, and not means over cells."""
    moving: bool = True
    """Whether the frame moves. Otherwise g = 1."""

    @cached_property
    def support(self) -> Mask:
        return self.density > self._least_density

    @cached_property
    def values(self) -> Array:
        """f at the nodes, continued beyond the mass like the rest."""
        if not self.weight_km2_s:
            return self.rest
        logs = self._stored if self.smooth else continued(np.log(np.where(self.support, self.density, np.nan)), LAYERS)
        x, y, z = (self.moving * axis**2 / 2 for axis in points_of(self.box))
        return np.asarray(self.rest + self.weight_km2_s * (logs + (z[:, None, None] + y[:, None]) + x))

    @cached_property
    def typical_slopes(self) -> Array:
        """The rest's gradient at about a thousand of the nodes with more than a thousandth of the peak density."""
        nodes = nodes_of(self.box, self.density > 1e-3 * self.density.max())
        return np.nan_to_num(self.slope(nodes[:: len(nodes) // 1000 + 1]))

    def no_finer(self, spacing: Array) -> "EndPotential":
        """This potential on as few nodes as keep within `spacing`, if it is smooth and that halves their number."""
        if not self.smooth or 2 * (box := no_finer(self.box, spacing)).size > self.box.size:
            return self
        place = np.zeros(3), box.spacing / self.box.spacing, box.points
        return replace(
            self, box=box, rest=on_lattice(self.rest, *place), density=np.exp(on_lattice(self._stored, *place))
        )

    def at(self, eta: Array) -> tuple[Array, Array, Array]:
        """f, the gradient of f and the gradient of the rest, at points (n, 3). They are NaN where there is no mass."""
        index = self.box.index_of(eta)
        (rest, slope), (values, steepness) = interpolated(self.rest, index), interpolated(self._stored, index)
        slope = slope / self.box.spacing
        if not self.weight_km2_s:
            return rest, slope, slope
        if not self.smooth:
            values = np.where(values > self._least_density, values, np.nan)
            values, steepness = np.log(values), steepness / values[:, None]
        ratio = values + self.moving * dot(eta, eta) / 2
        gradient = slope + self.weight_km2_s * (steepness / self.box.spacing + self.moving * eta)
        return rest + self.weight_km2_s * ratio, gradient, slope

    def slope(self, eta: Array) -> Array:
        """The gradient of the rest alone."""
        return np.asarray(interpolated(self.rest, self.box.index_of(eta))[1] / self.box.spacing)

    @cached_property
    def _least_density(self) -> float:
        return SUPPORT_CUT * float(self.density.max())

    @cached_property
    def _stored(self) -> Array:
        """The form in which the density is interpolated: itself, or if smooth its logarithm, floored below the cut."""
        return (
            np.maximum(positive_log(self.density), math.log(self._least_density) - 1) if self.smooth else self.density
        )
