"""The forces that the solver does not have, and the miss to expect from each for an ordinary spacecraft."""

from collections.abc import Iterator, Sequence

import numpy as np

from lambert_hpc.arrays import Array
from lambert_hpc.dynamics.bodies import BODIES
from lambert_hpc.dynamics.gravity import Gravity
from lambert_hpc.dynamics.potential import ThirdBodies
from lambert_hpc.forces.choice import Choice
from lambert_hpc.forces.response import NEGLIGIBLE_SIGMAS, Response
from lambert_hpc.validate import AU_KM

_AREA_M2_KG = 0.01
"""The area for each kilogram of an ordinary spacecraft. A CubeSat with its panels out has three times as much."""

_DRAG, _REFLECTION = 2.2, 1.3
"""The usual coefficients of drag and of sunlight's pressure."""

_SUNLIGHT_N_M2 = 4.56e-6
"""The pressure of sunlight at 1 au."""

_AIR = {
    "Earth": {0: 1.2, 100: 5.3e-7, 120: 2.4e-8, 150: 2.1e-9, 200: 2.8e-10, 300: 2.4e-11, 400: 3.7e-12, 500: 7.0e-13}
    | {700: 3.6e-14, 1000: 3.0e-15, 3000: 2e-18},
    "Mars": {0: 0.02, 100: 1e-7, 150: 1e-10, 200: 1e-12, 300: 1e-14, 600: 1e-17},
    "Venus": {0: 65.0, 100: 5e-5, 150: 3e-10, 200: 2e-13, 300: 4e-15, 600: 1e-17},
}
"""The density in kg/m^3 at some altitudes in km, under a moderate Sun. High up it varies tenfold with the Sun's
cycle."""

_ROUGHNESS = 0.3
"""The size of an unknown field beside J2, as the Moon's and that of Mars are to within a factor of three."""


def left_out(choice: Choice, bodies: ThirdBodies | None, responses: Sequence[Response]) -> dict[str, dict[str, float]]:
    """For each force that may matter, its largest miss over the segments, in km and in the target's sigmas."""
    misses: dict[str, dict[str, float]] = {}
    for response in responses:
        for name, pulls in _accelerations(choice, bodies, response):
            miss_km = response.miss_km(pulls)
            if (sigmas := float(response.sigmas(miss_km))) > misses.get(name, {}).get("miss_sigmas", NEGLIGIBLE_SIGMAS):
                misses[name] = {"miss_km": float(np.linalg.norm(miss_km)), "miss_sigmas": sigmas}
    return misses


def _accelerations(choice: Choice, bodies: ThirdBodies | None, response: Response) -> Iterator[tuple[str, Array]]:
    gravity, places, velocities = choice.scenario.gravity, response.position_km, response.velocity_km_s
    if air := _AIR.get(gravity.body):
        altitudes_km = np.linalg.norm(places, axis=1) - BODIES[gravity.body].radius_km
        densities = np.exp(np.interp(altitudes_km, list(air), np.log(list(air.values())), right=-np.inf))
        yield (
            "drag",
            -500 * _DRAG * _AREA_M2_KG * (densities * np.linalg.norm(velocities, axis=1))[:, None] * velocities,
        )
    from_sun = places - choice.sky.sun_km(response.times_s)
    distances_km = np.linalg.norm(from_sun, axis=1, keepdims=True)
    behind_km = np.maximum(np.sum(places * from_sun / distances_km, axis=1), 0) * (gravity.body != "Sun")
    lit = np.sum(places**2, axis=1) - behind_km**2 > gravity.radius_km**2
    pressure = 1e-3 * _REFLECTION * _AREA_M2_KG * _SUNLIGHT_N_M2 * AU_KM**2
    yield "sunlight", pressure * lit[:, None] * from_sun / distances_km**3
    if choice.lacks_field:
        yield f"the harmonics of {gravity.title}", _ROUGHNESS * _oblateness(gravity, places)
    for name, centres_km in (
        zip(bodies.names, bodies.at(response.times_s).swapaxes(0, 1), strict=True) if bodies else ()
    ):
        own = Gravity(body=name, pole=choice.sky.pole(name))
        yield f"the oblateness of {own.title}", _oblateness(own, places - centres_km) - _oblateness(own, -centres_km)


def _oblateness(gravity: Gravity, places_km: Array) -> Array:
    """J2's part of the acceleration."""
    return np.asarray(
        Gravity(gravity.mu_km3_s2, 0, body=gravity.body).gradient(places_km) - gravity.gradient(places_km)
    )
