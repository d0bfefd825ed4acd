"""Reading a scenario file."""

import os
from dataclasses import fields
from pathlib import Path
from typing import Any

from lambert_hpc.dynamics.gravity import Gravity
from lambert_hpc.errors import InputError
from lambert_hpc.scenario.end import End
from lambert_hpc.scenario.endpoints import read_end
from lambert_hpc.scenario.model import CheckpointSettings, GridSettings, OutputSettings, Scenario, SolverSettings
from lambert_hpc.scenario.table import TOML_LIMIT_BYTES, Table, at, check_keys, check_unquoted, parse_toml, path_in
from lambert_hpc.scenario.text import read_text
from lambert_hpc.validate import number

_SETTINGS = {"gravity": Gravity, "solver": SolverSettings, "output": OutputSettings, "checkpoint": CheckpointSettings}
_REQUIRED = ("transfer", "start", "target")
_SIDES = ("start", "target")
_FRAME_KEYS = ("inertial_frame", "ut1_minus_utc_s", "polar_motion_arcsec")
_TRANSFER_KEYS = ("flight_time_s", "epsilon_km2_s", *_FRAME_KEYS)
_TEXT_KEYS = ("file", "dataset", "object", "epoch", "columns")
"""Their values are text even if they look like numbers."""


def load_scenario(path: str | os.PathLike[str]) -> Scenario:
    """The scenario in a TOML file. Paths in it are relative to that file. Raises InputError for any fault."""
    path = Path(path)
    with at(path):
        text = read_text(path, TOML_LIMIT_BYTES)
        sections = _sections(parse_toml(text))
        with at("[transfer]"):
            check_keys(sections["transfer"], _TRANSFER_KEYS, required=("epsilon_km2_s",))
        with at("[grid]"):
            sections = _with_mesh(sections, path.parent)
            grid = GridSettings(**sections["grid"])
        settings: dict[str, Any] = {}
        for name, kind in _SETTINGS.items():
            with at(f"[{name}]"):
                check_keys(sections.get(name, {}), _keys(kind))
                settings[name] = kind(**sections.get(name, {}))
        problem = _problem(sections, path.parent, with_j2=settings["gravity"].j2 != 0)
        return Scenario(**problem, **settings, grid=grid, source_text=text)


def _problem(sections: dict[str, Table], folder: Path, with_j2: bool) -> dict[str, Any]:
    """The fields of a scenario that come from [transfer], [start] and [target]."""
    transfer, ends, states = sections["transfer"], {}, {}
    for side in _SIDES:
        with at(f"[{side}]"):
            if isinstance(end := read_end(sections[side], folder), End):
                ends[side] = end
            else:
                states[side] = end
    flight_time, frame, notes = transfer.get("flight_time_s"), "", []
    if states:
        from lambert_hpc.scenario.orbits.common_frame import CommonFrame

        with at("[transfer]"):
            common = CommonFrame(states, transfer)
            flight_time, timing = common.flight_time(
                None if flight_time is None else number("flight_time_s", flight_time)
            )
        frame, notes = str(common.frame), common.notes(with_j2) + timing
        for side in states:
            with at(f"[{side}]"), at(path_in(folder, sections[side]["file"])):
                ends[side] = common.end(side)
    elif unused := [key for key in _FRAME_KEYS if key in transfer]:
        raise InputError(f"[transfer] {unused[0]} applies to orbit files, and neither end is one")
    if flight_time is None:
        raise InputError("[transfer] needs the key flight_time_s, unless both ends are orbit files")
    problem = {"flight_time_s": flight_time, "epsilon_km2_s": transfer["epsilon_km2_s"], "inertial_frame": frame}
    for side in _SIDES:
        problem[side] = ends[side].endpoint
        problem[f"{side}_velocity_km_s"] = sections[side].get("velocity_km_s", ends[side].velocity_km_s)
    return problem | {"notes": (*(f"{side}: {note}" for side in _SIDES for note in ends[side].notes), *notes)}


def load_grid(path: str | os.PathLike[str]) -> GridSettings:
    """The grid in a mesh file."""
    table = _mesh(Path(path))["grid"]
    with at(path):
        return GridSettings(**table)


def _keys(kind: type) -> list[str]:
    return [field.name for field in fields(kind)]


def _sections(document: Table) -> dict[str, Table]:
    _refuse_strays(document)
    check_keys(document, (*_REQUIRED, "grid", *_SETTINGS), required=_REQUIRED, noun="section")
    for name, table in document.items():
        if not isinstance(table, dict):
            raise InputError(f"{name} must be one section, headed [{name}]")
        with at(f"[{name}]"):
            check_unquoted(table, _TEXT_KEYS)
    return document


def _refuse_strays(document: Table) -> None:
    """Say where a key belongs that stands above every heading, or under the wrong one."""
    homes = {key: name for name, kind in (_SETTINGS | {"grid": GridSettings}).items() for key in _keys(kind)}
    homes |= dict.fromkeys(_TRANSFER_KEYS, "transfer")
    for name in (None, "transfer", "grid", *_SETTINGS):
        table = document if name is None else document.get(name)
        for key in table if isinstance(table, dict) else ():
            if homes.get(key, name) != name:
                raise InputError(f"{key} belongs under [{homes[key]}]" + (f", not [{name}]" if name else ""))


def _with_mesh(sections: dict[str, Table], folder: Path) -> dict[str, Table]:
    """The sections, with the keys of any mesh file that the scenario does not give itself."""
    grid = dict(sections.get("grid", {}))
    check_keys(grid, ("file", *_keys(GridSettings)))
    mesh = _mesh(path_in(folder, grid.pop("file"))) if "file" in grid else {}
    return sections | {
        "grid": mesh.get("grid", {}) | grid,
        "output": mesh.get("output", {}) | sections.get("output", {}),
    }


def _mesh(path: Path) -> dict[str, Table]:
    """A mesh file holds the keys of [grid], with or without that heading, and may have an [output] section."""
    with at(path):
        grid = parse_toml(read_text(path, TOML_LIMIT_BYTES))
        if isinstance(grid.get("grid"), dict):
            check_keys(grid, ("grid", "output"), noun="section")
        if not isinstance(output := grid.pop("output", {}), dict):
            raise InputError("output must be one section, headed [output]")
        mesh = {"grid": grid["grid"] if isinstance(grid.get("grid"), dict) else grid, "output": output}
        _refuse_strays(mesh)
        for name, kind in (("grid", GridSettings), ("output", OutputSettings)):
            check_keys(mesh[name], _keys(kind))
            check_unquoted(mesh[name], _TEXT_KEYS)
        with at("[output]"):
            OutputSettings(**output)
        return mesh
