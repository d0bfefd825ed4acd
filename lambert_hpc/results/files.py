"""Files that appear whole or not at all."""

import ctypes
import errno
import io
import json
import math
import os
import resource
import shutil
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


@contextmanager
def editing_hdf5(path: Path, mode: str, checksummed: bool = False) -> Iterator[h5py.File]:
    """Create ("w") or change ("r+") an HDF5 file, and raise a plain OSError at the end if a write failed.

    A `checksummed` file has the format of HDF5 1.8, in which the library notices damage to its own records.
    """
    with _PatientFile(path, "w+" if mode == "w" else mode) as raw:
        try:
            with h5py.File(raw, mode, libver=("v108", "v108") if checksummed else None) as file:
                yield file
        finally:
            if raw.failure is not None:
                raise raw.failure


class _PatientFile(io.FileIO):
    """Keeps a failure to itself. HDF5 cannot close a file after one, and may crash as the process ends."""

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


def require_room(path: Path, needed_bytes: int) -> None:
    """Refuse a file that its disk, or this process's limit, has no room for. Its folder need not exist yet."""
    disk = shutil.disk_usage(next(folder for folder in path.absolute().parents if os.access(folder, os.F_OK)))
    if disk.total and needed_bytes > disk.free:  # Some file systems give no figures.
        raise InputError(
            f"the disk is too full for {path}, which needs {byte_size(needed_bytes)} where {byte_size(disk.free)} "
            "is free: make room, write elsewhere, or lower [output] snapshots or [grid] points"
        )
    limit, _ = resource.getrlimit(resource.RLIMIT_FSIZE)
    if limit != resource.RLIM_INFINITY and needed_bytes > limit:
        raise InputError(
            f"cannot write {path}: it needs {byte_size(needed_bytes)} of disk space, and files are limited to "
            f"{byte_size(limit)}. Raise `ulimit -f`"
        )


def reserve(path: Path) -> bool:
    """Claim the disk's blocks for the whole of a file, and say whether its file system can do that.

    posix_fallocate will not do: where it cannot claim blocks it writes to each, which is slow from one rank.
    """
    allocate = getattr(ctypes.CDLL(None, use_errno=True), "fallocate64", None)
    if allocate is None:
        return False
    with path.open("r+b") as file:
        if allocate(file.fileno(), 0, ctypes.c_int64(0), ctypes.c_int64(path.stat().st_size)) == 0:
            return True
        if (number := ctypes.get_errno()) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise OSError(number, os.strerror(number))
    return False


def byte_size(count: float) -> str:
    for unit in ("kB", "MB", "GB", "TB"):
        count /= 1000
        if count < 999.5:
            return f"{count:.3g} {unit}"
    return f"{count:,.0f} TB"


def partial_path(path: Path) -> Path:
    """Where a file grows until `publish` names it."""
    return path.with_name(f".{path.name}.partial")


@contextmanager
def name_for_mpi(path: Path) -> Iterator[str]:
    """A name of the file that MPI-IO can open, valid within the block.

    ROMIO takes what precedes a colon for a kind of file system, and Open MPI 4 crashes on a path of 250 bytes.
    """
    name, descriptors = str(path.absolute()), Path("/proc/self/fd")
    if (":" not in name and len(os.fsencode(name)) < 200) or not descriptors.is_dir():
        yield name
        return
    folder = os.open(path.parent, os.O_RDONLY)
    try:
        yield str(descriptors / str(folder) / path.name)
    finally:
        os.close(folder)


def publish(path: Path) -> None:
    """Put the partial file on the disk, and move it over `path` in one step."""
    sync(partial_path(path))
    partial_path(path).replace(path)
    with suppress(OSError):  # some file systems cannot sync a folder
        sync(path.parent)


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


def sync(path: Path) -> None:
    """Wait until a file, or a folder's list of names, is on the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
