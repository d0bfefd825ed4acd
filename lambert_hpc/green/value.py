"""The value function at any time, as a transform of the potential at the end of the flight."""

from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property

import numpy as np
from mpi4py import MPI

from lambert_hpc.arrays import Array
from lambert_hpc.bridge.marginal import Marginal
from lambert_hpc.dynamics.frame import Pose
from lambert_hpc.green.arcs import Arcs, mirrored
from lambert_hpc.green.boxes import SUPPORT_CUT, box_around, corners, spare_nodes
from lambert_hpc.green.geometry import Geometry
from lambert_hpc.green.separable import SeparableTransform
from lambert_hpc.grids.grid import Field, Grid
from lambert_hpc.grids.remote import Interpolant, extended, extended_downward
from lambert_hpc.parallel.reductions import global_max

_EARLY = 3.0
"""The edge of a target is a staircase of cells, which a stiff kernel magnifies. So it bounds the arrivals only while
the kernel is less than this many times as stiff as at the start. By then the cloud lies within it."""

_LAYERS = 6
"""The target's potential is continued so many nodes beyond its mass, for interpolation."""

_FARTHEST_AIM = 10.0
"""The envelope is tabulated no further out than this, in the target's sigmas."""


class ValueFunction:
    """That of the flight from the first of `ends` to the second. If that is the `reverse` flight, it gives p-hat.

    `smooth` is the second end's block of the potential less the density's part, with NaN where it is not known. Every
    method is collective.
    """

    def __init__(self, geometry: Geometry, ends: tuple[Marginal, Marginal], smooth: Array, reverse: bool) -> None:
        (start, target), solved_for = ends, reverse == geometry.reversed
        self._frame, self._target, self._reverse = geometry.frame, target, reverse
        self._gauge = geometry.gauge if solved_for else geometry.opposite_gauge
        self._noise = 2 * self._frame.epsilon_km2_s
        self._whole_flight = self._arcs(start.pose)
        field = Field(target.grid, smooth - self._gauge(target.grid.coordinates().reshape(-1, 3)).reshape(smooth.shape))
        # The recursion's unknown ends with the support. The other end's holes are arcs that were lost, and stay empty.
        if solved_for:
            field = (extended if target.endpoint.smooth else extended_downward)(field, _LAYERS)
        self._smooth, self._guessed = Interpolant(field), solved_for

    def correction(self, pose: Pose, xi: Array, spacing: Array) -> Array:
        """The potential at points of one time, which lie about so far apart. It is NaN where no arc is found.

        At the flight's end it lacks the density's part. From any other time the cost is not separable along the
        target's axes, so the target is sampled along sheared ones.
        """
        target, comm = self._target, self._target.grid.comm
        if pose.time_s == target.pose.time_s:
            eta = target.pose.coordinates_of_offset(pose.offset(xi))
            return np.asarray(self._smooth.within(eta)[0] + self._gauge(eta))
        arcs = self._arcs(pose)
        of_start, of_target, _ = arcs.amplitude(self._gauge, self._noise / 2)
        shear, stiffness = _decoupled(arcs.stiffness, target.grid.box.spacing)
        sheared = replace(target.pose, axes_km=target.pose.axes_km @ np.linalg.inv(shear))
        to_aim, reach = shear @ arcs.contraction, corners(target.endpoint, sheared)

        stray = np.abs(arcs.stray(self._gauge, _outline(xi, comm)) @ shear.T)
        margin = np.fmin(np.fmax.reduce(stray, axis=0), _FARTHEST_AIM)
        below, upper = global_max(comm, [(sign * to_aim @ xi.T).max(axis=1, initial=0) for sign in (-1, 1)]) + margin
        steps = np.maximum(np.linalg.norm(to_aim * spacing, axis=1), margin / 12)
        with ExitStack() as stack:
            grids = (
                box_around(reach, target.grid.box.spacing, spare_nodes(target.endpoint), comm.size),
                box_around(np.array([-below, upper]), steps, 2, comm.size),
            )
            source_grid, aim_grid = (Grid(box, comm) for box in grids)
            transform = SeparableTransform(source_grid, aim_grid, stiffness, np.ones(3))
            for part in (source_grid, aim_grid, transform):
                stack.callback(part.destroy)

            sampled = Marginal(source_grid, sheared, target.endpoint, self._frame.obstacle, SUPPORT_CUT)
            eta = source_grid.coordinates().reshape(-1, 3) @ np.linalg.inv(shear).T
            source = self._smooth.within(eta)[0] - of_target(eta)
            source = np.where(np.isnan(source), -np.inf, source).reshape(source_grid.shape)
            early = np.prod(stiffness) < _EARLY**3 * np.linalg.det(self._whole_flight.stiffness)
            if target.endpoint.smooth or (self._guessed and early):
                source[~sampled.support] = -np.inf
            log_ratio = sampled.spread(sampled.log_density(), -np.inf) - 2 * self._frame.log_weight(eta).reshape(
                source.shape
            )
            if target.endpoint.smooth:
                source[sampled.support] += self._noise * log_ratio[sampled.support]
            values = transform.exact(source, self._noise, None if target.endpoint.smooth else log_ratio)
            interpolant = Interpolant(Field(aim_grid, values))

            def envelope(aim: Array) -> tuple[Array, Array]:
                value, slope = interpolant.within(aim @ shear.T)
                return value, slope @ shear

            return np.asarray(arcs.correction(self._gauge, envelope, xi, comm) - of_start(xi))

    def _arcs(self, pose: Pose) -> Arcs:
        poses = [mirrored(end, self._noise / 2) if self._reverse else end for end in (pose, self._target.pose)]
        return Arcs(self._frame.gravity, *poses)


