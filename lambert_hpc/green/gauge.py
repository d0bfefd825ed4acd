"""Fits the gauge G, by linear least squares on a sample of exact arcs.

An arc's aim point is displaced from its linearised place by A^-1 (grad G - the nonlinear part of dC/d eta). The fit
minimises that displacement, in sigmas. The arcs join like quantiles of the two ends, and their arrivals are scattered
by a sigma. The gauge then also takes up the change of the cost's curvature, without which the aim points fold over in a
wide cloud's tails.

In principle any gauge gives the same solution. In practice the choice moves the cost on any grid, by up to 0.2% of its
goal for clouds of 1,000 km. The constants are tuned on random transfers.
"""

import numpy as np

from lambert_hpc.arrays import Array, Indices
from lambert_hpc.endpoints.endpoint import Endpoint
from lambert_hpc.policy.arcs import Arcs
from lambert_hpc.policy.gauge import Gauge
from lambert_hpc.policy.polynomial import Polynomial, exponents, least_squares, monomial_slopes

_ARCS = 600
"""The number of arcs. Each gives five equations, which is many for each coefficient of the richest gauge."""

_FOLLOWING = 0.5
"""The share of the arrivals' scatter that the origins follow, which takes the fit's bias out of a needle's tails. They
stay if noise weakens any correlation by a hundredth, since the amplitude then needs the curvature at a fixed origin."""

_WIDER = 1.8
"""Every second arc lies this many times further out at a smooth end, so that the fit holds in the tails."""

_TAIL_WEIGHT = 0.1
"""The weight of those wider arcs, which keeps them from spoiling the fit in the core."""

_NEAR = 0.8
"""An arc is left out if an end is offset by more than this share of its distance from a mass. No polynomial follows
gravity there."""

_DEGREE = 4
"""The degree of the gauge that is tried first."""

_NEEDLE_DEGREES = 8, 8, 6
"""For a needle, the degrees of the terms that are constant, linear and quadratic across it."""

_WIDE_DEGREE = 7
"""The degree of the terms in the arrival alone, for a target that is many thousand times as wide as the start."""

_FINE = 1e-3
"""A richer gauge is tried only if the displacement that remains is over this many sigmas."""

_GAIN = 1.5
"""A richer gauge is taken only if it divides that displacement by this factor, since it is wilder in the tails."""

_RESTRAINTS = 30.0, 3.0
"""The weight against a force along the origin's own axes, which is a gradient only where the map is linear."""

_COARSE = 0.1
"""The weaker restraint is tried only if the displacement is over this many sigmas. A long needle into a shape needs it,
as there the arrival tells the origin poorly."""


def fit_gauge(arcs: Arcs, ends: tuple[Endpoint, Endpoint], bounds: Array) -> Gauge:
    """The gauge that best takes up the aim points' displacements. `bounds` are the corners of the start."""
    correlation, stiffness = np.diag(arcs.contraction), np.diag(arcs.stiffness)
    xi, eta, weights = _pairs(arcs, ends, _FOLLOWING if correlation.min() > 0.99 else 0)
    force = arcs.force(xi, eta)
    weights = np.where(np.isfinite(force[:, 0]), weights, 0)[:, None]
    wanted = np.pad(np.nan_to_num(force) / stiffness, [(0, 0), (0, 2)]) * weights
    directions = np.hstack([np.eye(3), np.diag(correlation)[:, 1:]])

    def fit(powers: Indices, restraint: float) -> tuple[Polynomial, float]:
        rows = np.vstack([directions / stiffness[:, None], restraint * np.eye(2, 5, 3) / stiffness[1:, None]])
        design = (rows @ monomial_slopes(np.hstack([eta, xi[:, 1:]]), powers) * weights[..., None]).reshape(
            -1, len(powers)
        )
        coefficients = least_squares(design, wanted.ravel())
        left = np.linalg.norm(design @ coefficients - wanted.ravel()) / np.linalg.norm(weights)
        return Polynomial(powers, coefficients, directions), float(left)

    best, residual = fit(_terms((_DEGREE,) * 3, _DEGREE), _RESTRAINTS[0])
    for richer in _terms(_NEEDLE_DEGREES, _DEGREE), _terms((_DEGREE,) * 3, _WIDE_DEGREE):
        if residual > _FINE:
            other, less = fit(richer, _RESTRAINTS[0])
            if _GAIN * less < residual:
                best, residual = other, less
    if residual > _COARSE:
        other, less = fit(best.powers, _RESTRAINTS[1])
        best = other if _GAIN * less < residual else best
    return Gauge(best, bounds)


def _terms(along_needle: tuple[int, int, int], of_arrival: int) -> Indices:
    """The powers of eta_x, eta_y, eta_z, xi_y and xi_z. An origin's axis enters only beside a weaker one of eta."""
    powers = exponents(1, max(*along_needle, of_arrival), 5)
    x, y, _, origin_y, origin_z = powers.T
    allowed = ((origin_y == 0) | (x > 0)) & ((origin_z == 0) | (x + y > 0))
    degrees = np.take([*along_needle, _DEGREE], x + y + origin_y, mode="clip")
    return np.asarray(
        powers[allowed & (powers.sum(axis=1) <= np.maximum(degrees, of_arrival * (origin_y + origin_z == 0)))]
    )


def _pairs(arcs: Arcs, ends: tuple[Endpoint, Endpoint], following: float) -> tuple[Array, Array, Array]:
    """The sample's origins xi and arrivals eta, each of shape (_ARCS, 3), and the weights of its arcs."""
    generator, poses, correlation = np.random.default_rng(0), (arcs.first, arcs.last), np.diag(arcs.contraction)
    xi, draws = (pose.coordinates(end.sample(_ARCS, generator)) for pose, end in zip(poses, ends, strict=True))
    eta = np.take_along_axis(np.sort(draws, axis=0), xi.argsort(axis=0).argsort(axis=0), axis=0) * correlation
    scatter = generator.standard_normal(xi.shape)
    xi, eta = xi + following * correlation * scatter, eta + scatter
    weights = np.resize([1, _TAIL_WEIGHT], _ARCS)
    for points, pose, end in zip((xi, eta), poses, ends, strict=True):
        points[1::2] *= _WIDER if end.smooth else 1
        distance_km = arcs.potential.distance_km(pose.centre_km[None], np.array([pose.time_s]))
        weights *= np.linalg.norm(pose.offset(points), axis=1) < _NEAR * distance_km
    return xi, eta, weights
