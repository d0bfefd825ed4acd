"""Where a mid-course burn may pay: the guesses from which `Search.optimum` starts."""

import math
from collections.abc import Iterator

import numpy as np

from lambert_hpc import kernels
from lambert_hpc.arrays import Array, unit
from lambert_hpc.dynamics.chief import rtn_axes
from lambert_hpc.route.midcourse import Guess, Meeting, Search

_TIMES_PER_ORBIT = 48
"""A burn is tried this often in each revolution, and at least in each flight."""

_LINEAR_SHARE = 0.3
"""Two coasts are linearised about only while they are within this share of their distance from the centre."""

_REWEIGHTINGS = 24
"""The rounds of Weiszfeld's method, which leave about a hundredth of a sum of lengths."""

_DIPS = 3
"""The most guesses from one pair of coasts."""

_ISLANDS, _MEMBERS, _FOUNDERS, _GENERATIONS = 16, 16, 384, 50
"""The evolution's separate populations and their size, the random burns from which each is picked, and its length."""

_BESIDE = 1e-2
"""A random burn in line with an end is scattered by this angle, which picks the plane of its coast."""


def by_primer(search: Search, velocities_km_s: Array) -> Iterator[Guess]:
    """The best burns in gravity linearised about the coasts that leave and arrive with these velocities.

    At each time, the least sum of the three burns that joins the coasts is a convex problem. If they are one coast,
    that sum falls below its own delta-v exactly where Lawden's primer vector, which solves the dual problem, is longer
    than 1. This form also gives the burn's size, and holds where the primer is not defined: if a burn at an end is
    zero, if the ends are conjugate, or if the coasts are the two orbits themselves.
    """
    orbits = search.potential.gravity.orbits(search.ends_km[0], velocities_km_s[0], search.duration_s)
    count = math.ceil(_TIMES_PER_ORBIT * max(orbits, 1))
    times_s = (np.arange(count) + 0.5) / count * search.duration_s
    ahead, behind = search.flown(velocities_km_s, times_s)
    meeting = Meeting.of(ahead, behind, velocities_km_s - search.orbits_km_s)
    near = np.linalg.norm(meeting.gap_km, axis=1) < _LINEAR_SHARE * np.linalg.norm(ahead.position, axis=1)
    if not near.any():
        return
    gap_km, gap_slopes, burns, slopes = (part[near] for part in meeting)
    joining = -np.linalg.pinv(gap_slopes) @ gap_km[..., None]
    free = np.linalg.svd(gap_slopes)[2][:, 3:].swapaxes(1, 2)
    burns, slopes = burns[..., None] + slopes @ joining[:, None], slopes @ free[:, None]
    squares, pulls, change = slopes.swapaxes(2, 3) @ slopes, slopes.swapaxes(2, 3) @ burns, np.zeros((len(burns), 3, 1))
    sizes = np.ones((len(burns), 3, 1, 1))
    for _ in range(_REWEIGHTINGS):
        sizes += 1e-3 * sizes.sum(axis=1, keepdims=True) + 1e-30
        change = -np.linalg.solve((squares / sizes).sum(axis=1), (pulls / sizes).sum(axis=1))
        sizes = np.linalg.norm(burns + slopes @ change[:, None], axis=2, keepdims=True)
    totals, changes = np.full(count + 2, np.inf), np.zeros((count, 2, 3))
    totals[1:-1][near], changes[near] = sizes.sum(axis=(1, 2, 3)), (joining + free @ change).reshape(-1, 2, 3)
    dips = np.flatnonzero((totals[1:-1] <= totals[:-2]) & (totals[1:-1] < totals[2:]))
    for n in dips[np.argsort(totals[dips + 1])][:_DIPS]:
        yield Guess(velocities_km_s + changes[n], float(times_s[n]), float(totals[n + 1]))


