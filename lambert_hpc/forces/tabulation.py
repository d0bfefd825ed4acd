"""Makes the table of `dynamics/table.py`, by Chebyshev interpolation in a box that travels with the flight.

A coefficient is judged by the force that it exerts. Each axis gains nodes, and each piece of time is halved, until the
last coefficients are below the tolerance.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from lambert_hpc.arrays import Array, Indices
from lambert_hpc.dynamics import table
from lambert_hpc.dynamics.series import MOST_HALVINGS, TERMS, Series, halves, knots, spans, times_in
from lambert_hpc.dynamics.table import Table
from lambert_hpc.errors import InputError
from lambert_hpc.forces.force import Force

Tube = Callable[[Array], tuple[Array, Array]]
"""Gives the centre at each time, and the matrix E of the ellipsoid d . E^-1 d < 1 that the box must hold."""

COUNTS = 3, 5, 7, 9, 13, 17, 23, table.MOST_POWERS - 1
"""The numbers of nodes along an axis. With the first the table is a quadratic, and the others are tried in turn."""

_AT_ONCE = 1 << 19
"""The most values that are sampled at once, which bounds the memory."""

_MOST_VALUES = 1 << 27
"""The most values that are sampled in all, which take about a minute."""

_ROUNDING = 1e-14
"""A coefficient below this share of the largest value is the rounding of those values."""

_LEVEL_SHARE = 1e-7
"""The accuracy of the level, as a share of itself. It exerts no force, but it adds to the cost."""

_STRIDE = 2.6
"""A piece's time scale, in its own lengths. A swarm then crosses it in one step, unless its curvature asks for more."""


class _Pieces(NamedTuple):
    spans_s: Array
    centres_km: Array
    """The series of the centre, with the shape (pieces, TERMS, 3)."""
    to_box: Array
    terms: Array
    """The coefficients, with the shape (pieces, TERMS, z, y, x)."""

    def take(self, chosen: np.ndarray) -> "_Pieces":
        return _Pieces(*(part[chosen] for part in self))

    def wavenumbers(self) -> Array:
        """For each coefficient of each piece, its polynomial's slope near the centre, in 1/km."""
        powers = np.indices(self.terms.shape[2:])[::-1]
        return np.asarray(np.einsum("pa,azyx->pzyx", np.linalg.norm(self.to_box, axis=2), powers))


