"""A state from an orbit file in another inertial frame, with a bound on the error of that conversion."""

import math
from dataclasses import replace
from typing import NamedTuple

import erfa
import numpy as np

from lambert_hpc.arrays import Array
from lambert_hpc.dynamics.gravity import Gravity
from lambert_hpc.endpoints.gaussian import Gaussian
from lambert_hpc.endpoints.motion import Motion
from lambert_hpc.orbits import iers
from lambert_hpc.orbits.frames import (
    EARTH_FIXED,
    EQUATORS_OF_J2000,
    LOCAL_FRAMES,
    SPIN_RAD_S,
    EarthOrientation,
    Frame,
    name_about,
)
from lambert_hpc.orbits.state import OrbitState
from lambert_hpc.validate import length, sigmas

_MODEL_ERROR_RAD = 0.1 * erfa.DAS2R
"""The difference between the IAU 2006/2000A models and those of 1976 and 1980, which many files were made with."""
_MEASURED_ERROR_RAD = 0.002 * erfa.DAS2R
"""The error left with exact UT1 and polar motion: the pole's offsets from the model, and the tides in its motion."""
_EQUATOR_ERROR_RAD = math.radians(0.001)
"""The difference between the IAU's successive models of the poles of the Moon and Mars at J2000."""


class Converted(NamedTuple):
    """A state in an inertial frame, with what the user should be told about how it was read and converted."""

    gaussian: Gaussian
    velocity_km_s: Array
    notes: tuple[str, ...]
    warnings: tuple[str, ...]


def converted(state: OrbitState, body: str, frame: Frame, earth: EarthOrientation) -> Converted:
    """The state in `frame`. The conversion's error is a note, or a warning if it exceeds the smallest sigma."""
    assert state.covariance is not None
    position, velocity = state.vectors_in(frame, earth)
    matrix = state.covariance_in(frame, earth, Gravity(body=body))
    gaussian = Gaussian(position, matrix[:3, :3])
    motion = Motion.of_state(np.append(position, velocity), matrix) if len(matrix) == 6 else gaussian.motion
    gaussian.motion = replace(motion.about(velocity), axes=state.covariance_axes(frame, earth))
    own, of_covariance = (name_about(body, name) for name in (state.frame.name, state.covariance.frame))
    read = f"{state.name} at {state.epoch}, in {own}, covariance in {of_covariance}"
    if state.covariance.frame in LOCAL_FRAMES:
        read += f" ({LOCAL_FRAMES[state.covariance.frame].meaning})"
    notes, warnings = [f"{read}; {sigmas(gaussian.covariance_km2)}", *state.remarks], [*state.warnings]
    if state.covariance.faulty_velocity:
        warnings.append(
            "the covariance of the velocity is faulty, so delta-v lacks that scatter: give velocity_sigma_km_s"
        )
    if str(state.frame) != str(frame):
        error_km, cure = _error_km(state, frame, earth)
        note = f"converted from {own} to {name_about(body, frame)}, to within about {length(error_km, 2)}"
        if error_km**2 > np.linalg.eigvalsh(gaussian.covariance_km2)[0]:
            warnings.append(f"the state is {note}, which is more than its smallest sigma{cure}")
        else:
            notes.append(note + cure)
    return Converted(gaussian, velocity, tuple(notes), tuple(warnings))


def _error_km(state: OrbitState, frame: Frame, earth: EarthOrientation) -> tuple[float, str]:
    """A bound on the position's error from the conversion, and a clause on how to lower it if the IERS's table falls
    short."""
    names, radius = {state.frame.name, frame.name}, float(np.linalg.norm(state.position_km))
    modelled = len(names) > 1 and not names <= {"GCRF", *EARTH_FIXED}
    error = radius * (_MODEL_ERROR_RAD if modelled else _MEASURED_ERROR_RAD)
    if not names.isdisjoint(EQUATORS_OF_J2000):
        error += radius * _EQUATOR_ERROR_RAD
    if "MCI" in names and state.epoch.system != "GMST":  # Some tools take the equator of MCI at the state's date.
        turn = Frame("MCI", state.epoch).rotation_to(Frame.equatorial("Mars", state.epoch), earth)
        error += radius * float(np.linalg.norm(turn - np.eye(3), 2))
    if state.frame.name not in EARTH_FIXED:
        return error, ""
    table, tabulated = iers.measured(state.epoch), []
    if earth.ut1_minus_utc_s is None and state.epoch.system != "UT1":
        error += table.errors[0] * SPIN_RAD_S * math.hypot(*state.position_km[:2])
        tabulated.append("ut1_minus_utc_s")
    if state.frame.name == "ITRF" and earth.polar_motion_arcsec is None:
        error += math.hypot(*table.errors[1:]) * erfa.DAS2R * radius
        tabulated.append("polar_motion_arcsec")
    if not tabulated:
        return error, ""
    source = f", as the IERS's table stops at {table.beyond}" if table.beyond else ", by the IERS's table"
    cure = f"; for better, update astropy-iers-data or give {' and '.join(tabulated)} under [transfer]"
    return error, source + cure * bool(table.beyond or table.errors[0] * SPIN_RAD_S > _MEASURED_ERROR_RAD)
