"""The ends, the waypoints and the times of a scenario file."""

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from lambert_hpc.density_files.end import End
from lambert_hpc.dynamics.gravity import Gravity
from lambert_hpc.errors import InputError
from lambert_hpc.scenario.endpoints import ORBIT_KEYS, EndReader
from lambert_hpc.scenario.model import FRAME_KEYS, SIDES, Scenario, Waypoint, heading
from lambert_hpc.scenario.rendezvous import Chief
from lambert_hpc.scenario.table import Table, check_keys
from lambert_hpc.validate import at, number

if TYPE_CHECKING:
    from lambert_hpc.orbits.epoch import Epoch

_STATE = "position_km", "velocity_km_s"

_CHIEF_SIGMA_KM = 1.0
"""A chief needs no covariance, so its file is interpolated as for an end of this size. An error of a kilometre changes
the motion beside it by about 1e-4."""


def read_flight(sections: dict[str, Table], waypoints: list[Table], reader: EndReader, **settings: Any) -> Scenario:
    """The scenario with [transfer], [start], [target], [[waypoints]] and [chief], and these other arguments."""
    transfer, gravity = sections["transfer"], settings["gravity"]
    tables = {side: sections[side] for side in SIDES}
    with at("[transfer]"):
        times_s = {"start": 0.0, "target": _seconds(transfer, "flight_time_s")}
        departure = _departure(transfer)
    for count, table in enumerate(waypoints, 1):
        tables[name := f"waypoint {count}"] = {key: value for key, value in table.items() if key != "time_s"}
        with at(name):
            times_s[name] = _seconds(table, "time_s")
            if "velocity_sigma_km_s" in table:
                raise InputError("joins no orbit, and so takes no velocity_sigma_km_s")

    ends: dict[str, End] = {}
    points = []
    for name, table in tables.items():
        time_s = times_s[name]
        with at(heading(name)):
            ends[name] = reader.read(table, gravity, (departure, time_s) if departure and time_s is not None else None)
            departure = departure or (getattr(ends[name].endpoint, "epoch", None) if name == "start" else None)
            if name not in SIDES:
                points.append(Waypoint(time_s, ends[name].endpoint, table.get("velocity_km_s")))
        if name == "start" and "chief" in sections:
            with at("[chief]"):
                settings["chief"] = _chief(sections["chief"], reader, gravity, departure)
            departure = departure or getattr(settings["chief"], "epoch", None)
    unused = [key for key in FRAME_KEYS if key in transfer]
    if unused and not departure and not any(end.endpoint.frame for end in ends.values()):
        raise InputError(f"[transfer] {unused[0]} applies to a dated scenario: give epoch, or an orbit file as an end")

    notes = [f"{name}: {note}" for name, end in ends.items() for note in end.notes]
    if gravity.is_foreign and "j2" not in sections["gravity"]:
        notes.append("gravity: there is no J2, since mu_km3_s2 is that of another body and j2 is not given")
    settings |= {f"{side}_{key}": tables[side].get(key) for side in SIDES for key in ORBIT_KEYS}
    scenario = Scenario(
        **transfer | {"flight_time_s": times_s["target"]},
        **settings,
        start=ends["start"].endpoint,
        target=ends["target"].endpoint,
        waypoints=tuple(points),
        notes=tuple(notes),
        warnings=tuple(f"{name}: {warning}" for name, end in ends.items() for warning in end.warnings),
        _pole_is_given="pole" in sections.get("gravity", {}),
    )
    doubts = tuple(_other_frames(ends, scenario))
    return replace(scenario, warnings=scenario.warnings + doubts) if doubts else scenario


def _chief(table: Table, reader: EndReader, gravity: Gravity, departure: "Epoch | None") -> Any:
    if "file" not in table:
        check_keys(table, (*_STATE, "file"), required=_STATE)
        return Chief(**table)
    check_keys(table, ("file", "epoch", "object", "message"))
    return reader.read(table | {"sigma_km": _CHIEF_SIGMA_KM}, gravity, (departure, 0.0) if departure else None).endpoint


def _other_frames(ends: dict[str, End], scenario: Scenario) -> Iterator[str]:
    """A warning for each file whose caption names another frame than the orbit files, or than the first caption."""
    common = scenario.inertial_frame.replace("ICRF", "GCRF").split()[:1]
    for name, end in ends.items():
        if not end.caption:
            continue
        from lambert_hpc.density_files.stated import frames_in

        with at(heading(name)):
            frames = frames_in(end.caption, scenario.gravity)
        if frames and set(frames).isdisjoint(common := common or frames):
            yield f"{name}: its file names the frame {frames[-1]}, but its positions are taken to be in {common[-1]}"


def _departure(transfer: Table) -> "Epoch | None":
    if "epoch" not in transfer:
        return None
    from lambert_hpc.orbits.epoch import instant

    return instant("epoch", transfer["epoch"])


def _seconds(table: Table, key: str) -> float | None:
    return number(key, table[key]) if key in table else None
