"""What a date, orbit files and planets decide in a scenario: its frame, its times, its ends and the body's pole.

The frame is `inertial_frame`, or else that of the first inertial state, or else GCRF. All that is not an orbit file is
taken to be in that frame already. A time or a velocity that the scenario gives wins over the files'.
"""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from lambert_hpc import validate
from lambert_hpc.arrays import Array, Vector, vector
from lambert_hpc.dynamics.bodies import BODIES
from lambert_hpc.dynamics.gravity import Gravity
from lambert_hpc.endpoints.endpoint import Endpoint
from lambert_hpc.endpoints.gaussian import Gaussian
from lambert_hpc.errors import InputError
from lambert_hpc.orbits.centre import check_own_mu
from lambert_hpc.orbits.end import OrbitEnd
from lambert_hpc.orbits.epoch import Epoch, instant, leap_second_warnings
from lambert_hpc.orbits.frames import (
    EARTH_FIXED,
    INERTIAL,
    OWNERS,
    EarthOrientation,
    Frame,
    check_frame,
    frame_name,
    name_about,
)
from lambert_hpc.orbits.planet_end import Planet
from lambert_hpc.orbits.planets import Planets
from lambert_hpc.scenario.model import FRAME_KEYS, SIDES, Dating, Waypoint, heading
from lambert_hpc.scenario.rendezvous import Chief
from lambert_hpc.validate import at

_SAME_TIME_S = 1e-3
"""A given time this close to the one between the epochs draws no warning. Most files give epochs to the millisecond."""


def decided_fields(fields: dict[str, Any]) -> dict[str, Any]:
    """The new values of a scenario's fields, from those that it was given.

    A variant made by `dataclasses.replace` is given what the files decided for its original. Each such value that the
    variant leaves alone first goes back to what the original was given.
    """
    given = fields | {"pole": fields["gravity"].pole}
    earlier = fields["_dating"].history if fields["_dating"] else {}
    given |= {name: old for name, (old, decided) in earlier.items() if given[name] == decided}
    gravity = given["gravity"] = replace(given["gravity"], pole=given["pole"])
    densities = [given["start"], given["target"], *(point.density for point in given["waypoints"]), given["chief"]]
    if given["epoch"] is None and not any(getattr(density, "frame", "") for density in densities):
        return {name: given[name] for name in earlier.keys() & fields} | {"gravity": gravity, "_dating": None}
    flight = _Flight(given)
    decided, planets = flight.fields(), {name: planet.name for name, planet in flight.planets.items()}
    history = {name: (given[name], value) for name, value in decided.items()}
    dating = Dating(history, (gravity.body, gravity.ephemeris), bool(flight.files), planets)
    return {"gravity": replace(gravity, pole=decided.pop("pole")), "_dating": dating} | decided


