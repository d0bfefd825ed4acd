"""The potentials at any time, as transforms of those at the ends."""

from functools import cached_property

import numpy as np
from mpi4py import MPI

from lambert_hpc.arrays import Array
from lambert_hpc.bridge.marginal import Marginal
from lambert_hpc.dynamics.frame import Pose
from lambert_hpc.green.arcs import Arcs, mirrored
from lambert_hpc.green.geometry import Geometry
from lambert_hpc.green.polynomial import Polynomial
from lambert_hpc.green.sheared import Source, tabulate
from lambert_hpc.grids.grid import Field
from lambert_hpc.grids.remote import Interpolant, extended, extended_downward
from lambert_hpc.parallel.reductions import global_max

_EARLY = 3.0
"""The edge of a target is a staircase of cells, which a stiff kernel magnifies. So it bounds the arrivals only while
the kernel is less than this many times as stiff as at the start. By then the cloud lies within it."""

_LAYERS = 6
"""The recursion's unknown is continued so many nodes beyond its end's mass, for interpolation."""


class Potentials:
    """p and p-hat. `smooth` has the blocks of p-hat at the start and of p at the target, less the densities' parts.

    The problem is `diffuse` if both ends are smooth and the grids resolve the true kernel. The potentials are then
    accurate against epsilon itself. Every method is collective.
    """

    def __init__(
        self, geometry: Geometry, ends: tuple[Marginal, Marginal], smooth: tuple[Array, Array], diffuse: bool
    ) -> None:
        self._geometry, self.ends, self._smooth, self.diffuse = geometry, ends, smooth, diffuse

    def correction(self, pose: Pose, xi: Array, spacing: Array) -> Array:
        """p at points of one time, which lie about so far apart. At the target it lacks the density's part.

        After a reversed recursion, p-hat is the better known. Without noise p is just its negative. A bent needle's
        arcs to an edge cannot be found from the edge's side at all. There p is that of the linearised problem, less
        what true gravity adds to p-hat.
        """
        geometry, target = self._geometry, self.ends[1]
        if geometry.reversed and not geometry.frame.epsilon_km2_s:
            return -self.forward.correction(pose, xi, spacing)
        if target.endpoint.smooth or not (geometry.reversed and pose.bend and pose.time_s < target.pose.time_s):
            return self.backward.correction(pose, xi, spacing)
        of_bend = geometry.frame.log_weight(xi) - geometry.frame.log_weight(pose.straightened(xi))
        nonlinear = self.forward.correction(pose, xi, spacing, less_linear=True)
        return self._linearised.linear(pose, xi, spacing) - nonlinear + 4 * geometry.frame.epsilon_km2_s * of_bend

    @cached_property
    def backward(self) -> "ValueFunction":
        """That of the backward factor."""
        return self._value_function(self.ends, self._smooth[1], reverse=False)

    @cached_property
    def forward(self) -> "ValueFunction":
        return self._value_function(self.ends[::-1], self._smooth[0], reverse=True)

    @cached_property
    def _linearised(self) -> "ValueFunction":
        target, known = self.ends[1], np.isfinite(self._smooth[1])
        smooth = np.full(target.grid.shape, np.nan)
        smooth[known] = -self.forward.linear(target.pose, target.grid.coordinates()[known], target.grid.box.spacing)
        return ValueFunction(self._geometry, self.ends, Field(target.grid, smooth), Polynomial(), False, False)

    def _value_function(self, ends: tuple[Marginal, Marginal], smooth: Array, reverse: bool) -> "ValueFunction":
        """The recursion's unknown ends with the support. The other end's holes are lost arcs, and stay empty."""
        geometry, target = self._geometry, ends[1]
        unknown = reverse == geometry.reversed
        gauge = geometry.gauge if unknown else geometry.opposite_gauge
        field = Field(target.grid, smooth - gauge(target.grid.coordinates().reshape(-1, 3)).reshape(smooth.shape))
        if unknown or self.diffuse:
            field = (extended if target.endpoint.smooth else extended_downward)(field, _LAYERS)
        bounded = not self.diffuse if target.endpoint.smooth else unknown
        return ValueFunction(geometry, ends, field, gauge, reverse, bounded)


class ValueFunction:
    """That of the flight from the first of `ends` to the second. If that is the `reverse` flight, it gives p-hat.

    `smooth` is the potential at the second end, less the gauge and the density's part. It is NaN where it is not known.
    If it is `bounded`, it is only a guess beyond the support. Every method is collective.
    """

    def __init__(
        self,
        geometry: Geometry,
        ends: tuple[Marginal, Marginal],
        smooth: Field,
        gauge: Polynomial,
        reverse: bool,
        bounded: bool,
    ) -> None:
        self._frame, self._target, self._smooth = geometry.frame, ends[1], Interpolant(smooth)
        self._gauge, self._reverse, self._bounded = gauge, reverse, bounded
        self._late = _EARLY**3 * np.linalg.det(self._arcs(ends[0].pose).stiffness)

    def correction(self, pose: Pose, xi: Array, spacing: Array, less_linear: bool = False) -> Array:
        """The potential at points of one time, or what it has beyond `linear`. It is NaN where no arc is found."""
        target, comm = self._target, self._target.grid.comm
        if pose.time_s == target.pose.time_s:
            eta = target.pose.coordinates_of_offset(pose.offset(xi))
            return np.asarray(self._smooth.within(eta)[0] + self._gauge(eta))
        arcs = self._arcs(pose)
        of_start, of_target, _ = arcs.amplitude(self._gauge, self._frame.epsilon_km2_s)
        stray = arcs.stray(self._gauge, _outline(xi, comm))
        envelope = tabulate(self._source(arcs, of_target), self._frame, arcs, xi, spacing, stray)
        values = arcs.correction(self._gauge, envelope, xi, comm) - of_start(xi)
        return np.asarray(values - envelope(xi @ arcs.contraction.T)[0] if less_linear else values)

    def linear(self, pose: Pose, xi: Array, spacing: Array) -> Array:
        """The potential of the linearised problem, in which the frame is straight and there is no gauge."""
        arcs = self._arcs(pose)
        envelope = tabulate(self._source(arcs, Polynomial()), self._frame, arcs, xi, spacing, np.zeros((1, 3)))
        return envelope(xi @ arcs.contraction.T)[0]

    def _arcs(self, pose: Pose) -> Arcs:
        epsilon, poses = self._frame.epsilon_km2_s, (pose, self._target.pose)
        return Arcs(self._frame.gravity, *(mirrored(end, epsilon) if self._reverse else end for end in poses))

    def _source(self, arcs: Arcs, amplitude: Polynomial) -> Source:
        def smooth(eta: Array) -> Array:
            return np.asarray((self._smooth(eta) if diffuse else self._smooth.within(eta)[0]) - amplitude(eta))

        edged = not self._target.endpoint.smooth
        diffuse, late = not (edged or self._bounded), edged and np.linalg.det(arcs.stiffness) > self._late
        return Source(self._target, smooth, self._bounded and not late)


def _outline(xi: Array, comm: MPI.Intracomm) -> Array:
    """Points on the ellipsoid that fits the box around all ranks' points."""
    below, upper = global_max(comm, [(sign * xi.T).max(axis=1, initial=0) for sign in (-1, 1)])
    directions = np.random.default_rng(0).standard_normal((200, 3))
    return np.asarray(
        (upper - below) / 2 + (upper + below) / 2 * directions / np.linalg.norm(directions, axis=1)[:, None]
    )
