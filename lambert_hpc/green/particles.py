"""The density between the ends: the coupling, carried along exact arcs and spread by the pinned Gaussian.

A bridge is a mixture of pinned paths over its coupling. Weighted particles stand for that coupling, and a quadratic
spline shares each among the nodes. The result is positive and has unit mass.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from mpi4py import MPI

from lambert_hpc import kernels
from lambert_hpc.arrays import Array, Indices, dot, triple
from lambert_hpc.bridge.marginal import Marginal
from lambert_hpc.dynamics.coast import coast_swarm
from lambert_hpc.dynamics.pose import Pose
from lambert_hpc.dynamics.scatter import mean_drift_km
from lambert_hpc.green.boxes import VISIBLE, box_around, corners
from lambert_hpc.green.geometry import Geometry
from lambert_hpc.grids.box import Box
from lambert_hpc.grids.grid import Grid
from lambert_hpc.grids.lattices import scattered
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

_THINNEST = 0.75
"""The largest share of its variance that a lobe gives up to the spline. A sheet has too little, and stays blurred."""


class Particles:
    """Pairs of an origin and an arrival. Every method is collective.

    Half have their origins on a lattice and draw their arrivals, and the other half do the reverse. A map thins out a
    lattice where it stretches, so each half counts most near its own end. At an edge that faces a smooth end the map
    stretches without bound, so there the smooth end's half serves alone. `reverse` is the linearised problem's
    potential at the start.
    """

    def __init__(
        self, geometry: Geometry, ends: tuple[Marginal, Marginal], policy: ExactPolicy, reverse: EndPotential, box: Box
    ) -> None:
        self._frame, self._box, self._comm = geometry.snapshot_frame, box, ends[0].grid.comm
        self._geometry, poses = geometry, self._frame.poses(np.array([0, self._frame.flight_time_s]))
        smooth, launches, self._masses = [end.endpoint.smooth for end in ends], [], []
        for side, launch in enumerate((self._from_start, self._from_target)):
            if smooth[side] >= smooth[1 - side]:
                nodes, masses, chance = self._lattice(ends[side], poses[side], smooth[0] == smooth[1])
                launches.append(launch(nodes, chance, replace(policy.terminal, outline=None), reverse))
                self._masses.append(masses)
        self._launch = tuple(map(np.vstack, zip(*launches, strict=True)))
        if smooth[0] != smooth[1]:
            self._launch = self._fitted_to_edges(smooth.index(False))

    def masses(self, poses: list[Pose], cuts: Indices) -> Iterator[Array]:
        """Yield the masses of the box's cells at each pose but the first and the last. Every rank gets the whole box.

        They are sampled from a box that is `cuts` times as fine along each axis, since a blur rings about narrow lobes.
        """
        frame, (offset, rate) = self._frame, self._launch
        box = replace(self._box, points=triple(cuts * (np.array(self._box.points) + 1) - 1))
        own_nodes = tuple(slice(cut - 1, None, cut) for cut in cuts[::-1])
        times_s = np.array([pose.time_s for pose in poses])
        drifts_km = mean_drift_km(frame, lambda times: np.array([frame.pinned(time_s)[1] for time_s in times]), times_s)
        for before, pose, drift_km in zip(poses, poses[1:-1], drifts_km[1:], strict=False):
            offset, rate, _ = coast_swarm(frame.potential, before.state, pose.time_s - before.time_s, offset, rate)
            (of_target, pinned_km2), to_cells = frame.pinned(pose.time_s), pose.inverse_axes / box.spacing[:, None]
            late = min(float(np.sum((pose.inverse_axes @ of_target @ frame.target_axes_km) ** 2)) / 3, 1)
            places = box.index_of(pose.coordinates_of_offset(offset + drift_km))
            seen = dot(places, places) < (3 * max(box.points)) ** 2
            shares = (1 - late, late) if self._masses[1:] else (1,)
            weights = np.concatenate([share * own for share, own in zip(shares, self._masses, strict=True)])
            if not seen.all():
                places, weights = places[seen], weights[seen]
            field = _spread(box, places, weights, to_cells @ pinned_km2 @ to_cells.T, self._comm)[own_nodes]
            yield field / field.sum()

    def _fitted_to_edges(self, side: int) -> tuple[Array, Array]:
        """The launch, with the particles at the start (0) or the target (1) stretched to that end's own moments.

        The potential's lattice leaves an edge's outermost cells a little short of mass.
        """
        arcs, (offset, rate) = self._geometry.arcs, self._launch
        ends = [arcs.first.coordinates_of_offset(offset), arcs.arrivals(offset, rate)[0]]
        mean, covariance = mean_and_covariance(self._comm, self._masses[0], ends[side])
        ends[side] = np.linalg.solve(np.linalg.cholesky(covariance), (ends[side] - mean).T).T
        moved = arcs.first.offset(ends[0])
        return moved, arcs.aimed(moved, rate + (moved - offset) @ arcs.first.gain_per_s, ends[1])[0]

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
        origins = arcs.origins(geometry.gauge, eta, zeta * geometry.correlation, zeta)
        return arcs.first.offset(origins.xi), arcs.rate(origins.xi, origins.gradient)

    def _lattice(self, end: Marginal, pose: Pose, alike: bool) -> tuple[Array, Array, Array]:
        """This rank's nodes at an end, their masses, and the numbers for their draws, which alternate in sign."""
        spacing = 0.5 / np.linalg.norm(pose.inverse_axes @ end.pose.axes_km / self._box.spacing[:, None], axis=0)
        spacing = np.minimum(spacing, end.endpoint.finest_scale(end.pose.inverse_axes))
        depths = self._depths(end)
        cells = global_sum(self._comm, np.sum((depths < _CORE[1]) * 7 / 8 + (depths < -np.log(VISIBLE)) / 8))
        spacing *= max(np.cbrt(cells * end.grid.box.cell_volume / spacing.prod() / _MOST_PARTICLES * (1 + alike)), 1)
        grid = Grid(box_around(corners(end.endpoint, end.pose, VISIBLE / 10), spacing, 0), self._comm)
        lattice = Marginal(grid, end.pose, end.endpoint, self._frame.obstacle, VISIBLE)
        nodes, numbers = lattice.nodes(), np.argwhere(lattice.support)[:, ::-1] + grid.first
        grid.destroy()
        core = np.interp(self._depths(lattice), _CORE, [1, 0])
        masses = np.exp(lattice.log_mass) * (core + 8 * (1 - core) * ~(numbers % 2).any(axis=1))
        whole, thinned = (mean_and_covariance(self._comm, own, nodes)[0] for own in (np.exp(lattice.log_mass), masses))
        masses *= 1 + nodes @ (whole - thinned)
        nodes, numbers, masses = (values[masses > 0] for values in (nodes, numbers, masses))
        return nodes, masses, np.hstack([scattered(numbers), (numbers + numbers // 2) % 2 * 2.0 - 1])

    def _depths(self, end: Marginal) -> Array:
        """The e-folds by which each node's density lies below the peak."""
        return np.asarray(global_max(self._comm, end.log_mass.max(initial=-np.inf)) - end.log_mass)


def _spread(box: Box, places: Array, masses: Array, covariance: Array, comm: MPI.Intracomm) -> Array:
    """The cells' masses, for Gaussians with this covariance about `places`. Both are in units of cells.

    The spline that shares a particle among the nodes has a variance of 1/4. Along an axis where that is too much, the
    particles first move uphill by as much as the spline will spread them. Along the others, a blur adds the rest.
    """

    def deposit(points: Array) -> Array:
        field = np.zeros(box.shape)
        kernels.call("deposit", *box.points, len(points), points, masses, field)
        return global_sum(comm, field)

    variances, axes = np.linalg.eigh(covariance - np.eye(3) / 4)
    excess, lack = (axes * np.maximum(sign * variances, 0) @ axes.T for sign in (-1, 1))
    if excess.any():
        score = np.empty_like(places)
        kernels.call("score", *box.points, deposit(places), len(places), places, score)
        places = _uphill(places, masses, score, excess, comm)
    field = deposit(places)
    if lack.any():
        # The symbols of fourth-order differences keep the blur local, where the exact ones would ring across the box.
        z, y, x = np.ix_(*(2 * np.pi * np.fft.fftfreq(count, 1.0) for count in box.shape))
        waves = x[..., : box.points[0] // 2 + 1], y, z
        slopes = [(8 * np.sin(wave) - np.sin(2 * wave)) / 6 for wave in waves]
        exponent = sum(lack[a, a] * (15 - 16 * np.cos(k) + np.cos(2 * k)) / 6 for a, k in enumerate(waves))
        exponent = exponent + sum(2 * lack[a, b] * slopes[a] * slopes[b] for a in range(3) for b in range(a))
        field = np.maximum(np.fft.irfftn(np.fft.rfftn(field) * np.exp(-exponent / 2), box.shape, (0, 1, 2)), 0)
    return field


def _uphill(places: Array, masses: Array, score: Array, excess: Array, comm: MPI.Intracomm) -> Array:
    """The places, moved along the gradient `score` of the log density until their covariance has lost `excess`.

    The regression of the places on the score gives each one's offset within its own lobe, and only that is shrunk.
    """
    mean, joint = mean_and_covariance(comm, masses, np.hstack([places, score]))
    to_offset = np.linalg.solve(joint[3:, 3:] + 1e-9 * np.eye(3), joint[3:, :3])
    root = np.linalg.cholesky(joint[:3, 3:] @ to_offset + 1e-9 * np.eye(3))
    shares, axes = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, excess).T))
    shrink = axes * (np.sqrt(1 - np.minimum(shares, _THINNEST)) - 1) @ axes.T
    return np.asarray(places + (score - mean[3:]) @ (to_offset @ np.linalg.solve(root.T, shrink @ root.T)))
