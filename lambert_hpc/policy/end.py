"""A potential at one end of the flight, on a lattice of bounded size that every rank holds."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lambert_hpc.arrays import Array, Mask, Triple, dot, positive_log
from lambert_hpc.grids.box import Box
from lambert_hpc.grids.lattices import interpolated, no_finer, on_lattice, points_of

SUPPORT_CUT = 1e-10
"""Cells with less than this share of the peak density are empty."""

MOST_NODES, LAYERS = 1 << 21, 3
"""The most that a lattice has, and the layers of them by which its rest is continued beyond its mass."""


@dataclass(frozen=True)
class EndPotential:
    """f = rest + weight log(density / g^2), where g is the frame's weight, and f is -inf where there is no mass.

    The density is per unit volume of the end's coordinates. The rest is smooth across its edges, and is NaN only some
    nodes beyond them.
    """

    box: Box
    rest: Array
    density: Array
    weight_km2_s: float
    smooth: bool
    """Whether the density's values are those at the nodes, and not means over cells."""
    moving: bool = True

    @cached_property
    def support(self) -> Mask:
        return self.density > self._least_density

    @cached_property
    def roughness_km2_s(self) -> Array:
        """Along each axis, the mean size of the rest's change from node to node. So much is unknown within a cell."""
        changes = (np.abs(np.diff(self.rest, axis=axis, append=np.nan)) for axis in (2, 1, 0))
        return np.array([np.vdot(self.density, np.nan_to_num(change)) for change in changes]) / self.density.sum() * 10

    def no_finer(self, spacing: Array) -> "EndPotential":
        """Itself on as few nodes as keep within this spacing, if it is smooth enough to be interpolated."""
        if not self.smooth or 2 * (box := no_finer(self.box, spacing)).size > self.box.size:
            return self
        place = np.zeros(3), np.diag(box.spacing / self.box.spacing), box.points
        return replace(
            self, box=box, rest=on_lattice(self.rest, *place), density=np.exp(on_lattice(self._stored, *place))
        )

    def on_lattice(self, origin: Array, steps: Array, counts: Triple) -> tuple[Array, Array]:
        """f, which is NaN in its holes, and the density. The origin and the rows of `steps` are in node numbers."""
        values = on_lattice(self._stored, origin, steps, counts, linear=not self.smooth)
        density = np.nan_to_num(np.exp(values) if self.smooth else values)
        potential = on_lattice(self._smooth_part, origin, steps, counts)
        if self.weight_km2_s:
            potential += self.weight_km2_s * (values if self.smooth else positive_log(density))
        potential[density <= self._least_density] = np.nan
        return potential, density

    def at(self, eta: Array) -> tuple[Array, Array, Array]:
        """f, its gradient, and that of the rest. They are NaN where there is no mass."""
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

    @cached_property
    def _least_density(self) -> float:
        return SUPPORT_CUT * float(self.density.max())

    @cached_property
    def _stored(self) -> Array:
        """What is interpolated of the density: the logarithm if that is smooth, with a floor an e-fold below the
        cut."""
        return (
            np.maximum(positive_log(self.density), math.log(self._least_density) - 1) if self.smooth else self.density
        )

    @property
    def _smooth_part(self) -> Array:
        if not (self.weight_km2_s and self.moving):
            return self.rest
        x, y, z = (axis**2 * self.weight_km2_s / 2 for axis in points_of(self.box))
        return np.asarray(self.rest + (z[:, None, None] + y[:, None]) + x)
