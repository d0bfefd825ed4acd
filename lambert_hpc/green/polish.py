"""Fits a few terms of the potential again, on draws from the ends themselves, where those are finer than a grid.

The recursion knows an end only by its cells' masses. But the layer at an edge, which a Gaussian's tails come from or go
to, is thinner than any cell. So a smooth target's variance is off by as much as the spacing, and so is the mass that a
target with edges gets in its outermost cells. The linear and quadratic terms mend the first. One term for the faces
across each axis mends the second. Where an edge reaches beyond the potential's own, that sliver would be thrown to the
target's furthest tails, so terms that draw the tails in come first.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from mpi4py import MPI

from lambert_hpc.arrays import Array
from lambert_hpc.green.geometry import Geometry
from lambert_hpc.grids.box import Box
from lambert_hpc.grids.lattices import interpolated, nodes_of
from lambert_hpc.parallel.collective import collective_errors
from lambert_hpc.parallel.reductions import global_sum
from lambert_hpc.policy.end import EndPotential
from lambert_hpc.policy.exact import ExactPolicy
from lambert_hpc.policy.polynomial import exponents, monomials
from lambert_hpc.policy.support import Inside
from lambert_hpc.policy.transform import Transform, chances

_DRAWS = 1 << 15
"""The number of draws. Weighted to have their end's own moments, they give a variance to half a per cent."""

_STEPS = 3
"""The number of secant steps. Each costs a transform, and the misses are nearly linear in the terms."""

_SLIGHT = 0.02
"""From a smooth start, moments that miss by less than this are left alone. The draws themselves may be off by half."""

_SOME_EDGE = 0.01
"""Faces with less than this share of the mass beside them get no term, as too few draws lie there."""

_POWERS = exponents(1, 2)
"""The monomials of the first and second moments."""

_WHITE = (_POWERS == 2).any(axis=1)
"""The means of those monomials in an end's own coordinates: 1 for a square, and otherwise 0."""

_TAIL = 0.015
"""The share of a smooth target that lies in each tail along an axis, which is about what an edge's last cell holds."""

_HEAVY = 2.0
"""The tails along an axis are drawn in if the arrivals' mean square reach into them is this many times too large."""

_FIRST_PULL = 0.01
"""The first guess of that pull, as a share of the axis's stiffness. It spreads a cell's overshoot over a few sigmas."""

_Function = Callable[[Array], Array]


@dataclass(frozen=True)
class _Terms:
    """Functions of the arrival, their means over the target, and the range of each mean's response to its own term."""

    at: _Function
    wanted: Array
    responses: Array

    def times(self, coefficients: Array) -> _Function:
        return lambda eta: self.at(eta) @ coefficients


def needs_polish(geometry: Geometry, policy: ExactPolicy) -> bool:
    """True into a smooth target unless both ends are plain, and into an edge without noise.

    Noise widens the layer at a target's edge, and would carry a term for one face along the others.
    """
    if policy.inside:
        return not geometry.frame.epsilon_km2_s
    return not (geometry.ends[0].smooth and geometry.plain)


