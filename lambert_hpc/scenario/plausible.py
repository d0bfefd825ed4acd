"""Checks that a problem makes physical sense, which catch most slips of units."""

import math

import numpy as np
from numpy.typing import ArrayLike

from lambert_hpc.dynamics.bodies import BODIES, CENTRES
from lambert_hpc.dynamics.gravity import Gravity
from lambert_hpc.dynamics.obstacle import Obstacle
from lambert_hpc.endpoints.endpoint import Endpoint
from lambert_hpc.errors import InputError
from lambert_hpc.validate import AU_KM, listed

MOST_MASS_INSIDE = 1e-3
"""The largest share of an endpoint that may lie inside the body, as for a Gaussian that is 3.1 sigmas above it."""

_FASTEST_ORBIT_KM_S = dict.fromkeys(BODIES, 100.0) | {"Sun": 1000.0}
"""The fastest that an orbit may be: over a comet's speed at the surface, and under a low orbit's or planet's in m/s."""
_TRANSFER_RATIO = 10.0
"""How many times as fast as any orbit a transfer may be. A flight time in hours makes it 3600 times too fast."""
_DRAWS = 100_000
"""The draws that measure an endpoint's mass inside the body. At MOST_MASS_INSIDE, 100 are inside, give or take 10."""


def check_gravity(gravity: Gravity) -> None:
    """Refuse the radius of the scenario's body, or of the Earth, in metres, and a J2 that no body has."""
    for body in (BODIES.get(gravity.body, BODIES["Earth"]), BODIES["Earth"]):
        if math.isclose(radius := gravity.radius_km, 1e3 * body.radius_km, rel_tol=0.05):
            raise InputError(f"[gravity] radius_km = {radius:g} is {body.title}'s in metres: divide it by 1000")
        if gravity.j2 > 1:
            raise InputError(f"[gravity] j2 must be at most 1, not {gravity.j2:g}; {body.title}'s is {body.j2:g}")


def check_units(name: str, endpoint: Endpoint, velocity_km_s: ArrayLike | None, gravity: Gravity) -> None:
    """Refuse a position or speed that no orbit of the body has. Another mass, or free space, takes any."""
    if not _has_own_mass(gravity):
        return
    distance = float(np.linalg.norm(endpoint.mean_km))
    if distance > BODIES[gravity.body].farthest_km:
        other = "" if gravity.body == "Sun" else ' If they are heliocentric, set body = "Sun" under [gravity]'
        raise InputError(
            f"the {name} is {distance:.4g} km from {gravity.title}, beyond any orbit of it. "
            f"Positions are in km: were these metres?{other}"
        )
    if gravity.body == "Sun" and distance < min(BODIES["Sun"].farthest_km / AU_KM, gravity.radius_km):
        raise InputError(f"the {name} is {distance:.4g} km from the Sun's centre. Positions are in km: were these au?")
    speed = 0.0 if velocity_km_s is None else np.linalg.norm(np.asarray(velocity_km_s))
    if speed > _FASTEST_ORBIT_KM_S[gravity.body]:
        raise InputError(f"the {name}'s velocity_km_s is {speed:.4g} km/s, beyond any orbit. Was it in m/s?")


def check_flight_time(flight_time_s: float, start: Endpoint, target: Endpoint, gravity: Gravity) -> None:
    """Refuse a flight time that can only have been meant in hours or days."""
    speed = float(np.linalg.norm(target.mean_km - start.mean_km)) / flight_time_s
    if _has_own_mass(gravity) and speed > _TRANSFER_RATIO * _FASTEST_ORBIT_KM_S[gravity.body]:
        raise InputError(f"flight_time_s = {flight_time_s:g} asks for a speed of {speed:.4g} km/s. Is it in seconds?")


def check_clear(name: str, endpoint: Endpoint, obstacle: Obstacle) -> None:
    """Refuse an endpoint whose mean, or more than a trace of whose mass, is inside the obstacle."""
    if not (radius_km := obstacle.radius_km):
        return
    distance = float(np.linalg.norm(endpoint.mean_km))
    if distance <= radius_km:
        raise InputError(
            f"the {name} is inside {obstacle.name}: its mean is {distance:.6g} km from the centre, and the radius is "
            f"{radius_km:.6g} km. Positions are in km from the centre, not from the surface"
        )
    if _height_of_tail(endpoint, 0.1 * MOST_MASS_INSIDE) > radius_km:
        return
    draws = endpoint.sample(_DRAWS, np.random.default_rng(0))
    share = float(np.mean(np.linalg.norm(draws, axis=1) < radius_km))
    if share > MOST_MASS_INSIDE:
        sigmas = np.sqrt(np.linalg.eigvalsh(endpoint.covariance_km2))
        raise InputError(
            f"{100 * share:.3g}% of the {name} is inside {obstacle.name}, and at most {MOST_MASS_INSIDE:.1%} may be. "
            f"Its mean is {distance - radius_km:.6g} km up and its sigmas are {listed(sigmas)} km: were these metres? "
            "If not, raise it or narrow it"
        )


def check_in_box(name: str, endpoint: Endpoint, lower_km: ArrayLike, upper_km: ArrayLike) -> None:
    """Refuse a fixed box that misses an endpoint."""
    if not (np.less(lower_km, endpoint.mean_km) & np.less(endpoint.mean_km, upper_km)).all():
        raise InputError(
            f"the {name}'s mean [{listed(endpoint.mean_km, 6)}] km is outside the fixed box: "
            "widen [grid] lower_km and upper_km"
        )


def _has_own_mass(gravity: Gravity) -> bool:
    return CENTRES[gravity.body].has_mu(gravity.mu_km3_s2)


def _height_of_tail(endpoint: Endpoint, tail: float) -> float:
    """The distance from the centre to a level plane under the cloud, with at most `tail` of the mass below it."""
    distance = float(np.linalg.norm(endpoint.mean_km))
    up = endpoint.mean_km / distance
    axes = np.array([up, *np.linalg.svd(up[None])[2][1:]])
    root = np.linalg.cholesky(axes @ endpoint.covariance_km2 @ axes.T)
    lower, _ = endpoint.extent(np.linalg.solve(root, axes), tail)
    return distance + float(lower[0] * root[0, 0])
