"""The backward factor on a start that is far smaller than the noise, by Mehler's formula.

There u/g is nearly constant. Its slope holds the mean velocity, and its curvature the velocities' spread, which may be
a millionth of the slope. The stencil's error in the slope would swamp the curvature. But while the cloud is still small
it feels neither the wall nor V3, and a polynomial can be carried back exactly. If u/g = sum c_a He_a(xi) in Hermite
polynomials at a later time, then at the start it has the coefficients of the power series sum c_a (M xi)^a. The memory
M takes xi at the start to its later expectation.

The backward sweep's last factor is replaced in this way. The two sweeps are then adjoint only to within the error that
this removes.
"""

from collections.abc import Iterator

import numpy as np
from numpy.polynomial.hermite_e import hermevander
from numpy.polynomial.polynomial import polyval3d, polyvander

from lambert_hpc.arrays import Array
from lambert_hpc.dynamics.frame import Frame, MovingFrame
from lambert_hpc.grids.grid import Grid
from lambert_hpc.parallel.collective import on_root
from lambert_hpc.parallel.reductions import global_sum
from lambert_hpc.pde.sweep import Sweeper

_DEGREE = 4
"""The degree of the fit to u/g. The memory shrinks each higher term by a further factor of at least 2."""

_LATEST_SHARE = 1e-3
"""The formula spans at most this share of the flight, over which V3 is negligible."""

_CLEAR_SIGMAS = 8.0
"""The formula ends before the surface comes within this many sigmas, which is beyond the grid."""

_MOST_MEMORY = 0.5
"""The formula is used if the norm of M has fallen to this by then. Otherwise the sweep itself is accurate."""


class SmallStart:
    """Finds the factor at the start from that at a later `place` in the sweep's times."""

    def __init__(self, grid: Grid, memory: Array, place: int) -> None:
        """`memory` takes xi at the start to its expectation at that place."""
        self._place, self._memory, self._comm, box = place, memory, grid.comm, grid.box
        self._modes, self._duals = list[Array](), list[Array]()
        for axis, (first, count) in enumerate(zip(grid.first, grid.counts, strict=True)):
            xi = box.first_node[axis] + box.spacing[axis] * np.arange(box.points[axis])
            modes = np.exp(-0.25 * xi**2)[:, None] * hermevander(xi, _DEGREE)
            self._modes.append(modes[first : first + count])
            self._duals.append(np.linalg.pinv(modes)[:, first : first + count])

    @classmethod
    def of(cls, grid: Grid, frame: Frame, times_s: Array) -> "SmallStart | None":
        """The formula for this frame, or None if the start is not so small. All levels agree on that. Collective."""
        span = on_root(grid.comm, lambda: _span(frame, times_s)) if isinstance(frame, MovingFrame) else None
        return span and cls(grid, *span)

    def mending(self, sweeper: Sweeper, places: Iterator[int]) -> Iterator[int]:
        """Pass on the places of a backward sweep, and replace its factor when it reaches the start. Collective."""
        for place in places:
            if place == self._place:
                coefficients = self._carried(sweeper.factor)
            if place == 0:
                sweeper.factor[:] = _along_axes(self._modes, coefficients)
            yield place

    def _carried(self, factor: Array) -> Array:
        """The Hermite coefficients of u/g at the start, from the block of u at the later place."""
        coefficients = global_sum(self._comm, _along_axes(self._duals, factor)).T
        coefficients[np.indices(coefficients.shape).sum(axis=0) > _DEGREE] = 0
        # The coefficients change as those of the powers of xi do, when xi is replaced by `memory` times xi.
        nodes = np.linspace(-1, 1, _DEGREE + 1)
        x, y, z = np.tensordot(self._memory, np.meshgrid(nodes, nodes, nodes, indexing="ij")[::-1], axes=1)
        constant, coefficients[0, 0, 0] = coefficients[0, 0, 0], 0  # Kept apart, as its rounding would swamp the rest.
        values = polyval3d(x, y, z, coefficients)
        carried = _along_axes([np.linalg.inv(polyvander(nodes, _DEGREE)).astype(float)] * 3, values)
        carried[0, 0, 0] += constant
        return carried


def _span(frame: MovingFrame, times_s: Array) -> tuple[Array, int] | None:
    """The memory at the last place that the formula reaches, and that place."""
    early_s = frame.flight_time_s * np.append(0, np.geomspace(1e-12, _LATEST_SHARE, 100))
    clear = np.minimum.accumulate(frame.clearance_sigmas(early_s)) > _CLEAR_SIGMAS
    latest_s = early_s[clear].max(initial=0)
    if np.linalg.norm(frame.memory(latest_s), 2) > _MOST_MEMORY:
        return None
    place = int(np.flatnonzero(times_s <= latest_s)[-1])
    return frame.memory(times_s[place]), place


def _along_axes(matrices: list[Array], values: Array) -> Array:
    """Matrices for x, y and z, applied to values that are indexed [z, y, x]."""
    x, y, z = matrices
    return np.tensordot(z, y @ values @ x.T, axes=1)
