"""The steps of dx = v dt + sqrt(2 epsilon) dw, in the frame's coordinates.

G is the frame's metric, and q and h are the policy's remainder and the Earth's factor (see policy/interpolated.py). The
drift is -epsilon G xi (in the moving frame only), plus G grad q, plus the Earth's 2 epsilon grad log h.
A bend adds to the second term (see `Pose.drift_gradient`).
A step is half of the first two, the noise together with the third, and the other half. With M = the integral of G
over each half, and E = exp(-epsilon M):

    a = E1 (xi + M1 grad q(xi)),      b = a + noise,      xi' = E2 b + M2 grad q(xi'),

where the last gradient is taken at a predicted xi'. That is of weak order 2. The noise has the covariance that keeps
the frame's own Gaussian exact, however stiff the feedback is.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lambert_hpc.arrays import Array
from lambert_hpc.dynamics.frame import Frame
from lambert_hpc.dynamics.pose import Pose
from lambert_hpc.grids.wall import length


@dataclass(frozen=True)
class Step:
    """The matrices of one step. All are symmetric."""

    begin: Pose
    middle: Pose
    end: Pose
    mobilities: Array
    """M1 and M2, with shape (2, 3, 3)."""
    decays: Array
    """E1 and E2."""
    noise_root: Array
    """The square root of the noise's covariance in xi."""
    variance_km2: float
    """2 epsilon dt, the noise's variance in x."""


def steps_between(frame: Frame, times_s: Array) -> list[Step]:
    """The steps from each time to the next. The integrals of G are by Simpson's rule."""
    quarters = np.interp(np.arange(4 * len(times_s) - 3) / 4, range(len(times_s)), times_s)
    poses, epsilon = frame.poses(quarters), frame.epsilon_km2_s
    metrics, pull = np.array([pose.metric for pose in poses]), epsilon * frame.moving
    halves = (metrics[:-2:2] + 4 * metrics[1::2] + metrics[2::2]) * np.diff(quarters[::2])[:, None, None] / 6
    steps = []
    for n, mobilities in enumerate(halves.reshape(-1, 2, 3, 3)):
        if frame.moving:
            growth = _of_matrix(np.expm1, 2 * pull * np.array([-mobilities[0], mobilities[1]]))
            covariance = growth[1] - growth[0]
        else:
            covariance = 2 * epsilon * mobilities.sum(axis=0)
        root = _of_matrix(lambda values: np.sqrt(np.maximum(values, 0)), covariance)
        decays, variance = _of_matrix(np.exp, -pull * mobilities), 2 * epsilon * (times_s[n + 1] - times_s[n])
        steps.append(Step(poses[4 * n], poses[4 * n + 2], poses[4 * n + 4], mobilities, decays, root, variance))
    return steps


def stiffness(frame: Frame, times_s: Array) -> float:
    """The most that the frame's own feedback contracts xi in any step, as the exponent epsilon M."""
    middles = frame.poses((times_s[1:] + times_s[:-1]) / 2)
    rates = np.linalg.eigvalsh([pose.metric for pose in middles])[:, -1] * frame.epsilon_km2_s * frame.moving
    return float((rates * np.diff(times_s)).max())


def repelled(radius_km: float, before_km: Array, after_km: Array, variance_km2: float, exponentials: Array) -> Array:
    """Turn a step of free diffusion into one under the Earth's drift 2 epsilon grad log(1 - R/r).

    Under that drift the altitude is a three-dimensional Bessel process: the length of a vector that diffuses freely.
    The step gives one of its components, and `exponentials`, with mean 1, give the squares of the other two.
    A path that is pushed higher turns less about the Earth's centre, by its mean distance over the step.
    """
    distance = length(after_km)
    across = 2 * variance_km2 * exponentials * radius_km / np.maximum(length(before_km), radius_km)
    raised = radius_km + np.sqrt((distance - radius_km) ** 2 + across)
    direction = after_km + before_km * (np.sqrt(raised / distance) - 1)[..., None]
    return direction * (raised / length(direction))[..., None]


def mirrored(radius_km: float, position_km: Array) -> Array:
    """Points below the surface, moved to the same altitude above it.

    The smooth drift runs along the surface, so only a step's error takes a path across.
    """
    return position_km * (2 * radius_km / length(position_km) - 1)[..., None]


def lowest_between(before_km: Array, after_km: Array, variance_km2: float, uniforms: Array, walled: bool) -> Array:
    """Draw the least altitude of a Brownian bridge between two altitudes; if `walled`, of one that stays above 0."""
    if walled:
        uniforms = uniforms * -np.expm1(-2 * np.maximum(before_km * after_km, 0) / variance_km2)
    gap = np.sqrt((before_km - after_km) ** 2 - 2 * variance_km2 * np.log1p(-uniforms))
    return np.asarray((before_km + after_km - gap) / 2)


def quadrature_weights(times_s: Array) -> Array:
    """Weights for an integral over uneven nodes. Each interval takes the cubic through the four nearest."""
    weights = np.zeros(len(times_s))
    for n, duration in enumerate(np.diff(times_s)):
        near = slice(first := min(max(n - 1, 0), len(times_s) - 4), first + 4)
        powers = np.vander((times_s[near] - times_s[n]) / duration, increasing=True)
        weights[near] += duration * np.linalg.solve(powers.T, 1 / np.arange(1, 5))
    return weights


def _of_matrix(function: Callable[[Array], Array], symmetric: Array) -> Array:
    """A function of each symmetric matrix in a stack, through its eigenvalues."""
    values, vectors = np.linalg.eigh(symmetric)
    return np.asarray(vectors * function(values)[..., None, :] @ vectors.swapaxes(-1, -2))