def polished(geometry: Geometry, policy: ExactPolicy, comm: MPI.Intracomm) -> EndPotential:
    """The policy's potential with the terms fitted. Collective.

    Secant steps climb the dual objective, whose slope in each term is the miss in that term's mean.
    """
    arcs, terminal, noise = geometry.arcs, policy.terminal, 2 * geometry.frame.epsilon_km2_s
    generator, own, potential = np.random.default_rng(1), slice(comm.rank, None, comm.size), terminal.potential
    with collective_errors(comm):
        points_km, weights = _weighted_draws(geometry, 0, generator)
        terms = _edge_terms(geometry, policy.inside, potential.box, generator) if policy.inside else _moments(geometry)
        tails = None if policy.inside else _tails(geometry)
    feedback = policy.at(0.0)
    aim = feedback.match(feedback.arcs.first.coordinates(points_km[own])).aim
    chance = chances(generator.standard_normal((_DRAWS, 3))[own]) if noise else None

    def arrivals(tilt: _Function | None) -> Array:
        transform = Transform(potential, arcs.stiffness, noise, arcs.contraction, terminal.reach, terminal.count, tilt)
        with collective_errors(comm):
            return policy.held(transform(aim, chance)[1])

    def means(fitted: _Terms, eta: Array) -> Array:
        return global_sum(comm, weights[own] @ fitted.at(eta))

    def tilted(fitted: _Terms, coefficients: Array) -> EndPotential:
        tilt = fitted.at(nodes_of(potential.box, np.ones(potential.box.shape, bool))) @ coefficients
        return replace(potential, rest=potential.rest + tilt.reshape(potential.box.shape))

    eta = arrivals(None)
    if tails and (heavy := means(tails, eta) > _HEAVY * tails.wanted).any():
        coefficients = -_FIRST_PULL * geometry.stiffness * heavy
        for _ in range(_STEPS):  # The overshoot falls as the square of the pull.
            coefficients *= np.sqrt(means(tails, arrivals(tails.times(coefficients))) / tails.wanted).clip(0.3, 3)
        potential = tilted(tails, coefficients)
        eta = arrivals(None)

    response, coefficients = terms.responses.mean(axis=0), np.zeros(len(terms.wanted))
    before = means(terms, eta) - terms.wanted
    if geometry.ends[0].smooth and not policy.inside and np.abs(before).max() < _SLIGHT:
        return potential
    for left in reversed(range(_STEPS)):
        coefficients = coefficients - before / response
        if left:
            now = means(terms, arrivals(terms.times(coefficients))) - terms.wanted
            response, before = np.clip(response * (1 - now / before), *terms.responses), now
    return tilted(terms, coefficients)


def _weighted_draws(geometry: Geometry, end: int, generator: np.random.Generator) -> tuple[Array, Array]:
    """Draws from the start (0) or the target (1), and the least uneven weights that give them its moments."""
    points_km = geometry.frame.obstacle.outside(geometry.ends[end].sample, _DRAWS, generator)
    excess = monomials((geometry.arcs.first, geometry.arcs.last)[end].coordinates(points_km), _POWERS) - _WHITE
    mean = excess.mean(axis=0)
    return points_km, (1 - (excess - mean) @ np.linalg.solve(np.cov(excess.T, bias=True), mean)) / _DRAWS


def _moments(geometry: Geometry) -> _Terms:
    """The terms for a smooth target. A start's edge makes them respond up to ten times as much as between Gaussians."""
    return _Terms(
        partial(monomials, powers=_POWERS), _WHITE, np.outer([1.0, 10.0], _POWERS**2 @ (1 / geometry.stiffness))
    )


def _tails(geometry: Geometry) -> _Terms:
    """For each axis, the square of the distance by which an arrival lies within a smooth target's tails."""
    draws = geometry.arcs.last.coordinates(geometry.ends[1].sample(_DRAWS, np.random.default_rng(0)))
    lower, upper = np.quantile(draws, [_TAIL, 1 - _TAIL], axis=0)

    def at(eta: Array) -> Array:
        return np.asarray((eta - np.clip(eta, lower, upper)) ** 2)

    return _Terms(at, at(draws).mean(axis=0), np.empty((2, 0)))


def _edge_terms(geometry: Geometry, inside: Inside, box: Box, generator: np.random.Generator) -> _Terms:
    """The terms for a target with edges: the share of a point's surroundings that lies outside, split by axis."""
    nodes = nodes_of(box, np.ones(box.shape, bool))
    corners = itertools.product(*np.outer(box.spacing, [-0.25, 0.25]))
    outside = np.pad(1 - np.mean([inside(nodes + corner) for corner in corners], axis=0).reshape(box.shape), 2, "edge")
    for axis in range(3):
        outside = (outside + (np.roll(outside, 1, axis) + np.roll(outside, -1, axis)) / 2) / 2
    normals = np.square(np.gradient(outside))[::-1] + 1e-9
    fields = outside * normals / normals.sum(axis=0)

    def at(eta: Array, part: int = 0) -> Array:
        """The values, or else the gradients per cell."""
        index = box.index_of(eta) + 2
        return np.nan_to_num(np.stack([interpolated(field, index)[part] for field in fields], axis=1))

    points_km, weights = _weighted_draws(geometry, 1, generator)
    eta = geometry.arcs.last.coordinates(points_km)
    response = weights @ ((at(eta, 1) / box.spacing) ** 2 @ (1 / geometry.stiffness))
    cut = (wanted := weights @ at(eta)) > _SOME_EDGE
    return _Terms(lambda eta: at(eta)[:, cut], wanted[cut], np.outer([0.1, 2], response[cut]))
