"""The ends and waypoints of a scenario file, in one frame and on one clock."""

from collections.abc import Iterator
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from lambert_hpc.density_files.end import End
from lambert_hpc.density_files.stated import frames_in
from lambert_hpc.dynamics.gravity import Gravity
from lambert_hpc.errors import InputError
from lambert_hpc.scenario.endpoints import EndReader
from lambert_hpc.scenario.model import Waypoint
from lambert_hpc.scenario.table import Table, path_in
from lambert_hpc.validate import at, number

if TYPE_CHECKING:
    from lambert_hpc.orbits.epoch import Epoch
    from lambert_hpc.orbits.state import OrbitState

FRAME_KEYS = ("inertial_frame", "ut1_minus_utc_s", "polar_motion_arcsec")
_SIDES = ("start", "target")

_SAME_TIME_S = 1e-3


def read_problem(
    sections: dict[str, Table], waypoints: list[Table], reader: EndReader, gravity: Gravity
) -> dict[str, Any]:
    """The fields of a scenario that come from [transfer], [start], [target] and [[waypoints]].

    Orbit files also fix the body's pole, so the gravity is among those fields unless [gravity] gives the pole.
    """
    transfer, tables = sections["transfer"], {side: sections[side] for side in _SIDES}
    with at("[transfer]"):
        times_s = {"start": 0.0, "target": _seconds(transfer, "flight_time_s")}
    for count, table in enumerate(waypoints, 1):
        tables[name := f"waypoint {count}"] = {key: value for key, value in table.items() if key != "time_s"}
        with at(name):
            times_s[name] = _seconds(table, "time_s")

    ends: dict[str, End] = {}
    states: dict[str, OrbitState] = {}
    for name, table in tables.items():
        time_s = times_s[name]
        due = (states["start"].epoch, time_s) if "start" in states and time_s else None
        with at(_place(name)):
            if isinstance(end := reader.read(table, gravity, due), End):
                ends[name] = end
            else:
                states[name] = end

    problem: dict[str, Any] = {"epsilon_km2_s": transfer["epsilon_km2_s"]}
    notes: list[str] = []
    warnings: list[str] = []
    if gravity.is_foreign and "j2" not in sections["gravity"]:
        notes.append("gravity: there is no J2, since mu_km3_s2 is that of another body and j2 is not given")
    if states:
        from lambert_hpc.scenario.common_frame import CommonFrame

        with at("[transfer]"):
            common = CommonFrame(states, transfer, gravity.body)
            times_s["target"], timing, warnings = common.flight_time(times_s["target"])
        problem["inertial_frame"], notes = common.name, [common.note()]
        if epoch := _start_epoch(states, times_s):
            problem["start_epoch"] = str(epoch)
        if "pole" not in sections.get("gravity", {}):
            problem["gravity"], about_pole = common.with_pole(gravity, epoch or common.epoch)
            notes += about_pole
        notes += timing
        warnings += common.leap_second_warnings()
        for name in states:
            with at(_place(name)), at(path_in(reader.folder, tables[name]["file"])):
                ends[name] = common.end(name)
        if "start" in states:
            warnings += _time_waypoints(states, times_s)
    elif unused := [key for key in FRAME_KEYS if key in transfer]:
        raise InputError(f"[transfer] {unused[0]} applies to orbit files, and neither end is one")
    if times_s["target"] is None:
        raise InputError("[transfer] needs the key flight_time_s, unless both ends are orbit files")
    warnings += _check_captions(ends, gravity, [common.frame.name] if states else [])

    problem |= {"flight_time_s": times_s["target"], "waypoints": []}
    for name, table in tables.items():
        velocity = table.get("velocity_km_s", ends[name].velocity_km_s)
        if "velocity_km_s" in table and name in states:
            notes.append(f"{name}: the orbit's velocity is the scenario's, not the file's")
        if name in _SIDES:
            problem |= {name: ends[name].endpoint, f"{name}_velocity_km_s": velocity}
            continue
        with at(name):
            if (time_s := times_s[name]) is None:
                raise InputError("needs the key time_s, unless it and the start are orbit files")
            problem["waypoints"].append(Waypoint(time_s, ends[name].endpoint, velocity))
    return problem | {
        "notes": (*(f"{name}: {note}" for name in tables for note in ends[name].notes), *notes),
        "warnings": (*(f"{name}: {warning}" for name in tables for warning in ends[name].warnings), *warnings),
    }


def _check_captions(ends: dict[str, End], gravity: Gravity, common: list[str]) -> Iterator[str]:
    """Warn of a file that names another frame than the orbit files have, or else than the first to name any."""
    for name, end in ends.items():
        with at(_place(name)):
            frames = frames_in(end.caption, gravity)
        if frames and set(frames).isdisjoint(common := common or frames):
            yield f"{name}: its file names the frame {frames[-1]}, but its positions are taken to be in {common[-1]}"


def _start_epoch(states: dict[str, "OrbitState"], times_s: dict[str, float | None]) -> "Epoch | None":
    """That of the start's file, or else counted back from another file's, if that fixes an instant."""
    if "start" in states:
        return states["start"].epoch
    for name, state in states.items():
        if time_s := times_s[name]:
            with suppress(InputError):
                return state.epoch.later(-time_s, state.epoch.system)
    return None


def _time_waypoints(states: dict[str, "OrbitState"], times_s: dict[str, float | None]) -> Iterator[str]:
    """Give a waypoint that has no time that of its epoch, and warn of one whose epoch disagrees."""
    for name, state in states.items():
        if name not in _SIDES:
            with at(name):
                elapsed_s = state.epoch.seconds_since(states["start"].epoch)
            if (given_s := times_s[name]) is None:
                if elapsed_s <= 0:
                    raise InputError(f"{name}: its epoch, {state.epoch}, must come after the start's")
                times_s[name] = elapsed_s
            elif abs(given_s - elapsed_s) > _SAME_TIME_S:
                yield f"{name} is at {given_s:.10g} s as given, although its epoch is at {elapsed_s:.10g} s"


def _seconds(table: Table, key: str) -> float | None:
    return number(key, table[key]) if key in table else None


def _place(name: str) -> str:
    return f"[{name}]" if name in _SIDES else name
