"""A potential in a tube about the flight, as a polynomial in space whose coefficients are series in time.

With d = x - c(t), and with u = W d clipped to the box [-1, 1]^3,

    V = level + slope . d + d . curvature d / 2 + the higher terms, which are monomials in u of degree 3 and more.

W is constant on each piece of time. Beyond the box only the quadratic goes on, so nothing there can blow up.
`forces/tabulation.py` makes a table, and kernels/potential.c evaluates it.
"""

from dataclasses import dataclass, replace

import numpy as np

from lambert_hpc.arrays import Array, Indices
from lambert_hpc.dynamics.series import Series

CENTRE, TO_BOX, TIME_SCALE, LEVEL = slice(0, 3), slice(3, 12), 12, 13
SLOPE, CURVATURE, HIGHER = slice(14, 17), slice(17, 26), slice(26, None)
"""The columns of the series, as in kernels/potential.h."""

MOST_POWERS, MOST_COLUMNS = 32, 8192
"""The kernels' limits on the powers of one coordinate, and on the columns."""


@dataclass(frozen=True, eq=False)
class Table:
    series: Series
    rows: Indices
    """For each row of higher terms: the powers of u_y and u_z, and how many powers of u_x it has, from 0 up."""
    length_km: float = np.inf
    """The distance over which the potential departs from a quadratic, as the radius is for a point mass."""
    error_share: float = 0.0
    """The measured error, as a share of the solver's goals."""
    cost_error_km2_s: float = 0.0
    """The measured error of the cost that all paths share."""

    def later(self, begin_s: float, duration_s: float) -> "Table":
        return replace(self, series=self.series.later(begin_s, duration_s))

    def turned(self, turn: Array) -> Series:
        """The series in the axes that are the rows of `turn`."""
        terms = self.series.terms.copy()
        for columns, matrix in (
            *((vector, turn) for vector in (CENTRE, SLOPE)),
            (TO_BOX, np.kron(np.eye(3), turn)),
            (CURVATURE, np.kron(turn, turn)),
        ):
            terms[..., columns] = terms[..., columns] @ matrix.T
        return Series(self.series.breaks_s, terms)
