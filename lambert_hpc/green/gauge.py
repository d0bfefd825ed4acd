"""The gauge, which is fitted to a few hundred exact arcs."""

from operator import itemgetter

import numpy as np
from mpi4py import MPI

from lambert_hpc.arrays import Array, Indices, Triple
from lambert_hpc.green.arcs import Arcs
from lambert_hpc.green.polynomial import (
    MOST_DEGREE,
    NEEDLE_DEGREE,
    Polynomial,
    exponents,
    least_squares,
    monomial_slopes,
    paired_draws,
)

_NEAR, _CORE_WEIGHT = 0.8, 3.0
"""The gauge is fitted within this share of the orbit's radius, beyond which no polynomial follows gravity. An arc's
weight falls by so many e-folds from the middle to the rim, since the mass lies in the middle."""

_UNIFORM_SLOPE = 1.38
"""That of the map from a Gaussian to a uniform density with the same variance, in the middle."""

_POWERS, _ARCS = exponents(1, MOST_DEGREE), 400
"""The fit has several equations for each of its coefficients."""

_PLAIN, _BENT, _TWISTED = (4, 4, 4), (6, 6, 4), (NEEDLE_DEGREE, NEEDLE_DEGREE, 8)
"""The highest degrees of the terms that are constant, linear and quadratic in x and y. The rest have degree 4. A
needle's bend is a power of z times x or y, and the turn of its cross-section is one times a quadratic."""

_CONVERGING = 0.3
"""The last set is taken if it leaves less than this share of the residual. In a wide cloud it would gain little, and be
wild in the tails."""

_WEAK_NOISE, _MISFIT = 0.5, 0.1
"""The frame's pairing is improved on if every correlation is above the first figure, so that there is a pairing to
speak of, and its arcs miss the start's log density by more than the second."""

_REACHES, _MOST_STEPS, _SETTLED, _PROGRESS = (0.3, 0.4, 0.5, 0.6, 0.7, 0.8), 5, 0.004, 0.93
"""The tails are the most nonlinear, so Gauss-Newton steps fit the arcs within each of these shares of the region in
turn. They go on to the next after so many steps, or at so small a misfit, or once it falls by less than this ratio."""

_MASS_POWER, _MOST_POLISHES = 5, 8
"""A fit that follows the furthest tails is worse where the mass is. So a polish, of up to so many steps, raises the
weights to this power, and they fall about as the mass does. It leaves the far tails wilder, which harms snapshots."""

STRANDED = 3e-4
"""A gauge will do if it strands less than this share of the mass. The solved problem loses a fraction of that."""

_TRIALS, _WIDER = 1500, 1.6
"""That share is found from so many points, which are drawn this much wider than the cloud to reach its tails."""

_SQUEEZED = 0.1
"""Below this Jacobian its logarithm is continued as a line, so that a step can undo a fold."""

_LOST = 30.0
"""An arc that is lost counts as missing its log density by so much."""

_NUDGE = 1e-4
"""The step of a finite difference, in sigmas."""


def fit_gauge(arcs: Arcs, corners: Array, edges: Array | None = None) -> tuple[Polynomial, float]:
    """b, fitted to arcs that arrive in the ellipsoid within these corners, and its misfit if that is measured.

    If the start has `edges`, the arcs to the target's far tails leave from within those corners. What depends on the
    start alone is then left out, since no polynomial in eta follows it there.
    """
    eta, weights, width = _region(arcs, corners)
    xi = eta @ arcs.contraction
    if edges is not None:
        reach = np.abs(np.where(xi < 0, *edges))
        xi = reach * np.tanh(_UNIFORM_SLOPE * xi / reach)
    shift = arcs.displacement(xi, eta)
    if edges is not None:
        of_start = arcs.displacement(xi, np.zeros_like(eta))
        shift -= of_start - np.nanmean(of_start, axis=0)
    gauge, residual = _fitted(arcs, eta, shift, weights, _BENT if width < 1 else _PLAIN)
    if width < 1 and residual > _SETTLED:
        twisted, less = _fitted(arcs, eta, shift, weights, _TWISTED)
        gauge = twisted if less < _CONVERGING * residual else gauge
    if edges is None and np.diag(arcs.contraction).min() > _WEAK_NOISE:
        return _paired(arcs, gauge, eta, weights)
    return gauge, 0.0


def polished(arcs: Arcs, gauge: Polynomial, misfit: float, corners: Array) -> tuple[Polynomial, float]:
    """The gauge, fitted again where the mass is if it serves badly, and the share of the mass that it then strands.
    A gauge whose misfit is not measured has no pairing to fit, and is left as it is."""
    if misfit < _MISFIT:
        stranded = _stranded(arcs, gauge)
        if not misfit or stranded < STRANDED:
            return gauge, stranded
    eta, weights, _ = _region(arcs, corners)
    gauge = _improved(arcs, gauge, _REACHES[-1] * eta, weights**_MASS_POWER, _MOST_POLISHES, progress=1)
    return gauge, _stranded(arcs, gauge)


def _stranded(arcs: Arcs, gauge: Polynomial) -> float:
    """The share of the frame's Gaussian at the start from which no arc is found, with no potential but the gauge."""
    xi = _WIDER * np.random.default_rng(0).standard_normal((_TRIALS, 3))
    values = arcs.correction(gauge, lambda aim: (np.zeros(len(aim)), np.zeros_like(aim)), xi, MPI.COMM_SELF)[0]
    return float(np.average(np.isnan(values), weights=np.exp((xi**2).sum(axis=1) * (_WIDER**-2 - 1) / 2)))


