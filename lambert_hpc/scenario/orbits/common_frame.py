"""Bringing the states from orbit files into the scenario's one inertial frame."""

import math

import erfa
import numpy as np

from lambert_hpc import validate
from lambert_hpc.endpoints.gaussian import Gaussian
from lambert_hpc.errors import InputError
from lambert_hpc.scenario.end import End, length, sigmas
from lambert_hpc.scenario.orbits.frames import EARTH_FIXED, INERTIAL, LOCAL_FRAMES, EarthOrientation, Frame, frame_name
from lambert_hpc.scenario.orbits.state import OrbitState
from lambert_hpc.scenario.table import Table

_UT1_ERROR_RAD = 0.9 * 7.2921e-5
"""The Earth's rotation in 0.9 s, the most by which UT1 and UTC differ."""
_POLE_ERROR_RAD = 0.6 * erfa.DAS2R
"""The largest polar motion on record."""
_MODEL_ERROR_RAD = 0.1 * erfa.DAS2R
"""Between the IAU 2006/2000A models and those of 1976 and 1980, which many files were made with."""
_MEASURED_ERROR_RAD = 0.002 * erfa.DAS2R
"""What remains with both values given: the pole's offsets from the model, and the tides in its motion."""


class CommonFrame:
    """The frame that [transfer] names, or else that of the first inertial state, or else GCRF."""

    def __init__(self, states: dict[str, OrbitState], transfer: Table) -> None:
        self.states, self.earth = states, _earth_orientation(transfer)
        self.epoch = next(iter(states.values())).epoch
        frames = [state.frame for state in states.values() if state.frame.name in INERTIAL]
        name = frames[0].name if frames else "GCRF"
        name = frame_name("inertial_frame", transfer.get("inertial_frame", name), INERTIAL)
        self.frame = next((frame for frame in frames if frame.name == name), Frame(name, self.epoch))

    def end(self, side: str) -> End:
        """The Gaussian and the orbit's velocity at one end."""
        state = self.states[side]
        assert state.covariance is not None
        position, velocity = state.vectors_in(self.frame, self.earth)
        axes = state.covariance_axes(self.frame, self.earth)
        gaussian = Gaussian(position, axes @ state.covariance.matrix_km2 @ axes.T)
        read = f"{state.name} at {state.epoch}, in {state.frame.name}, covariance in {state.covariance.frame}"
        if state.covariance.frame in LOCAL_FRAMES:
            read += f" ({LOCAL_FRAMES[state.covariance.frame].meaning})"
        notes = (f"{read}; {sigmas(gaussian)}", *state.remarks, *self._conversion(state, gaussian))
        return End(gaussian, notes, velocity.tolist())

    def notes(self, with_j2: bool) -> list[str]:
        """What the frame is, and how far its z axis is from the one that J2 really acts about."""
        others = [side for side in ("start", "target") if side not in self.states]
        notes = [f"frame: {self.frame}" + (f"; the {others[0]} is taken to be in it" if others else "")]
        x, y, _ = self.frame.pole(self.epoch, self.earth)
        if with_j2 and (tilt := math.hypot(x, y)) > 1e-4:
            notes.append(
                f"frame: J2 acts about its z axis, {math.degrees(tilt):.2g} degrees from the Earth's, which alters the "
                f'J2 force by up to {2 * tilt:.2%}; inertial_frame = "TOD" avoids that'
            )
        return notes

    def flight_time(self, given_s: float | None) -> tuple[float | None, list[str]]:
        """The time that the scenario gives, or else that between the epochs."""
        if not {"start", "target"} <= self.states.keys():
            return given_s, []
        start, target = self.states["start"].epoch, self.states["target"].epoch
        if given_s is not None and "GMST" in (start.system, target.system):
            return given_s, []
        between = target.seconds_since(start)
        if given_s is not None:
            note = f"flight time: {given_s:.10g} s as given, although the epochs are {between:.10g} s apart"
            return given_s, [note] if abs(given_s - between) > 1e-3 else []
        if between <= 0:
            raise InputError(
                f"needs flight_time_s, since the target's epoch {target} is not after the start's, {start}"
            )
        doubt = ", to 0.9 s since UT1 is taken as UTC" if (start.system == "UT1") != (target.system == "UT1") else ""
        return between, [f"flight time: {between:.10g} s, from the epochs{doubt}"]

    def _conversion(self, state: OrbitState, gaussian: Gaussian) -> list[str]:
        if str(state.frame) == str(self.frame):
            return []
        names, radius = {state.frame.name, self.frame.name}, float(np.linalg.norm(state.position_km))
        modelled = len(names) > 1 and not names <= {"GCRF", *EARTH_FIXED}
        error, missing = radius * (_MODEL_ERROR_RAD if modelled else _MEASURED_ERROR_RAD), []
        if state.frame.name in EARTH_FIXED and self.earth.ut1_minus_utc_s is None and state.epoch.system != "UT1":
            error += _UT1_ERROR_RAD * math.hypot(*state.position_km[:2])
            missing.append("ut1_minus_utc_s")
        if state.frame.name == "ITRF" and self.earth.polar_motion_arcsec is None:
            error += _POLE_ERROR_RAD * radius
            missing.append("polar_motion_arcsec")
        note = f"converted from {state.frame.name} to {self.frame}, to within about {length(error, 2)}"
        if error**2 > np.linalg.eigvalsh(gaussian.covariance_km2)[0]:
            note += ", which is more than its smallest sigma"
        return [note + (f"; for better, give {' and '.join(missing)} under [transfer]" if missing else "")]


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
