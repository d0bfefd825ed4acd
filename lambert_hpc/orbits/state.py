"""An orbit state with its covariance, in the frames that its file gives them in."""

from dataclasses import dataclass

import numpy as np

from lambert_hpc import validate
from lambert_hpc.arrays import Array
from lambert_hpc.dynamics.gravity import Gravity
from lambert_hpc.orbits.epoch import Epoch
from lambert_hpc.orbits.field import Field
from lambert_hpc.orbits.frames import (
    EARTH_FIXED,
    INERTIAL,
    LOCAL,
    LOCAL_FRAMES,
    OF_DATE,
    SPIN_RAD_S,
    EarthOrientation,
    Frame,
    check_frame,
    frame_name,
    local_axes,
)

COVARIANCE_FRAMES = LOCAL + INERTIAL + EARTH_FIXED


@dataclass(frozen=True)
class Covariance:
    """A 3x3 position block in km^2, and the name of its frame."""

    matrix_km2: Array
    frame: str
    with_velocity: Array | None = None
    """The whole 6x6 matrix in km and s, if the file has a sound one."""
    rotating: bool | None = None
    """Whether its velocities are those seen from the turning axes, or None if the frame's name does not say."""
    frame_epoch: Epoch | None = None
    """The date of a frame of date, if it is neither that of the state's frame nor the state's own."""
    faulty_velocity: bool = False
    """Whether the file has rows for the velocity that could not be used."""

    @classmethod
    def checked(cls, matrix: Array, line: int, frame: Field, frame_epoch: Epoch | None = None) -> "Covariance":
        """The covariance in a symmetric matrix. A faulty position block is refused. Other faults are dropped."""
        what = f"{Field('', line).place}the position covariance"
        block = validate.covariance(what, matrix[:3, :3], np.zeros(3))
        name = frame_name(f"{frame.place}the covariance's frame", frame.text, COVARIANCE_FRAMES)
        suffix = frame.text.upper().rpartition("_")[2]
        rotating = {"ROTATING": True, "INERTIAL": False}.get(suffix) if name in LOCAL else name in EARTH_FIXED
        stated = len(matrix) >= 6 and bool(matrix[3:6].any())
        whole = matrix[:6, :6] if stated and validate.is_covariance(matrix[:6, :6]) else None
        return cls(block, name, whole, rotating, frame_epoch if name in OF_DATE else None, stated and whole is None)


@dataclass(frozen=True)
class OrbitState:
    """A position and a velocity. The velocity is as seen in the frame, which may rotate."""

    name: str
    epoch: Epoch
    frame: Frame
    position_km: Array
    velocity_km_s: Array
    covariance: Covariance | None = None
    remarks: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def about(self, body: str) -> "OrbitState":
        """The same state, once its frames are known to have a meaning about this body."""
        check_frame("the state's frame", self.frame.name, body)
        if self.covariance:
            check_frame("the covariance's frame", self.covariance.frame, body)
        return self

    def vectors_in(self, frame: Frame, earth: EarthOrientation) -> tuple[Array, Array]:
        """The position and the inertial velocity."""
        rotation = self.frame.rotation_to(frame, earth)
        velocity = self.frame.inertial_velocity(self.position_km, self.velocity_km_s, earth)
        return rotation @ self.position_km, rotation @ velocity

    def covariance_axes(self, frame: Frame, earth: EarthOrientation) -> Array:
        """The axes of the covariance as columns, in the components of another frame."""
        assert self.covariance is not None
        name, date = self.covariance.frame, self.covariance.frame_epoch
        if name in LOCAL:
            return local_axes(name, *self.vectors_in(frame, earth))
        own = self.frame if name == self.frame.name and date is None else Frame(name, date or self.epoch)
        return own.rotation_to(frame, earth)

    def covariance_in(self, frame: Frame, earth: EarthOrientation, gravity: Gravity, rotating: bool = False) -> Array:
        """The covariance in an inertial frame: 6x6 if it has the velocity, and else 3x3.

        `rotating` says how to take velocities in axes such as RTN, where the file does not.
        """
        covariance, axes, spin = self.covariance, self.covariance_axes(frame, earth), np.zeros(3)
        assert covariance is not None
        if covariance.with_velocity is None:
            return axes @ covariance.matrix_km2 @ axes.T
        if rotating if covariance.rotating is None else covariance.rotating:
            position, velocity = self.vectors_in(frame, earth)
            if covariance.frame not in LOCAL_FRAMES:
                spin = SPIN_RAD_S * axes[:, 2]
            elif LOCAL_FRAMES[covariance.frame].follows_velocity:
                spin = np.cross(velocity, -gravity.gradient(position)) / (velocity @ velocity)
            else:
                spin = np.cross(position, velocity) / (position @ position)
        change = np.block([[axes, np.zeros((3, 3))], [np.cross(spin, axes.T).T, axes]])
        return change @ covariance.with_velocity @ change.T


@dataclass(frozen=True)
class Interpolated:
    """How a state between tabulated ones was found, and how far off it may be."""

    method: str
    error_km: Array
    """Vectors in the state's frame, as rows. Each may add to the position with either sign."""
    cause: str
    """Why the error may be large."""
    prescribed: tuple[str, Array] | None = None
    """The name and the result of the polynomial that the file prescribes."""


def state_frame(name: Field, epoch: Epoch, frozen_at: Epoch | None = None, key: str = "REF_FRAME") -> Frame:
    """The frame of a state, from its name in a file. A frame of date may be frozen at another epoch."""
    known = frame_name(f"{name.place}{key}", name.text, INERTIAL + EARTH_FIXED)
    return Frame(known, frozen_at if frozen_at and known in OF_DATE else epoch)


def symmetric(entries: Array, size: int, upper: bool = False) -> Array:
    """The symmetric matrix whose lower or upper triangle is listed row by row."""
    matrix = np.zeros((size, size))
    matrix[(np.triu_indices if upper else np.tril_indices)(size)] = entries
    return matrix + (np.triu(matrix, 1) if upper else np.tril(matrix, -1)).T
