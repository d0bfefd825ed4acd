"""The mean elements of a TLE or an OMM, and their state by SGP4."""

import datetime
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from lambert_hpc.dynamics.gravity import Gravity
from lambert_hpc.errors import InputError
from lambert_hpc.orbits.epoch import DAY_S, Epoch
from lambert_hpc.orbits.field import Field
from lambert_hpc.orbits.frames import Frame
from lambert_hpc.orbits.orbit import Label, Orbit
from lambert_hpc.orbits.state import Covariance, OrbitState
from lambert_hpc.validate import at, shown

MOST_DAYS = 30
"""The most days from the elements' epoch. By then drag and manoeuvres take a low orbit hundreds of km from SGP4's."""

_DAY_0 = datetime.date(1949, 12, 31).toordinal()
"""The day from which SGP4 counts its epochs."""
_SGP4_TYPES = ("", "0", "2")
"""The ephemeris types of SGP4. Published sets have 0."""
_OTHER_TYPES = {"3": ", which is PPT3 to CCSDS and SDP4 to older tools", "4": ", SGP4-XP"}


@dataclass(frozen=True)
class Elements:
    """Mean elements in the units of a TLE: revolutions a day, degrees, and inverse Earth radii."""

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
    """An orbit that SGP4 gives from one set of elements, for MOST_DAYS on either side of their epoch."""

    label: Label
    read_elements: Callable[[], Elements]
    read_covariance: Callable[[], Covariance | None] = lambda: None
    decay_date: Field | None = None
    """The day of re-entry, which a catalogue may give."""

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
        warnings = self._check_decay(epoch, days) if days else ()
        position, velocity = _sgp4(self.elements, days)
        remark = "the state is by SGP4" + (f", {days:+.3g} days from the elements' epoch" if days else "")
        remark += "; such a state is typically off by 1 km at that epoch, and by 1 to 3 km more for each day from it"
        state = OrbitState(str(self.label), epoch, Frame("TEME", epoch), np.array(position), np.array(velocity))
        covariance = self.read_covariance() if with_covariance else None
        if covariance and epoch.compare(self.elements.epoch):
            raise InputError(
                f"has a covariance only at {self.elements.epoch}: remove epoch, or give sigma_km beside file"
            )
        return replace(state, covariance=covariance, remarks=(remark,), warnings=warnings), None

    @cached_property
    def _lifetimes_days(self) -> dict[bool, float]:
        """How long SGP4 keeps the object in orbit after the elements' epoch (True), and before it (False).

        SGP4 flags a decay only while its orbit lies under the surface. Its series in time then take the orbit through
        the centre and out again, with no flag, so every minute on the way is tried.
        """
        satellite, days, lifetimes = _satellite(self.elements), np.arange(1440 * (MOST_DAYS + 1)) / 1440, {}
        for later, times in ((True, days), (False, -days)):
            errors, _, _ = satellite.sgp4_array(np.full_like(days, satellite.jdsatepoch), satellite.jdsatepochF + times)
            lifetimes[later] = float(days[errors > 0].min(initial=math.inf))
        return lifetimes

    def _check_decay(self, epoch: Epoch, days: float) -> tuple[str, ...]:
        """Refuse an epoch beyond a decay. Return a warning if a decay on the other side is nearer than the epoch."""
        own, stated = self.elements.epoch, self.decay_date
        with at("DECAY_DATE"):
            if stated and stated.text[0].isdecimal() and epoch.day > own.day and epoch.day > stated.epoch("UTC").day:
                raise InputError(f"{stated.place}{self.label} decayed on {stated.text}, before {epoch}")

        def decay(later: bool) -> str:
            side = "after" if later else "before"
            return f"the orbit of {self.label} decays {self._lifetimes_days[later]:.3g} days {side} the elements' epoch"

        if abs(days) >= self._lifetimes_days[days > 0]:
            raise InputError(
                f"SGP4 gives no state at {epoch}, since by its drag terms {decay(days > 0)}, {own}. "
                "Choose an epoch nearer to that, or other elements"
            )
        if abs(days) >= self._lifetimes_days[days < 0]:
            return (f"by SGP4 {decay(days < 0)}, so a state that is further from that epoch may be far off",)
        return ()


def _sgp4(elements: Elements, days: float) -> tuple[list[float], list[float]]:
    from sgp4.api import SGP4_ERRORS

    error, position, velocity = _satellite(elements).sgp4_tsince(1440 * days)
    if error or not np.isfinite([position, velocity]).all():
        raise InputError(f"SGP4 gives no state at this epoch: {SGP4_ERRORS.get(error, 'the result is not finite')}")
    return position, velocity


def _satellite(elements: Elements) -> Any:
    from sgp4.api import WGS72, Satrec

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
    return satellite
