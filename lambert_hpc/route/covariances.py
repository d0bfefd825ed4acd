"""The covariances of the solver's own waypoints, chosen in the linear Gaussian model to keep the jumps small.

Let L be a square root of a waypoint's covariance, and A = dx1/dx0, B = dx1/dv0 and D = dv1/dv0 the blocks of a leg's
state transition matrix. A leg couples its ends by G = L0^T B^-1 L1. The policy's gain changes at the waypoint by K,
where

    L^T K L = sqrt(epsilon^2 + G G^T) after + sqrt(epsilon^2 + G^T G) before - L^T (B^-1 A after + D B^-1 before) L,

and the mean square of the jump is |K L|^2. Past a conjugate point no covariance makes that zero, and the least is at a
cloud with no thickness. So each L is a plain guess under a strain exp(E), and E is penalised.
"""

from collections.abc import Callable

import numpy as np

from lambert_hpc.arrays import Array
from lambert_hpc.dynamics.obstacle import Obstacle
from lambert_hpc.route.limits import CLEARANCE_SIGMAS

_PENALTY = 0.2
"""The weight of |E|^2 against the logarithm of the mean square jump. It lets a sigma change by about a factor of 3."""

_ENOUGH = 1e-2
"""The objective flattens once the mean square jump is this share of the guess's, as less is worth no further strain."""

_SETTLED = 1e-3
"""The fit stops when a step lowers the objective by less than this share. Any covariance gives a valid route."""


def waypoint_roots(
    states: Array,
    transitions: Array,
    times_s: Array,
    ends_km2: Array,
    epsilon_km2_s: float,
    obstacle: Obstacle,
    fitted: bool = True,
) -> Array:
    """L for each of the n waypoints of a segment, with shape (n, 3, 3).

    `states` (n + 2, 6) and `times_s` (n + 2) include the segment's ends, whose covariances are `ends_km2` (2, 3, 3).
    `transitions` (n + 1, 6, 6) has each leg's state transition matrix. Unless they are `fitted`, they are the guess.
    """
    roots = _guess(states, times_s, ends_km2, epsilon_km2_s)
    inverse = np.linalg.inv(transitions[:, :3, 3:])
    bending = inverse[1:] @ transitions[1:, :3, :3] + transitions[:-1, 3:, 3:] @ inverse[:-1]

    def strained(strains: Array) -> Array:
        inner = _flattened(_exponential(strains) @ roots[1:-1], states[1:-1, :3], obstacle)
        return np.concatenate([roots[:1], inner, roots[-1:]])

    def jumps(strains: Array) -> Array:
        """K L for each waypoint."""
        root = strained(strains)
        left, couplings, right = np.linalg.svd(_t(root[:-1]) @ inverse @ root[1:])
        pull = np.hypot(couplings, epsilon_km2_s)[:, None]
        both = (left * pull @ _t(left))[1:] + (_t(right) * pull @ right)[:-1]
        return np.asarray(np.linalg.solve(_t(root[1:-1]), both) - bending @ root[1:-1])

    return strained(_best_strains(jumps, len(bending)) if fitted else 0 * bending)[1:-1]


def _best_strains(jumps: Callable[[Array], Array], count: int) -> Array:
    """The strains E, of shape (count, 3, 3), that minimise log(floor + |jumps(E)|^2) + _PENALTY |E|^2 / count."""
    from scipy.optimize import least_squares  # Most routes have no waypoints, and do without this slow import.

    shape, size = (count, 3, 3), 9 * count
    unit = np.sqrt(_ENOUGH) * np.linalg.norm(jumps(np.zeros(shape))) or 1.0

    def residuals(strains: Array) -> Array:
        return np.append(jumps(strains.reshape(shape)) / unit, np.sqrt(_PENALTY / count) * strains)

    def loss(squares: Array) -> Array:
        """The terms of the objective, and their first and second derivatives. The jumps share one logarithm."""
        total, terms = squares[:size].sum(), np.array([squares, np.ones(2 * size), np.zeros(2 * size)])
        terms[:2, :size] = [np.log1p(total) / size], [1 / (1 + total)]
        return terms

    # A jump depends only on its own waypoint and the two beside it.
    beside = np.abs(np.subtract.outer(np.arange(count), np.arange(count))) <= 1
    sparsity = np.vstack([np.kron(beside, np.ones((9, 9), bool)), np.eye(size, dtype=bool)])
    fit = least_squares(residuals, np.zeros(size), jac_sparsity=sparsity, loss=loss, ftol=_SETTLED)
    return np.asarray(fit.x).reshape(shape)


def _guess(states: Array, times_s: Array, ends_km2: Array, epsilon_km2_s: float) -> Array:
    """L at the ends and the waypoints: the ends' shapes, blended in the orbit's own axes, plus half a leg's noise."""
    position, momentum = states[:, :3], np.cross(states[:, :3], states[:, 3:])
    axes = np.stack([position, np.cross(momentum, position), momentum], axis=1)
    lengths = np.linalg.norm(axes, axis=2, keepdims=True)
    orbital = (lengths[:, 2] > 1e-9 * lengths[:, 0] * np.linalg.norm(states[:, 3:], axis=1, keepdims=True)).all()
    axes = axes / lengths if orbital else np.tile(np.eye(3), (len(states), 1, 1))
    variances, directions = np.linalg.eigh(axes[[0, -1]] @ ends_km2 @ _t(axes[[0, -1]]))
    first, last = directions * np.sqrt(variances)[:, None] @ _t(directions)
    blend = first + ((times_s - times_s[0]) / np.ptp(times_s))[:, None, None] * (last - first)
    steps_s = np.diff(times_s)
    noise = np.pad(epsilon_km2_s / (1 / steps_s[1:] + 1 / steps_s[:-1]), 1)
    return np.asarray(_t(axes) @ np.linalg.cholesky(blend @ blend + noise[:, None, None] * np.eye(3)))


def _flattened(roots: Array, positions_km: Array, obstacle: Obstacle) -> Array:
    """The roots, each squeezed radially until its Gaussian clears the obstacle by `CLEARANCE_SIGMAS`."""
    if not obstacle:
        return roots
    up = (positions_km / np.linalg.norm(positions_km, axis=1, keepdims=True))[:, :, None]
    radial = _t(up) @ roots
    room = obstacle.clearance_km(positions_km)[:, None, None] / CLEARANCE_SIGMAS
    return np.asarray(roots - np.maximum(1 - room / np.linalg.norm(radial, axis=-1, keepdims=True), 0) * up @ radial)


def _exponential(matrices: Array) -> Array:
    """An approximation to exp(E) that is never singular, by squaring a Taylor polynomial."""
    small = matrices / 8
    return np.asarray(np.linalg.matrix_power(np.eye(3) + small + small @ small / 2, 8))


def _t(matrices: Array) -> Array:
    """The transpose of each matrix in a stack."""
    return matrices.swapaxes(-1, -2)
