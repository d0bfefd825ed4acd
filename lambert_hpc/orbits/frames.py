"""Reference frames, each as a rotation from GCRF, by the IAU 2006/2000A models or a body's pole.

GCRF has the axes of the ICRF, and stands for them about any centre.
"""

import re
from dataclasses import dataclass, replace
from typing import NamedTuple

import erfa
import numpy as np

from lambert_hpc.arrays import Array
from lambert_hpc.dynamics.bodies import BODIES, ROTATIONS
from lambert_hpc.errors import InputError
from lambert_hpc.orbits import iers
from lambert_hpc.orbits.epoch import Epoch
from lambert_hpc.validate import shown

ECLIPTIC = "J2000_ECLIPTIC"
EQUATORS_OF_J2000 = {"MCI": "Mars", "MOON_INERTIAL": "Moon"}
"""The frames whose z is a body's pole at J2000, and whose x is the ascending node of its equator on the ICRF's."""
OF_DATE = ("MOD", "TOD", "TEME")
INERTIAL = ("GCRF", "EME2000", *OF_DATE, ECLIPTIC, *EQUATORS_OF_J2000)
EARTH_FIXED = ("ITRF", "TDR")
OWNERS = dict.fromkeys(OF_DATE + EARTH_FIXED, "Earth") | EQUATORS_OF_J2000
"""The frames that serve about one body only."""

OBLIQUITY_RAD = 84381.448 * erfa.DAS2R
"""The turn about the x axis of the ICRF by which Horizons defines its ecliptic of J2000."""

_TO_PRINCIPAL_AXES_RAD = np.array([0.30, 78.56, 67.92]) * erfa.DAS2R
"""The turns about x, y and z from the Moon's mean axes, which the IAU's model follows, to its principal ones in
DE421."""


class LocalFrame(NamedTuple):
    """Axes that travel with the orbit, as an arrangement of those of RTN, or of TNW if they follow the velocity."""

    follows_velocity: bool
    order: tuple[int, int, int]
    """Which of those axes x, y and z are, counted from 1. A minus sign reverses an axis."""
    meaning: str


LOCAL_FRAMES = {
    "RTN": LocalFrame(False, (1, 2, 3), "radial, transverse, orbit normal"),
    "TNW": LocalFrame(True, (1, 2, 3), "along the velocity, inward, orbit normal"),
    "NTW": LocalFrame(True, (-2, 1, 3), "outward, along the velocity, orbit normal"),
    "VNC": LocalFrame(True, (1, 3, -2), "along the velocity, orbit normal, outward"),
    "LVLH": LocalFrame(False, (2, -3, -1), "transverse, against the orbit normal, nadir"),
}
LOCAL = tuple(LOCAL_FRAMES)

SPIN_RAD_S = 7.292115146706979e-5
"""The rate of the Earth rotation angle of the IAU 2000 model: 1.00273781191135448 turns in a day of UT1."""
_OTHER_NAMES = {
    "GCRF": r"GCRS|ICRF\d?",
    "EME2000": r"J2000|J2K|MEME2000",
    ECLIPTIC: r"ECLIPJ2000|ECLIPTIC",
    "MCI": r"MARSIAU|MME2000",
    "MOON_INERTIAL": r"MOONINERTIAL",
    "TOD": r"TOD_?EARTH",
    "MOD": r"MOD_?EARTH",
    "TEME": r"TEMEOFDATE",
    "ITRF": r"ITRF[-_ ]?\d{2,4}|ITRS|ECEF|FIXED_EARTH|GRC|WGS-?84",
    "TDR": r"GTOD|PEF|EFG",
    "RTN": r"(RTN|RSW|RIC|QSW|UVW)(_INERTIAL|_ROTATING)?",
    "TNW": r"TNW_(INERTIAL|ROTATING)",
    "NTW": r"NTW_(INERTIAL|ROTATING)",
    "VNC": r"VN[CB](_INERTIAL|_ROTATING)?",
    "LVLH": r"VVLH|LVLH_(INERTIAL|ROTATING)",
}


@dataclass(frozen=True)
class EarthOrientation:
    """Measured values that no model gives. Those left as None come from the IERS's table."""

    ut1_minus_utc_s: float | None = None
    polar_motion_arcsec: tuple[float, float] | None = None

    def at(self, epoch: Epoch) -> tuple[float, Array]:
        """UT1 - UTC in seconds, and the pole's x and y in radians."""
        offset_s, pole = self.ut1_minus_utc_s, self.polar_motion_arcsec
        if offset_s is None or pole is None:
            own_s, x, y = iers.measured(epoch).values
            offset_s, pole = own_s if offset_s is None else offset_s, pole or (x, y)
        return offset_s, np.array(pole) * erfa.DAS2R


NO_EARTH_DATA = EarthOrientation(0.0, (0.0, 0.0))
"""Zeros for both values. They are exact for work within one file, where a state returns by the rotation it came by."""