def tabulate(force: Force, tube: Tube, edges_s: Array, tolerance_km_s2: float, most: int) -> Table:
    """The table of a force, whose pieces begin as the intervals between these times.

    An axis has at most `most` nodes, which is one of `COUNTS`.
    """
    quadratic = most == COUNTS[0]
    pending, rungs, done, sampled = spans(edges_s), np.full(3, int(not quadratic)), [], 0
    shortest_s = np.ptp(edges_s) / 2**MOST_HALVINGS
    while len(pending):
        counts = np.take(COUNTS, rungs)
        taken = max(_AT_ONCE // (TERMS * counts.prod()), 1)
        pieces = _sampled(force, tube, pending[:taken], counts)
        if (sampled := sampled + pieces.terms.size) > _MOST_VALUES:
            raise InputError(
                "the forces change too fast to be tabulated: smooth the potential, or lower [gravity] degree"
            )
        sizes, slopes = np.abs(pieces.terms), pieces.wavenumbers()[:, None]
        floors = _ROUNDING * sizes.max(axis=(1, 2, 3, 4), keepdims=True)
        forces = np.where(sizes > floors, sizes * slopes, 0)
        tails = np.array([np.take(forces, [-2, -1], axis).max(axis=(1, 2, 3, 4)) for axis in (4, 3, 2)])
        tails[:] *= not quadratic
        if (more := (tails.max(axis=1) > tolerance_km_s2) & (counts < most)).any():
            rungs += more
            continue
        # What space leaves unresolved passes for change in time, and no halving would remove it.
        rough = forces[:, -2:].max(axis=(1, 2, 3, 4)) > np.maximum(tolerance_km_s2, tails.max(axis=0))
        levels = sizes[:, :, 0, 0, 0]
        rough |= levels[:, -2:].max(axis=1) > _LEVEL_SHARE * levels.max(axis=1) + _leeway(
            pieces, tolerance_km_s2, tails
        )
        rough &= np.diff(pieces.spans_s)[:, 0] > shortest_s
        pieces.terms[
            (forces.max(axis=1, keepdims=True) < tolerance_km_s2 / counts.sum())
            & (slopes > 0)
            & np.ones(sizes.shape, bool)
        ] = 0
        done.append(pieces.take(~rough))
        pending = np.concatenate([pending[taken:], halves(pieces.spans_s[rough])])
    padded = (
        own._replace(terms=np.pad(own.terms, [(0, 0), (0, 0), *((0, n) for n in counts[::-1] - own.terms.shape[2:])]))
        for own in done
    )
    return _table(_Pieces(*map(np.concatenate, zip(*padded, strict=True))))


def _leeway(pieces: _Pieces, tolerance_km_s2: float, tails: Array) -> Array:
    """The change of V across each piece's box that the tolerance allows, or that space leaves unresolved."""
    return np.asarray(
        np.maximum(tolerance_km_s2, tails.max(axis=0)) / np.linalg.norm(pieces.to_box, axis=2).min(axis=1)
    )


def _sampled(force: Force, tube: Tube, spans_s: Array, counts: Indices) -> _Pieces:
    """The interpolant on these pieces. A box's x is its longest axis."""
    in_time, of_time = knots(TERMS)
    times_s = times_in(spans_s, in_time).ravel()
    centres, ellipsoids = (part.reshape(len(spans_s), TERMS, *part.shape[1:]) for part in tube(times_s))
    axes = np.linalg.eigh(ellipsoids.sum(axis=1))[1][..., ::-1].swapaxes(1, 2)
    widths = np.sqrt(np.einsum("pai,ptij,paj->pta", axes, ellipsoids, axes).max(axis=1))[..., None]
    (x, of_x), (y, of_y), (z, of_z) = map(knots, counts)
    nodes = np.stack(np.meshgrid(z, y, x, indexing="ij")[::-1], axis=-1).reshape(-1, 3)
    points = centres[:, :, None] + (nodes @ (axes * widths))[:, None]
    terms = force(points.reshape(len(times_s), -1, 3), times_s).reshape(len(spans_s), TERMS, *counts[::-1])
    return _Pieces(spans_s, of_time @ centres, axes / widths, _along_axes(terms, of_time, of_z, of_y, of_x))


def _along_axes(terms: Array, *matrices: Array) -> Array:
    """Apply one matrix along each of the last axes."""
    for axis, matrix in enumerate(matrices, -len(matrices)):
        terms = np.moveaxis(np.tensordot(matrix, terms, (1, axis)), 0, axis)
    return terms


def _table(pieces: _Pieces) -> Table:
    """The same polynomials in powers, with the columns that the kernels read."""
    terms, to_box, count = pieces.terms, pieces.to_box, len(pieces.terms)
    degrees, sizes = np.indices(terms.shape[2:]).sum(axis=0), np.abs(terms).sum(axis=1)
    curvature = (sizes * pieces.wavenumbers() ** 2 * (degrees > 1)).sum(axis=(1, 2, 3))
    rows = _rows(sizes.max(axis=0) * (degrees > 2))
    for j, k in np.ndindex(degrees.shape[1::-1]):
        terms[:, :, k, j, max(3 - j - k, *rows[(rows[:, 0] == j) & (rows[:, 1] == k), 2], 0) :] = 0
    terms = _along_axes(terms, *map(_to_powers, terms.shape[2:]))

    def of(*axes: int) -> Array:
        x, y, z = np.bincount(axes, minlength=3)
        return terms[:, :, z, y, x]

    slope = np.stack([of(a) for a in range(3)], axis=-1) @ to_box
    second = np.stack([of(a, b) * (1 + (a == b)) for a, b in np.ndindex(3, 3)], axis=-1).reshape(count, TERMS, 3, 3)
    columns = np.zeros((count, TERMS, table.HIGHER.start))
    columns[..., table.CENTRE], columns[..., table.LEVEL], columns[..., table.SLOPE] = (
        pieces.centres_km,
        terms[:, :, 0, 0, 0],
        slope,
    )
    columns[..., table.CURVATURE] = np.einsum("pai,ptab,pbj->ptij", to_box, second, to_box).reshape(count, TERMS, 9)
    columns[:, 0, table.TO_BOX] = to_box.reshape(count, 9)
    lengths_s = np.diff(pieces.spans_s)[:, 0]
    columns[:, 0, table.TIME_SCALE] = 1 / np.maximum(1 / (_STRIDE * lengths_s), np.sqrt(curvature))
    higher = [(terms[:, :, k, j] * (degrees[k, j] > 2))[..., :length] for j, k, length in rows]
    series = Series.joined(pieces.spans_s, np.concatenate([columns, *higher], axis=2))
    return Table(series, rows, _length_km(terms, to_box, lengths_s))


def _rows(sizes: Array) -> Indices:
    """The rows that hold every term with a size, and all of lower powers. The least go if the kernels lack the room."""
    for least in np.quantile(sizes, [0, 0.75, 0.8, 0.85, 0.9, 0.95, 1]) * [0, 1, 1, 1, 1, 1, 1]:
        kept = sizes > least
        for axis in range(3):
            kept = np.flip(np.logical_or.accumulate(np.flip(kept, axis), axis), axis)
        lengths = kept.sum(axis=2)
        rows = [(j, k, length) for (k, j), length in np.ndenumerate(lengths) if length and j + k + length > 3]
        if table.HIGHER.start + lengths.sum() <= table.MOST_COLUMNS:
            break
    return np.array(rows, dtype=int).reshape(-1, 3)


def _to_powers(count: int) -> Array:
    """The matrix that takes a Chebyshev series to a power series."""
    return np.column_stack(
        [np.pad(chebyshev.cheb2poly(row[: n + 1]), (0, count - n - 1)) for n, row in enumerate(np.eye(count))]
    )


def _length_km(powers: Array, to_box: Array, lengths_s: Array) -> float:
    """The distance over which the cubic and quartic terms bend a flight as much as a point mass does over its
    radius."""
    exponents = np.indices(powers.shape[2:])[::-1]
    scales = np.prod(np.linalg.norm(to_box, axis=2)[:, :, None, None, None] ** np.minimum(exponents, 4), axis=1)
    sizes, duration_s = np.abs(powers[:, 0]) * scales, lengths_s.sum()
    cubic, quartic = (duration_s * lengths_s @ sizes[:, exponents.sum(axis=0) == n].sum(axis=1) for n in (3, 4))
    return float(1 / np.sqrt(cubic**2 + quartic)) if cubic or quartic else np.inf