def _fitted(arcs: Arcs, eta: Array, shift: Array, weights: Array, degrees: Triple) -> tuple[Polynomial, float]:
    """The gauge that best takes up the aim points' displacements, and the root mean square of what it leaves."""
    powers = exponents(1, max(degrees))
    powers = powers[powers.sum(axis=1) <= np.take([*degrees, 4], powers[:, :2].sum(axis=1), mode="clip")]
    found = np.isfinite(shift[:, 0]) * weights
    design = (arcs.compliance @ monomial_slopes(eta, powers) * found[:, None, None]).reshape(-1, len(powers))
    coefficients = least_squares(design, wanted := (np.nan_to_num(shift) * found[:, None]).ravel())
    residual = np.linalg.norm(design @ coefficients - wanted) / np.linalg.norm(weights)
    return Polynomial.of(powers, coefficients), float(residual)


def _region(arcs: Arcs, corners: Array) -> tuple[Array, Array, float]:
    """The arrivals that are fitted, their weights, and the ellipsoid's width over the most that can be fitted."""
    lower, upper = corners
    normal = paired_draws(_ARCS, 5)  # Three coordinates of a point on this sphere are uniform in the ball.
    ball, radii = normal[:, :3] / np.linalg.norm(normal, axis=1, keepdims=True), (upper - lower) / 2
    width = max(
        np.linalg.norm(pose.axes_km * radii, 2) / (_NEAR * np.linalg.norm(pose.centre_km) or np.inf)
        for pose in (arcs.first, arcs.last)
    )
    eta, weights = (lower + upper) / 2 + radii * ball / max(width, 1), np.exp(-_CORE_WEIGHT * (ball**2).sum(axis=1))
    return eta, weights, float(width)


def _paired(arcs: Arcs, gauge: Polynomial, points: Array, weights: Array) -> tuple[Polynomial, float]:
    """The gauge under which arcs with no further potential carry the frame's Gaussian to itself, if that is better.

    Where gravity is far from linear, the true pairing is not the frame's, and aim points fold over in the tails. This
    solves the Monge-Ampere equation by collocation, so that the unknown f is small there too.
    """
    whole = _REACHES[-1] * points
    if (before := _misfit(arcs, gauge, whole, weights)) < _MISFIT:
        return gauge, before
    better = gauge
    for reach in _REACHES:
        better = _improved(arcs, better, reach * points, weights, _MOST_STEPS, _PROGRESS)
    return min((gauge, before), (better, _misfit(arcs, better, whole, weights)), key=itemgetter(1))


def _improved(
    arcs: Arcs, gauge: Polynomial, points: Array, weights: Array, most_steps: int, progress: float
) -> Polynomial:
    last, present = np.inf, _misfit(arcs, gauge, points, weights)
    for _ in range(most_steps):
        if not _SETTLED < present < progress * last:
            break
        step, last = _gauss_newton(arcs, gauge, points, weights), present
        trials = [Polynomial(gauge.table + share * step.table) for share in (1, 0.4)]
        misfits = [(_misfit(arcs, trial, points, weights), trial) for trial in trials]
        present, gauge = min([(last, gauge), *misfits], key=itemgetter(0))
    return gauge


def _misfit(arcs: Arcs, gauge: Polynomial, points: Array, weights: Array) -> float:
    residual, _ = _monge_ampere(arcs, gauge, points, _POWERS[:0])
    return float(np.sqrt(np.average(np.log1p(np.fmin(residual**2, _LOST**2)), weights=weights**2)))


def _gauss_newton(arcs: Arcs, gauge: Polynomial, points: Array, weights: Array) -> Polynomial:
    """One step, in which a large residual counts for less."""
    residual, jacobian = _monge_ampere(arcs, gauge, points, _POWERS)
    known = np.isfinite(residual) & np.isfinite(jacobian).all(axis=1)
    robust = weights[known] / np.hypot(1, residual[known])
    return Polynomial.of(_POWERS, least_squares(jacobian[known] * robust[:, None], -residual[known] * robust))


def _monge_ampere(arcs: Arcs, gauge: Polynomial, points: Array, powers: Indices) -> tuple[Array, Array]:
    """The log of the Gaussian at the origins of these linearised points, times the Jacobian, over the Gaussian at the
    points. With it come its derivatives in the gauge's coefficients."""
    stencil = (points + _NUDGE * np.eye(4, 3, -1)[:, None]).reshape(-1, 3)
    aim = stencil @ arcs.contraction.T

    def origins(gauge: Polynomial) -> Array:
        return arcs.origins(gauge, aim, np.zeros_like(aim))[0].reshape(4, -1, 3)

    def differences(values: Array) -> Array:
        return np.moveaxis(values[1:] - values[0], 0, 2) / _NUDGE

    at = origins(gauge)
    stretch = differences(at)
    cofactors: Array = np.cross(np.roll(stretch, -1, axis=1), np.roll(stretch, -2, axis=1))
    volume = np.einsum("ni,ni->n", cofactors[:, 0], stretch[:, 0])
    held = np.maximum(volume, _SQUEEZED)
    residual = np.log(held) + (volume - held) / held + ((points**2).sum(axis=1) - (at[0] ** 2).sum(axis=1)) / 2
    if not len(powers):
        return residual, np.empty((len(points), 0))
    pushes = 10 * _NUDGE * np.diag(arcs.stiffness)
    tilted = (Polynomial(gauge.table + Polynomial.of(np.eye(3, dtype=int), push).table) for push in np.diag(pushes))
    response = np.stack([origins(other) - at for other in tilted], axis=-1) / pushes
    change = response @ monomial_slopes(aim, powers).reshape(4, len(points), 3, -1)
    of_volume = np.einsum("nij,nijk->nk", cofactors, differences(change)) / held[:, None]
    return residual, of_volume - np.einsum("ni,nik->nk", at[0], change[0])
