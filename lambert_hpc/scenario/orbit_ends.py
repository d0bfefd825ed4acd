"""What ends from orbit files decide in a scenario: its frame, its times, the orbits' velocities and the body's pole.

The frame is `inertial_frame`, or else that of the first inertial state, or else GCRF. All that is not an orbit file is
taken to be in that frame already. A time or a velocity that the scenario gives wins over the files'.
"""

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any

from lambert_hpc import validate
from lambert_hpc.arrays import Vector, vector
from lambert_hpc.dynamics.gravity import Gravity
from lambert_hpc.endpoints.endpoint import Endpoint
from lambert_hpc.errors import InputError
from lambert_hpc.orbits.centre import check_centre, check_own_mu
from lambert_hpc.orbits.end import OrbitEnd
from lambert_hpc.orbits.epoch import Epoch, leap_second_warnings
from lambert_hpc.orbits.frames import (
    EARTH_FIXED,
    ECLIPTIC,
    INERTIAL,
    EarthOrientation,
    Frame,
    check_frame,
    frame_name,
    name_about,
)
from lambert_hpc.scenario.model import FRAME_KEYS, SIDES, Waypoint, heading
from lambert_hpc.validate import at

_SAME_TIME_S = 1e-3
"""A given time this close to the one between the epochs draws no warning. Most files give epochs to the millisecond."""
_NOTED_TILT_RAD = 1e-4
"""The least angle between z and the Earth's pole that gets a note. Precession turns the pole this far in a year."""


def decided_fields(fields: dict[str, Any]) -> dict[str, Any]:
    """The new values of a scenario's fields, from those that it was given.

    A variant made by `dataclasses.replace` is given what the files decided for its original. Each such value that the
    variant leaves alone first goes back to what the original was given.
    """
    given = fields | {"pole": fields["gravity"].pole}
    given |= {name: old for name, (old, decided) in fields["_from_orbits"].items() if given[name] == decided}
    given["gravity"] = replace(given["gravity"], pole=given["pole"])
    densities = [given["start"], given["target"], *(point.density for point in given["waypoints"])]
    if not any(density.frame for density in densities):
        return {"_from_orbits": {}}
    decided = _Flight(given).fields()
    history = {name: (given[name], value) for name, value in decided.items()}
    gravity = replace(given["gravity"], pole=decided.pop("pole"))
    return decided | {"gravity": gravity, "_from_orbits": history}


