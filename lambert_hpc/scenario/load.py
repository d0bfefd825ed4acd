"""Reading a scenario file."""

import os
from dataclasses import fields
from pathlib import Path
from typing import Any

from lambert_hpc.density_files.end import End
from lambert_hpc.dynamics.gravity import Gravity
from lambert_hpc.errors import InputError
from lambert_hpc.scenario.endpoints import EndReader
from lambert_hpc.scenario.flight import read_flight
from lambert_hpc.scenario.model import (
    FRAME_KEYS,
    MOST_ZONES,
    CheckpointSettings,
    GridSettings,
    OutputSettings,
    Scenario,
    SolverSettings,
)
from lambert_hpc.scenario.rendezvous import KeepOut
from lambert_hpc.scenario.table import TOML_LIMIT_BYTES, Table, check_keys, check_unquoted, parse_toml, path_in
from lambert_hpc.text import read_text
from lambert_hpc.validate import at

MOST_WAYPOINTS = 1000
"""The most waypoints in a file. Each may name a file to read, and adds a leg to solve."""

GRAVITY_FILES = "field", "ephemeris"
"""The keys of [gravity] that name files."""

_SETTINGS = {"gravity": Gravity, "solver": SolverSettings, "output": OutputSettings, "checkpoint": CheckpointSettings}
_REQUIRED = ("transfer", "start", "target")
_TRANSFER_KEYS = (
    "flight_time_s",
    "epsilon_km2_s",
    "arc",
    "revolutions",
    "branch",
    "plane_normal",
    "epoch",
    *FRAME_KEYS,
)
_TEXT_KEYS = ("file", "dataset", "object", "epoch", "columns", *GRAVITY_FILES)
"""The keys whose values are text even if they look like numbers."""


def load_scenario(path: str | os.PathLike[str]) -> Scenario:
    """The scenario in a TOML file. Paths in it are relative to that file. Raises InputError for any fault."""
    file = ScenarioFile(Path(path))
    with at(file.path):
        return file.scenario(file.document)


class ScenarioFile:
    """A scenario's file, from which variants can be made without reading the files that it names again."""

    def __init__(self, path: Path, densities: dict[str, End] | None = None) -> None:
        self.path, self.ends = path, EndReader(path.parent, densities)
        with at(path):
            self.text = read_text(path, TOML_LIMIT_BYTES)
            self.document = parse_toml(self.text)

    def scenario(self, document: Table) -> Scenario:
        """The scenario in `document`, which is the file's own or a changed copy of it."""
        sections, lists = _sections(document)
        with at("[transfer]"):
            check_keys(sections["transfer"], _TRANSFER_KEYS, required=("epsilon_km2_s",))
        with at("[grid]"):
            sections = _with_mesh(sections, self.path.parent)
            grid = GridSettings(**sections["grid"])
        settings: dict[str, Any] = {}
        for key in sections.get("gravity", {}).keys() & GRAVITY_FILES:
            with at(f"[gravity] {key}"):
                path = path_in(self.path.parent, sections["gravity"][key])
            sections["gravity"] = sections["gravity"] | {key: path}
        for name, kind in _SETTINGS.items():
            with at(f"[{name}]"):
                check_keys(sections.get(name, {}), _keys(kind))
                settings[name] = kind(**sections.get(name, {}))
        zones = []
        for count, table in enumerate(lists["keep_out"], 1):
            with at(f"keep-out zone {count}"):
                check_keys(table, _keys(KeepOut), required=("semi_axes_km",))
                zones.append(KeepOut(**table))
        settings |= {"grid": grid, "keep_out": zones, "source_text": self.text}
        return read_flight(sections, lists["waypoints"], self.ends, **settings)


def load_grid(path: str | os.PathLike[str]) -> GridSettings:
    """The grid in a mesh file."""
    table = _mesh(Path(path))["grid"]
    with at(path):
        return GridSettings(**table)


def _keys(kind: type) -> list[str]:
    return [field.name for field in fields(kind)]


def _sections(document: Table) -> tuple[dict[str, Table], dict[str, list[Table]]]:
    """The sections by name, and those that come as lists."""
    _refuse_strays(document)
    limits = {"waypoints": MOST_WAYPOINTS, "keep_out": MOST_ZONES}
    check_keys(document, (*_REQUIRED, *limits, "chief", "grid", *_SETTINGS), required=_REQUIRED, noun="section")
    sections = dict(document)
    lists = {name: sections.pop(name, []) for name in limits}
    for name, tables in lists.items():
        if not isinstance(tables, list) or not all(isinstance(table, dict) for table in tables):
            raise InputError(f"{name} must be tables, each headed with double brackets: [[{name}]]")
        if len(tables) > limits[name]:
            raise InputError(f"has {len(tables)} {name}, and the limit is {limits[name]}")
    for name, table in [*sections.items(), *((f"[{key}]", entry) for key in lists for entry in lists[key])]:
        if not isinstance(table, dict):
            raise InputError(f"{name} must be one section, headed [{name}]")
        with at(f"[{name}]"):
            check_unquoted(table, _TEXT_KEYS)
    return sections, lists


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
    """The sections of a mesh file: the keys of [grid], with or without that heading, and any [output]."""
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