def by_evolution(search: Search) -> Iterator[Guess]:
    """The best burns anywhere about a point mass, by differential evolution of their time and place.

    The primer sees only the neighbourhood of a coast. This finds other families, such as a change of plane far out.
    Each population begins in its own part of the flight time, so that several valleys are found.
    """
    generator, shape = np.random.default_rng(0), (_ISLANDS, _MEMBERS)
    problem = search.potential.gravity.mu_km3_s2, search.ends_km, search.orbits_km_s, search.duration_s, search.floor_km
    cheapest_through = kernels.bind("cheapest_through", *problem)
    burns = _founders(search, generator)
    cheapest_through(burns.size // 4, burns, results := np.full((*burns.shape[:2], 7), np.inf))
    chosen = np.argsort(results[..., :1], axis=1)[:, :_MEMBERS]
    burns, results = (np.take_along_axis(own, chosen, axis=1) for own in (burns, results))
    islands = np.arange(_ISLANDS)[:, None]
    for _ in range(_GENERATIONS):
        first, second = (burns[islands, generator.integers(_MEMBERS, size=shape)] for _ in range(2))
        best = burns[islands, np.argsort(results[..., 0], axis=1)[:, generator.integers(_MEMBERS // 4, size=_MEMBERS)]]
        trials = burns + generator.uniform(0.4, 1, (*shape, 1)) * (best - burns + first - second)
        before = results[..., :1].copy()
        cheapest_through(trials.size // 4, trials, results)
        burns = np.where(results[..., :1] < before, trials, burns)
    for island, best in enumerate(results[..., 0].argmin(axis=1)):
        if np.isfinite(total_km_s := float((result := results[island, best])[0])):
            yield Guess(result[1:].reshape(2, 3), float(burns[island, best, 0]), total_km_s)


def _founders(search: Search, generator: np.random.Generator) -> Array:
    """Random burns as rows (time, place), for each island.

    Half lie about the two orbits' planes. The others lie where narrow valleys are: on each orbit, on the line that both
    planes share, opposite an end, and at an end, which whole revolutions come back to.
    """
    count, duration_s, ends_km = _ISLANDS * _FOUNDERS, search.duration_s, search.ends_km
    times_s, ends, kinds = (
        (np.arange(count) + 0.5) / count * duration_s,
        np.arange(count) % 2,
        np.arange(count) // 2 % 8,
    )
    axes, scatter = np.nan_to_num(rtn_axes(ends_km, search.orbits_km_s)), generator.standard_normal((count, 3))
    angles, tilts = generator.uniform(0, math.tau, count), scatter[:, 0] * generator.random(count) ** 2
    directions = np.einsum("ni,nij->nj", np.column_stack([np.cos(angles), np.sin(angles), tilts]), axes[ends])
    directions[kinds == 0] = (2 * ends[kinds == 0, None] - 1) * unit(np.cross(*axes[:, 2]))
    directions[kinds == 1] = (_BESIDE * scatter - axes[ends, 0])[kinds == 1]
    # A burn can be no further out than the top of a straight climb and fall that takes the whole flight time.
    radii_km, mu = np.linalg.norm(ends_km, axis=1), search.potential.gravity.mu_km3_s2
    highest_km = radii_km.max() + (mu * (duration_s / math.pi) ** 2) ** (1 / 3)
    distances_km = np.exp(
        generator.uniform(np.log(max(search.floor_km, radii_km.min() / 2)), np.log(highest_km), count)
    )
    places_km = directions * (distances_km / np.linalg.norm(directions, axis=1).clip(1e-30))[:, None]
    places_km[kinds == 2] = (ends_km[ends] + _BESIDE * radii_km[ends, None] * scatter)[kinds == 2]
    for end in (0, 1):
        own = (kinds == 3) & (ends == end)
        places_km[own] = search.flown(search.orbits_km_s, times_s[own])[end].position
    return np.column_stack([times_s, places_km]).reshape(_ISLANDS, _FOUNDERS, 4)
