"""Where a dated scenario's bodies are and how its own body turns, in the scenario's axes and times."""

from collections.abc import Sequence
from functools import cached_property

import erfa
import numpy as np

from lambert_hpc.arrays import Array
from lambert_hpc.dynamics.bodies import BODIES
from lambert_hpc.dynamics.potential import ThirdBodies
from lambert_hpc.dynamics.series import Series
from lambert_hpc.orbits.epoch import DAY_S, instant
from lambert_hpc.orbits.frames import EarthOrientation, Frame, body_axes, frame_from_text
from lambert_hpc.orbits.planets import Planets
from lambert_hpc.scenario.model import Scenario
from lambert_hpc.validate import AU_KM

_PLACE_SHARE = 1e-10
"""The accuracy of a body's place, as a share of its distance. That is 4 cm for the Moon."""

_AXES_SHARE = 1e-8
"""The accuracy of the turning axes, in radians. That is 6 cm on the Earth, where the finest harmonics span 100 km."""


class Sky:
    def __init__(self, scenario: Scenario) -> None:
        self._scenario, self.epoch = scenario, instant("epoch", scenario.epoch)
        self._earth = EarthOrientation(scenario.ut1_minus_utc_s, scenario.polar_motion_arcsec)
        self._from_icrf = frame_from_text(scenario.inertial_frame, self.epoch).from_gcrf(self._earth)

    @cached_property
    def planets(self) -> Planets:
        return Planets(self._scenario.gravity.ephemeris)

    def bodies(self, names: Sequence[str]) -> ThirdBodies | None:
        """These bodies over the flight. A planet with moons of its own is their common barycentre."""
        if not names:
            return None
        own, origin = [BODIES[name] for name in names], BODIES[self._scenario.gravity.body].number
        numbers = [body.number // 100 if body.moons_km3_s2 else body.number for body in own]

        def places(times_s: Array) -> Array:
            return self.planets.positions(numbers, origin, self.epoch, times_s) @ self._from_icrf.T

        series = Series.fit(places, self._scenario.flight_time_s, _PLACE_SHARE)
        return ThirdBodies(tuple(names), np.array([body.mu_km3_s2 + body.moons_km3_s2 for body in own]), series)

    def sun_km(self, times_s: Array) -> Array:
        """Roughly where the Sun is, with the shape (times, 3). ERFA's series for the planets serves in any year."""
        number = BODIES[self._scenario.gravity.body].number // 100
        if not number:
            return np.zeros((len(times_s), 3))
        midnight, days = self.epoch.tt()
        return np.asarray(
            -AU_KM * erfa.ufunc.plan94(midnight, days + times_s / DAY_S, number)[0]["p"] @ self._from_icrf.T
        )

    def pole(self, body: str) -> Array:
        return np.asarray(self._from_icrf @ Frame.equatorial(body, self.epoch).from_gcrf(self._earth)[2])

    def turning_axes(self) -> Series:
        """The matrix that takes the scenario's components to those of the body's gravity fields."""

        def axes(times_s: Array) -> Array:
            epochs = (self.epoch.later(time_s, "TT") for time_s in times_s.tolist())
            return (
                np.array([body_axes(self._scenario.gravity.body, epoch, self._earth) for epoch in epochs])
                @ self._from_icrf.T
            )

        return Series.fit(axes, self._scenario.flight_time_s, _AXES_SHARE)
