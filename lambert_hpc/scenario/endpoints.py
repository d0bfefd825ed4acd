"""The densities of [start], [target] and [[waypoints]]. Readers are imported on use, as some load slowly."""

import math
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

from lambert_hpc import validate
from lambert_hpc.density_files.end import End
from lambert_hpc.dynamics.bodies import BODIES
from lambert_hpc.dynamics.gravity import Gravity
from lambert_hpc.endpoints.gaussian import Gaussian, Mixture
from lambert_hpc.endpoints.uniform import UniformBox, UniformEllipsoid
from lambert_hpc.errors import InputError
from lambert_hpc.orbits.formats import ARRAY, GRID, ORBIT, TABLE, identify
from lambert_hpc.scenario.table import Table, check_keys, path_in
from lambert_hpc.validate import at, choice, sigmas

if TYPE_CHECKING:
    from lambert_hpc.density_files.columns import Samples
    from lambert_hpc.orbits.choose import Due
    from lambert_hpc.orbits.orbit import Orbit
    from lambert_hpc.orbits.state import OrbitState

MOST_COMPONENTS = 1000

_SPREAD = ("sigma_km", "covariance_km2")
KEYS = {
    "a Gaussian": ("mean_km", *_SPREAD),
    "a mixture": ("components",),
    "a box": ("shape", "mean_km", "half_widths_km", "axes"),
    "an ellipsoid": ("shape", "mean_km", "semi_axes_km", "axes"),
    ORBIT: ("file", "epoch", "object", "message", *_SPREAD, "covariance_frame"),
    TABLE: ("file", "bandwidth", "columns", "decimal_mark"),
    ARRAY: ("file", "bandwidth", "columns"),
    GRID: ("file", "dataset", "origin_km", "spacing_km", "axis_order", "axes"),
}


class EndReader:
    """Reads the ends of one scenario. It keeps what it has read, as a sweep asks for the same files again and again."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._ends: dict[str, End | OrbitState] = {}
        self._orbits: dict[Path, Sequence[Orbit]] = {}
        self._identify = cache(identify)

    def read(self, table: Table, gravity: Gravity, due: "Due | None" = None) -> "End | OrbitState":
        """A state from an orbit file is left in its own frame, until all ends are known.

        An ephemeris that is given no epoch is read at the time that is `due`.
        """
        check_keys(table, dict.fromkeys([*(key for keys in KEYS.values() for key in keys), "velocity_km_s"]))
        if "file" in table:
            with at(path := path_in(self.folder, table["file"])):
                is_orbit = self._identify(path)[0].kind == ORBIT
                if is_orbit and gravity.is_foreign:
                    raise InputError(
                        f"is an orbit file, which is read only about one of {', '.join(BODIES)} with that body's own "
                        f"mu, and mu_km3_s2 = {gravity.mu_km3_s2:g} is not that of {BODIES[gravity.body].title}: "
                        "name the file's centre as body under [gravity] and remove mu_km3_s2, or give mean_km instead"
                    )
                undated = is_orbit and "epoch" not in table
                if (key := repr((table, gravity.body, undated and due))) not in self._ends:
                    self._ends[key] = self._from_file(path, table, gravity.body, due)
                return self._ends[key]
        if "components" in table:
            return _mixture(table)
        if table.keys() & {"shape", "half_widths_km", "semi_axes_km"}:
            return _uniform(table)
        _check_kind(table, "a Gaussian", required=("mean_km",))
        return End(_gaussian(table))

    def _from_file(self, path: Path, table: Table, body: str, due: "Due | None") -> "End | OrbitState":
        found, text = self._identify(path)
        if found.kind == TABLE:
            from lambert_hpc.density_files.csv_samples import read_csv

            # The table is read first, since "takes no epoch" would mislead for a trajectory or an unknown format.
            samples = read_csv(text, table.get("columns"), table.get("decimal_mark"))
            _check_kind(table, TABLE)
            return _cloud(samples, table)
        _check_kind(table, found.kind)
        if found.kind == GRID:
            from lambert_hpc.density_files.hdf5_density import read_density

            return read_density(path, table)
        if found.kind == ORBIT:
            from lambert_hpc.orbits.choose import choose_state

            try:
                if path not in self._orbits:
                    self._orbits[path] = found.read_orbits(text, path.name)
                return choose_state(self._orbits[path], table, body, due)
            except InputError as error:
                raise InputError(f"{error} (read as {found.name})") from None
        from lambert_hpc.density_files.npy_samples import read_npy

        return _cloud(read_npy(path, table.get("columns")), table)


def _check_kind(table: Table, kind: str, required: tuple[str, ...] = ()) -> None:
    for key in table:
        if key not in (*KEYS[kind], "velocity_km_s"):
            raise InputError(f"is {kind}, which takes no {key}. Its keys are {', '.join(KEYS[kind])}")
    check_keys(table, table, required)


def _gaussian(table: Table) -> Gaussian:
    return Gaussian(table["mean_km"], table.get("covariance_km2"), sigma_km=table.get("sigma_km"))


def _mixture(table: Table) -> End:
    _check_kind(table, "a mixture")
    parts, weights, components = table["components"], [], []
    if not isinstance(parts, list) or not all(isinstance(part, dict) for part in parts):
        raise InputError("components must be tables, each headed with double brackets, as in [[target.components]]")
    if len(parts) > MOST_COMPONENTS:
        raise InputError(f"has {len(parts)} components, and the limit is {MOST_COMPONENTS}: give samples instead")
    for number, part in enumerate(parts, 1):
        with at(f"component {number}"):
            check_keys(part, ("weight", *KEYS["a Gaussian"]), required=("weight", "mean_km"))
            weights.append(validate.positive("weight", part["weight"], or_zero=True))
            components.append(_gaussian(part))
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


def _cloud(samples: "Samples", table: Table) -> End:
    from lambert_hpc.density_files.time_series import check_scattered
    from lambert_hpc.endpoints.cloud import SampleCloud

    check_scattered(samples.points_km)
    cloud = SampleCloud(samples.points_km, samples.weights, table.get("bandwidth"))
    weighted = (
        "of equal weight" if samples.weights is None else f"with weights, worth {cloud.effective_count:.0f} equal ones"
    )
    rule = "as given" if "bandwidth" in table else "Silverman's rule"
    if "bandwidth" not in table and cloud.bandwidth > cloud.rule_bandwidth:
        rule = f"widened from Silverman's {cloud.rule_bandwidth:.3g} to span far samples"
    smoothing = (
        f"smoothed by Gaussian kernels of {cloud.bandwidth:.3g} sigmas ({rule}), keeping the mean and covariance"
    )
    notes = f"{cloud.count} samples {weighted}; {sigmas(cloud.covariance_km2)}", *samples.remarks, smoothing
    return End(cloud, notes, warnings=tuple(samples.warnings), caption=samples.caption)
