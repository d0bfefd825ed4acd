"""The burns that join an arc to the orbits at its ends, and the signs that another route was meant."""

import itertools
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from lambert_hpc.arrays import Array
from lambert_hpc.dynamics.arc import Arc, shoot
from lambert_hpc.dynamics.kepler import conics

Orbits = tuple[ArrayLike | None, ArrayLike | None]
"""The velocities of the orbits at the start and at the target, where they are known."""

_FAR_MORE = 2.0
"""An arc earns a warning if it costs this many times as much as another route."""

_TWO_BODY_ERROR = 0.01
"""Other routes are found without J2, so their burns are uncertain by up to about this share of the speed."""

_MOST_ROUTES = 400
"""Four routes have each number of revolutions, so this covers a week in low orbit."""

_IN_LINE_DEG = 10.0
"""With the ends this near to a line through the Earth's centre, J2 can turn a route far out of their plane."""


def burns_km_s(velocities: ArrayLike, orbits: Orbits) -> dict[str, float]:
    """The size of the departure and the arrival burn, given a route's velocities at its two ends."""
    ends = zip(("departure", "arrival"), np.asarray(velocities), orbits, strict=True)
    return {name: float(np.linalg.norm(own - np.asarray(orbit))) for name, own, orbit in ends if orbit is not None}


def route_warnings(arc: Arc, orbits: Orbits) -> Iterator[str]:
    """A sentence for each sign that the user wanted a route other than the short way round."""
    ends = zip(("start", "target"), arc.ends.position, arc.ends.velocity, orbits, strict=True)
    opposed = [name for name, position, own, orbit in ends if orbit is not None and _opposes(position, own, orbit)]
    if not arc.gravity.mu_km3_s2:
        return
    if opposed:
        yield f"the arc goes round against the direction of the orbit at the {' and at the '.join(opposed)}"

    def total(velocities: Array) -> float:
        return sum(burns_km_s(velocities, orbits).values())

    own, others = total(arc.ends.velocity), [*_two_body_routes(arc), *_routes_along_orbits(arc, orbits)]
    name, best = min(others, key=lambda route: total(route[1]), default=("", arc.ends.velocity))
    if own > _FAR_MORE * total(best) + _TWO_BODY_ERROR * np.linalg.norm(best[0]):
        yield (
            f"the arc takes {own:.2f} km/s of delta-v, and {name} would take about {total(best):.2f} km/s. The "
            "solver flies only the short way, so split that route into legs of less than 180 degrees"
        )


def _two_body_routes(arc: Arc) -> Iterator[tuple[str, Array]]:
    """The name and the two velocities of each conic that clears the Earth, other than the short way round."""
    start_km, target_km = arc.ends.position
    routes = conics(arc.gravity.mu_km3_s2, start_km, target_km, arc.flight_time_s)
    for conic in itertools.islice(routes, 1, _MOST_ROUTES):
        if conic.lowest_radius_km > arc.gravity.radius_km:
            yield str(conic), np.array([conic.departure_km_s, conic.arrival_km_s])


def _routes_along_orbits(arc: Arc, orbits: Orbits) -> Iterator[tuple[str, Array]]:
    """Routes with J2 that no conic is near. Shooting starts from each orbit, and from the arc turned into its plane."""
    if _IN_LINE_DEG < arc.swept_angle_deg < 180 - _IN_LINE_DEG:
        return
    for orbit, sense in zip(orbits, (1, -1), strict=True):  # From the target, the flight is run backwards.
        if orbit is None:
            continue
        (here, there), own = arc.ends.position[::sense], sense * arc.ends.velocity[::sense][0]
        along, outward = np.asarray(orbit, dtype=np.float64) * float(sense), here / np.linalg.norm(here)
        onward = along - (along @ outward) * outward
        onward *= np.linalg.norm(np.cross(outward, own)) / (np.linalg.norm(onward) or 1)
        for guess in (along, (own @ outward) * outward + onward):
            if (velocity := shoot(arc.gravity, here, there, arc.flight_time_s, guess)) is not None:
                route = Arc(arc.gravity, here, velocity, arc.flight_time_s)
                if route.lowest_altitude_km > 0:
                    yield "a route nearer the orbit's own plane", sense * route.ends.velocity[::sense]


def _opposes(position_km: Array, velocity_km_s: Array, orbit_km_s: ArrayLike) -> bool:
    """Whether the two angular momenta are more than a right angle apart."""
    return bool(np.cross(position_km, velocity_km_s) @ np.cross(position_km, np.asarray(orbit_km_s)) < 0)
