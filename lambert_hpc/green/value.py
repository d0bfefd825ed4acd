"""The value function at any time, as a transform of the potential at the end of the flight."""

from dataclasses import replace

import numpy as np
from mpi4py import MPI

from lambert_hpc.arrays import Array
from lambert_hpc.dynamics.frame import Frame, Pose
from lambert_hpc.dynamics.obstacle import Obstacle
from lambert_hpc.green.aiming import FARTHEST_STRAY
from lambert_hpc.green.amplitude import laplace_amplitude
from lambert_hpc.green.arcs import Arcs, Envelope, mirrored
from lambert_hpc.green.boxes import SUPPORT_CUT, span
from lambert_hpc.green.polynomial import Polynomial
from lambert_hpc.green.sheared import Source, tabulate

_EARLY = 3.0
"""The edge of a target is a staircase of cells, which a stiff kernel magnifies. So it bounds the arrivals only while
the kernel is less than this many times as stiff as at the start. By then the cloud lies within it. The same goes for
the edge that the obstacle cuts into a smooth end."""

_LAST_MOMENTS = 20.0
"""Once it is this many times as stiff, a target's tails are whole again. Mass could be kept out of them only by speeds
that grow without bound."""

_FARTHEST_AIM = 10.0
"""The envelope is tabulated no further than so many sigmas beyond the frame's own aim points."""

_BEYOND_CLOUD = 6.0
"""A search that strays far, and ends so many sigmas out, has found an arc of the gauge's tails and not of the bridge.
Its speed may be a thousand times any other."""


class ValueFunction:
    """That of the flight from `start` to the source's end. If that is the `reverse` flight, it gives p-hat.

    Its methods take points of one time, which lie about `spacing` apart. They are collective.
    """

    def __init__(self, frame: Frame, start: Pose, source: Source, gauge: Polynomial, reverse: bool) -> None:
        self._frame, self._source, self._gauge, self._reverse = frame, source, gauge, reverse
        self._comm, self._first_stiffness = source.end.grid.comm, np.linalg.det(self._arcs(start).stiffness)

    def at_end(self, eta: Array) -> Array:
        """The potential less the density's part."""
        return np.asarray(self._source.smooth.within(eta)[0] + self._gauge(eta))

    def correction(self, pose: Pose, xi: Array, spacing: Array) -> Array:
        """The potential, or NaN where no arc is found."""
        return self.matched(pose, xi, spacing)[0]

    def matched(self, pose: Pose, xi: Array, spacing: Array) -> tuple[Array, Array, Array]:
        """The potential, the points of the linearised problem that have the same aim, and its potential there."""
        arcs = self._arcs(pose)
        of_start, of_target, _ = laplace_amplitude(arcs, self._gauge, self._frame.epsilon_km2_s)
        stray = np.clip(arcs.stray(self._gauge, _outline(xi, self._comm)), -_FARTHEST_AIM, _FARTHEST_AIM)
        envelope = self._envelope(arcs, of_target, xi, spacing, stray)
        values, linear_xi, linear = arcs.correction(self._gauge, envelope, xi, self._comm)
        felt = np.linalg.norm((linear_xi - xi) @ arcs.contraction.T, axis=1)
        values[(felt > FARTHEST_STRAY) & (np.linalg.norm(linear_xi, axis=1) > _BEYOND_CLOUD)] = np.nan
        return values - of_start(xi), linear_xi, linear

    def linear(self, pose: Pose, xi: Array, spacing: Array) -> Array:
        """The potential of the linearised problem, whose frame is straight."""
        arcs, known = self._arcs(pose), xi[np.isfinite(xi[:, 0])]
        return self._envelope(arcs, Polynomial(), known, spacing, np.zeros((1, 3)))(xi @ arcs.contraction.T)[0]

    def _arcs(self, pose: Pose) -> Arcs:
        epsilon, poses = self._frame.epsilon_km2_s, (pose, self._source.end.pose)
        return Arcs(self._frame.gravity, *(mirrored(end, epsilon) if self._reverse else end for end in poses))

    def _envelope(self, arcs: Arcs, amplitude: Polynomial, xi: Array, spacing: Array, stray: Array) -> Envelope:
        source = self._source
        stiffening = np.cbrt(np.linalg.det(arcs.stiffness) / self._first_stiffness)
        if stiffening > _EARLY:
            smooth = source.end.endpoint.smooth
            source = replace(source, obstacle=Obstacle()) if smooth else replace(source, bounded=False)
        if stiffening > _LAST_MOMENTS:
            source = replace(source, cut=SUPPORT_CUT)
        return tabulate(source, amplitude, self._frame, arcs, xi, spacing, stray)


def _outline(xi: Array, comm: MPI.Intracomm) -> Array:
    """Points on the ellipsoid that fits the box around all ranks' points."""
    lower, upper = span(xi, comm)
    directions = np.random.default_rng(0).standard_normal((200, 3))
    return np.asarray(
        (upper + lower) / 2 + (upper - lower) / 2 * directions / np.linalg.norm(directions, axis=1)[:, None]
    )