class Potentials:
    """p and p-hat at any time. `smooth` has the blocks of p-hat at the start and p at the target, less the densities'
    parts. Every method is collective."""

    def __init__(self, geometry: Geometry, ends: tuple[Marginal, Marginal], smooth: tuple[Array, Array]) -> None:
        self._geometry, self.ends, self._smooth = geometry, ends, smooth

    def correction(self, pose: Pose, xi: Array, spacing: Array) -> Array:
        """p. Without noise it is minus p-hat, and so can always come from the recursion's own unknown."""
        if self._geometry.reversed and not self._geometry.frame.epsilon_km2_s:
            return -self.forward.correction(pose, xi, spacing)
        return self.backward.correction(pose, xi, spacing)

    @cached_property
    def backward(self) -> ValueFunction:
        """That of the backward factor."""
        return ValueFunction(self._geometry, self.ends, self._smooth[1], reverse=False)

    @cached_property
    def forward(self) -> ValueFunction:
        return ValueFunction(self._geometry, self.ends[::-1], self._smooth[0], reverse=True)


def _outline(xi: Array, comm: MPI.Intracomm) -> Array:
    """Points on the ellipsoid that fits the box around all ranks' points."""
    below, upper = global_max(comm, [(sign * xi.T).max(axis=1, initial=0) for sign in (-1, 1)])
    directions = np.random.default_rng(0).standard_normal((200, 3))
    return np.asarray(
        (upper - below) / 2 + (upper + below) / 2 * directions / np.linalg.norm(directions, axis=1)[:, None]
    )


def _decoupled(stiffness: Array, spacing: Array) -> tuple[Array, Array]:
    """A shear S and stiffnesses D with A = S^T D S. Pivoting keeps the shear below one cell for each cell."""
    shear, diagonal, left = np.eye(3), np.zeros(3), stiffness.copy()
    for _ in range(3):
        axis = int(np.argmax(np.where(diagonal > 0, -np.inf, np.diag(left) * spacing**2)))
        diagonal[axis] = left[axis, axis]
        shear[axis] = np.where(diagonal > 0, np.eye(3)[axis], left[axis] / left[axis, axis])
        left = left - diagonal[axis] * np.outer(shear[axis], shear[axis])
    return shear, diagonal
