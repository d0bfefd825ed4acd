"""Opening HDF5 files without locks, and in such a way that a failed write is noticed."""

import io
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

DAMAGE = (OSError, KeyError, ValueError, TypeError, IndexError, RuntimeError)
"""What h5py, json and NumPy raise on a file that lacks a part or has a wrong one."""


def open_hdf5(path: Path) -> h5py.File:
    """Open an HDF5 file for reading. It takes no lock, since many network file systems have none."""
    return h5py.File(path, "r", locking=False)


@contextmanager
def editing_hdf5(path: Path, mode: str, checked_metadata: bool = False) -> Iterator[h5py.File]:
    """Create ("w") or change ("r+") an HDF5 file. At the end it is on the disk, or a plain OSError is raised.

    With `checked_metadata` the file has the format of HDF5 1.8, in which the library notices damage to its own records.
    """
    with _DeferredErrors(path, "w+" if mode == "w" else mode) as raw:
        try:
            with h5py.File(raw, mode, libver=("v108", "v108") if checked_metadata else None) as file:
                yield file
        finally:
            if raw.failure is not None:
                raise raw.failure
        os.fsync(raw.fileno())


def add_attribute(file: h5py.Group, name: str, key: str, value: str | np.generic) -> None:
    """Do `file[name].attrs[key] = value` for a new key, several times faster. A solution has hundreds of attributes."""
    data = np.array(value, dtype=h5py.string_dtype() if isinstance(value, str) else None)
    kind, space = h5py.h5t.py_create(data.dtype, logical=True), h5py.h5s.create(h5py.h5s.SCALAR)
    h5py.h5a.create(file.id, key.encode(), kind, space, obj_name=name.encode()).write(data)


def copy_missing(source: h5py.Group, target: h5py.Group, wanted: Callable[[str], bool] = lambda path: True) -> None:
    """Copy the members and attributes that the target lacks, at any depth. `wanted` is asked of each member's path."""
    for key in source.attrs.keys() - target.attrs.keys():
        target.attrs[key] = source.attrs[key]
    for name, member in source.items() if isinstance(source, h5py.Group) else ():
        if name in target:
            copy_missing(member, target[name], wanted)
        elif wanted(member.name):
            source.copy(name, target)


class _DeferredErrors(io.FileIO):
    """A file that notes a failure and hides it from HDF5, which cannot close a file after one and may then crash."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        whole = rest = memoryview(data).cast("B")
        try:
            while rest:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = error
            return 0
