"""What the fitted kernel leaves out of the cost, measured with the exact one on a sample of the coupling.

If the exact kernel is e^r times the fitted one, the cost is lower by 2 epsilon (E r + Var r' / 2), to second order.
Here r' is what is left of r once functions of either end alone are taken away, since the potentials absorb those.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lambert_hpc.arrays import Array
from lambert_hpc.dynamics.coast import States, coast
from lambert_hpc.green.geometry import Geometry
from lambert_hpc.green.polynomial import exponents, least_squares, monomials

_STARTS = 500
"""So many points give the mean of p's error to a twentieth of its spread."""

_UNKNOWN = 0.5
"""Against the PDE, on wide clouds, the corrected results are off by less than this share of that spread, in goals."""

_STEP_SHARE, _DEGREE = 0.8, 3
"""The integrator's step for determinants, which need only six digits, and the degree of the functions of the target."""

_GOLDEN = (1 + 5**0.5) / 2
_VERTICES = [np.roll([0, a, b * _GOLDEN], n) for a, b in itertools.product((-1, 1), repeat=2) for n in range(3)]
_NODES, _WEIGHTS = np.array([np.zeros(3), *_VERTICES]) * np.sqrt(5 / (1 + _GOLDEN**2)), np.array([0.4, *[0.05] * 12])
"""The centre and the vertices of an icosahedron integrate polynomials of degree 5 against a unit Gaussian."""


@dataclass(frozen=True)
class KernelError:
    correction_km2_s: float
    """It is to be added to the cost."""
    error_km2_s: float
    """What may remain."""


def kernel_error(
    geometry: Geometry, slope: Callable[[Array], Array], potential: Callable[[Array], Array]
) -> KernelError:
    """`slope` gives the gradient of p at the recursion's start, and `potential` gives f at its target. Collective.

    Arrays have a row for each starting point, and a column for each arc from it. The first arc is the policy's.
    """
    arcs, noise, (of_start, of_target, _) = geometry.arcs, 2 * geometry.frame.epsilon_km2_s, geometry.amplitude
    xi = arcs.first.coordinates(geometry.ends[0].sample(_STARTS, np.random.default_rng(0)))
    xi = (xi - xi.mean(axis=0)) @ np.linalg.inv(np.linalg.cholesky(np.cov(xi.T, bias=True))).T
    slopes = slope(xi)
    eta, force, cost, volume = _fan(geometry, xi, np.nan_to_num(slopes))
    gauge, gauge_slope = geometry.gauge.with_gradient(eta)
    apart = _rows(eta) - _rows(eta - (force - gauge_slope) @ arcs.compliance)[:, :1]
    linearised = 0.5 * np.einsum("snj,snj->sn", apart @ arcs.stiffness, apart)
    beyond = _rows(gauge - cost) + linearised
    with np.errstate(all="ignore"):
        log_volume = _rows(np.log(volume))
        ratio = (beyond - beyond[:, :1] + of_start(xi)[:, None] + _rows(of_target(eta))) / noise - log_volume / 2
        logs = (_rows(potential(eta)) - linearised) / noise + log_volume + 0.5 * (_NODES**2).sum(axis=1)
    known = np.isfinite(ratio + logs + slopes[:, :1])  # A point with no best arc counts under lost_arcs.
    if (kept := known.any(axis=1)).mean() < 0.9:
        return KernelError(0.0, np.inf)
    ratio, logs = np.where(known, ratio, 0)[kept], np.where(known, logs, -np.inf)[kept]
    weights = _WEIGHTS * np.exp(logs - logs.max(axis=1, keepdims=True))
    weights /= weights.sum(axis=1, keepdims=True)
    rest = _inseparable(ratio, _rows(np.nan_to_num(eta))[kept], weights)
    changes = noise * (weights * (ratio + rest**2 / 2)).sum(axis=1)
    return KernelError(-float(changes.mean()), _UNKNOWN * float(changes.std()))


def _fan(geometry: Geometry, xi: Array, slope: Array) -> tuple[Array, Array, Array, Array]:
    """For arcs that scatter about the policy's as paths do: eta, dC/d eta, C, and Van Vleck's determinant over the
    reference arc's."""
    arcs, first, frame = geometry.arcs, geometry.arcs.first, geometry.frame
    turns = _NODES @ np.linalg.cholesky(2 * frame.epsilon_km2_s * arcs.compliance).T @ arcs.steering.T
    launch = States.leaving(first.centre_km, first.velocity_km_s, len(xi) * len(_NODES))
    launch.offset[:] = np.repeat(first.offset(xi), len(_NODES), axis=0)
    launch.offset_velocity[:] = ((first.velocity(xi, slope) - first.velocity_km_s)[:, None] + turns).reshape(-1, 3)
    ends, _ = coast(frame.gravity, launch, frame.flight_time_s, _STEP_SHARE)
    volume = np.linalg.det(ends.phi_rv) / np.linalg.det(arcs.centre.phi_rv[0])
    return *arcs.fly(launch.offset, launch.offset_velocity), volume


def _inseparable(values: Array, eta: Array, weights: Array) -> Array:
    """The values less their best fit by a constant for each row and a polynomial in eta."""
    columns = np.dstack([monomials(eta.reshape(-1, 3), exponents(1, _DEGREE)).reshape(*values.shape, -1), values])
    columns -= np.einsum("sn,snk->sk", weights, columns)[:, None]
    weighted = (columns * np.sqrt(weights)[..., None]).reshape(values.size, -1)
    return np.asarray(columns[..., -1] - columns[..., :-1] @ least_squares(weighted[:, :-1], weighted[:, -1]))


def _rows(values: Array) -> Array:
    return values.reshape(-1, len(_NODES), *values.shape[1:])
