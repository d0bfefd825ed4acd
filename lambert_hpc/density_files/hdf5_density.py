"""A gridded density in an HDF5 file."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from lambert_hpc.arrays import Array
from lambert_hpc.density_files.end import End
from lambert_hpc.density_files.stated import other_unit
from lambert_hpc.endpoints.gridded import GriddedDensity
from lambert_hpc.errors import InputError
from lambert_hpc.validate import choice, shown, sigmas

FORMAT_VERSION = 1
"""The only layout of a gridded density so far, which a file may state as its attribute format_version."""
_PLACEMENT = ("origin_km", "spacing_km", "axis_order", "axes")
_TELLING = re.compile("unit|frame|coord|cent(er|re)|body", re.I)
"""The names of other attributes that may say what the positions mean."""


def read_density(path: Path, options: Mapping[str, Any]) -> End:
    """The density in a file, placed by the scenario's keys, or else the dataset's attributes, or else the file's."""
    name = options.get("dataset", "density")
    if not isinstance(name, str) or not name.isprintable():
        raise InputError(f"dataset must be a name in quotes, not {shown(name)}")
    with _opened(path) as file:
        dataset = _dataset(file, name)
        own = {
            key: _plain(source[key])
            for source in (file.attrs, dataset.attrs)
            for key in source
            if key in (*_PLACEMENT, "format_version") or _TELLING.search(key)
        }
        shape = dataset.shape
    found = own | {key: options[key] for key in _PLACEMENT if key in options}
    caption = "\n".join(f"{key}: {value}" for key, value in own.items() if isinstance(value, str))
    if (unit := other_unit(caption)) and not {"origin_km", "spacing_km"} <= options.keys():
        raise InputError(
            f"has an attribute with the unit {shown(unit)}: give origin_km and spacing_km beside file, in km"
        )
    if found.get("format_version", FORMAT_VERSION) != FORMAT_VERSION:
        raise InputError(f"has format_version {shown(found['format_version'])}, and only {FORMAT_VERSION} is known")
    for key in _PLACEMENT[:3]:
        if key not in found:
            hint = ': "xyz" if the values are indexed [x, y, z], or "zyx"' if key == "axis_order" else ""
            raise InputError(f"needs {key}, as an attribute of the dataset or a key beside file{hint}")
    values = _StoredValues(path, name, shape, choice("axis_order", found["axis_order"], ("xyz", "zyx")) == "zyx")
    density = GriddedDensity(values, found["origin_km"], found["spacing_km"], found.get("axes"))
    nodes = " x ".join(map(str, values.shape))
    notes = [f"a density on {nodes} nodes, trilinear between them; {sigmas(density.covariance_km2)}"]
    notes += [f"{key} is the scenario's, not the file's" for key in _PLACEMENT if key in own and key in options]
    return End(density, tuple(notes), caption=caption)


class _StoredValues:
    """Blocks of a dataset, indexed [x, y, z]. The file is open only while one is read."""

    def __init__(self, path: Path, name: str, shape: tuple[int, ...], reverse: bool) -> None:
        self._path, self._name, self._order = path.resolve(), name, -1 if reverse else 1
        self._stamp = self._current_stamp()
        self.shape = shape[:: self._order]

    def __getitem__(self, block: tuple[slice, ...], /) -> Array:
        if self._current_stamp() != self._stamp:
            raise InputError(f"{self._path} has changed or gone since the scenario was read")
        with _opened(self._path) as file:
            values = np.asarray(file[self._name][block[:: self._order]])
        return values if self._order == 1 else values.T

    def _current_stamp(self) -> tuple[int, int] | None:
        try:
            status = self._path.stat()
        except OSError:
            return None
        return status.st_size, status.st_mtime_ns


@contextmanager
def _opened(path: Path) -> Iterator[h5py.File]:
    """The file, open for reading without a lock, which many network file systems do not have."""
    try:
        with h5py.File(path, "r", locking=False) as file:
            yield file
    except InputError:
        raise
    except (OSError, KeyError, RuntimeError, TypeError, ValueError) as error:
        raise InputError(f"HDF5 cannot read {path.name}: {error}") from None


def _dataset(file: h5py.File, name: str) -> h5py.Dataset:
    """The dataset of this name, which must hold real numbers in the file itself."""
    if isinstance(file.get(name, getlink=True), h5py.ExternalLink):
        raise InputError(f"{shown(name)} is a link into another file: name that file instead")
    dataset = file.get(name)
    if not isinstance(dataset, h5py.Dataset):
        raise InputError(f'has no dataset {shown(name)}: choose with dataset = "...". It holds {shown(list(file))}')
    if dataset.external or dataset.is_virtual:
        raise InputError(f"the values of {shown(name)} are kept in other files: copy them into this one")
    if dataset.dtype.kind not in "fiub" or dataset.shape is None:
        raise InputError(f"the dataset {shown(name)} must hold real numbers, not {dataset.dtype}")
    return dataset


def _plain(value: Any) -> Any:
    """An attribute as TOML would give it. Some writers store one value as an array of one."""
    if isinstance(value, np.ndarray | np.generic):
        value = np.squeeze(value).tolist()
    return value.decode(errors="replace") if isinstance(value, bytes) else value
