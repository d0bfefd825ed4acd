"""The densities of [start], [target] and [[waypoints]]. Readers are imported on use, as some load slowly."""

import math
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from lambert_hpc import validate
from lambert_hpc.density_files.end import End
from lambert_hpc.density_files.formats import ARRAY, GRID, TABLE, binary_kind
from lambert_hpc.dynamics.gravity import Gravity
from lambert_hpc.endpoints.gaussian import Gaussian, Mixture
from lambert_hpc.endpoints.uniform import UniformBox, UniformEllipsoid
from lambert_hpc.errors import InputError
from lambert_hpc.scenario.rendezvous import Relative
from lambert_hpc.scenario.table import Table, check_keys, path_in
from lambert_hpc.validate import at, choice

if TYPE_CHECKING:
    from lambert_hpc.orbits.choose import Due
    from lambert_hpc.orbits.end import OrbitFile

MOST_COMPONENTS = 1000
"""The most Gaussians in a mixture. Each costs a pass over the grid, whereas samples cost the same for any number."""

ORBIT = "an orbit file"
_SPREAD = ("sigma_km", "covariance_km2")
KEYS = {
    "a Gaussian": ("mean_km", *_SPREAD),
    "a mixture": ("components",),
    "a box": ("shape", "mean_km", "half_widths_km", "axes"),
    "an ellipsoid": ("shape", "mean_km", "semi_axes_km", "axes"),
    "a planet": ("planet", "epoch", *_SPREAD, "covariance_frame"),
    ORBIT: ("file", "epoch", "object", "message", *_SPREAD, "covariance_frame"),
    TABLE: ("file", "bandwidth", "columns", "decimal_mark"),
    ARRAY: ("file", "bandwidth", "columns"),
    GRID: ("file", "dataset", "origin_km", "spacing_km", "axis_order", "axes"),
}
"""The keys of each kind of end, besides those of its orbit."""
ORBIT_KEYS = "velocity_km_s", "velocity_sigma_km_s"
_RELATIVE = {"relative_km": "mean_km", "relative_velocity_km_s": "velocity_km_s"}
"""The keys of an end beside a chief, and those that they stand in place of."""


class EndReader:
    """Reads the ends of one scenario, and keeps them, since a sweep asks for the same files again and again."""

    def __init__(self, folder: Path, densities: dict[str, End] | None = None) -> None:
        self._folder = folder
        self._ends: dict[str, End] = {}
        self._orbits: dict[Path, OrbitFile] = {}
        self.densities = densities or {}
        """The ends from files of samples or of gridded values. Those files are large, so one rank reads for all."""

    def read(self, table: Table, gravity: Gravity, due: "Due | None" = None) -> End:
        """The end that a section describes. An ephemeris that is given no epoch is read at the time that is `due`."""
        check_keys(table, dict.fromkeys([*(key for keys in KEYS.values() for key in keys), *ORBIT_KEYS, *_RELATIVE]))
        parts = table["components"] if isinstance(table.get("components"), list) else []
        if any(isinstance(part, dict) and part.keys() & _RELATIVE for part in (table, *parts)):
            if table.keys() & {"file", "planet"}:
                raise InputError("takes its place from a file or a planet, and so no relative_km or velocity beside it")
            own = _in_chief_axes(table)
            end = self.read(own | ({"components": list(map(_in_chief_axes, parts))} if parts else {}), gravity)
            return replace(end, endpoint=Relative(end.endpoint, own.get("velocity_km_s")))
        if "file" in table:
            with at(path := path_in(self._folder, table["file"])):
                return self._from_file(path, table, gravity, due)
        if "planet" in table:
            return _planet(table)
        if "components" in table:
            return _mixture(table)
        if table.keys() & {"shape", "half_widths_km", "semi_axes_km"}:
            return _uniform(table)
        _check_kind(table, "a Gaussian", required=("mean_km",))
        return End(_gaussian(table))

    def _from_file(self, path: Path, table: Table, gravity: Gravity, due: "Due | None") -> End:
        key = repr({name: value for name, value in table.items() if name not in (*ORBIT_KEYS, "time_s")})
        if key not in self.densities and path not in self._orbits:
            kind, content = _open(path)
            if isinstance(content, str):
                self.densities[key] = _density(path, kind, content, table)
            else:
                self._orbits[path] = content
        if key in self.densities:
            return self.densities[key]
        from lambert_hpc.orbits.centre import check_own_mu

        check_own_mu(gravity)
        _check_kind(table, ORBIT)
        if (key := repr((table, "epoch" not in table and due))) not in self._ends:
            self._ends[key] = End(self._orbits[path].end(table, due))
        return self._ends[key]


