"""Fits a few terms of the potential again, on draws from the ends themselves, where those are finer than a grid.

The recursion knows an end only by its cells' masses. But the layer at an edge, which a Gaussian's tails come from or go
to, is thinner than any cell. So the arrivals' moments may be off by as much as the spacing, which linear and quadratic
terms mend. Where a start's edge reaches beyond the potential's own, that sliver would be thrown to a smooth target's
furthest tails, so terms that draw the tails in come first.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from mpi4py import MPI

from lambert_hpc.arrays import Array
from lambert_hpc.green.geometry import Geometry
from lambert_hpc.grids.lattices import nodes_of
from lambert_hpc.parallel.collective import collective_errors
from lambert_hpc.parallel.reductions import global_sum
from lambert_hpc.policy.end import EndPotential
from lambert_hpc.policy.exact import ExactPolicy
from lambert_hpc.policy.polynomial import exponents, monomials
from lambert_hpc.policy.transform import Transform, chances

_DRAWS = 1 << 15
"""The number of draws. Weighted to have their end's own moments, they give a variance to half a per cent."""

_STEPS = 3
"""The number of secant steps. Each costs a transform, and the misses are nearly linear in the terms."""

_SLIGHT = 0.02
"""From a smooth start, moments that miss by less than this are left alone. The draws themselves may be off by half."""

_POWERS = exponents(1, 2)
"""The monomials of the first and second moments."""

_WHITE = (_POWERS == 2).any(axis=1)
"""The means of those monomials in an end's own coordinates: 1 for a square, and otherwise 0."""

_RESPONSES = 1.0, 10.0
"""The range of a moment's response to its own term, over that between Gaussians. A start's edge raises it."""

_TAIL = 0.015
"""The share of a smooth target that lies in each tail along an axis, which is about what an edge's last cell holds."""

_HEAVY = 2.0
"""The tails along an axis are drawn in if the arrivals' mean square reach into them is this many times too large."""

_FIRST_PULL = 0.01
"""The first guess of that pull, as a share of the axis's stiffness. It spreads a cell's overshoot over a few sigmas."""

_Terms = Callable[[Array], Array]
"""Gives the values of some functions at the points eta (n, 3)."""


def polished(geometry: Geometry, policy: ExactPolicy, comm: MPI.Intracomm) -> EndPotential:
    """The policy's potential with the terms fitted. Collective.

    Secant steps climb the dual objective, whose slope in each term is the miss in that term's mean.
    """
    arcs, terminal, noise = geometry.arcs, policy.terminal, 2 * geometry.frame.epsilon_km2_s
    generator, own, potential = np.random.default_rng(1), slice(comm.rank, None, comm.size), terminal.potential
    with collective_errors(comm):
        points_km, weights = _weighted_draws(geometry, generator)
        tails, in_tails = _tails(geometry) if potential.smooth else (None, np.empty(0))
    feedback = policy.at(0.0)
    aim = feedback.match(feedback.arcs.first.coordinates(points_km[own])).aim
    chance = chances(generator.standard_normal((_DRAWS, 3))[own]) if noise else None

    def arrivals(potential: EndPotential) -> Array:
        transform = Transform(potential, arcs.stiffness, noise, arcs.contraction, terminal.reach, terminal.count)
        with collective_errors(comm):
            return policy.held(transform(aim, chance)[1])

    def means(terms: _Terms, eta: Array) -> Array:
        return global_sum(comm, weights[own] @ terms(eta))

    eta = arrivals(potential)
    if tails and (heavy := means(tails, eta) > _HEAVY * in_tails).any():
        coefficients = -_FIRST_PULL * geometry.stiffness * heavy
        for _ in range(_STEPS):  # The overshoot falls as the square of the pull.
            eta = arrivals(_tilted(potential, tails, coefficients))
            coefficients *= np.sqrt(means(tails, eta) / in_tails).clip(0.3, 3)
        eta = arrivals(potential := _tilted(potential, tails, coefficients))

    moments = partial(monomials, powers=_POWERS)
    before = means(moments, eta) - _WHITE
    if geometry.ends[0].smooth and np.abs(before).max() < _SLIGHT:
        return potential
    responses = np.outer(_RESPONSES, _POWERS**2 @ (1 / geometry.stiffness))
    response, coefficients = responses.mean(axis=0), np.zeros(len(_POWERS))
    for left in reversed(range(_STEPS)):
        coefficients = coefficients - before / response
        if left:
            now = means(moments, arrivals(_tilted(potential, moments, coefficients))) - _WHITE
            response, before = np.clip(response * (1 - now / before), *responses), now
    return _tilted(potential, moments, coefficients)


def _tilted(potential: EndPotential, terms: _Terms, coefficients: Array) -> EndPotential:
    rest, known = potential.rest.copy(), np.isfinite(potential.rest)
    rest[known] += terms(nodes_of(potential.box, known)) @ coefficients
    return replace(potential, rest=rest)


def _weighted_draws(geometry: Geometry, generator: np.random.Generator) -> tuple[Array, Array]:
    """Draws from the start, and the least uneven weights that give them its moments."""
    points_km = geometry.frame.obstacle.outside(geometry.ends[0].sample, _DRAWS, generator)
    excess = monomials(geometry.arcs.first.coordinates(points_km), _POWERS) - _WHITE
    mean = excess.mean(axis=0)
    return points_km, (1 - (excess - mean) @ np.linalg.solve(np.cov(excess.T, bias=True), mean)) / _DRAWS


def _tails(geometry: Geometry) -> tuple[_Terms, Array]:
    """For each axis, the square of the distance by which a point lies within the target's tails, and its mean there."""
    draws = geometry.arcs.last.coordinates(geometry.ends[1].sample(_DRAWS, np.random.default_rng(0)))
    lower, upper = np.quantile(draws, [_TAIL, 1 - _TAIL], axis=0)

    def tails(eta: Array) -> Array:
        return np.asarray((eta - np.clip(eta, lower, upper)) ** 2)

    return tails, tails(draws).mean(axis=0)
