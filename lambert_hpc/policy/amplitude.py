"""The amplitude of the noisy kernel, as a polynomial a0(xi) at the start plus a polynomial a1(eta) at the target.

Van Vleck's determinant and Laplace's add this to the cost of an arc:

    epsilon log [det(A^-1 d2(C - G)/d eta2) det(dx'/dv0) / det(dx'/dv0 on the reference arc)].

It is fitted by least squares on a sample of exact arcs. A sum a0 + a1 does not change which points are paired, so the
recursion never sees it.
"""

from typing import NamedTuple

import numpy as np

from lambert_hpc.arrays import Array
from lambert_hpc.dynamics.coast import States
from lambert_hpc.dynamics.pose import Pose
from lambert_hpc.policy.arcs import Arcs
from lambert_hpc.policy.gauge import Gauge
from lambert_hpc.policy.polynomial import Polynomial, exponents, least_squares, monomials

_ARCS = 160
"""The number of arcs in the fit, which is four for each of its 39 coefficients."""

_DEGREE = 3
"""The degree of both polynomials."""

_SCATTER = 0.4
"""The arrivals scatter about the frame's map by at least this many sigmas, so that the fit can tell a0 from a1."""

_SHORTEST = 1e-2
"""The amplitude hardly changes within this share of `Potential.length_km`. A ridge holds the fit to that, or its own
error would outweigh the spread of velocity in a cloud of centimetres."""


class Amplitude(NamedTuple):
    """a0, a1, and the root mean square residual of their fit, which is infinite if over a tenth of the arcs failed."""

    of_start: Polynomial = Polynomial()
    of_target: Polynomial = Polynomial()
    error_km2_s: float = 0.0


def laplace_amplitude(arcs: Arcs, gauge: Gauge, memory: Array, epsilon_km2_s: float) -> Amplitude:
    """The amplitude of these arcs. Paths through xi are expected to have begun the flight at xi @ memory."""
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
    bounds = np.concatenate(
        [_size(arcs, arcs.first) ** powers.sum(axis=1), _size(arcs, arcs.last) ** powers[1:].sum(axis=1)]
    )
    ridge = np.diag(scatter_left / bounds)
    fit = epsilon_km2_s * least_squares(np.vstack([design, ridge]), np.pad(terms, (0, len(ridge))))
    error = float(np.std(design @ fit - epsilon_km2_s * terms)) if kept.sum() > 0.9 * _ARCS else np.inf
    return Amplitude(Polynomial(powers, fit[: len(powers)]), Polynomial(powers[1:], fit[len(powers) :]), error)


def _size(arcs: Arcs, pose: Pose) -> float:
    """The cloud's largest sigma, over the shortest distance within which the amplitude's logarithm may change by 1."""
    length_km = arcs.potential.length_km(pose.centre_km, pose.time_s)
    return float(np.linalg.norm(pose.axes_km, 2) / (_SHORTEST * length_km)) or 1.0
