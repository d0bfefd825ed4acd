"""The covariances of the solver's own waypoints, chosen in the linear Gaussian model to keep the jumps small.

Let L be a square root of a waypoint's covariance, and A, B and D the blocks of a leg's state transition matrix. A leg
couples its ends by G = L0^T B^-1 L1. The gain of the policy then changes at the waypoint by K, where

    L^T K L = sqrt(epsilon^2 + G G^T) after + sqrt(epsilon^2 + G^T G) before - L^T (B^-1 A after + D B^-1 before) L,

and the mean square of the jump is |K L|^2. Past a conjugate point no covariance makes that zero, and the least is at a
cloud with no thickness. So each L is a plain guess under a strain exp(E), and E is penalised. docs/routes.md has more.
"""

import numpy as np

from lambert_hpc.arrays import Array
from lambert_hpc.dynamics.obstacle import Obstacle

_PENALTY = 0.2
"""The weight of |E|^2 against the logarithm of the mean square jump. It lets a sigma change by about a factor of 3."""

_ENOUGH = 1e-2
"""Once the mean square jump has fallen to this share of the guess's, it is worth no further strain."""

_STEPS, _SETTLED, _NUDGE = 20, 1e-3, 1e-6
"""The most Gauss-Newton steps, the gain at which they stop, and the step of a finite difference."""

_CLEARANCE_SIGMAS = 5.0
"""A waypoint is flattened until it clears the obstacle by so many of its sigmas."""


def waypoint_roots(
    states: Array, transitions: Array, times_s: Array, ends_km2: Array, epsilon_km2_s: float, obstacle: Obstacle
) -> Array:
    """L for each waypoint between two ends with these covariances.

    `states` has the position and the velocity at each stop, the ends included, and `transitions` each leg's 6x6 matrix.
    """
    roots = _guess(states, times_s, ends_km2, epsilon_km2_s)
    inverse = np.linalg.inv(transitions[:, :3, 3:])
    bending = inverse[1:] @ transitions[1:, :3, :3] + transitions[:-1, 3:, 3:] @ inverse[:-1]

    def strained(strains: Array) -> Array:
        inner = _flattened(_exponential(strains) @ roots[1:-1], states[1:-1, :3], obstacle)
        first, last = (np.broadcast_to(root, (*inner.shape[:-3], 1, 3, 3)) for root in roots[[0, -1]])
        return np.concatenate([first, inner, last], axis=-3)

    def jumps(strains: Array) -> Array:
        """K L for each waypoint. Leading axes hold several trials."""
        root = strained(strains)
        left, couplings, right = np.linalg.svd(_t(root[..., :-1, :, :]) @ inverse @ root[..., 1:, :, :])
        pull = np.hypot(couplings, epsilon_km2_s)[..., None, :]
        both = (left * pull @ _t(left))[..., 1:, :, :] + (_t(right) * pull @ right)[..., :-1, :, :]
        return np.asarray(np.linalg.solve(_t(root[..., 1:-1, :, :]), both) - bending @ root[..., 1:-1, :, :])

    count = len(bending)
    strains = np.zeros((count, 3, 3))
    floor = _ENOUGH * np.sum(jumps(strains) ** 2) + 1e-300

    def merit(trials: Array) -> Array:
        squares = np.sum(jumps(trials) ** 2, axis=(-3, -2, -1))
        return np.asarray(np.log(squares + floor) + _PENALTY * np.sum(trials**2, axis=(-3, -2, -1)) / count)

    # A jump depends only on its own waypoint and the two beside it, so every third can be nudged at once.
    nudges = (np.arange(count) % 3 == np.arange(3)[:, None])[:, None, :, None, None] * np.eye(9).reshape(9, 1, 3, 3)
    beside = np.abs(np.subtract.outer(np.arange(count), np.arange(count))) <= 1
    for _ in range(_STEPS):
        residual = jumps(strains)
        slopes = (jumps(strains + _NUDGE * nudges) - residual).reshape(3, 9, count, 9) / _NUDGE
        jacobian = (slopes[np.arange(count) % 3] * beside[:, None, :, None]).reshape(9 * count, 9 * count).T
        weight = _PENALTY * (np.sum(residual**2) + floor) / count
        normal = jacobian.T @ jacobian + weight * np.eye(9 * count)
        step = -np.linalg.solve(normal, jacobian.T @ residual.ravel() + weight * strains.ravel()).reshape(count, 3, 3)
        trials = strains + np.array([0, 1, 0.4, 0.1, 0.02])[:, None, None, None] * step / max(np.abs(step).max(), 1)
        merits = merit(trials)
        strains = trials[np.argmin(merits)]
        if merits[0] - merits.min() < _SETTLED:
            break
    return strained(strains)[1:-1]


def _guess(states: Array, times_s: Array, ends_km2: Array, epsilon_km2_s: float) -> Array:
    """L at every stop: the ends' shapes in the orbit's own axes, blended, with what the noise adds on a leg."""
    position, momentum = states[:, :3], np.cross(states[:, :3], states[:, 3:])
    axes = np.stack([position, np.cross(momentum, position), momentum], axis=1)
    axes /= np.linalg.norm(axes, axis=2, keepdims=True)
    variances, directions = np.linalg.eigh(axes[[0, -1]] @ ends_km2 @ _t(axes[[0, -1]]))
    first, last = directions * np.sqrt(variances)[:, None] @ _t(directions)
    blend = first + ((times_s - times_s[0]) / np.ptp(times_s))[:, None, None] * (last - first)
    noise = np.pad(epsilon_km2_s * (times_s[2:] - times_s[:-2]) / 4, 1)
    return np.asarray(_t(axes) @ np.linalg.cholesky(blend @ blend + noise[:, None, None] * np.eye(3)))


def _flattened(roots: Array, positions_km: Array, obstacle: Obstacle) -> Array:
    if not obstacle:
        return roots
    up = (positions_km / np.linalg.norm(positions_km, axis=1, keepdims=True))[:, :, None]
    radial = _t(up) @ roots
    room = obstacle.clearance_km(positions_km)[:, None, None] / _CLEARANCE_SIGMAS
    return np.asarray(roots - np.maximum(1 - room / np.linalg.norm(radial, axis=-1, keepdims=True), 0) * up @ radial)


def _exponential(matrices: Array) -> Array:
    """Near enough to exp(E), by squaring a Taylor polynomial. It is never singular."""
    small = matrices / 8
    return np.asarray(np.linalg.matrix_power(np.eye(3) + small + small @ small / 2, 8))


def _t(matrices: Array) -> Array:
    """Each one transposed."""
    return matrices.swapaxes(-1, -2)
