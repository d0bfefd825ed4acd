"""Bringing the states from orbit files into the scenario's one inertial frame."""

import math
from dataclasses import replace

import erfa
import numpy as np

from lambert_hpc import validate
from lambert_hpc.arrays import vector
from lambert_hpc.density_files.end import End
from lambert_hpc.dynamics.gravity import Gravity
from lambert_hpc.endpoints.gaussian import Gaussian
from lambert_hpc.errors import InputError
from lambert_hpc.orbits.epoch import Epoch, leap_second_warnings
from lambert_hpc.orbits.frames import (
    EARTH_FIXED,
    ECLIPTIC,
    EQUATORS_OF_J2000,
    INERTIAL,
    LOCAL_FRAMES,
    EarthOrientation,
    Frame,
    check_frame,
    frame_name,
    name_about,
)
from lambert_hpc.orbits.state import OrbitState
from lambert_hpc.scenario.table import Table
from lambert_hpc.validate import length, sigmas

_UT1_ERROR_RAD = 0.9 * 7.2921e-5
"""The Earth's rotation in 0.9 s, the most by which UT1 and UTC differ."""
_POLE_ERROR_RAD = 0.6 * erfa.DAS2R
"""The largest polar motion on record."""
_MODEL_ERROR_RAD = 0.1 * erfa.DAS2R
"""Between the IAU 2006/2000A models and those of 1976 and 1980, which many files were made with."""
_MEASURED_ERROR_RAD = 0.002 * erfa.DAS2R
"""What remains with both values given: the pole's offsets from the model, and the tides in its motion."""
_EQUATOR_ERROR_RAD = math.radians(0.001)
"""Between the IAU's successive models of the poles of the Moon and Mars at J2000."""


