"""Reading a scenario file."""

import os
from dataclasses import fields
from pathlib import Path
from typing import Any

from lambert_hpc.errors import InputError
from lambert_hpc.physics.gravity import Gravity
from lambert_hpc.scenario.endpoints import read_endpoint
from lambert_hpc.scenario.model import CheckpointSettings, GridSettings, OutputSettings, Scenario, SolverSettings
from lambert_hpc.scenario.table import TOML_LIMIT_BYTES, Table, at, check_keys, parse_toml, path_in
from lambert_hpc.scenario.text import read_text

_SETTINGS = {"gravity": Gravity, "solver": SolverSettings, "output": OutputSettings, "checkpoint": CheckpointSettings}
_REQUIRED = ("transfer", "start", "target")
_TRANSFER_KEYS = ("flight_time_s", "epsilon_km2_s")


def load_scenario(path: str | os.PathLike[str]) -> Scenario:
    """The scenario in a TOML file. Paths in it are relative to that file. Raises InputError for any fault."""
    path = Path(path)
    with at(path):
        text = read_text(path, TOML_LIMIT_BYTES)
        sections = _sections(parse_toml(text))
        transfer = sections["transfer"]
        with at("[transfer]"):
            check_keys(transfer, _TRANSFER_KEYS, required=_TRANSFER_KEYS)
        settings: dict[str, Any] = {}
        for name, kind in _SETTINGS.items():
            with at(f"[{name}]"):
                check_keys(sections.get(name, {}), _keys(kind))
                settings[name] = kind(**sections.get(name, {}))
        with at("[grid]"):
            grid = _grid(sections.get("grid", {}), path.parent)
        for name in ("start", "target"):
            with at(f"[{name}]"):
                settings[name] = read_endpoint(sections[name], path.parent)
                settings[f"{name}_velocity_km_s"] = sections[name].get("velocity_km_s")
        return Scenario(**transfer, grid=grid, source_text=text, **settings)


def load_grid(path: str | os.PathLike[str]) -> GridSettings:
    """The grid in a mesh file."""
    table = _mesh_table(Path(path))
    with at(path):
        return GridSettings(**table)


def _keys(kind: type) -> list[str]:
    return [field.name for field in fields(kind)]


def _sections(document: Table) -> dict[str, Table]:
    homes = {"transfer": list(_TRANSFER_KEYS), "grid": _keys(GridSettings)}
    homes |= {name: _keys(kind) for name, kind in _SETTINGS.items()}
    for name, table in {"": document, **document}.items():
        for home, keys in homes.items():
            if isinstance(table, dict) and name != home and (strays := [key for key in keys if key in table]):
                if name in ("", *homes, *_REQUIRED) and not (name in ("start", "target") and home != "transfer"):
                    raise InputError(f"{strays[0]} belongs under [{home}]" + (f", not [{name}]" if name else ""))
    check_keys(document, (*_REQUIRED, "grid", *_SETTINGS), required=_REQUIRED, noun="section")
    for name, table in document.items():
        if not isinstance(table, dict):
            raise InputError(f"{name} must be one section, headed [{name}]")
    return document


def _grid(table: Table, folder: Path) -> GridSettings:
    """Keys beside `file` override those in the mesh file."""
    check_keys(table, ("file", *_keys(GridSettings)))
    mesh = _mesh_table(path_in(folder, table["file"])) if "file" in table else {}
    return GridSettings(**mesh | {key: value for key, value in table.items() if key != "file"})


def _mesh_table(path: Path) -> Table:
    """A mesh file holds the keys of [grid], with or without that heading."""
    with at(path):
        table = parse_toml(read_text(path, TOML_LIMIT_BYTES))
        if isinstance(table.get("grid"), dict):
            check_keys(table, ("grid",), noun="section")
            table = table["grid"]
        check_keys(table, _keys(GridSettings))
        return table
