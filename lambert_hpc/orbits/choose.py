"""From the orbits in a file and the keys beside `file` to one state with a covariance."""

import datetime
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from lambert_hpc import validate
from lambert_hpc.dynamics.gravity import Gravity
from lambert_hpc.endpoints.gaussian import Gaussian
from lambert_hpc.errors import InputError
from lambert_hpc.orbits.accuracy import judged
from lambert_hpc.orbits.centre import check_centre
from lambert_hpc.orbits.epoch import Epoch, is_marked_utc
from lambert_hpc.orbits.field import Field
from lambert_hpc.orbits.frames import frame_name
from lambert_hpc.orbits.mean_elements import MOST_DAYS, MeanElements
from lambert_hpc.orbits.orbit import Label, Orbit
from lambert_hpc.orbits.state import COVARIANCE_FRAMES, Covariance, OrbitState
from lambert_hpc.validate import at, shown

_MOST_LISTED = 4
"""The most objects or spans that a message lists, since a catalogue has thousands."""
_ALPHA_5 = "ABCDEFGHJKLMNPQRSTUVWXYZ"
"""The letters that stand for 10 to 33 at the start of a catalogue number."""


Due = tuple[Epoch, float]
"""The start's epoch, and the seconds after it at which the flight reaches an orbit."""


def choose_state(orbits: Sequence[Orbit], options: Mapping[str, Any], due: Due | None) -> tuple[OrbitState, Field]:
    """The state that the options of `read_orbit` choose, and the centre that the file gives it.

    A covariance among the options replaces the file's, which is then not
    read. An ephemeris is read at the time that is `due`, if the options have no epoch.
    """
    from_file = "sigma_km" not in options and "covariance_km2" not in options
    if from_file and "covariance_frame" in options:
        raise InputError("covariance_frame is the frame of sigma_km or covariance_km2, and neither is given")
    orbits = _of_object(_of_message(orbits, options.get("message")), options.get("object"))
    if len({orbit.label.centre.text for orbit in orbits}) == 1:
        check_centre(orbits[0].label.centre)  # No epoch would mend a wrong centre, so it is named first.
    text = _epoch_text(options.get("epoch"), orbits)
    if text is None and due and any(orbit.span[0] != orbit.span[1] for orbit in orbits):
        text = due[0].later(due[1], orbits[0].span[0].system).date
    orbit, epoch = _at_epoch(orbits, text, "object" in options)
    body = check_centre(orbit.label.centre).body
    state, interpolated = orbit.state(epoch, Gravity(body=body), from_file)
    if text and is_marked_utc(text) and epoch.system != "UTC":
        doubt = f"epoch is marked as UTC, but is read in the file's {epoch.system}: write it in that, with no Z"
        state = replace(state, warnings=(*state.warnings, doubt))
    state = (state if from_file else _with_given_covariance(state, options)).about(body)
    if state.covariance is None:
        raise InputError('has no covariance: give sigma_km beside file, with covariance_frame = "RTN" if need be')
    return judged(state, interpolated) if interpolated else state, orbit.label.centre


def _of_message(orbits: Sequence[Orbit], choice: Any) -> Sequence[Orbit]:
    """The orbits of the message with this number, or all if none is chosen."""
    if choice is None:
        return orbits
    number = validate.whole("message", choice, 1, orbits[-1].label.message)
    if chosen := [orbit for orbit in orbits if orbit.label.message == number]:
        return chosen
    raise InputError(f"message {number} holds no orbit")


def _of_object(orbits: Sequence[Orbit], choice: Any) -> Sequence[Orbit]:
    """The orbits of an object, by its place in a conjunction, or else its name, catalogue number or designator."""
    if choice is None:
        return orbits
    word = _spelling(choice if isinstance(choice, str) else shown(choice))
    for part, wanted in (
        ("role", f"OBJECT{word}"),
        *((part, word) for part in ("role", "name", "number", "designator")),
    ):
        if word and (chosen := [orbit for orbit in orbits if _spelling(getattr(orbit.label, part)) == wanted]):
            return chosen
    alike = [orbit for orbit in orbits if word in orbit.label.name.upper() and not orbit.label.role]
    raise InputError(f"has no object {shown(choice)}: {_object_advice(alike or orbits)}")


def _spelling(text: str) -> str:
    """One spelling for the ways that a name, a catalogue number or a designator is written."""
    word = " ".join(text.upper().split())
    if re.fullmatch(f"[{_ALPHA_5}][0-9]{{4}}", word):
        return f"{10 + _ALPHA_5.index(word[0])}{word[1:]}"
    if designator := re.fullmatch(r"(?:19|20)?(\d\d)-?(\d{3})-?([A-Z]{1,3})", word):
        return "".join(designator.groups())
    return word.lstrip("0") or word if word.isdecimal() else word


def _object_advice(orbits: Sequence[Orbit]) -> str:
    """How to choose among the objects of these orbits."""
    labels = list({orbit.label.identity: orbit.label for orbit in orbits}.values())
    if all(label.role for label in labels):
        names = ", ".join(f"{shown(label.role)} is {shown(label.name)}" for label in labels[:2])
        return f"choose with object = 1 or object = 2 ({names})"
    return f"choose with object = a name or a catalogue number, such as {_listed(list(map(_described, labels)))}"


