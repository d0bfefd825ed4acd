"""The density between the ends: the coupling, carried along exact arcs and spread by the pinned Gaussian.

A bridge is a mixture of pinned paths over its coupling. Weighted particles stand for that coupling.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from mpi4py import MPI

from lambert_hpc.arrays import Array, dot
from lambert_hpc.bridge.marginal import Marginal
from lambert_hpc.dynamics.coast import coast_swarm
from lambert_hpc.dynamics.pose import Pose
from lambert_hpc.dynamics.scatter import mean_drift_km
from lambert_hpc.green.boxes import VISIBLE, box_around, corners
from lambert_hpc.green.geometry import Geometry
from lambert_hpc.green.spreading import Swarm, spread
from lambert_hpc.grids.box import Box
from lambert_hpc.grids.grid import Grid
from lambert_hpc.grids.lattices import nodes_of, scattered
from lambert_hpc.parallel.reductions import global_max, global_sum, mean_and_covariance
from lambert_hpc.policy.end import EndPotential
from lambert_hpc.policy.exact import ExactPolicy, Terminal
from lambert_hpc.policy.transform import Transform

_MOST_PARTICLES = 1 << 17
"""A lattice of particles has two nodes across each cell of the snapshot, unless there would then be more than this many
in all. That bounds the time of a snapshot."""

_CORE = 4.5, 6.5
"""Between these e-folds below the peak density, the mass passes over to every second node along each axis. The tails
then take an eighth of the particles."""

_SCATTERED = 0.99
"""Below this correlation, noise scatters a draw over half a cell. Along two axes, that leaves the far end speckled."""

_TAILS = np.linspace(2, 7, 21)
"""The distances in sigmas at which `_with_tails_of` tries to clip."""

_STAGGER = 0.4
"""A lattice's planes slant by this many of its cells in a sigma. Otherwise a whole plane would go to one lobe, and the
planes would show in a cloud that is stretched."""


class Particles:
    """Pairs of an origin and an arrival. Every method is collective.

    Half have their origins on a lattice and draw their arrivals, and the other half do the reverse. A map thins out a
    lattice where it stretches, so each half counts most near its own end. At an edge that faces a smooth end the map
    stretches without bound, so there the smooth end's half serves alone, unless noise scatters it.
    `reverse` is the linearised problem's potential at the start.
    """

    def __init__(
        self, geometry: Geometry, ends: tuple[Marginal, Marginal], policy: ExactPolicy, reverse: EndPotential, box: Box
    ) -> None:
        self._frame, self._box, self._comm = geometry.snapshot_frame, box, ends[0].grid.comm
        self._geometry, poses = geometry, self._frame.poses(np.array([0, self._frame.flight_time_s]))
        smooth, launches, self._masses = [end.endpoint.smooth for end in ends], [], []
        both = smooth[0] == smooth[1] or self._comm.bcast(np.median(geometry.correlation) < _SCATTERED)
        for side, launch in enumerate((self._from_start, self._from_target)):
            if both or smooth[side]:
                nodes, masses, chance = self._lattice(ends[side], poses[side], both)
                self._masses.append(masses)
                launches.append(launch(nodes, chance, replace(policy.terminal, outline=None), reverse))
        self._launch = tuple(map(np.vstack, zip(*launches, strict=True)))

    def masses(self, poses: list[Pose]) -> Iterator[Array]:
        """Yield the masses of the box's cells at each pose but the first and the last. Each rank gets them all."""
        return spread(self._swarms(poses), self._comm)

    def _swarms(self, poses: list[Pose]) -> Iterator[Swarm]:
        frame, box, (offset, rate) = self._frame, self._box, self._launch
        times_s, scales = np.array([pose.time_s for pose in poses]), self._geometry.scales(poses[0], poses[-1])
        drifts_km = mean_drift_km(frame, lambda times: np.array([frame.pinned(time_s)[1] for time_s in times]), times_s)
        for before, pose, drift_km in zip(poses, poses[1:-1], drifts_km[1:], strict=False):
            offset, rate, _ = coast_swarm(frame.potential, before.state, pose.time_s - before.time_s, offset, rate)
            of_target, pinned_km2 = frame.pinned(pose.time_s)
            late = min(float(np.sum((pose.inverse_axes @ of_target @ frame.target_axes_km) ** 2)) / 3, 1)
            xi = pose.coordinates_of_offset(offset + drift_km)
            pinned = pose.inverse_axes @ pinned_km2 @ pose.inverse_axes.T
            shares = (1 - late, late) if self._masses[1:] else (1,)
            weights = np.concatenate([share * own for share, own in zip(shares, self._masses, strict=True)])
            if not (seen := dot(xi, xi) < 9 * dot(box.upper - box.lower, box.upper - box.lower)).all():
                xi, weights = xi[seen], weights[seen]
            nearer = round(late)
            narrow = frame.epsilon_km2_s > 0 and self._geometry.ends[nearer].smooth and scales[nearer] < box.spacing
            yield Swarm(box, self._comm.bcast(np.ones(3, int) + narrow), xi, weights, pinned)

    def _from_start(self, xi: Array, chance: Array, terminal: Terminal, _: EndPotential) -> tuple[Array, Array]:
        """The offsets of position and velocity at departure, for particles that leave from the nodes xi."""
        arcs, feedback = self._geometry.arcs, ExactPolicy(self._frame, terminal, None).at(0.0)
        offset = arcs.first.offset(xi)
        steering = feedback.steer(feedback.arcs.first.coordinates_of_offset(offset))
        if not self._frame.epsilon_km2_s:
            return offset, steering.rate_km_s
        drawn = feedback.draw(steering, chance)
        return offset, arcs.aimed(offset, steering.rate_km_s + (drawn - steering.eta) @ arcs.steering.T, drawn)[0]

    def _from_target(self, eta: Array, chance: Array, terminal: Terminal, reverse: EndPotential) -> tuple[Array, Array]:
        """The offsets of position and velocity at departure, for particles that arrive at the nodes eta."""
        geometry, arcs, noise = self._geometry, self._geometry.arcs, 2 * self._frame.epsilon_km2_s
        transform = Transform(
            reverse, arcs.stiffness, noise, arcs.contraction, terminal.reach, max(terminal.potential.box.points)
        )
        zeta = transform(eta * geometry.correlation, chance if noise else None)[1]
        if not geometry.ends[1].smooth:
            zeta = _with_tails_of(reverse, zeta, self._masses[-1], self._comm)
        origins = arcs.origins(geometry.gauge, eta, zeta * geometry.correlation, zeta)
        return arcs.first.offset(origins.xi), arcs.rate(origins.xi, origins.gradient)

    def _lattice(self, end: Marginal, pose: Pose, both: bool) -> tuple[Array, Array, Array]:
        """This rank's nodes at an end, their masses, and the numbers for their draws, which alternate in sign."""
        spacing = 0.5 / np.linalg.norm(pose.inverse_axes @ end.pose.axes_km / self._box.spacing[:, None], axis=0)
        spacing = np.minimum(spacing, end.endpoint.finest_scale(end.pose.inverse_axes))
        depths = self._depths(end)
        cells = global_sum(self._comm, np.sum((depths < _CORE[1]) * 7 / 8 + (depths < -np.log(VISIBLE)) / 8))
        spacing *= max(np.cbrt(cells * end.grid.box.cell_volume / spacing.prod() / _MOST_PARTICLES * (1 + both)), 1)
        shear = np.eye(3) + _STAGGER * spacing[:, None] * (1 - np.eye(3))
        own = replace(end.pose, axes_km=end.pose.axes_km @ shear)
        grid = Grid(box_around(corners(end.endpoint, own, VISIBLE / 10), spacing, 0), self._comm)
        lattice = Marginal(grid, own, end.endpoint, self._frame.obstacle, VISIBLE)
        nodes, numbers = lattice.nodes() @ shear.T, np.argwhere(lattice.support)[:, ::-1] + grid.first
        grid.destroy()
        core = np.interp(self._depths(lattice), _CORE, [1, 0])
        masses = np.exp(lattice.log_mass) * (core + 8 * (1 - core) * ~(numbers % 2).any(axis=1))
        whole, thinned = (
            mean_and_covariance(self._comm, part, nodes)[0] for part in (np.exp(lattice.log_mass), masses)
        )
        masses *= 1 + nodes @ (whole - thinned)
        nodes, numbers, masses = (values[masses > 0] for values in (nodes, numbers, masses))
        return nodes, masses, np.hstack([scattered(numbers), (numbers + numbers // 2) % 2 * 2.0 - 1])

    def _depths(self, end: Marginal) -> Array:
        """The e-folds by which each node's density lies below the peak."""
        return np.asarray(global_max(self._comm, end.log_mass.max(initial=-np.inf)) - end.log_mass)


def _with_tails_of(start: EndPotential, origins: Array, masses: Array, comm: MPI.Intracomm) -> Array:
    """The origins, clipped along each axis so that they have no more than the start's variance. Collective.

    Where a target's edge reaches beyond the potential's own, that sliver would come from the furthest tails.
    """
    own = np.average(nodes_of(start.box, start.support) ** 2, axis=0, weights=start.density[start.support])
    squares = global_sum(comm, [masses @ np.minimum(np.nan_to_num(origins) ** 2, reach**2) for reach in _TAILS])
    reaches = _TAILS[np.maximum(np.sum(squares <= 1.01 * own, axis=0) - 1, 0)]
    return np.asarray(np.clip(origins, -reaches, reaches))