class CommonFrame:
    """The frame that [transfer] names, or else that of the first inertial state, or else GCRF."""

    def __init__(self, states: dict[str, OrbitState], transfer: Table, body: str) -> None:
        self.states, self.earth, self.body = states, _earth_orientation(transfer), body
        self.epoch = next(iter(states.values())).epoch
        frames = [state.frame for state in states.values() if state.frame.name in INERTIAL]
        name = frames[0].name if frames else "GCRF"
        name = frame_name("inertial_frame", transfer.get("inertial_frame", name), INERTIAL)
        check_frame("inertial_frame", name, body)
        self.frame = next((frame for frame in frames if frame.name == name), Frame(name, self.epoch))
        self.name = name_about(body, self.frame)

    def end(self, side: str) -> End:
        """The Gaussian and the orbit's velocity at one end."""
        state = self.states[side]
        assert state.covariance is not None
        position, velocity = state.vectors_in(self.frame, self.earth)
        axes = state.covariance_axes(self.frame, self.earth)
        gaussian = Gaussian(position, axes @ state.covariance.matrix_km2 @ axes.T)
        own, of_covariance = (name_about(self.body, name) for name in (state.frame.name, state.covariance.frame))
        read = f"{state.name} at {state.epoch}, in {own}, covariance in {of_covariance}"
        if state.covariance.frame in LOCAL_FRAMES:
            read += f" ({LOCAL_FRAMES[state.covariance.frame].meaning})"
        converted, doubts = self._conversion(state, gaussian)
        notes = (f"{read}; {sigmas(gaussian.covariance_km2)}", *state.remarks, *converted)
        return End(gaussian, notes, velocity.tolist(), (*state.warnings, *doubts))

    def leap_second_warnings(self) -> list[str]:
        """The Earth's rotation is counted from UTC, whatever the time system of an Earth-fixed state."""
        return leap_second_warnings(
            replace(state.epoch, system="UTC") if state.frame.name in EARTH_FIXED else state.epoch
            for state in self.states.values()
        )

    def note(self) -> str:
        """What the frame is, and which end is in it by assumption."""
        others = [side for side in ("start", "target") if side not in self.states]
        return f"frame: {self.name}" + (f"; the {others[0]} is taken to be in it" if others else "")

    def with_pole(self, gravity: Gravity, epoch: Epoch) -> tuple[Gravity, list[str]]:
        """The gravity with the body's pole at an epoch, and a note on it. The Earth's equatorial frames keep z."""
        pole = self.frame.pole(epoch, self.earth, self.body)
        if self.body != "Earth" or self.frame.name == ECLIPTIC:
            note = f"frame: J2 acts about the pole of {gravity.title} at {epoch}, [{validate.listed(pole, 6)}]"
            return replace(gravity, pole=vector(pole)), [note] if gravity.j2 else []
        notes = []
        if gravity.j2 and (tilt := math.hypot(*pole[:2])) > 1e-4:
            notes.append(
                f"frame: J2 acts about its z axis, {math.degrees(tilt):.2g} degrees from the Earth's, which alters the "
                f'J2 force by up to {2 * tilt:.2%}; inertial_frame = "TOD" avoids that'
            )
        return gravity, notes

    def flight_time(self, given_s: float | None) -> tuple[float | None, list[str], list[str]]:
        """The time that the scenario gives, or else that between the epochs, with any note and any warning."""
        if not {"start", "target"} <= self.states.keys():
            return given_s, [], []
        start, target = self.states["start"].epoch, self.states["target"].epoch
        if given_s is not None and "GMST" in (start.system, target.system):
            return given_s, [], []
        between = target.seconds_since(start)
        if given_s is not None:
            warning = f"the flight time is {given_s:.10g} s as given, although the epochs are {between:.10g} s apart"
            return given_s, [], [warning] if abs(given_s - between) > 1e-3 else []
        if between <= 0:
            raise InputError(
                f"needs flight_time_s, since the target's epoch {target} is not after the start's, {start}"
            )
        doubt = ", to 0.9 s since UT1 is taken as UTC" if (start.system == "UT1") != (target.system == "UT1") else ""
        return between, [f"flight time: {between:.10g} s, from the epochs{doubt}"], []

    def _conversion(self, state: OrbitState, gaussian: Gaussian) -> tuple[list[str], list[str]]:
        """A note on the conversion's error, or a warning in its place if the error is not small against the cloud."""
        if str(state.frame) == str(self.frame):
            return [], []
        names, radius = {state.frame.name, self.frame.name}, float(np.linalg.norm(state.position_km))
        modelled = len(names) > 1 and not names <= {"GCRF", *EARTH_FIXED}
        error, missing = radius * (_MODEL_ERROR_RAD if modelled else _MEASURED_ERROR_RAD), []
        if not names.isdisjoint(EQUATORS_OF_J2000):
            error += radius * _EQUATOR_ERROR_RAD
        if "MCI" in names and state.epoch.system != "GMST":  # Some tools take its equator at the state's date.
            turn = Frame("MCI", state.epoch).rotation_to(Frame.equatorial("Mars", state.epoch), self.earth)
            error += radius * float(np.linalg.norm(turn - np.eye(3), 2))
        if state.frame.name in EARTH_FIXED and self.earth.ut1_minus_utc_s is None and state.epoch.system != "UT1":
            error += _UT1_ERROR_RAD * math.hypot(*state.position_km[:2])
            missing.append("ut1_minus_utc_s")
        if state.frame.name == "ITRF" and self.earth.polar_motion_arcsec is None:
            error += _POLE_ERROR_RAD * radius
            missing.append("polar_motion_arcsec")
        own = name_about(self.body, state.frame.name)
        note = f"converted from {own} to {self.name}, to within about {length(error, 2)}"
        cure = f"; for better, give {' and '.join(missing)} under [transfer]" if missing else ""
        if error**2 > np.linalg.eigvalsh(gaussian.covariance_km2)[0]:
            return [], [f"the state is {note}, which is more than its smallest sigma{cure}"]
        return [note + cure], []


def _earth_orientation(transfer: Table) -> EarthOrientation:
    offset, pole = transfer.get("ut1_minus_utc_s"), transfer.get("polar_motion_arcsec")
    if offset is not None and abs(offset := validate.number("ut1_minus_utc_s", offset)) > 1:
        raise InputError(f"ut1_minus_utc_s must be between -1 and 1, not {offset:g}")
    if pole is not None:
        if not isinstance(pole, list) or len(pole) != 2:
            raise InputError(f"polar_motion_arcsec must be a list of 2 numbers, x and y, not {validate.shown(pole)}")
        pole = validate.number("polar_motion_arcsec", pole[0]), validate.number("polar_motion_arcsec", pole[1])
        if math.hypot(*pole) > 2:
            raise InputError(f"polar_motion_arcsec is {list(pole)}, but the pole stays within 1 arcsecond. Was it mas?")
    return EarthOrientation(offset, pole)