class _Flight:
    """The start, the target and the waypoints of a dated scenario, by name."""

    def __init__(self, given: dict[str, Any]) -> None:
        self.given, self.gravity = given, given["gravity"]
        self.waypoints = {f"waypoint {count}": point for count, point in enumerate(given["waypoints"], 1)}
        densities = {side: given[side] for side in SIDES}
        densities |= {name: point.density for name, point in self.waypoints.items()}
        densities |= {"chief": given["chief"]} if isinstance(given["chief"], OrbitEnd) else {}
        self.times_s = {"chief": 0.0, "start": 0.0, "target": given["flight_time_s"]}
        self.times_s |= {name: point.time_s for name, point in self.waypoints.items()}
        self.files = {name: end for name, end in densities.items() if isinstance(end, OrbitEnd)}
        self.planets = {name: end for name, end in densities.items() if isinstance(end, Planet)}
        self.epochs = {name: end.epoch for name, end in densities.items() if end.frame and end.epoch}
        self.notes: list[str] = [*given["notes"]]
        self.warnings: list[str] = [*given["warnings"]]
        self.order = {name: place for place, name in enumerate(densities)}
        self.earth = EarthOrientation(given["ut1_minus_utc_s"], given["polar_motion_arcsec"])
        for name in self.files | self.planets:
            with at(heading(name)), at(self.files[name].path if name in self.files else "the planet"):
                check_own_mu(self.gravity)
        with at("[transfer]"):
            self.epoch = self._departure()
            if not (first_epoch := next(iter(self.epochs.values()), self.epoch)):
                raise InputError("needs the key epoch, which says where the planets are")
            self.first_epoch = first_epoch
            self.frame = self._common_frame()
        self.ends = self.files | {name: self._placed(name, planet) for name, planet in self.planets.items()}

    def fields(self) -> dict[str, Any]:
        """The fields that are decided, with the gravity's pole as one of them."""
        fields, epoch = {key: self.given[key] for key in FRAME_KEYS}, self.epoch
        name = fields["inertial_frame"] = name_about(self.gravity.body, self.frame)
        assumed = [side for side in SIDES if side not in self.ends and not self.given[side].relative]
        taken = f"; the {' and the '.join(assumed)} {'are' if assumed[1:] else 'is'} taken to be in it"
        self.notes.append(f"frame: {name}" + taken * bool(assumed))
        fields["start_epoch"] = str(epoch) if epoch else self.given["start_epoch"]
        fields["epoch"] = str(epoch) if epoch and epoch.system != "GMST" else None
        fields["_icrf_pole"] = vector(self.frame.from_gcrf(self.earth)[:, 2]) if "start" in self.planets else None
        with at("[transfer]"):
            fields |= {"pole": self._pole(epoch or self.first_epoch), "flight_time_s": self._flight_time_s()}
        # The Earth's rotation is counted from UTC, whatever the time system of an Earth-fixed state.
        epochs = [
            replace(end.epoch, system="UTC") if end.state.frame.name in EARTH_FIXED else end.epoch
            for end in self.ends.values()
        ]
        self.warnings += leap_second_warnings(epochs or [self.first_epoch])
        for side in SIDES:
            velocity = f"{side}_velocity_km_s"
            if side in self.ends:
                fields[side], fields[velocity] = self._converted(side, self.given[velocity])
        if "chief" in self.ends:
            fields["chief"] = self._chief()
        points = [self._waypoint(name, point) if name in self.ends else point for name, point in self.waypoints.items()]
        timed = all(point.time_s is not None for point in points)
        fields["waypoints"] = tuple(sorted(points, key=lambda point: point.time_s) if timed else points)
        bodies = {end.body for end in self.files.values()}
        if self.files.keys() >= set(SIDES) and len(bodies) == 1 and (own := bodies.pop()) != self.gravity.body:
            self.warnings.append(
                f"both ends' files are about {BODIES[own].title}, and the arc goes round {self.gravity.title}: "
                f'to stay with the files, set body = "{own}" under [gravity]'
            )
        return fields | {"notes": self._by_end(self.notes), "warnings": self._by_end(self.warnings)}

    @cached_property
    def _ephemeris(self) -> Planets:
        return Planets(self.gravity.ephemeris)

    def _placed(self, name: str, planet: Planet) -> OrbitEnd:
        """A planet at its own epoch, or else when the flight gets there."""
        time_s = self.times_s[name]
        with at(heading(name)):
            if not (epoch := planet.epoch) and self.epoch and time_s is not None:
                epoch = self.epoch.later(time_s, self.epoch.system)
            if not epoch:
                key = "time_s" if name in self.waypoints else "[transfer] flight_time_s"
                raise InputError(f"needs an epoch of its own, or else [transfer] epoch and {key}")
            return planet.placed(epoch, self.gravity.body, self.frame, self._ephemeris)

    def _common_frame(self) -> Frame:
        """A frame of date is frozen at the date of the first state that is in it, or else at the first epoch."""
        usable = [name for name in INERTIAL if OWNERS.get(name, self.gravity.body) == self.gravity.body]
        frames = [end.state.frame for end in self.files.values() if end.state.frame.name in usable]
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
            gaussian, (shift_km, shift_km_s) = converted.gaussian, self._shift(name, converted.gaussian.mean_km)
            if shift_km.any():
                motion = gaussian.motion.seen_from_outside(np.array([shift_km, shift_km_s]), np.eye(3), np.zeros(3))
                gaussian = Gaussian(gaussian.mean_km + shift_km, gaussian.covariance_km2)
                gaussian.motion = motion
        self.notes += [f"{name}: {note}" for note in converted.notes]
        self.warnings += [f"{name}: {warning}" for warning in converted.warnings]
        if (given := end.given_velocity_km_s if velocity is None else velocity) is None:
            return gaussian, vector(converted.velocity_km_s + shift_km_s)
        self.notes.append(f"{name}: the orbit's velocity is the scenario's, not the file's")
        return gaussian, vector(given)

    def _chief(self) -> Chief:
        """The chief's state in the common frame. It has no covariance, so nothing is said of that."""
        end, notes = self.ends["chief"], len(self.notes)
        if self.epoch and abs(end.epoch.seconds_since(self.epoch)) > _SAME_TIME_S:
            raise InputError(f"[chief] is given at {end.epoch}, and is needed at the departure, {self.epoch}")
        gaussian, velocity = self._converted("chief", None)
        self.notes[notes:] = [f"chief: {end.state.name} at {end.epoch}, from which it coasts"]
        return Chief(gaussian.mean_km, velocity)

    def _shift(self, name: str, position_km: Array) -> Array:
        """As two rows, the position and the velocity of an end's own centre about the scenario's."""
        end, own = self.ends[name], BODIES[self.gravity.body]
        if end.centre.number == own.number:
            return np.zeros((2, 3))
        planets, line = self._ephemeris, f"{name}: moved from {end.centre.title} to {own.title}"
        state = planets.states(end.centre.number, own.number, end.epoch)
        state = state @ self.frame.from_gcrf(self.earth).T
        if np.linalg.norm(state[0] + position_km) > own.farthest_km:
            raise InputError(
                f"the centre is {end.centre.title}, and the state is beyond any orbit of {own.title}, which is the "
                f'scenario\'s body: set body = "{end.body}"' + ' or "Sun"' * (end.body != "Sun") + " under [gravity]"
            )
        doubt_km = planets.doubt_km(end.centre.number) + planets.doubt_km(own.number)
        line += f" by the ephemeris {planets.name}" + f", to within {doubt_km:g} km" * bool(doubt_km)
        if doubt_km**2 > np.linalg.eigvalsh(end.covariance_km2)[0]:
            self.warnings.append(f"{line}, which is more than its smallest sigma: give one that has the planet itself")
        else:
            self.notes.append(line)
        return np.asarray(state)

    def _waypoint(self, name: str, point: Waypoint) -> Waypoint:
        """The waypoint in the common frame. Its time is the one given, or else that of its epoch."""
        time_s, epoch = point.time_s, self.ends[name].epoch
        if departure := self._stated_departure:
            with at(name):
                elapsed_s = epoch.seconds_since(departure)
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
        if not ((start := self._stated_departure) and (target := self.epochs.get("target"))):
            return given_s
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

    @cached_property
    def _stated_departure(self) -> Epoch | None:
        if self.given["epoch"] is None:
            return self.epochs.get("start") or self.epochs.get("chief")
        return instant("epoch", self.given["epoch"])

    def _departure(self) -> Epoch | None:
        """The epoch that is given, or the start's, or else one counted back from another end's if that can be done."""
        if stated := self._stated_departure:
            own = self.epochs.get("start", stated)
            if own is not stated and own.system != "GMST" and abs(stated.seconds_since(own)) > _SAME_TIME_S:
                self.warnings.append(f"the departure is at {stated} as given, although the start's epoch is {own}")
            return stated
        for name, epoch in self.epochs.items():
            if time_s := self.times_s[name]:
                with suppress(InputError):
                    return epoch.later(-time_s, epoch.system)
        return None

    def _pole(self, epoch: Epoch) -> Vector:
        """The pole that is given, or else the body's true one at an epoch."""
        gravity: Gravity = self.gravity
        if (
            self.given["_pole_is_given"]
            or gravity.pole != (0, 0, 1)
            or gravity.is_foreign
            or gravity.body not in BODIES
        ):
            return gravity.pole
        pole = self.frame.pole(epoch, self.earth, gravity.body)
        if gravity.j2:
            self.notes.append(
                f"frame: J2 acts about the pole of {gravity.title} at {epoch}, [{validate.listed(pole, 6)}]"
            )
        return vector(validate.direction("pole", pole))

    def _by_end(self, lines: list[str]) -> tuple[str, ...]:
        """The lines that start with an end's name, in the order of the ends, and then the others."""
        return tuple(sorted(lines, key=lambda line: self.order.get(line.partition(":")[0], len(self.order))))
