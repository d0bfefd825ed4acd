"""Files that appear whole or not at all."""

import json
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from lambert_hpc.errors import InputError


def open_hdf5(path: Path, mode: str = "r") -> h5py.File:
    """Open an HDF5 file without a lock, which many network file systems lack."""
    return h5py.File(path, mode, locking=False)


def partial_path(path: Path) -> Path:
    """Where a file grows until `publish` names it."""
    return path.with_name(f".{path.name}.partial")


def publish(path: Path) -> None:
    """Put the partial file on the disk, and move it over `path` in one step."""
    _sync(partial_path(path))
    partial_path(path).replace(path)
    with suppress(OSError):  # some file systems cannot sync a folder
        _sync(path.parent)


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn the system's refusal to write `path` into one message, and leave no part of it behind."""
    try:
        yield
    except OSError as error:
        with suppress(OSError):
            partial_path(path).unlink()
        raise InputError(f"cannot write {path}: {os.strerror(error.errno) if error.errno else error}") from None


def write_text(path: Path, text: str) -> None:
    with writing(path):
        partial_path(path).write_text(text, encoding="utf-8")
        publish(path)


def to_json(value: Any) -> str:
    """Strict JSON: arrays become lists, and numbers that are not finite become null."""
    return json.dumps(plain(value), indent=1, allow_nan=False) + "\n"


def plain(value: Any) -> Any:
    """The same data in the types that JSON has."""
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
