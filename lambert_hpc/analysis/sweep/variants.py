"""Variants of a Scenario that has no file, made through the tables that its file would have."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np

from lambert_hpc import validate
from lambert_hpc.endpoints.endpoint import Endpoint
from lambert_hpc.endpoints.record import endpoint_from_record
from lambert_hpc.errors import InputError
from lambert_hpc.scenario.endpoints import ORBIT_KEYS
from lambert_hpc.scenario.model import Scenario, Waypoint
from lambert_hpc.scenario.rendezvous import Relative
from lambert_hpc.scenario.table import Table, check_keys
from lambert_hpc.storage.files import plain
from lambert_hpc.validate import at

_TRANSFER_KEYS = "flight_time_s", "epsilon_km2_s", "arc", "revolutions", "branch", "plane_normal", "epoch"
_SETTINGS = "gravity", "grid", "solver"
_ENDS = "start", "target"


class ScenarioTables:
    """Like a ScenarioFile, it has a `document`, and makes a scenario from a changed copy of that.

    Whatever the copy leaves unchanged stays the original's own object, so any kind of endpoint may take part.
    """

    def __init__(self, original: Scenario) -> None:
        self._original = original
        ends = {
            end: _end_table(getattr(original, end)) | {key: getattr(original, f"{end}_{key}") for key in ORBIT_KEYS}
            for end in _ENDS
        }
        tables = {
            "transfer": {key: getattr(original, key) for key in _TRANSFER_KEYS},
            **{name: asdict(getattr(original, name)) for name in _SETTINGS},
            **ends,
            "keep_out": list(map(asdict, original.keep_out)),
            "waypoints": [
                _end_table(point.density) | {"time_s": point.time_s, "velocity_km_s": point.velocity_km_s}
                for point in original.waypoints
            ],
        }
        self.document: Table = plain(tables)

    def scenario(self, document: Table) -> Scenario:
        original, before = self._original, self.document
        check_keys(document, before, noun="section")
        with at("[transfer]"):
            fields = _changes(before["transfer"], document["transfer"])
        for name in _SETTINGS:
            with at(f"[{name}]"):
                fields[name] = replace(getattr(original, name), **_changes(before[name], document[name]))
        for end in _ENDS:
            with at(f"[{end}]"):
                fields[end] = _density(getattr(original, end), before[end], document[end])
            fields |= {f"{end}_{key}": document[end][key] for key in ORBIT_KEYS}
        with at("[[keep_out]]"):
            zones = zip(original.keep_out, before["keep_out"], document["keep_out"], strict=True)
            fields["keep_out"] = [replace(zone, **_changes(*tables)) for zone, *tables in zones]
        waypoints = []
        for n, point in enumerate(original.waypoints):
            with at(f"waypoint {n + 1}"):
                table = document["waypoints"][n]
                density = _density(point.density, before["waypoints"][n], table)
                waypoints.append(Waypoint(table["time_s"], density, table["velocity_km_s"]))
        return replace(original, **fields, waypoints=tuple(waypoints))


def _changes(before: Table, after: Any) -> Table:
    """The entries of `after` that differ from those of `before`, which has every key that is allowed."""
    if not isinstance(after, dict):
        raise InputError("is a table: vary one of its keys")
    if "epoch" in after and "epoch" not in before:
        raise InputError("epoch chooses a state from an orbit file: sweep the scenario's file, by its path")
    check_keys(after, before)
    return {key: value for key, value in after.items() if value != before[key]}


def _end_table(density: Endpoint) -> Table:
    """A density's keys. Samples, gridded densities and functions have none."""
    if density.relative:
        return _renamed(_end_table(density.relative.density), "mean_km", "relative_km")
    return _table(record) if endpoint_from_record(record := density.describe()) else {}


def _renamed(table: Any, old: str, new: str) -> Any:
    """A table and its components with another name for one key."""
    if isinstance(table, dict):
        return {new if key == old else key: _renamed(value, old, new) for key, value in table.items()}
    return [_renamed(entry, old, new) for entry in table] if isinstance(table, list) else table


def _table(record: Table) -> Table:
    """A density's keys in a scenario file, from its record. A Gaussian has both its sigmas and its covariance."""
    if "components" in record:
        parts = zip(record["weights"], record["components"], strict=True)
        return {"components": [_table(component) | {"weight": weight} for weight, component in parts]}
    table = {key: value for key, value in record.items() if key != "kind"}
    return table | ({"sigma_km": np.sqrt(np.diag(table["covariance_km2"]))} if "covariance_km2" in table else {})


def _density(original: Endpoint, before: Table, after: Table) -> Endpoint:
    """The density of a changed table. Its orbits keep their velocities and their scatter."""
    if not _changes(before, after).keys() - {*ORBIT_KEYS, "time_s"}:
        return original
    source = original.relative.density if original.relative else original
    tables = (_renamed(table, "relative_km", "mean_km") for table in (before, after))
    density, own = endpoint_from_record(_record(source.describe(), *tables)), (original.relative or original).motion
    assert density is not None
    kept = {key: getattr(own, key)[own.weights > 0] for key in ("velocities_km_s", "gains_per_s", "scatters_km_s")}
    density.motion = replace(density.motion, axes=own.axes, **kept)
    return Relative(density) if original.relative else density


def _record(record: Table, before: Table, after: Table) -> Table:
    """A density's record, with the changes to its table. New sigmas keep a Gaussian's correlations."""
    changes = _changes(before, after)
    if "components" in record:
        tables = after["components"]
        if not (isinstance(tables, list) and len(tables) == len(record["components"])):
            raise InputError("components are tables: vary a key of one, as in target.components.1.weight")
        components = list(map(_record, record["components"], before["components"], tables))
        return record | {"components": components, "weights": [table["weight"] for table in tables]}
    record = record | {key: value for key, value in changes.items() if key in record}
    if "sigma_km" in changes:
        scale = validate.lengths("sigma_km", changes["sigma_km"]) / before["sigma_km"]
        record["covariance_km2"] = validate.matrix("covariance_km2", record["covariance_km2"]) * np.outer(scale, scale)
    return record
