"""The mean's path across a segment, as one or two coasts."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from lambert_hpc.arrays import Array, dot
from lambert_hpc.dynamics.arc import Arc
from lambert_hpc.dynamics.bodies import BODIES
from lambert_hpc.dynamics.coast import States, coast, coast_through
from lambert_hpc.dynamics.kepler import ArcKind
from lambert_hpc.dynamics.potential import Potential
from lambert_hpc.route.midcourse import Guess, Search

Orbits = Sequence[ArrayLike | None]
"""The velocities of the orbits at two ends, where they are known."""

_SAMPLES_PER_ORBIT = 24
"""A coast is sampled this often in each two-body period, so that it turns by under a revolution between samples."""


@dataclass(frozen=True)
class Coast:
    """A ballistic flight of any length. Its potential counts time from its beginning."""

    potential: Potential
    position_km: Array
    velocity_km_s: Array
    duration_s: float

    @property
    def end(self) -> States:
        """The last state, as a single row."""
        return self._flown[0]

    @property
    def lowest_radius_km(self) -> float:
        return float(self._flown[1][0, 0])

    @property
    def approaches_km(self) -> dict[str, float]:
        """The least distance from each third body's centre."""
        bodies = self.potential.bodies
        return dict(zip(bodies.names if bodies else (), self._flown[1][0, 1:].tolist(), strict=True))

    @cached_property
    def arc(self) -> Arc:
        return Arc(self.potential, self.position_km, self.velocity_km_s, self.duration_s)

    def part(self, begin_s: float, duration_s: float) -> "Coast":
        """The same flight from a later time on."""
        there = coast(self.potential, States.leaving(self.position_km, self.velocity_km_s), begin_s)[0]
        return Coast(self.potential.later(begin_s, duration_s), there.position[0], there.velocity[0], duration_s)

    def split(self, cuts_s: Sequence[float]) -> Iterator["Coast"]:
        """The coasts between these times within it."""
        position_km, velocity_km_s = self.position_km, self.velocity_km_s
        for begin_s, end_s in pairwise([0.0, *cuts_s, self.duration_s]):
            potential = self.potential.later(begin_s, end_s - begin_s)
            yield (part := Coast(potential, position_km, velocity_km_s, float(end_s - begin_s)))
            position_km, velocity_km_s = part.end.position[0], part.end.velocity[0]

    @property
    def swept_angle_deg(self) -> float:
        return float(self._progress[2][-1])

    def time_at(self, angle_deg: float) -> float:
        """The time at which the coast has swept this angle, by bisection between two samples."""
        times_s, states, angles_deg = self._progress
        n = min(max(int(np.searchsorted(angles_deg, angle_deg)), 1), len(times_s) - 1) - 1
        last, early, late = states.take([n]), 0.0, times_s[n + 1] - times_s[n]
        for _ in range(12):
            there = coast(self.potential, last, middle := (early + late) / 2)[0]
            early, late = (middle, late) if angles_deg[n] + _turned(last, there)[0] < angle_deg else (early, middle)
        return float(times_s[n] + (early + late) / 2)

    @cached_property
    def _flown(self) -> tuple[States, Array]:
        return coast(self.potential, States.leaving(self.position_km, self.velocity_km_s), self.duration_s)

    @cached_property
    def _progress(self) -> tuple[Array, States, Array]:
        """The times of the samples, the states at them, and the angles swept by then."""
        orbits = self.potential.gravity.orbits(self.position_km, self.velocity_km_s, self.duration_s)
        times_s = np.linspace(0, self.duration_s, 5 + math.ceil(_SAMPLES_PER_ORBIT * orbits))
        states = coast_through(self.potential, States.leaving(self.position_km, self.velocity_km_s), times_s)[0]
        return times_s, states, np.cumsum([0, *_turned(states.take(slice(-1)), states.take(slice(1, None)))])


def _turned(first: States, second: States) -> Array:
    """The angle from each state to a later one within an orbit, in the sense of its motion."""
    here, there, momentum = first.position, second.position, np.cross(first.position, first.velocity)
    sines = dot(np.cross(here, there), momentum) / np.linalg.norm(momentum, axis=1).clip(1e-300)
    return (
        np.degrees(np.arctan2(sines, dot(here, there))) + 1
    ) % 360 - 1  # J2 may swing a radial flight back a little.


@dataclass(frozen=True)
class Trajectory:
    """One coast, or two with a mid-course burn between them."""

    kind: ArcKind
    swept_angle_deg: float
    coasts: tuple[Coast, ...]
    search: Search | None = None
    """The problem that the burn is the answer to."""
    passed_over: "Trajectory | None" = None
    """A trajectory of less delta-v, which was not taken because it leaves its cloud no room over the floor."""
    optima: list[Guess] | None = None
    """All the burns that were found across its segment, if that was searched."""

    @property
    def departure_km_s(self) -> Array:
        return self.coasts[0].velocity_km_s

    @property
    def arrival_km_s(self) -> Array:
        return np.asarray(self.coasts[-1].end.velocity[0])

    @property
    def has_burn(self) -> bool:
        return len(self.coasts) > 1

    @property
    def guess(self) -> Guess:
        """The unknowns of the burn's search."""
        return Guess(np.array([self.departure_km_s, self.arrival_km_s]), self.coasts[0].duration_s)

    @property
    def burn_km_s(self) -> float:
        """The size of the burn between the coasts."""
        first, *others = self.coasts
        return sum(float(np.linalg.norm(later.velocity_km_s - first.end.velocity[0])) for later in others)

    @property
    def lowest_radius_km(self) -> float:
        return min(part.lowest_radius_km for part in self.coasts)

    @property
    def clear(self) -> bool:
        """Whether the trajectory stays outside the obstacle and every third body."""
        return self.collision is None

    @property
    def collision(self) -> tuple[str, float] | None:
        """The name of a body that the trajectory enters, and its lowest altitude there."""
        gravity = self.coasts[0].potential.gravity
        if gravity.obstacle and not self.lowest_radius_km > gravity.obstacle.radius_km:
            return gravity.obstacle.name, self.lowest_radius_km - gravity.radius_km
        for part in self.coasts:
            for name, distance_km in part.approaches_km.items():
                if not distance_km > BODIES[name].radius_km:
                    return BODIES[name].title, distance_km - BODIES[name].radius_km
        return None

    def delta_v_km_s(self, orbits: Orbits) -> float:
        """The sum of the burn on the way and of those at the ends whose orbits are known."""
        return self.burn_km_s + sum(end_burns_km_s(self.departure_km_s, self.arrival_km_s, orbits).values())


def end_burns_km_s(departure_km_s: ArrayLike, arrival_km_s: ArrayLike, orbits: Orbits) -> dict[str, float]:
    """The size of the burn at each end whose orbit is known."""
    ends = zip(("departure", "arrival"), (departure_km_s, arrival_km_s), orbits, strict=True)
    return {name: float(np.linalg.norm(np.subtract(own, orbit))) for name, own, orbit in ends if orbit is not None}
