"""The mean and the covariance of position and velocity at any time of a leg, from one pass over its snapshots.

The frame is exact at all times, so only what it leaves is interpolated: the moments of the grid's coordinates xi, and
of the gradient g in xi of p less the spine's part. On a plane of constant z, position and velocity are affine in xi and
g even if the frame is bent. So the moments of a bent frame are kept for each plane.
"""

from functools import partial

import numpy as np
from mpi4py import MPI
from scipy.interpolate import CubicHermiteSpline, PchipInterpolator

from lambert_hpc.analysis.verify.tasks import SLAB_NODES, share_out
from lambert_hpc.arrays import Array
from lambert_hpc.dynamics.pose import Pose
from lambert_hpc.solution.leg import Leg, damaged
from lambert_hpc.storage import layout

_MASS_ERROR = 0.05
"""A snapshot whose mass is this far from 1 is damaged. The solver's own limit is over ten times tighter."""


class LegMoments:
    """The moments of one leg, at times counted from the leg's beginning. Building it is collective."""

    def __init__(self, leg: Leg, comm: MPI.Intracomm) -> None:
        self.leg, poses = leg, leg.frame.poses(leg.times_s)
        sums, self._heights = _plane_sums(leg, poses, comm), _axes(leg)[2]
        if not poses[0].bend:
            sums, self._heights = sums.sum(axis=1, keepdims=True), np.zeros(1)
        means = sums[:, :, 0, 1:].sum(axis=1)
        centring = np.tile(np.eye(7), (len(poses), 1, 1, 1))
        centring[:, 0, 1:, 0] = -means
        readings = leg.frame.clock(leg.times_s)
        # This interpolant does not ring beside a velocity's variance that soars at a wall or an edge.
        with np.errstate(over="ignore"):
            self._sums = PchipInterpolator(readings, centring @ sums @ centring.swapaxes(2, 3))
            self._means = PchipInterpolator(readings, means)
        offsets = np.array([self._moments(pose)[0] for pose in poses])
        self._offset = CubicHermiteSpline(leg.times_s, offsets[:, :3], offsets[:, 3:])

    def at(self, times_s: Array) -> tuple[Array, Array]:
        """The means, of shape (n, 6), and the covariances. The mean velocity is the rate of the mean position."""
        poses = self.leg.frame.poses(times_s)
        offsets = np.hstack([self._offset(times_s), self._offset(times_s, 1)])
        return offsets + [pose.state[:6] for pose in poses], np.array([self._moments(pose)[1] for pose in poses])

    def _moments(self, pose: Pose) -> tuple[Array, Array]:
        """The mean's offset from the frame's centre, and the covariance."""
        reading = self.leg.frame.clock(np.array(pose.time_s))
        roots = _roots(self._sums(reading))
        weights = roots[:, 0].ravel()
        states = np.hstack(list(_affine_maps(pose, self._means(reading), self._heights) @ roots))
        mean = states @ weights / (weights @ weights)
        spread = states - np.outer(mean, weights)
        return mean, spread @ spread.T / (weights @ weights)


def _axes(leg: Leg) -> list[Array]:
    spans = zip(leg.box.first_node, leg.box.spacing, leg.box.points, strict=True)
    return [first + spacing * np.arange(count) for first, spacing, count in spans]


def _plane_sums(leg: Leg, poses: list[Pose], comm: MPI.Intracomm) -> Array:
    """For each snapshot and plane, the sum of a a^T over the mass, where a = (1, xi, g). Collective."""
    planes, rows, columns = leg.box.shape
    depth = max(SLAB_NODES // (rows * columns), 1)
    tasks = [(n, slice(first, first + depth)) for n in range(len(poses)) for first in range(0, planes, depth)]
    sums = np.concatenate(share_out(comm, partial(_slab_sums, leg, poses), tasks)).reshape(len(poses), planes, 7, 7)
    masses = sums[:, :, 0, 0].sum(axis=1)
    if not (np.isfinite(sums).all() and np.abs(masses - 1).max() < _MASS_ERROR):
        raise damaged(leg.path, ValueError("a snapshot's mass is not 1, or its velocity is not finite"))
    return np.asarray(sums / masses[:, None, None, None])


def _slab_sums(leg: Leg, poses: list[Pose], task: tuple[int, slice]) -> Array:
    (snapshot, planes), (x, y, z) = task, _axes(leg)
    pose, xi = poses[snapshot], np.stack(np.meshgrid(z[planes], y, x, indexing="ij")[::-1], axis=-1)
    mass = np.maximum(leg.read(snapshot, layout.DENSITY, planes), 0)[..., None] * pose.volume_km3 * leg.box.cell_volume
    rest = leg.read(snapshot, layout.VELOCITY, planes) - pose.velocity(xi, pose.spine_gradient(xi))
    gradient = np.where(mass > 0, pose.gradient_in_xi(xi, rest), 0)
    terms = (np.sqrt(mass) * np.concatenate([np.ones_like(mass), xi, gradient], axis=-1)).reshape(len(xi), -1, 7)
    return np.asarray(terms.swapaxes(1, 2) @ terms)


def _affine_maps(pose: Pose, mean: Array, heights: Array) -> Array:
    """For each plane, the 6x7 matrix that takes 1 and the offset of (xi, g) from their mean to the state's offset."""
    points = np.tile(np.vstack([mean, mean + np.eye(6)]), (len(heights), 1, 1))
    points[..., 2] = heights[:, None]
    xi, offsets = points[..., :3], pose.offset(points[..., :3])
    rates = offsets @ pose.gain_per_s + pose.gradient(xi, points[..., 3:] + pose.spine_gradient(xi))
    columns = np.concatenate([offsets, rates], axis=-1)
    columns[:, 1:] -= columns[:, :1]
    columns[:, 3] = np.append(pose.axes_km[:, 2], pose.axes_km[:, 2] @ pose.gain_per_s)
    columns[:, 0] -= (heights - mean[2])[:, None] * columns[:, 3]
    return columns.swapaxes(1, 2)


def _roots(matrices: Array) -> Array:
    """R with R R^T = the matrix, less any negative eigenvalue that interpolation has given its correlations."""
    scales = np.sqrt(np.maximum(np.diagonal(matrices, axis1=1, axis2=2), 0))
    products = scales[:, :, None] * scales[:, None, :]
    correlations = np.divide(matrices, products, out=np.zeros_like(matrices), where=products > 0)
    values, vectors = np.linalg.eigh(np.clip(correlations, -1, 1))
    return np.asarray(scales[:, :, None] * vectors * np.sqrt(np.maximum(values, 0))[:, None, :])