def _open(path: Path) -> "tuple[str, OrbitFile | str]":
    """The kind of a file, with its orbits if it has any, or else its text, which is empty for a binary file."""
    from lambert_hpc.orbits.formats import identify

    if kind := binary_kind(path):
        return kind, ""
    found, text = identify(path)
    if found is None:
        return TABLE, text
    from lambert_hpc.orbits.end import OrbitFile

    return ORBIT, OrbitFile(path, found, text)


def _density(path: Path, kind: str, text: str, table: Table) -> End:
    """The density in a file of samples or of gridded values."""
    from lambert_hpc.density_files.csv_samples import read_csv
    from lambert_hpc.density_files.npy_samples import read_npy
    from lambert_hpc.density_files.smoothing import smoothed

    if kind == GRID:
        from lambert_hpc.density_files.hdf5_density import read_density

        _check_kind(table, kind)
        return read_density(path, table)
    names = table.get("columns")
    samples = read_csv(text, names, table.get("decimal_mark")) if kind == TABLE else read_npy(path, names)
    # The keys are checked last, since "takes no epoch" would mislead for a trajectory or an unknown format.
    _check_kind(table, kind)
    return smoothed(samples, table.get("bandwidth"))


def _check_kind(table: Table, kind: str, required: tuple[str, ...] = ()) -> None:
    """Refuse a key that this kind of end does not take, and then a missing one."""
    for key in table:
        if key not in (*KEYS[kind], *ORBIT_KEYS):
            raise InputError(f"is {kind}, which takes no {key}. Its keys are {', '.join(KEYS[kind])}")
    check_keys(table, table, required)


def _in_chief_axes(table: Any) -> Any:
    """The table of a relative end or component, with the keys that it would have if the chief's axes were inertial."""
    if not isinstance(table, dict):
        return table
    for key, inertial in _RELATIVE.items():
        if inertial in table:
            raise InputError(f"is given relative to the chief, and so takes {key} in place of {inertial}")
    if not table.keys() & {"relative_km", "components"}:
        raise InputError("needs the key relative_km")
    return {
        _RELATIVE.get(key, key): validate.vector(key, own) if key in _RELATIVE else own for key, own in table.items()
    }


def _gaussian(table: Table, *more_keys: str) -> Gaussian:
    return Gaussian(table["mean_km"], **{key: table.get(key) for key in (*_SPREAD, *more_keys)})


def _planet(table: Table) -> End:
    from lambert_hpc.orbits.planet_end import Planet

    _check_kind(table, "a planet")
    return End(Planet(table["planet"], **{key: table.get(key) for key in KEYS["a planet"][1:]}))


def _mixture(table: Table) -> End:
    _check_kind(table, "a mixture")
    parts, weights, components = table["components"], [], []
    if not isinstance(parts, list) or not all(isinstance(part, dict) for part in parts):
        raise InputError("components must be tables, each headed with double brackets, as in [[target.components]]")
    if len(parts) > MOST_COMPONENTS:
        raise InputError(f"has {len(parts)} components, and the limit is {MOST_COMPONENTS}: give samples instead")
    for number, part in enumerate(parts, 1):
        with at(f"component {number}"):
            check_keys(part, ("weight", *KEYS["a Gaussian"], *ORBIT_KEYS), required=("weight", "mean_km"))
            weights.append(validate.positive("weight", part["weight"], or_zero=True))
            components.append(_gaussian(part, *ORBIT_KEYS))
    mixture = Mixture(weights, components)
    scaled = f"the weights add up to {sum(weights):g}, and are scaled to {validate.listed(mixture.weights)}"
    return End(mixture, () if math.isclose(sum(weights), 1, rel_tol=1e-6) else (scaled,))


def _uniform(table: Table) -> End:
    check_keys(table, table, required=("shape",))
    if choice("shape", table["shape"], ("box", "ellipsoid")) == "box":
        _check_kind(table, "a box", required=("mean_km", "half_widths_km"))
        return End(UniformBox(table["mean_km"], table["half_widths_km"], table.get("axes")))
    _check_kind(table, "an ellipsoid", required=("mean_km", "semi_axes_km"))
    return End(UniformEllipsoid(table["mean_km"], table["semi_axes_km"], table.get("axes")))