@dataclass(frozen=True)
class Frame:
    """A set of axes. Those that move are frozen at the epoch. The name of a body stands for its equator of date."""

    name: str
    epoch: Epoch

    @classmethod
    def equatorial(cls, body: str, epoch: Epoch) -> "Frame":
        """The frame whose z axis is the body's pole, about which J2 acts."""
        return cls("TOD" if body == "Earth" else body, epoch)

    def from_gcrf(self, earth: EarthOrientation) -> Array:
        """The matrix that takes GCRF components to this frame's."""
        if self.name in ("GCRF", "EME2000"):
            return np.eye(3) if self.name == "GCRF" else np.asarray(erfa.bp06(erfa.DJ00, 0.0)[0])
        if self.name == ECLIPTIC:
            return np.asarray(erfa.rx(OBLIQUITY_RAD, np.eye(3)))
        if self.name in EQUATORS_OF_J2000:
            return ROTATIONS[EQUATORS_OF_J2000[self.name]].equatorial_axes(0.0)
        if self.name in ROTATIONS:
            return ROTATIONS[self.name].equatorial_axes((sum(self.epoch.tt()) - erfa.DJ00) / erfa.DJC)
        offset_s, pole = (earth if self.name in EARTH_FIXED else NO_EARTH_DATA).at(self.epoch)
        tt, ut1 = self.epoch.tt(), self.epoch.ut1(offset_s)
        of_celestial = {"MOD": erfa.pmat06(*tt), "TOD": erfa.pnm06a(*tt)}
        if self.name in of_celestial:
            return np.asarray(of_celestial[self.name])
        rotating = erfa.rz(erfa.gst06a(*ut1, *tt), of_celestial["TOD"])
        if self.name == "TEME":
            return np.asarray(erfa.rz(-erfa.gmst82(*ut1), rotating))
        if self.name == "TDR":
            return np.asarray(rotating)
        return np.asarray(erfa.pom00(*pole, erfa.sp00(*tt)) @ rotating)

    def rotation_to(self, other: "Frame", earth: EarthOrientation) -> Array:
        """The matrix that takes this frame's components to the other's."""
        return np.eye(3) if str(self) == str(other) else other.from_gcrf(earth) @ self.from_gcrf(earth).T

    def pole(self, epoch: Epoch, earth: EarthOrientation, body: str = "Earth") -> Array:
        """The body's axis of rotation at an epoch, in this frame."""
        if epoch.system == "GMST":  # The axis moves so slowly that the calendar date is enough.
            dated = replace(self, epoch=replace(self.epoch, system="TT"))
            return dated.pole(replace(epoch, system="TT"), earth, body)
        return Frame.equatorial(body, epoch).rotation_to(self, earth)[:, 2]

    def inertial_velocity(self, position_km: Array, velocity_km_s: Array, earth: EarthOrientation) -> Array:
        """A velocity seen in this frame, plus that of the frame's own rotation."""
        if self.name not in EARTH_FIXED:
            return velocity_km_s
        return velocity_km_s + SPIN_RAD_S * np.cross(self.pole(self.epoch, earth), position_km)

    def __str__(self) -> str:
        return f"{self.name} of {self.epoch}" if self.name in (*OF_DATE, *EARTH_FIXED, *ROTATIONS) else self.name


def body_axes(body: str, epoch: Epoch, earth: EarthOrientation) -> Array:
    """The matrix that takes GCRF components to the turning axes in which a body's gravity fields are given."""
    if body == "Earth":
        return Frame("ITRF", epoch).from_gcrf(earth)
    meridian_rad = ROTATIONS[body].angles_rad((sum(epoch.tt()) - erfa.DJ00) / erfa.DJC)[2]
    axes = erfa.rz(meridian_rad, Frame(body, epoch).from_gcrf(earth))
    if body == "Moon":
        about_x, about_y, about_z = _TO_PRINCIPAL_AXES_RAD
        axes = erfa.rz(about_z, erfa.ry(about_y, erfa.rx(about_x, axes)))
    return np.asarray(axes)


def frame_from_text(text: str, epoch: Epoch) -> Frame:
    """The inertial frame that `name_about` gives this text. The epoch serves one that has no date."""
    name, _, date = text.partition(" of ")
    own = Epoch.parse(*date.rsplit(" ", 1)) if date else epoch
    # The axes move so slowly that a calendar date in GMST is enough.
    return Frame(frame_name("the frame", name, INERTIAL), replace(own, system="TT") if own.system == "GMST" else own)


def name_about(body: str, frame: object) -> str:
    """A frame as users know it: the axes of GCRF are called ICRF about any centre but the Earth."""
    return "ICRF" if str(frame) == "GCRF" and body != "Earth" else str(frame)


def check_frame(what: str, name: str, body: str) -> None:
    """Refuse another body's frame. A file may mean the centre's own axes by such a name, and tools differ on that."""
    if (owner := OWNERS.get(name, body)) != body:
        usable = [name_about(body, each) for each in INERTIAL if OWNERS.get(each, body) == body]
        centre = BODIES[body].title if body in BODIES else body
        raise InputError(
            f"{what} is {name}, a frame of {BODIES[owner].title}, and the centre is {centre}: "
            f"use one of {', '.join(usable)}"
        )


def frame_name(key: str, text: object, allowed: tuple[str, ...]) -> str:
    """The usual name of a frame that a file or a scenario may spell in another way."""
    for name in allowed:
        if isinstance(text, str) and re.fullmatch(f"{name}|{_OTHER_NAMES[name]}", text.strip(), re.I):
            return name
    raise InputError(f"{key} is {shown(text)}, and must be one of {', '.join(allowed)}")


def local_axes(name: str, position_km: Array, velocity_km_s: Array) -> Array:
    """The axes of a local orbital frame as columns, from an inertial state."""
    normal = np.cross(position_km, velocity_km_s)
    if np.linalg.norm(normal) <= 1e-9 * np.linalg.norm(position_km) * np.linalg.norm(velocity_km_s) + 1e-30:
        raise InputError(f"the covariance is in {name}, which needs a velocity that is neither zero nor radial")
    first = velocity_km_s if LOCAL_FRAMES[name].follows_velocity else position_km
    axes = np.column_stack([first, np.cross(normal, first), normal])
    axes = axes / np.linalg.norm(axes, axis=0)
    return np.column_stack([np.sign(place) * axes[:, abs(place) - 1] for place in LOCAL_FRAMES[name].order])
