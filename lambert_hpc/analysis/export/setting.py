"""The epoch and the frame of an export, from the solution's scenario, the user's options or a stated default."""

from dataclasses import dataclass

import numpy as np

from lambert_hpc.arrays import Array
from lambert_hpc.dynamics.bodies import BODIES
from lambert_hpc.dynamics.gravity import Gravity
from lambert_hpc.errors import InputError
from lambert_hpc.orbits.centre import body_at
from lambert_hpc.orbits.epoch import TIME_SYSTEMS, Epoch, is_marked_utc
from lambert_hpc.orbits.field import Field
from lambert_hpc.orbits.frames import (
    EQUATORS_OF_J2000,
    INERTIAL,
    NO_EARTH_DATA,
    Frame,
    check_frame,
    frame_from_text,
    frame_name,
    name_about,
)
from lambert_hpc.solution.reader import Solution
from lambert_hpc.validate import at

DEFAULT_EPOCH = "2000-01-01T12:00:00 UTC"


@dataclass(frozen=True)
class Setting:
    body: str
    """The centre: one of the solver's bodies, or the name that the user gave to another."""
    start: Epoch
    frame: Frame
    rotation: Array
    """From the solution's axes to the frame's."""
    notes: tuple[str, ...]
    """What was assumed or converted."""


def choose_setting(solution: Solution, epoch: str | None, frame: str | None, centre: str | None) -> Setting:
    """Settle the centre, the epoch and the frame. `frame` converts a solution with a frame, or else names its axes."""
    gravity, notes = solution.legs[0].frame.gravity, []
    body, stored = _body(gravity, centre), solution.scenario.get("start_epoch")
    start = _epoch(stored or DEFAULT_EPOCH, "UTC")
    if start.system == "GMST":
        start, stored = _epoch(DEFAULT_EPOCH, "UTC"), None
    if epoch is not None:
        with at("--epoch"):
            if (start := _epoch(str(epoch), start.system)).system == "GMST":
                raise InputError("a date in GMST does not fix an instant: give it in UTC")
    elif not stored:
        notes.append(f"The solution has no epoch, so the start is put at {start} by default. Set it with --epoch.")

    own_name = solution.scenario.get("inertial_frame", "").partition(" of ")[0]
    name = frame_name("--frame", (own_name or _default_frame(gravity, body)) if frame is None else frame, INERTIAL)
    check_frame("--frame", name, body)
    own = wanted = Frame(name, start)
    if own_name:
        own = frame_from_text(solution.scenario["inertial_frame"], start)
        if own.name == name:
            wanted = own
        else:
            notes.append(f"The states are converted from {name_about(body, own)} to {name_about(body, wanted)}.")
    else:
        source = "by default. Name them with --frame" if frame is None else "as given"
        notes.append(f"The solution names no frame, so its axes are taken to be {name_about(body, wanted)} {source}.")
    return Setting(body, start, wanted, own.rotation_to(wanted, NO_EARTH_DATA), tuple(notes))


def _body(gravity: Gravity, centre: str | None) -> str:
    if centre is None:
        if gravity.is_foreign or gravity.body not in BODIES:
            raise InputError(
                f"the solution is about a body with mu_km3_s2 = {gravity.mu_km3_s2:g}, which has no name, and an OEM "
                "needs one: give it with --center-name"
            )
        return gravity.body
    body = body_at(Field(centre, 0)) or centre
    if body != gravity.body and gravity.mu_km3_s2 and not gravity.is_foreign:
        raise InputError(f"--center-name is {centre}, but the solution is about {gravity.title}: remove that option")
    return body


def _epoch(text: str, system: str) -> Epoch:
    """A date, which may end in a time system of its own."""
    date, _, last = text.strip().rpartition(" ")
    if last.upper() in TIME_SYSTEMS:
        return Epoch.parse(date, last.upper())
    return Epoch.parse(text, "UTC" if is_marked_utc(text) else system)


def _default_frame(gravity: Gravity, body: str) -> str:
    """The body's equatorial frame if the solution's pole is z, and else GCRF."""
    equatorial = {"Earth": "EME2000"} | {owner: name for name, owner in EQUATORS_OF_J2000.items()}
    return equatorial.get(body, "GCRF") if np.array_equal(gravity.pole, (0, 0, 1)) else "GCRF"
