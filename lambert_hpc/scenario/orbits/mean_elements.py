"""The mean elements of a TLE or an OMM, and their state by SGP4."""

import datetime
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lambert_hpc.dynamics.gravity import Gravity
from lambert_hpc.errors import InputError
from lambert_hpc.scenario.orbits.epoch import DAY_S, Epoch
from lambert_hpc.scenario.orbits.frames import Frame
from lambert_hpc.scenario.orbits.orbit import Label, Orbit
from lambert_hpc.scenario.orbits.state import Covariance, OrbitState
from lambert_hpc.validate import shown

MOST_DAYS = 30
"""From the elements' epoch. By then drag and manoeuvres have taken a low orbit hundreds of km from SGP4's."""

_DAY_0 = datetime.date(1949, 12, 31).toordinal()
"""SGP4 counts days from this one."""
_SGP4_TYPES = ("", "0", "2")
"""The ephemeris types of SGP4. Published sets have 0."""
_OTHER_TYPES = {"3": ", which is PPT3 to CCSDS and SDP4 to older tools", "4": ", SGP4-XP"}


@dataclass(frozen=True)
class Elements:
    """In the units of a TLE: revolutions a day, degrees, and inverse Earth radii."""

    epoch: Epoch
    mean_motion: float
    eccentricity: float
    inclination: float
    ascending_node: float
    argument_of_perigee: float
    mean_anomaly: float
    bstar: float


def check_ephemeris_type(written: str, place: str) -> None:
    """Refuse elements of another theory, which SGP4 would turn into a wrong state without complaint."""
    if written.strip() not in _SGP4_TYPES:
        name = _OTHER_TYPES.get(written, "")
        raise InputError(f"{place}the ephemeris type is {shown(written)}{name}, and only elements for SGP4 are read")


@dataclass(frozen=True)
class MeanElements(Orbit):
    label: Label
    read_elements: Callable[[], Elements]
    read_covariance: Callable[[], Covariance | None] = lambda: None

    @cached_property
    def elements(self) -> Elements:
        return self.read_elements()

    @property
    def span(self) -> tuple[Epoch, Epoch]:
        return self.elements.epoch, self.elements.epoch

    def covers(self, epoch: Epoch) -> bool:
        return abs(epoch.day - self.elements.epoch.day) <= MOST_DAYS

    def state(self, epoch: Epoch, gravity: Gravity, with_covariance: bool) -> tuple[OrbitState, None]:
        """The state in TEME. SGP4 has constants of its own, those of WGS 72."""
        days = epoch.seconds_since(self.elements.epoch) / DAY_S
        position, velocity = _sgp4(self.elements, days)
        remark = "the state is by SGP4" + (f", {days:+.3g} days from the elements' epoch" if days else "")
        remark += "; such a state is typically off by 1 km at that epoch, and by 1 to 3 km more for each day from it"
        state = OrbitState(str(self.label), epoch, Frame("TEME", epoch), np.array(position), np.array(velocity))
        covariance = self.read_covariance() if with_covariance else None
        if covariance and epoch.compare(self.elements.epoch):
            raise InputError(
                f"has a covariance only at {self.elements.epoch}: remove epoch, or give sigma_km beside file"
            )
        return replace(state, covariance=covariance, remarks=(remark,)), None


def _sgp4(elements: Elements, days: float) -> tuple[list[float], list[float]]:
    from sgp4.api import SGP4_ERRORS, WGS72, Satrec

    # One revolution in three years lies beyond the Earth's sphere of influence, and 20 a day lie inside the Earth.
    if not (1e-3 < elements.mean_motion < 20 and 0 <= elements.eccentricity < 1 and 0 <= elements.inclination <= 180):
        raise InputError(
            f"the elements are no orbit of the Earth: the mean motion is {elements.mean_motion:g} revolutions a day, "
            f"the eccentricity {elements.eccentricity:g}, and the inclination {elements.inclination:g} degrees"
        )
    satellite, unused = Satrec(), 0
    satellite.sgp4init(
        WGS72,
        "i",
        unused,
        elements.epoch.day - _DAY_0 + elements.epoch.second / DAY_S,
        elements.bstar,
        unused,
        unused,
        elements.eccentricity,
        math.radians(elements.argument_of_perigee),
        math.radians(elements.inclination),
        math.radians(elements.mean_anomaly),
        elements.mean_motion * 2 * math.pi / 1440,
        math.radians(elements.ascending_node),
    )
    error, position, velocity = satellite.sgp4_tsince(1440 * days)
    if error or not np.isfinite([position, velocity]).all():
        raise InputError(f"SGP4 gives no state at this epoch: {SGP4_ERRORS.get(error, 'the result is not finite')}")
    return position, velocity
