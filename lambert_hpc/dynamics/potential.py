"""V(x, t) as every arc, engine, flight and check sees it: the central gravity, third bodies, and a table of the rest.

Times are counted from the beginning of the flight or the leg that the potential is for. Positions have the shape
(..., 3), and times broadcast against their leading axes.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress

import numpy as np
from numpy.typing import ArrayLike

from lambert_hpc import kernels
from lambert_hpc.arrays import Array
from lambert_hpc.dynamics.bodies import BODIES
from lambert_hpc.dynamics.gravity import Gravity
from lambert_hpc.dynamics.series import Series
from lambert_hpc.dynamics.table import Table

_NO_SERIES = np.zeros(3)


@dataclass(frozen=True, eq=False)
class ThirdBodies:
    """Solid spheres that move about the centre. Each one's potential is its tide, which is zero at the centre."""

    names: tuple[str, ...]
    mu_km3_s2: Array
    places_km: Series
    """Three columns for each body."""

    @property
    def radii_km(self) -> Array:
        return np.array([BODIES[name].radius_km for name in self.names])

    def only(self, names: Collection[str]) -> "ThirdBodies | None":
        """Those that have one of these names, if there are any."""
        kept, own = np.array([name in names for name in self.names]), self.places_km
        places_km = Series(own.breaks_s, own.terms[..., np.repeat(kept, 3)])
        return ThirdBodies(tuple(compress(self.names, kept)), self.mu_km3_s2[kept], places_km) if kept.any() else None

    def at(self, times_s: Array) -> Array:
        """The positions, with the shape (times, bodies, 3)."""
        return self.places_km(times_s).reshape(len(times_s), len(self.names), 3)


@dataclass(frozen=True, eq=False)
class Potential:
    gravity: Gravity
    bodies: ThirdBodies | None = None
    table: Table | None = None

    @property
    def perturbed(self) -> bool:
        """Whether there is more than the central gravity."""
        return bool(self.bodies or self.table)

    def value(self, position_km: Array, time_s: ArrayLike) -> Array:
        """V in km^2/s^2."""
        own = self.gravity.potential(position_km)
        return own + self._perturbation("perturbation", (4,), position_km, time_s)[..., 3] if self.perturbed else own

    def gradient(self, position_km: Array, time_s: ArrayLike) -> Array:
        """The gradient of V in km/s^2, which is minus the acceleration."""
        own = self.gravity.gradient(position_km)
        if not self.perturbed:
            return own
        return own - self._perturbation("perturbation", (4,), position_km, time_s)[..., :3] @ self._turn

    def hessian(self, position_km: Array, time_s: ArrayLike) -> Array:
        """The second derivatives of V in 1/s^2, with the shape (..., 3, 3)."""
        own, turn = self.gravity.hessian(position_km), self._turn
        if not self.perturbed:
            return own
        return own + turn.T @ self._perturbation("perturbation_curvature", (3, 3), position_km, time_s) @ turn

    def distance_km(self, position_km: Array, times_s: Array) -> Array:
        """For one position at each time, the distance from the nearest mass. It is infinite if there is none."""
        distance = np.linalg.norm(position_km, axis=1) if self.gravity.mu_km3_s2 else np.full(len(times_s), np.inf)
        if self.bodies:
            apart = np.linalg.norm(position_km[:, None] - self.bodies.at(times_s), axis=2)
            distance = np.minimum(distance, apart.min(axis=1))
        return distance

    def length_km(self, position_km: Array, time_s: float) -> float:
        """The distance from a point within which V is nearly quadratic."""
        distance = float(self.distance_km(position_km[None], np.array([time_s]))[0])
        return min(distance, self.table.length_km) if self.table else distance

    def later(self, begin_s: float, duration_s: float) -> "Potential":
        """The potential for a part of the flight."""
        bodies = self.bodies and replace(self.bodies, places_km=self.bodies.places_km.later(begin_s, duration_s))
        table = self.table and self.table.later(begin_s, duration_s)
        return Potential(self.gravity, bodies, table) if self.perturbed else self

    def weakened(self, share: float) -> "Potential":
        """The point mass, with this share of J2 and of the third bodies' masses, and no table."""
        bodies = replace(self.bodies, mu_km3_s2=share * self.bodies.mu_km3_s2) if self.bodies else None
        return Potential(replace(self.gravity, j2=share * self.gravity.j2), bodies)

    @cached_property
    def packed(self) -> Array:
        """The Potential of kernels/potential.h, in the body's equatorial axes."""
        masses, rows, places, table = np.empty(0), np.empty((0, 3), int), _NO_SERIES, _NO_SERIES
        if self.bodies:
            masses, own = self.bodies.mu_km3_s2, self.bodies.places_km
            states = np.concatenate([own.terms, own.rate().terms], axis=2)
            places = Series(own.breaks_s, (states.reshape(-1, 3) @ self._turn.T).reshape(states.shape)).packed()
        if self.table:
            rows, table = self.table.rows, self.table.turned(self._turn).packed()
        head = self.gravity.mu_km3_s2, self.gravity.oblateness_km5_s2, len(masses), len(rows)
        return np.concatenate([head, masses, rows.ravel(), places, table])

    @property
    def _turn(self) -> Array:
        return np.eye(3) if self.gravity.equatorial_axes is None else self.gravity.equatorial_axes

    def _perturbation(self, kernel: str, shape: tuple[int, ...], position_km: Array, time_s: ArrayLike) -> Array:
        points = np.ascontiguousarray(position_km @ self._turn.T)
        times_s = np.array(np.broadcast_to(time_s, points.shape[:-1]), dtype=float, order="C")
        values = np.zeros(times_s.shape + shape)
        kernels.call(kernel, self.packed, times_s.size, times_s, points, values)
        return values


FREE_SPACE = Potential(Gravity(0, 0, 0))
