"""The group `forces` of solution.h5, which holds a leg's third bodies and its table. docs/output.md describes it."""

import json
import zlib
from typing import Any

import h5py
import numpy as np

from lambert_hpc.dynamics import table
from lambert_hpc.dynamics.bodies import BODIES
from lambert_hpc.dynamics.gravity import Gravity
from lambert_hpc.dynamics.potential import Potential, ThirdBodies
from lambert_hpc.dynamics.series import TERMS, Series
from lambert_hpc.dynamics.table import Table

GROUP = "forces"
_FIGURES = "length_km", "error_share", "cost_error_km2_s"


def write_forces(file: h5py.Group, potential: Potential, statement: dict[str, Any]) -> None:
    """Store whatever a potential has beyond the central gravity, with the scenario's statement of it."""
    if not potential.perturbed:
        return
    group = file.create_group(GROUP)
    for name, values in (arrays := _arrays(potential)).items():
        group.create_dataset(name, data=values, track_times=False)
    group.attrs.update(statement=json.dumps(statement), crc32=_checksum(arrays))


def read_potential(file: h5py.Group) -> Potential:
    """The stored potential. Raises ValueError or KeyError if it has a shape that the kernels could not read."""
    gravity, bodies, own = Gravity.from_record(dict(file["frame"].attrs)), None, None
    if GROUP not in file:
        return Potential(gravity)
    group = file[GROUP]
    if "third_bodies" in group:
        numbers, names = (
            group["third_bodies/naif_id"][()].tolist(),
            {body.number: name for name, body in BODIES.items()},
        )
        masses = np.asarray(group["third_bodies/mu_km3_s2"], float).reshape(len(set(numbers)))
        bodies = ThirdBodies(tuple(names[n] for n in numbers), masses, _series(group["third_bodies"], 3 * len(numbers)))
    if "table" in group:
        rows = np.asarray(group["table/rows"], int).reshape(-1, 3)
        width = table.HIGHER.start + rows[:, 2].sum()
        if width > table.MOST_COLUMNS or not ((rows >= [0, 0, 1]) & (rows < table.MOST_POWERS)).all():
            raise ValueError("the table of its forces has rows that none can have")
        own = Table(_series(group["table"], width), rows, *(float(group["table"][name][()]) for name in _FIGURES))
        if not (own.series.terms[:, 0, table.TIME_SCALE] > 1e-6 * np.diff(own.series.breaks_s)).all():
            raise ValueError("the table of its forces has a time scale that none can have")
    return Potential(gravity, bodies, own)


def disagreeing(file: h5py.Group, potential: Potential, scenario: dict[str, Any]) -> list[str]:
    """Where the stored forces are not as they were written, or not those that the scenario's record states."""
    attributes, stated = file[GROUP].attrs if GROUP in file else {}, scenario.get("forces", {})
    agreed = {
        "checksum": attributes.get("crc32", 0) == _checksum(_arrays(potential)),
        "statement": attributes.get("statement", "{}") == json.dumps(stated),
        "potential": scenario.get("potential", False) == ("potential" in stated),
        **{key: scenario["gravity"].get(key) == stated.get(key) for key in ("third_bodies", "degree", "order")},
    }
    return [key for key, same in agreed.items() if not same]


def _arrays(potential: Potential) -> dict[str, np.ndarray]:
    parts: dict[str, dict[str, Any]] = {}
    if bodies := potential.bodies:
        numbers = [BODIES[name].number for name in bodies.names]
        parts["third_bodies"] = {"naif_id": numbers, "mu_km3_s2": bodies.mu_km3_s2, **vars(bodies.places_km)}
    if own := potential.table:
        parts["table"] = {"rows": own.rows, **vars(own.series), **{name: getattr(own, name) for name in _FIGURES}}
    return {f"{part}/{name}": np.asarray(values) for part, arrays in parts.items() for name, values in arrays.items()}


def _series(group: h5py.Group, width: int) -> Series:
    breaks_s, terms = np.asarray(group["breaks_s"], float), np.asarray(group["terms"], float)
    if terms.shape != (len(breaks_s) - 1, TERMS, width) or not (terms.size and (np.diff(breaks_s) > 0).all()):
        raise ValueError("a series of its forces does not fit its times")
    return Series(breaks_s, terms)


def _checksum(arrays: dict[str, np.ndarray]) -> int:
    return zlib.crc32(b"".join(values.astype("<f8").tobytes() for values in arrays.values()))
