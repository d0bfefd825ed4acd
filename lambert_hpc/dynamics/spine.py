"""The bend of a long, thin cloud, which straight axes cannot follow.

A needle of length L sags by about L^2/2r between its straight ends, which may be a thousand of its thin sigmas. Its
spine is the family of exact arcs that join the point s on the needle's axis at the start to that in the target. At any
time the spine is a curve, and its velocities fix the value function to first order in the distance from that curve.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import polynomial

from lambert_hpc import kernels
from lambert_hpc.arrays import Array
from lambert_hpc.dynamics.arc import Arc
from lambert_hpc.dynamics.coast import States, coast

EXTENT = 7.0
"""The spine reaches this many sigmas each way, which covers a grid. Beyond, the frame goes on straight."""

LABELS = EXTENT * np.sin(np.linspace(-np.pi / 2, np.pi / 2, 9))
"""The values of s, at Chebyshev's points. The terms that degree 8 leaves out are (L/r)^7 of the sag."""

_INTERVALS = 32
"""The spine's arcs are tabulated in this many intervals, so that any state is a short flight away."""


@dataclass(frozen=True)
class Bend:
    """The spine at one time, as polynomials in s = xi_z / EXTENT. A table has a row for each power, and three columns.

    The straight coordinates are zeta = xi + shift(s), where the shift has no z. The value function gains force_x(s)
    xi_x + force_y(s) xi_y + force_z(s).
    """

    shift: Array
    shift_rate_per_s: Array
    force_km2_s: Array

    def __call__(self, table: Array, xi: Array, derivative: int = 0) -> Array:
        """A table's vectors at the points xi, or their derivative of this order in xi_z."""
        for _ in range(derivative):
            table = table[1:] * np.arange(1, len(table))[:, None] / EXTENT
        table, xi, values = np.ascontiguousarray(table), np.ascontiguousarray(xi, float), np.empty(xi.shape)
        kernels.call("curve", len(table), table, EXTENT, float(not derivative), xi.size // 3, xi, values)
        return values


class Spine:
    """`offsets` has a row for each of `LABELS`: that arc's position and velocity at the start, less the reference's."""

    def __init__(self, arc: Arc, offsets: Array) -> None:
        self._arc, self.offsets, self._interval_s = arc, offsets, arc.flight_time_s / _INTERVALS
        self.start_axis_km = offsets[-1, :3] / LABELS[-1]
        launch = States.leaving(arc.ends.position[0], arc.ends.velocity[0], len(LABELS))
        launch.offset[:], launch.offset_velocity[:] = offsets[:, :3], offsets[:, 3:]
        states = [launch]
        for _ in range(_INTERVALS):
            states.append(coast(arc.potential, states[-1], self._interval_s)[0])
        self._rows = np.array([state.rows for state in states])

    def bends(
        self, times_s: Array, tangent_km: Array, axes_km: Array, gains_per_s: Array, epsilon: float
    ) -> list[Bend]:
        """The bend at each time, given the straight frame's L and K, and the linearised spine's state at s = 1."""
        interval = np.clip((times_s / self._interval_s).astype(int), 0, _INTERVALS)
        rest_s = np.repeat(times_s - interval * self._interval_s, len(LABELS))
        states = coast(self._arc.potential, States(np.concatenate(self._rows[interval])), rest_s)[0]
        exact = np.hstack([states.offset, states.offset_velocity]).reshape(len(times_s), len(LABELS), 6)
        sag, sag_rate = np.split(exact - LABELS[:, None] * tangent_km[:, None], 2, axis=-1)
        to_zeta, velocity = np.linalg.inv(axes_km).swapaxes(1, 2), sag_rate - sag @ gains_per_s
        shift, force = sag @ to_zeta, velocity @ axes_km
        rate = (velocity - epsilon * shift @ to_zeta.swapaxes(1, 2)) @ to_zeta

        powers = ((LABELS + shift[..., 2]) / EXTENT)[..., None] ** np.arange(len(LABELS))
        shifts = np.linalg.solve(powers, shift * [1, 1, 0])
        slope = powers[..., :-1] @ polynomial.polyder(shifts, 1, 1 / EXTENT, axis=1)
        rates = np.linalg.solve(powers, (rate - slope * rate[..., 2:]) * [1, 1, 0])
        force[..., 2] += (force * slope).sum(axis=-1)
        forces = np.pad(np.linalg.solve(powers, force), [(0, 0), (0, 1), (0, 0)])
        forces[..., 2] = polynomial.polyint(forces[:, :-1, 2], scl=EXTENT, axis=1)
        return [Bend(*tables) for tables in zip(shifts, rates, forces, strict=True)]
