"""Both factors at sampled nodes, against their path integrals.

A factor is the mean, over Brownian paths that miss the Earth, of exp(integral of U/2 epsilon) times its value at its
own end of the flight. Paths are steered by the factor's gradient, and weighted by the exact likelihood ratio of each
step. So the steering only lowers the variance: the mean does not depend on the solution between the ends.
"""

import math
from collections.abc import Iterator
from functools import partial
from itertools import pairwise

import numpy as np
from mpi4py import MPI
from scipy import ndimage

from lambert_hpc.analysis.verify import lookup
from lambert_hpc.analysis.verify.check import Check
from lambert_hpc.analysis.verify.differences import MARGIN, Differences
from lambert_hpc.analysis.verify.subject import Subject, centred
from lambert_hpc.analysis.verify.survey import Survey, tolerance_km2_s
from lambert_hpc.analysis.verify.tasks import share_out
from lambert_hpc.arrays import Array, dot
from lambert_hpc.bridge.engine import DEFAULT_SNAPSHOTS
from lambert_hpc.dynamics.pose import Pose
from lambert_hpc.flights.statistics import STANDARD_ERRORS
from lambert_hpc.storage import layout

_NAMES = {layout.BACKWARD: "feynman_kac_backward", layout.FORWARD: "feynman_kac_forward"}

_POINTS = 15
"""The points that are checked at each snapshot. Their median ignores those in the tails, or in an edge's cells."""

_PATHS = 64
"""The paths from each point. Steering leaves their weights nearly equal, so few are needed."""

_STEPS = 120
"""The steps of a path over the whole flight, which is about as many as `fly` takes."""

_LEAST_PRECISION = 0.1
"""A step may be at most ten times wider in variance than the heat kernel, where the factor's model curves upward."""


def feynman_kac_checks(subject: Subject, survey: Survey, seed: int, comm: MPI.Intracomm) -> list[Check]:
    """Check both factors, each on one rank. Collective."""
    if not subject.epsilon_km2_s:
        return [Check(name, skipped="no noise, see characteristics") for name in _NAMES.values()]
    return share_out(comm, partial(_check, subject, survey, seed), list(_NAMES))


def _check(subject: Subject, survey: Survey, seed: int, field: str) -> Check:
    generator = np.random.default_rng([seed, field == layout.FORWARD])
    snapshots = np.unique(np.linspace(0, subject.last, DEFAULT_SNAPSHOTS).round().astype(int)).tolist()
    if field == layout.FORWARD:
        snapshots.reverse()
    paths, stored, positions = _Paths(subject, field, generator), [], []
    guide = _Guide(subject, snapshots[0], field)
    for here, there in pairwise(snapshots):
        pose, nodes = subject.poses[here], lookup.draw_nodes(subject, survey, here, _POINTS, generator)
        offset = centred(pose).position(subject.box.first_node + nodes * subject.box.spacing)
        stored.append(subject.quadratic(field, pose)(offset) + lookup.at_nodes(subject, here, field, nodes))
        positions.append(pose.centre_km + offset)
        paths.add(np.repeat(offset, _PATHS, axis=0))
        ahead = _Guide(subject, there, field)
        paths.cross((guide, ahead), math.ceil(_STEPS / (len(snapshots) - 1)))
        guide = ahead

    exponents = paths.exponent_km2_s + _end_values(subject, snapshots[-1], field, paths.offset_km)
    estimates, errors = _soft_mean(exponents.reshape(-1, _POINTS, _PATHS), 2 * subject.epsilon_km2_s)
    gaps = np.array(stored) - estimates
    figures = np.median(np.where(np.isnan(gaps), np.inf, np.abs(gaps)), axis=1)
    thresholds = tolerance_km2_s(subject, survey) + STANDARD_ERRORS * np.median(errors, axis=1)
    worst = int(np.argmax(figures / thresholds))
    details = {
        "paths_per_point": _PATHS,
        "times_s": subject.times_s[snapshots[:-1]],
        "points_km": positions,
        "differences_km2_s": gaps,
        "standard_errors_km2_s": errors,
    }
    return Check(_NAMES[field], figures[worst], thresholds[worst], "km^2/s", details)


def _end_values(subject: Subject, snapshot: int, field: str, offset_km: Array) -> Array:
    """2 epsilon log(factor) at its own end: the endpoint's density, which may have edges, over the other factor."""
    pose, other = subject.poses[snapshot], layout.FORWARD if field == layout.BACKWARD else layout.BACKWARD
    xi = centred(pose).coordinates(offset_km)
    divisor = subject.quadratic(other, pose)(offset_km) + lookup.smooth_at(subject, snapshot, other, xi)
    return 2 * subject.epsilon_km2_s * lookup.log_density_at(subject, snapshot, xi) - divisor


def _soft_mean(exponents: Array, two_epsilon: float) -> tuple[Array, Array]:
    """two_epsilon log mean exp(exponents/two_epsilon) along the last axis, and its standard error."""
    exponents = np.where(np.isnan(exponents), -np.inf, exponents)
    top = exponents.max(axis=-1)
    weights = np.exp((exponents - top[..., None]) / two_epsilon)
    mean, spread = weights.mean(axis=-1), weights.std(axis=-1, ddof=1) / math.sqrt(weights.shape[-1])
    return top + two_epsilon * np.log(mean), two_epsilon * np.nan_to_num(spread / mean)