class _Flight:
    """The start, the target and the waypoints of a scenario by name, of which at least one is an orbit file."""

    def __init__(self, given: dict[str, Any]) -> None:
        self.given, self.gravity = given, given["gravity"]
        self.waypoints = {f"waypoint {count}": point for count, point in enumerate(given["waypoints"], 1)}
        densities = {side: given[side] for side in SIDES}
        densities |= {name: point.density for name, point in self.waypoints.items()}
        self.ends = {name: end for name, end in densities.items() if isinstance(end, OrbitEnd)}
        for name, end in self.ends.items():
            with at(heading(name)), at(end.path):
                check_own_mu(self.gravity)
                check_centre(end.centre, self.gravity.body)
        self.first_epoch = next(iter(self.ends.values())).epoch
        self.earth = EarthOrientation(given["ut1_minus_utc_s"], given["polar_motion_arcsec"])
        with at("[transfer]"):
            self.frame = self._common_frame()
        self.notes: list[str] = [*given["notes"]]
        self.warnings: list[str] = [*given["warnings"]]
        self.order = {name: place for place, name in enumerate(densities)}

    def fields(self) -> dict[str, Any]:
        """The fields that the files decide, with the gravity's pole as one of them."""
        fields = {key: self.given[key] for key in FRAME_KEYS}
        name = fields["inertial_frame"] = name_about(self.gravity.body, self.frame)
        assumed = [side for side in SIDES if side not in self.ends]
        self.notes.append(f"frame: {name}" + (f"; the {assumed[0]} is taken to be in it" if assumed else ""))
        epoch = self._start_epoch()
        fields["start_epoch"] = str(epoch) if epoch else self.given["start_epoch"]
        with at("[transfer]"):
            fields |= {"pole": self._pole(epoch or self.first_epoch), "flight_time_s": self._flight_time_s()}
        # The Earth's rotation is counted from UTC, whatever the time system of an Earth-fixed state.
        self.warnings += leap_second_warnings(
            replace(end.epoch, system="UTC") if end.state.frame.name in EARTH_FIXED else end.epoch
            for end in self.ends.values()
        )
        for side in SIDES:
            velocity = f"{side}_velocity_km_s"
            if side in self.ends:
                fields[side], fields[velocity] = self._converted(side, self.given[velocity])
        points = [self._waypoint(name, point) if name in self.ends else point for name, point in self.waypoints.items()]
        timed = all(point.time_s is not None for point in points)
        fields["waypoints"] = tuple(sorted(points, key=lambda point: point.time_s) if timed else points)
        return fields | {"notes": self._by_end(self.notes), "warnings": self._by_end(self.warnings)}

    def _common_frame(self) -> Frame:
        """A frame of date is frozen at the date of the first state that is in it, or else at the first epoch."""
        frames = [end.state.frame for end in self.ends.values() if end.state.frame.name in INERTIAL]
        name = frames[0].name if frames else "GCRF"
        if self.given["inertial_frame"] != "":
            name = frame_name("inertial_frame", self.given["inertial_frame"], INERTIAL)
        check_frame("inertial_frame", name, self.gravity.body)
        return next((frame for frame in frames if frame.name == name), Frame(name, self.first_epoch))

    def _converted(self, name: str, velocity: Vector | None) -> tuple[Endpoint, Vector]:
        """An end's Gaussian in the common frame, and the velocity that is given for it, or else its file's."""
        end = self.ends[name]
        with at(heading(name)), at(end.path):
            converted = end.in_frame(self.frame, self.earth)
        self.notes += [f"{name}: {note}" for note in converted.notes]
        self.warnings += [f"{name}: {warning}" for warning in converted.warnings]
        if (given := end.given_velocity_km_s if velocity is None else velocity) is None:
            return converted.gaussian, vector(converted.velocity_km_s)
        self.notes.append(f"{name}: the orbit's velocity is the scenario's, not the file's")
        return converted.gaussian, vector(given)

    def _waypoint(self, name: str, point: Waypoint) -> Waypoint:
        """The waypoint in the common frame. Its time is the one given, or else that of its epoch."""
        time_s, epoch = point.time_s, self.ends[name].epoch
        if "start" in self.ends:
            with at(name):
                elapsed_s = epoch.seconds_since(self.ends["start"].epoch)
            if time_s is None and elapsed_s <= 0:
                raise InputError(f"{name}: its epoch, {epoch}, must come after the start's")
            if time_s is None:
                time_s = elapsed_s
            elif abs(time_s - elapsed_s) > _SAME_TIME_S:
                self.warnings.append(
                    f"{name} is at {time_s:.10g} s as given, although its epoch is at {elapsed_s:.10g} s"
                )
        return Waypoint(time_s, *self._converted(name, point.velocity_km_s))

    def _flight_time_s(self) -> float | None:
        """The flight time that is given, or else the time between the epochs of the start and the target."""
        given_s: float | None = self.given["flight_time_s"]
        if not self.ends.keys() >= set(SIDES):
            return given_s
        start, target = self.ends["start"].epoch, self.ends["target"].epoch
        if given_s is not None and "GMST" in (start.system, target.system):
            return given_s
        between_s = target.seconds_since(start)
        if given_s is not None:
            if abs(given_s - between_s) > _SAME_TIME_S:
                self.warnings.append(
                    f"the flight time is {given_s:.10g} s as given, although the epochs are {between_s:.10g} s apart"
                )
            return given_s
        if between_s <= 0:
            raise InputError(
                f"needs flight_time_s, since the target's epoch {target} is not after the start's, {start}"
            )
        doubt = ", to 0.9 s since UT1 is taken as UTC" if (start.system == "UT1") != (target.system == "UT1") else ""
        self.notes.append(f"flight time: {between_s:.10g} s, from the epochs{doubt}")
        return between_s

    def _start_epoch(self) -> Epoch | None:
        """The epoch of the start's file, or else one counted back from another file's, if that fixes an instant."""
        if "start" in self.ends:
            return self.ends["start"].epoch
        for name, end in self.ends.items():
            if time_s := self.given["flight_time_s"] if name == "target" else self.waypoints[name].time_s:
                with suppress(InputError):
                    return end.epoch.later(-time_s, end.epoch.system)
        return None

    def _pole(self, epoch: Epoch) -> Vector:
        """The pole that is given, or else the body's at an epoch. The Earth's stays z in its equatorial frames."""
        gravity: Gravity = self.gravity
        if self.given["_pole_is_given"] or gravity.pole != (0, 0, 1):
            return gravity.pole
        pole = self.frame.pole(epoch, self.earth, gravity.body)
        if gravity.body != "Earth" or self.frame.name == ECLIPTIC:
            if gravity.j2:
                self.notes.append(
                    f"frame: J2 acts about the pole of {gravity.title} at {epoch}, [{validate.listed(pole, 6)}]"
                )
            return vector(validate.direction("pole", pole))
        if gravity.j2 and (tilt := math.hypot(*pole[:2])) > _NOTED_TILT_RAD:
            self.notes.append(
                f"frame: J2 acts about its z axis, {math.degrees(tilt):.2g} degrees from the Earth's, which alters the "
                f'J2 force by up to {2 * tilt:.2%}; inertial_frame = "TOD" avoids that'
            )
        return gravity.pole

    def _by_end(self, lines: list[str]) -> tuple[str, ...]:
        """The lines that start with an end's name, in the order of the ends, and then the others."""
        return tuple(sorted(lines, key=lambda line: self.order.get(line.partition(":")[0], len(self.order))))
