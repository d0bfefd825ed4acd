"""A planet or the Moon as an end of a transfer."""

import datetime
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from lambert_hpc import validate
from lambert_hpc.dynamics.bodies import BODIES
from lambert_hpc.endpoints.gaussian import Gaussian
from lambert_hpc.errors import InputError
from lambert_hpc.orbits.end import OrbitEnd
from lambert_hpc.orbits.epoch import Epoch, instant
from lambert_hpc.orbits.field import Field
from lambert_hpc.orbits.frames import NO_EARTH_DATA, Frame, frame_name
from lambert_hpc.orbits.planets import Planets
from lambert_hpc.orbits.state import COVARIANCE_FRAMES, Covariance, OrbitState


class Planet(Gaussian):
    """A Gaussian about a planet's centre or the Moon's, with that body's velocity as its orbit's.

    A `Scenario` puts it where the body is when the flight gets there, or at `epoch`, which is a date in UTC. The sigmas
    are along the scenario's axes, unless `covariance_frame` names others.
    """

    frame = "ICRF"

    def __init__(
        self,
        name: str,
        covariance_km2: ArrayLike | None = None,
        *,
        sigma_km: ArrayLike | None = None,
        covariance_frame: str | None = None,
        epoch: str | datetime.date | Epoch | None = None,
    ) -> None:
        self.name = validate.choice("planet", name, [name for name in BODIES if name != "Sun"])
        super().__init__(np.zeros(3), covariance_km2, sigma_km=sigma_km)
        self.epoch = None if epoch is None else instant("epoch", epoch)
        self._axes = (
            None if covariance_frame is None else frame_name("covariance_frame", covariance_frame, COVARIANCE_FRAMES)
        )

    def placed(self, epoch: Epoch, body: str, frame: Frame, planets: Planets) -> OrbitEnd:
        """The end about a central body."""
        own = BODIES[self.name]
        if body == self.name:
            raise InputError(f'is {own.title}, which is the central body: set body = "Sun" under [gravity]')
        vectors = planets.states(own.number, BODIES[body].number, epoch)
        covariance = Covariance(self.covariance_km2, self._axes or frame.name)
        remarks = [f"its state is that of the ephemeris {planets.name}"]
        if doubt_km := planets.doubt_km(own.number) + planets.doubt_km(BODIES[body].number):
            remarks.append(f"a barycentre stands for a planet there, within {doubt_km:g} km")
        position_km, velocity_km_s = vectors @ frame.from_gcrf(NO_EARTH_DATA).T
        state = OrbitState(own.title, epoch, frame, position_km, velocity_km_s, covariance, tuple(remarks))
        return OrbitEnd(Path(self.name), state.about(body), Field(body, 0))

    def __repr__(self) -> str:
        return f"<Planet: {self.name}, {validate.sigmas(self.covariance_km2)}>"
