"""Nodes drawn by their mass, and stored fields between the nodes, read a slab at a time."""

import itertools

import numpy as np

from lambert_hpc.analysis.verify.subject import Subject
from lambert_hpc.analysis.verify.survey import Survey
from lambert_hpc.arrays import Array, Indices
from lambert_hpc.storage import layout

_REACH = np.arange(-1, 3)
"""The nodes of a cubic along one axis, counted from a cell's lower side."""
_STENCIL = np.array(list(itertools.product(_REACH, repeat=3)))
"""The 64 nodes around a cell, as (i, j, k) from its lowest corner."""


def draw_nodes(subject: Subject, survey: Survey, snapshot: int, count: int, generator: np.random.Generator) -> Indices:
    """The numbers (i, j, k) of nodes, drawn from a snapshot's density."""

    def choose(masses: Array, draws: Array) -> Indices:
        cumulative = np.cumsum(np.fmax(masses, 0))
        return np.minimum(np.searchsorted(cumulative, draws * cumulative[-1]), len(cumulative) - 1)

    planes = choose(survey.plane_masses[snapshot], (np.arange(count) + generator.random(count)) / count)
    draws, places = generator.random(count), np.empty(count, dtype=int)
    for k in np.unique(planes):
        places[planes == k] = choose(subject.masses(snapshot, slice(k, k + 1)).ravel(), draws[planes == k])
    return np.stack([places % subject.box.points[0], places // subject.box.points[0], planes], axis=-1)


def at_nodes(subject: Subject, snapshot: int, field: str, nodes: Indices) -> Array:
    values = []
    for k, run in itertools.groupby(nodes.tolist(), key=lambda node: node[2]):
        plane = subject.read(snapshot, field, slice(k, k + 1))[0]
        values += [plane[j, i] for i, j, _ in run]
    return np.array(values)


def smooth_at(subject: Subject, snapshot: int, field: str, xi: Array) -> Array:
    """A smooth field by cubics, or beside a hole by a quadratic fit to the nodes that are known; else NaN."""
    values, fractions = _stencils(subject, snapshot, field, xi)
    result, known = _cubic(values, fractions), np.isfinite(values)
    near = np.isnan(result) & (known.sum(axis=1) >= 8)
    if near.any():
        apart = np.concatenate([np.ones((near.sum(), 64, 1)), _STENCIL - fractions[near, None]], axis=-1)
        first, second = np.triu_indices(4)
        basis, weights = apart[..., first] * apart[..., second], known[near] * np.exp(-(apart[..., 1:] ** 2).sum(-1))
        weighted, level = basis.swapaxes(1, 2) * weights[:, None], np.nanmean(values[near], axis=1)
        normal = weighted @ basis + 1e-9 * np.diag(np.arange(10) > 0)
        rest = np.nan_to_num(values[near] - level[:, None])[..., None]
        result[near] = level + np.linalg.solve(normal, weighted @ rest)[:, 0, 0]
    return result


def log_density_at(subject: Subject, snapshot: int, xi: Array) -> Array:
    """The log of the density per km^3, by cubics. Beside an edge the density is linear, which keeps its mass."""
    values, fractions = _stencils(subject, snapshot, layout.DENSITY, xi)
    values = np.nan_to_num(values)
    linear = np.log((values * np.maximum(1 - np.abs(_STENCIL - fractions[:, None]), 0).prod(axis=-1)).sum(axis=1))
    cubic = _cubic(np.log(values), fractions)
    return np.where(np.isfinite(cubic), cubic, linear)


def _stencils(subject: Subject, snapshot: int, field: str, xi: Array) -> tuple[Array, Array]:
    """The values around each point, with NaN beyond the box, and the point's place in its cell."""
    places = subject.box.index_of(xi)
    inside = np.all((places >= 0) & (places < np.array(subject.box.points) - 1), axis=-1)
    corners = np.where(inside[:, None], places, 0).astype(int)
    values = np.full((len(xi), len(_STENCIL)), np.nan)
    for planes in subject.slabs():
        here = inside & (corners[:, 2] >= planes.start) & (corners[:, 2] < planes.stop)
        if here.any():
            i, j, k = np.moveaxis(corners[here, None] + _STENCIL + 2, -1, 0)
            values[here] = subject.read(snapshot, field, planes, 2)[k - planes.start, j, i]
    return values, np.where(inside[:, None], places - corners, 0)


def _cubic(values: Array, fractions: Array) -> Array:
    weights = fractions[..., None] ** np.arange(4) @ np.linalg.inv(np.vander(_REACH, increasing=True))
    return np.asarray(np.einsum("nijk,ni,nj,nk->n", values.reshape(-1, 4, 4, 4), *weights.swapaxes(0, 1)))
