"""A smooth vector function of time, as a Chebyshev series on each of some pieces. The kernels read it as it is."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev

from lambert_hpc.arrays import Array, Mask

TERMS = 12
"""The terms on each piece: TIME_TERMS of kernels/potential.h."""

MOST_HALVINGS = 30
"""A piece is halved at most this often, which confines a jump in time to a billionth of the flight."""


def knots(count: int) -> tuple[Array, Array]:
    """Chebyshev's points within (-1, 1), and the matrix that takes values there to the series through them."""
    points = chebyshev.chebpts1(count)
    return points, np.linalg.inv(chebyshev.chebvander(points, count - 1))


def times_in(spans_s: Array, points: Array) -> Array:
    """For each row (begin, end), the times at these points of [-1, 1]."""
    return np.asarray(spans_s.mean(axis=1, keepdims=True) + np.diff(spans_s) / 2 * points)


def spans(edges_s: Array) -> Array:
    """A row (begin, end) for each interval between these times."""
    return np.column_stack([edges_s[:-1], edges_s[1:]])


def halves(spans_s: Array) -> Array:
    """Both halves of each span."""
    return np.column_stack([spans_s[:, 0], *[spans_s.mean(axis=1)] * 2, spans_s[:, 1]]).reshape(-1, 2)


@dataclass(frozen=True, eq=False)
class Series:
    breaks_s: Array
    terms: Array
    """The coefficients, with the shape (pieces, TERMS, width)."""

    @classmethod
    def fit(cls, function: Callable[[Array], Array], duration_s: float, share: float) -> "Series":
        """The series of a function from times to shape (times, vectors, n), with each vector to a share of its size."""
        (points, transform), pending = knots(TERMS), np.array([[0, duration_s]])
        done: list[tuple[Array, Array]] = []
        for halvings in range(MOST_HALVINGS + 1):
            values = function(times_in(pending, points).ravel())
            terms = np.einsum("kt,ptvi->pkvi", transform, values.reshape(len(pending), TERMS, *values.shape[1:]))
            sizes = np.abs(terms).max(axis=3)
            fine: Mask = (sizes[:, -2:].max(axis=1) <= share * sizes.max(axis=1)).all(axis=1)
            fine |= halvings == MOST_HALVINGS
            done.append((pending[fine], terms[fine].reshape(-1, TERMS, values[0].size)))
            if not len(pending := halves(pending[~fine])):
                break
        return cls.joined(*map(np.concatenate, zip(*done, strict=True)))

    @classmethod
    def joined(cls, spans_s: Array, terms: Array) -> "Series":
        """The series with these pieces, which come in any order."""
        order = np.argsort(spans_s[:, 0])
        return cls(np.append(spans_s[order, 0], spans_s[order[-1], 1]), terms[order])

    def __call__(self, times_s: Array) -> Array:
        """The values, with the shape (times, width)."""
        piece, place = self._located(times_s)
        return np.asarray(np.einsum("tk,tki->ti", chebyshev.chebvander(place, TERMS - 1), self.terms[piece]))

    def integral(self, times_s: Array) -> Array:
        """The integrals from the first break to these times."""
        terms = chebyshev.chebint(self.terms, lbnd=-1, axis=1) * np.diff(self.breaks_s)[:, None, None] / 2
        (piece, place), wholes = self._located(times_s), terms.sum(axis=1)
        within = np.einsum("tk,tki->ti", chebyshev.chebvander(place, TERMS), terms[piece])
        return np.asarray((np.cumsum(wholes, axis=0) - wholes)[piece] + within)

    def rate(self) -> "Series":
        """The derivative in time."""
        terms = chebyshev.chebder(self.terms, axis=1) * 2 / np.diff(self.breaks_s)[:, None, None]
        return Series(self.breaks_s, np.pad(terms, [(0, 0), (0, 1), (0, 0)]))

    def later(self, begin_s: float, duration_s: float) -> "Series":
        """The pieces that a part of the flight needs, with the times counted from its beginning."""
        first, last = self._located(np.array([begin_s, begin_s + duration_s]))[0]
        return Series(self.breaks_s[first : last + 2] - begin_s, self.terms[first : last + 1])

    def packed(self) -> Array:
        """The TimeSeries of kernels/potential.h."""
        return np.concatenate([self.terms.shape[::2], self.breaks_s, self.terms.ravel()])

    def _located(self, times_s: Array) -> tuple[np.ndarray, Array]:
        piece = np.clip(np.searchsorted(self.breaks_s, times_s, side="right") - 1, 0, len(self.terms) - 1)
        begin, end = self.breaks_s[piece], self.breaks_s[piece + 1]
        return piece, (2 * times_s - begin - end) / (end - begin)
