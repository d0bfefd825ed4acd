"""The kernel's factors of order one, as a polynomial in each end: by Laplace's method, and then from the coupling."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lambert_hpc.arrays import Array
from lambert_hpc.dynamics.coast import States
from lambert_hpc.dynamics.frame import Pose
from lambert_hpc.green.arcs import Arcs
from lambert_hpc.green.polynomial import Polynomial, exponents, least_squares, monomials, paired_draws

_ARCS, _DEGREE, _SCATTER = 160, 3, 0.4
"""Laplace's terms are fitted on so many arcs. They scatter about the map by at least so many sigmas, which tells their
two ends' parts apart."""

_SHORTEST = 1e-2
"""Laplace's terms hardly change within this share of the orbit's radius. A ridge holds the fit to
that, or its own error would outweigh the spread of velocity in a cloud of centimetres."""

STARTS, _REFINED_DEGREE = 300, 4
"""So many starting points give the mean of the kernel's error to 6% of its spread."""

_UNKNOWN = 0.5
"""Against the PDE, on wide clouds, the refined results are off by less than this share of that spread, in goals."""

_NEWTON_STEPS, _MOST_EXCESS = 2, 3.0
"""The refinement takes so many steps, in which no arc counts as more than so many e-folds likelier than its fit."""

_MISS, _MOST_PASSES = 0.05, 6
"""An arc of the quadrature is aimed until it arrives within so many sigmas of its node."""

_NUDGE = 1e-4
"""The step of a finite difference, in sigmas."""

_ABSCISSAS, _SHARES = np.polynomial.hermite_e.hermegauss(4)
_NODES = np.array([(0, 0, 0), *itertools.product(_ABSCISSAS, repeat=3)])
_WEIGHTS = np.array([0, *map(np.prod, itertools.product(_SHARES, repeat=3))])
"""Gauss and Hermite's rule, after a node at the centre. It integrates a cubic error times a quartic against a
Gaussian."""


class Amplitude(NamedTuple):
    """The terms of order epsilon that the cost has beyond the action, and what they may still lack."""

    of_start: Polynomial = Polynomial()
    of_target: Polynomial = Polynomial()
    error_km2_s: float = 0.0