class _Guide:
    """The gradient in xi of one stored field, thinned to a bounded size. A hole takes the nearest node's."""

    def __init__(self, subject: Subject, snapshot: int, field: str) -> None:
        self.snapshot, self._box = snapshot, subject.box
        self._stride = stride = subject.stride
        planes = (slice(k, k + 1) for k in range(0, subject.box.shape[0], stride))
        values = np.array([subject.read(snapshot, field, plane)[0, ::stride, ::stride].copy() for plane in planes])
        if (pose := subject.poses[snapshot]).bend:
            values -= subject.bend_part(field, pose, subject.nodes(slice(0, subject.box.shape[0]), stride=stride))
        padded = np.pad(values, MARGIN, constant_values=np.nan)
        slopes, _ = Differences(stride * subject.box.spacing).patched_gradients(padded)
        if (holes := np.isnan(values)).any() and not holes.all():
            slopes = slopes[tuple(ndimage.distance_transform_edt(holes, return_distances=False, return_indices=True))]
        self._slopes = np.ascontiguousarray(np.moveaxis(slopes, -1, 0))

    def __call__(self, xi: Array) -> Array:
        places = np.nan_to_num(self._box.index_of(xi).T[::-1]) / self._stride
        return np.stack([ndimage.map_coordinates(part, places, order=1, mode="nearest") for part in self._slopes], -1)


class _Paths:
    """Weighted paths on their way to one end of the flight. A weight is exp(exponent/2 epsilon)."""

    def __init__(self, subject: Subject, field: str, generator: np.random.Generator) -> None:
        self._subject, self._field, self._generator = subject, field, generator
        self.offset_km, self.exponent_km2_s = np.empty((0, 3)), np.empty(0)

    def add(self, offset_km: Array) -> None:
        self.offset_km = np.concatenate([self.offset_km, offset_km])
        self.exponent_km2_s = np.concatenate([self.exponent_km2_s, np.zeros(len(offset_km))])

    def cross(self, guides: tuple[_Guide, _Guide], steps: int) -> None:
        """Go from one guide's snapshot to the other's. U is summed by the trapezoidal rule."""
        subject, two_epsilon = self._subject, 2 * self._subject.epsilon_km2_s
        poses = self._poses(guides, steps)
        tide, altitude = self._surroundings(before := next(poses))
        for step, pose in enumerate(poses, 1):
            duration = abs(pose.time_s - before.time_s)
            self._step(pose, duration, guides, step / steps)
            new_tide, new_altitude = self._surroundings(pose)
            self.exponent_km2_s += 0.5 * duration * (tide + new_tide)
            if subject.gravity.obstacle.radius_km:  # the chance that a Brownian bridge stays above a plane
                clearance = altitude * new_altitude / (subject.epsilon_km2_s * duration)
                self.exponent_km2_s += two_epsilon * np.log(-np.expm1(-clearance))
            before, tide, altitude = pose, new_tide, new_altitude

    def _poses(self, guides: tuple[_Guide, _Guide], steps: int) -> Iterator[Pose]:
        subject, ends = self._subject, [guide.snapshot for guide in guides]
        first, last = subject.readings[ends]
        times_s = subject.frame.time_at(np.linspace(first, last, steps + 1))
        times_s[[0, -1]] = subject.times_s[ends]
        return iter(subject.frame.poses(times_s))

    def _surroundings(self, pose: Pose) -> tuple[Array, Array]:
        """U, and the altitude or zero."""
        position = pose.centre_km + self.offset_km
        altitude = np.sqrt(dot(position, position)) - self._subject.gravity.obstacle.radius_km
        return self._subject.tide(pose, self.offset_km), np.maximum(altitude, 0)

    def _step(self, pose: Pose, duration: float, guides: tuple[_Guide, _Guide], progress: float) -> None:
        """Draw from the heat kernel times a quadratic model of the factor at `pose`."""
        subject, epsilon = self._subject, self._subject.epsilon_km2_s
        tide = subject.potential.hessian(pose.centre_km, pose.time_s)
        curvature = subject.curvature_per_s(self._field, pose) + duration / 2 * tide
        precisions, axes = np.linalg.eigh(np.eye(3) - duration * curvature)
        precisions, sigma = np.maximum(precisions, _LEAST_PRECISION), math.sqrt(2 * epsilon * duration)
        contraction = (axes / precisions) @ axes.T
        xi = centred(pose).coordinates(self.offset_km @ contraction)
        slope = (1 - progress) * guides[0](xi) + progress * guides[1](xi)
        for axis, nudge in enumerate(1e-3 * np.eye(3) if pose.bend else []):
            ahead, behind = (subject.bend_part(self._field, pose, xi + sign * nudge) for sign in (1, -1))
            slope[:, axis] += (ahead - behind) / 2e-3
        push = duration * pose.gradient(xi, slope)
        if subject.leg.walls:  # A factor is steep at the wall, which moves between the guides, so limit the push.
            push /= np.maximum(np.sqrt(dot(push, push)) / sigma, 1)[:, None]
        noise = self._generator.standard_normal(xi.shape)
        move = (self.offset_km + push) @ contraction + noise @ (axes * (sigma / np.sqrt(precisions))).T - self.offset_km
        self.offset_km += move
        kinetic = dot(move, move) / (2 * duration)
        self.exponent_km2_s += epsilon * (dot(noise, noise) - np.log(precisions).sum()) - kinetic
