"""checkpoint.h5: fields on one grid and a JSON record, each with the CRC-32 of its bytes."""

import base64
import json
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from mpi4py import MPI

from lambert_hpc.arrays import Array
from lambert_hpc.errors import InputError
from lambert_hpc.grids.grid import Grid
from lambert_hpc.parallel.collective import collective_errors, on_root
from lambert_hpc.storage import checksums, old_checkpoints
from lambert_hpc.storage.array_file import ArrayFile
from lambert_hpc.storage.field_file import field_crc, field_file
from lambert_hpc.storage.hdf5 import DAMAGE, open_hdf5
from lambert_hpc.storage.sharing import opened_alike

FORMAT = "lambert-hpc checkpoint"

FORMAT_VERSION = 3
"""Releases 0.1.0 and 0.2.0 wrote versions 1 and 2."""

_LONG = 1000
"""The size from which an array in the record is packed. Smaller ones stay readable."""


def write_checkpoint(path: Path, grid: Grid, record: dict[str, Any], fields: Mapping[str, Callable[[], Array]]) -> None:
    """Replace the checkpoint in one step. Collective.

    Each of `fields` is a function that returns this rank's block, so that only one block is in memory at a time.
    """
    with field_file(path, grid, {f"fields/{name}": 1 for name in fields}, checked_metadata=True) as file:
        for name, block in fields.items():
            file.write(f"fields/{name}", block())
        file.finish(partial(_add_record, record))


def write_record(path: Path, record: dict[str, Any], comm: MPI.Intracomm) -> None:
    """Replace the checkpoint, in one step, with one that has no fields. Collective."""
    with ArrayFile(path, comm, {}, checked_metadata=True) as file:
        file.seal(partial(_add_record, record))
        file.publish()


def _add_record(record: dict[str, Any], file: h5py.File) -> None:
    # Strings of variable length would go into a heap that HDF5 does not check.
    text = json.dumps(record, default=_packed).encode()
    dataset = file.create_dataset("record", data=np.bytes_(text), track_times=False)
    dataset.attrs[checksums.ATTRIBUTE] = np.uint32(zlib.crc32(text))
    file.attrs.update(format=np.bytes_(FORMAT), format_version=FORMAT_VERSION)


def _packed(array: np.ndarray) -> Any:
    """An array as JSON takes it. A long one goes as its bytes, since a swarm's digits are slow to write."""
    if array.size < _LONG:
        return array.tolist()
    return {"base64": base64.b64encode(array.tobytes()).decode(), "dtype": array.dtype.str, "shape": array.shape}


def _unpacked(table: dict[str, Any]) -> Any:
    if "base64" not in table:
        return table
    return np.frombuffer(base64.b64decode(table["base64"]), table["dtype"]).reshape(table["shape"]).tolist()


class Checkpoint:
    """A checkpoint on the disk. Every method is collective, and raises InputError if what it reads is damaged."""

    def __init__(self, path: Path, comm: MPI.Intracomm) -> None:
        def contents() -> tuple[int, dict[str, Any], dict[str, int]]:
            with self._open(path) as file:
                return self._contents(file)

        self.path = path
        self.version, self.record, self._checksums = on_root(comm, contents)

    def read(self, name: str, grid: Grid) -> Array:
        """Return this rank's block of a field. The checksum is tested on the values that the ranks have read."""
        block = tuple(slice(first, first + count) for first, count in zip(grid.first[::-1], grid.shape, strict=True))
        alike = opened_alike(self.path, grid.comm, self._open, lambda file: self._contents(file)[2])
        with alike as file, collective_errors(grid.comm), self._reading():
            values = np.asarray(file[f"fields/{name}"][block], dtype=float).reshape(grid.shape)
        checksum = old_checkpoints.version_1_checksum if self.version == 1 else field_crc
        if checksum(grid, values) != self._checksums[name]:
            raise self._damaged(f"its field '{name}' fails its checksum")
        return values

    def _contents(self, file: h5py.File) -> tuple[int, dict[str, Any], dict[str, int]]:
        """Return the format's version, the record, and each field's checksum."""
        with self._reading():
            if file.attrs.get("format") != FORMAT.encode():
                raise self._damaged("it is another kind of file")
            if (version := int(file.attrs["format_version"])) > FORMAT_VERSION:
                raise InputError(
                    f"the checkpoint {self.path} has format version {version}, and this release reads up to "
                    f"{FORMAT_VERSION}: resume it with the release that wrote it"
                )
            if (record := _record(file) if version >= 3 else old_checkpoints.record(file)) is None:
                raise self._damaged("its record fails its checksum")
            if version == 1:
                return version, record, old_checkpoints.version_1_checksums(file)
            fields = file["fields"] if "fields" in file else {}  # noqa: SIM401 (h5py's `get` hides a damaged group)
            return version, record, {name: int(fields[name].attrs[checksums.ATTRIBUTE]) for name in fields}

    def _open(self, path: Path) -> h5py.File:
        with self._reading():
            return open_hdf5(path)

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except PermissionError:
            raise InputError(f"cannot read the checkpoint {self.path}: permission denied") from None
        except DAMAGE:
            raise self._damaged("it is truncated, or HDF5 cannot read it") from None

    def _damaged(self, how: str) -> InputError:
        return InputError(f"the checkpoint {self.path} is damaged: {how}. Restore a copy, or delete it to start afresh")


def _record(file: h5py.File) -> Any:
    """Return the record, or None if it fails its checksum."""
    text = bytes(file["record"][()])
    return (
        json.loads(text, object_hook=_unpacked)
        if zlib.crc32(text) == file["record"].attrs[checksums.ATTRIBUTE]
        else None
    )
