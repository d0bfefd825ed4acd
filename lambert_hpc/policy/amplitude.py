"""The kernel's factors of order one, by Laplace's method, as a polynomial in each end."""

from typing import NamedTuple

import numpy as np

from lambert_hpc.arrays import Array
from lambert_hpc.dynamics.coast import States
from lambert_hpc.dynamics.frame import Pose
from lambert_hpc.policy.arcs import Arcs
from lambert_hpc.policy.gauge import Gauge
from lambert_hpc.policy.polynomial import Polynomial, exponents, least_squares, monomials

_ARCS, _DEGREE, _SCATTER = 160, 3, 0.4
"""The terms are fitted on so many arcs. They scatter about the map by at least so many sigmas, which tells their two
ends' parts apart."""

_SHORTEST = 1e-2
"""The terms hardly change within this share of the orbit's radius. A ridge holds the fit to that, or its own error
would outweigh the spread of velocity in a cloud of centimetres."""


class Amplitude(NamedTuple):
    """The terms of order epsilon that the cost has beyond the action, and the error of their fit."""

    of_start: Polynomial = Polynomial()
    of_target: Polynomial = Polynomial()
    error_km2_s: float = 0.0


def laplace_amplitude(arcs: Arcs, gauge: Gauge, memory: Array, epsilon_km2_s: float) -> Amplitude:
    """From Van Vleck's determinant, and Laplace's for the curvature that the linearised cost lacks.

    Paths through xi are expected to have begun at xi @ memory.
    """
    if not epsilon_km2_s:
        return Amplitude()
    # With all four pairs of signs, no product of the two ends' coordinates passes for a term in the smaller end alone.
    signs = np.repeat([[1, 1], [1, -1], [-1, 1], [-1, -1]], 3, axis=1)
    draws = (np.random.default_rng(0).standard_normal((_ARCS // 4, 1, 6)) * signs).reshape(-1, 6)
    xi, noise = np.hsplit(draws @ np.linalg.inv(np.linalg.cholesky(draws.T @ draws / _ARCS)).T, 2)
    variances, axes = np.linalg.eigh(2 * epsilon_km2_s * arcs.compliance)
    eta = xi @ arcs.contraction.T + noise @ (axes * np.sqrt(np.maximum(variances, _SCATTER**2)) @ axes.T)
    _, end = arcs.shoot(xi, eta)
    found = np.isfinite(end.action)
    end, xi, eta = States(end.rows[found]), xi[found], eta[found]
    curvature = (arcs.curvature(end) - gauge.hessian(eta, xi @ memory)) @ arcs.compliance
    ratios = np.linalg.det(curvature) * np.linalg.det(end.phi_rv) / np.linalg.det(arcs.centre.phi_rv[0])
    kept, powers = ratios > 0, exponents(0, _DEGREE)
    design, terms = np.hstack([monomials(xi, powers), monomials(eta, powers)[:, 1:]])[kept], np.log(ratios[kept])
    scatter_left = np.std(design @ least_squares(design, terms) - terms)
    bounds = np.concatenate([_size(arcs.first) ** powers.sum(axis=1), _size(arcs.last) ** powers[1:].sum(axis=1)])
    ridge = np.diag(scatter_left / bounds)
    fit = epsilon_km2_s * least_squares(np.vstack([design, ridge]), np.pad(terms, (0, len(ridge))))
    error = float(np.std(design @ fit - epsilon_km2_s * terms)) if kept.sum() > 0.9 * _ARCS else np.inf
    return Amplitude(Polynomial(powers, fit[: len(powers)]), Polynomial(powers[1:], fit[len(powers) :]), error)


def _size(pose: Pose) -> float:
    """That of the cloud, over the shortest distance within which the terms may change by 1."""
    return float(np.linalg.norm(pose.axes_km, 2) / (_SHORTEST * np.linalg.norm(pose.centre_km) or 1))