def laplace_amplitude(arcs: Arcs, gauge: Polynomial, epsilon_km2_s: float) -> Amplitude:
    """From Van Vleck's determinant, and Laplace's for the curvature that the linearised cost lacks."""
    if not epsilon_km2_s:
        return Amplitude()
    # With all four pairs of signs, no product of the two ends' coordinates passes for a term in the smaller end alone.
    draws = paired_draws(_ARCS // 2, 6)
    xi, noise = np.hsplit(_whitened(np.vstack([draws, draws * np.repeat([1, -1], 3)])), 2)
    variances, axes = np.linalg.eigh(2 * epsilon_km2_s * arcs.compliance)
    scatter = axes * np.sqrt(np.maximum(variances, _SCATTER**2)) @ axes.T
    eta = xi @ arcs.contraction.T + noise @ scatter.T
    _, end = arcs.shoot(arcs.first.offset(xi), eta)
    found = np.isfinite(end.action)
    end, xi, eta = States(end.rows[found]), xi[found], eta[found]
    curvature = (arcs.curvature(end) - gauge.hessian(eta)) @ arcs.compliance
    ratios = np.linalg.det(curvature) * np.linalg.det(end.phi_rv) / np.linalg.det(arcs.centre.phi_rv[0])
    kept, powers = ratios > 0, exponents(0, _DEGREE)
    design, terms = np.hstack([monomials(xi, powers), monomials(eta, powers)[:, 1:]])[kept], np.log(ratios[kept])
    scatter_left = np.std(design @ least_squares(design, terms) - terms)
    bounds = np.concatenate([_size(arcs.first) ** powers.sum(axis=1), _size(arcs.last) ** powers[1:].sum(axis=1)])
    ridge = np.diag(scatter_left / bounds)
    fit = epsilon_km2_s * least_squares(np.vstack([design, ridge]), np.pad(terms, (0, len(ridge))))
    error = float(np.std(design @ fit - epsilon_km2_s * terms)) if kept.sum() > 0.9 * _ARCS else np.inf
    return Amplitude(Polynomial.of(powers, fit[: len(powers)]), Polynomial.of(powers[1:], fit[len(powers) :]), error)


def _size(pose: Pose) -> float:
    """That of the cloud, over the shortest distance within which Laplace's terms may change by 1."""
    return float(np.linalg.norm(pose.axes_km, 2) / (_SHORTEST * np.linalg.norm(pose.centre_km) or 1))


def refined_amplitude(
    arcs: Arcs,
    gauge: Polynomial,
    amplitude: Amplitude,
    epsilon_km2_s: float,
    starts: Array,
    match: Callable[[Array], Array],
    potential: Callable[[Array], Array],
) -> Amplitude:
    """The amplitude with which the exact kernel has the fitted one's marginals, on a sample of the solved coupling.

    `starts` are draws of xi. `match` gives the arrivals of their best arcs, and `potential` gives f at the target.
    Arrays have a row for each start, and a column for each arc from it. The first is the best arc.
    """
    xi, noise = _whitened(starts), 2 * epsilon_km2_s
    eta, force, cost, volume = _fan(arcs, noise, xi, match(xi))
    own, own_slope = gauge.with_gradient(eta)
    apart = _rows(eta) - _rows(eta - (force - own_slope) @ arcs.compliance)[:, :1]
    linearised = 0.5 * np.einsum("snj,snj->sn", apart @ arcs.stiffness, apart)
    beyond = _rows(own - cost) + linearised
    fitted = amplitude.of_start(xi)[:, None] + _rows(amplitude.of_target(eta))
    with np.errstate(all="ignore"):
        ratio = (beyond - beyond[:, :1] + fitted) / noise - _rows(np.log(volume)) / 2
        logs = (_rows(potential(eta)) - linearised) / noise + 0.5 * (_NODES**2).sum(axis=1) + np.log(_WEIGHTS)
    known = np.isfinite(ratio + logs)  # A point with no best arc counts under lost_arcs.
    if (kept := known.any(axis=1)).mean() < 0.9:
        return amplitude._replace(error_km2_s=np.inf)
    ratio, logs = np.where(known, ratio, 0)[kept], np.where(known, logs, -np.inf)[kept]
    weights = np.exp(logs - logs.max(axis=1, keepdims=True))
    weights /= weights.sum(axis=1, keepdims=True)
    of_start, of_target, spread = _separated(ratio, xi[kept], _rows(np.nan_to_num(eta))[kept], weights)
    return Amplitude(
        Polynomial(amplitude.of_start.table - noise * of_start.table),
        Polynomial(amplitude.of_target.table - noise * of_target.table),
        _UNKNOWN * noise * spread,
    )


def _fan(arcs: Arcs, noise: float, xi: Array, centres: Array) -> tuple[Array, Array, Array, Array]:
    """For arcs whose arrivals scatter about these as paths do: eta, dC/d eta, C, and Van Vleck's determinant over the
    reference arc's. They are NaN where no arc is found.

    Each arc is aimed, since evenly scattered velocities would arrive along a curve, and miss a needle.
    """
    launch, end = arcs.shoot(arcs.first.offset(xi), centres)
    steering = np.linalg.solve(np.where(np.isnan(end.phi_rv), np.eye(3), end.phi_rv), arcs.last.axes_km[None])
    offset, rate, eta = (
        np.repeat(own, len(_NODES), axis=0) for own in (launch.offset, launch.offset_velocity, centres)
    )
    wanted = (centres[:, None] + _NODES @ np.linalg.cholesky(noise * arcs.compliance).T).reshape(-1, 3)
    for _ in range(_MOST_PASSES):
        rate += (_rows(wanted - eta) @ steering.swapaxes(1, 2)).reshape(-1, 3)
        eta, force, cost = arcs.fly(offset, rate)
        if not (astray := np.linalg.norm(wanted - eta, axis=1) > _MISS).any():
            break
    eta[astray] = np.nan
    x, y, z = ((arcs.fly(offset, rate + _NUDGE * push)[0] - eta) / _NUDGE for push in arcs.steering.T)
    return eta, force, cost, np.einsum("ni,ni->n", np.cross(x, y), z)


def _separated(ratio: Array, xi: Array, eta: Array, weights: Array) -> tuple[Polynomial, Polynomial, float]:
    """Functions of either end, such that e^r over their exponentials has a mean of 1 at any point of either end.

    The target's is the least-squares fit of r, improved by steps of Newton's method. The start's then follows. The
    figure is the spread, over the starts, of what the exact kernel adds to the logarithm of their sums.
    """
    powers, roots = exponents(0, _REFINED_DEGREE), np.sqrt(weights)
    columns = monomials(eta.reshape(-1, 3), powers[1:]).reshape(*ratio.shape, -1)
    means = np.einsum("sn,snk->sk", weights, columns)
    columns -= means[:, None]
    design = (columns * roots[..., None]).reshape(ratio.size, -1)
    of_target = least_squares(design, (roots * ratio).ravel())
    for _ in range(_NEWTON_STEPS):
        rest = ratio - columns @ of_target
        changes = np.logaddexp.reduce(rest + np.log(weights + np.finfo(float).tiny), axis=1)
        excess = np.expm1(np.minimum(rest - changes[:, None], _MOST_EXCESS))
        of_target += least_squares(design, (roots * excess).ravel())
    of_start = least_squares(monomials(xi, powers), changes - means @ of_target)
    return Polynomial.of(powers, of_start), Polynomial.of(powers[1:], of_target), float(changes.std())


def _whitened(draws: Array) -> Array:
    """With no mean, and the identity as their covariance."""
    return np.asarray((draws - draws.mean(axis=0)) @ np.linalg.inv(np.linalg.cholesky(np.cov(draws.T, bias=True))).T)


def _rows(values: Array) -> Array:
    return values.reshape(-1, len(_NODES), *values.shape[1:])