def _described(label: Label) -> str:
    other = label.number or label.designator
    return shown(str(label)) + (f" ({other[:20]})" if label.name and other else "")


def _listed(items: list[str]) -> str:
    more = len(items) - _MOST_LISTED
    return "; ".join(items[:_MOST_LISTED]) + (f"; and {more} more" if more > 0 else "")


def _spans(orbits: Sequence[Orbit], numbered: bool = False) -> str:
    """The times that these orbits cover, in words."""

    def described(orbit: Orbit) -> str:
        first, last = orbit.span
        span = f"{first} to {last}" if first != last else str(first)
        span += f" and {MOST_DAYS} days on either side" if isinstance(orbit, MeanElements) and not numbered else ""
        return f"message {orbit.label.message}, {span}" if numbered else span

    return _listed([described(orbit) if place < _MOST_LISTED else "" for place, orbit in enumerate(orbits)])


def _at_epoch(orbits: Sequence[Orbit], text: str | None, object_given: bool) -> tuple[Orbit, Epoch]:
    """The one orbit that holds at the epoch, which is in the file's own time system."""

    def epoch_of(orbit: Orbit) -> Epoch:
        system = orbit.span[0].system
        with at("epoch"):
            return orbit.span[0] if text is None else Epoch.parse(text, system)

    # The segments of an ephemeris may be named apart, so for them the epoch narrows the choice first.
    if text is None or isinstance(orbits[0], MeanElements):
        _check_one_object(orbits, object_given)
    if text is None and any(orbit.span[0] != orbit.span[1] for orbit in orbits):
        raise InputError(f'is an ephemeris: choose a state with epoch = "...". It covers {_spans(orbits)}')
    if not (found := [orbit for orbit in orbits if orbit.covers(epoch_of(orbit))]):
        raise InputError(f"epoch {shown(text)} is outside the file, which covers {_spans(orbits)}")
    # Where one span ends and another begins, as at a burn, the later one holds.
    if any(orbit.span[0].compare(epoch_of(orbit)) == 0 for orbit in found):
        found = [orbit for orbit in found if not _ends_at(orbit, epoch_of(orbit))]
    _check_one_object(found, object_given)
    if len(sets := [orbit for orbit in found if isinstance(orbit, MeanElements)]) == len(found):
        ages = [abs(epoch_of(orbit).seconds_since(orbit.elements.epoch)) for orbit in sets]
        youngest = min(ages)
        found = list({orbit.elements: orbit for orbit, age in zip(sets, ages, strict=True) if age == youngest}.values())
    one_message = len({orbit.label.message for orbit in found}) == 1
    ranked = [(orbit.precedence, orbit) for orbit in found if orbit.precedence]
    if one_message and len(ranked) == len(found) and len({group for (group, _), _ in ranked}) == 1:
        found = [max(ranked, key=lambda pair: pair[0][1])[1]]
    if len(found) > 1 and one_message:
        raise InputError(f"has {len(found)} trajectories that could be meant, over {_spans(found)}: keep one of them")
    if not one_message:
        keys = "message = a number" + (', or epoch = "..."' if text is None else "")
        raise InputError(f"has several messages about {found[0].label}: choose with {keys} ({_spans(found, True)})")
    return found[-1], epoch_of(found[-1])


def _ends_at(orbit: Orbit, epoch: Epoch) -> bool:
    first, last = orbit.span
    return first.compare(epoch) < 0 and last.compare(epoch) == 0


def _check_one_object(orbits: Sequence[Orbit], object_given: bool) -> None:
    if (count := len({orbit.label.identity for orbit in orbits})) > 1:
        if object_given and orbits[0].label.role:
            raise InputError(f"has several conjunctions: choose with message = a number ({_spans(orbits, True)})")
        raise InputError(
            f"describes {count} objects{' of that name' if object_given else ''}: {_object_advice(orbits)}"
        )


def _epoch_text(value: Any, orbits: Sequence[Orbit]) -> str | None:
    """The option `epoch` as a date in the file's time system."""
    if isinstance(value, Epoch):
        system = orbits[0].span[0].system
        return (value if value.system == system else value.later(0.0, system)).date
    if isinstance(value, datetime.date):
        return value.isoformat()
    if value is not None and not isinstance(value, str):
        raise InputError(f'epoch must be a date such as "2026-03-20T12:00:00", not {shown(value)}')
    return value


def _with_given_covariance(state: OrbitState, options: Mapping[str, Any]) -> OrbitState:
    """The state with the covariance of the options in place of the file's."""
    given = Gaussian(np.zeros(3), options.get("covariance_km2"), sigma_km=options.get("sigma_km"))
    frame = frame_name("covariance_frame", options.get("covariance_frame", state.frame.name), COVARIANCE_FRAMES)
    remarks = (*state.remarks, "the covariance is the scenario's, not the file's")
    return replace(state, covariance=Covariance(given.covariance_km2, frame), remarks=remarks)
