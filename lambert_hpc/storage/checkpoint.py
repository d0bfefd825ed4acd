"""checkpoint.h5: fields on one grid and a JSON record, each with a checksum that no split of the grid changes."""

import hashlib
import json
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
from lambert_hpc.storage.array_file import ArrayFile
from lambert_hpc.storage.field_file import field_file
from lambert_hpc.storage.hdf5 import DAMAGE, open_hdf5
from lambert_hpc.storage.sharing import opened_alike

FORMAT, FORMAT_VERSION = "lambert-hpc checkpoint", 3


def write_checkpoint(path: Path, grid: Grid, record: dict[str, Any], fields: Mapping[str, Callable[[], Array]]) -> None:
    """Replace the file in one step. Each field gives this rank's block when its turn comes. Collective."""
    checksums = {}
    with field_file(path, grid, {f"fields/{name}": 1 for name in fields}, checked_metadata=True) as file:
        for name, block in fields.items():
            values = block()
            checksums[name] = checksum(grid, values)
            file.write(f"fields/{name}", values)
            del values
        file.finish(partial(_annotate, record, checksums))


def write_record(path: Path, record: dict[str, Any], comm: MPI.Intracomm) -> None:
    """The same with no fields. Collective."""
    with ArrayFile(path, comm, {}, checked_metadata=True) as file:
        file.seal(partial(_annotate, record, {}))
        file.publish()


def _annotate(record: dict[str, Any], checksums: dict[str, int], hdf5: h5py.File) -> None:
    # Strings of variable length would go into a heap that HDF5 does not check.
    text = json.dumps({"record": record, "checksums": checksums}, default=lambda array: array.tolist()).encode()
    hdf5.create_dataset("contents", data=np.bytes_(text), track_times=False)
    digest = np.bytes_(hashlib.sha256(text).hexdigest())
    hdf5.attrs.update(format=np.bytes_(FORMAT), format_version=FORMAT_VERSION, sha256=digest)


class Checkpoint:
    """A checkpoint on the disk. Every method is collective, and raises InputError if what it reads is damaged."""

    def __init__(self, path: Path, comm: MPI.Intracomm) -> None:
        self.path = path
        contents = on_root(comm, self._contents)
        self.version: int = contents["version"]
        self.record: dict[str, Any] = contents["record"]
        self._checksums: dict[str, int] = contents["checksums"]

    def __contains__(self, name: str) -> bool:
        return name in self._checksums

    def read(self, name: str, grid: Grid) -> Array:
        """This rank's block of a field."""
        block = tuple(slice(first, first + count) for first, count in zip(grid.first[::-1], grid.shape, strict=True))
        alike = opened_alike(self.path, grid.comm, self._open, self._identity)
        with alike as file, collective_errors(grid.comm), self._reading():
            values = np.asarray(file[f"fields/{name}"][block], dtype=float).reshape(grid.shape)
        if checksum(grid, values) != self._checksums[name]:
            raise self._damaged(f"its field '{name}' fails its checksum")
        return values

    def _contents(self) -> Any:
        with self._open(self.path) as file, self._reading():
            if file.attrs.get("format") != FORMAT.encode():
                raise self._damaged("it is another kind of file")
            if (version := file.attrs["format_version"]) > FORMAT_VERSION:
                raise InputError(
                    f"the checkpoint {self.path} has format version {version}, and this release reads up to "
                    f"{FORMAT_VERSION}: resume it with the release that wrote it"
                )
            text = bytes(file["contents"][()])
            if hashlib.sha256(text).hexdigest().encode() != file.attrs["sha256"]:
                raise self._damaged("its record fails its checksum")
            return json.loads(text) | {"version": int(version)}

    def _open(self, path: Path) -> h5py.File:
        with self._reading():
            return open_hdf5(path)

    def _identity(self, file: h5py.File) -> bytes:
        with self._reading():
            return bytes(file.attrs["sha256"])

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


def checksum(grid: Grid, values: Array) -> int:
    """The sum over all nodes, modulo 2^64, of a hash of each node's number and bits. Collective.

    The hash is one to one, so a change at a single node always shows. Unlike the CRC that every stored array carries,
    this sum can be taken over a block, so a rank tests just what it reads.
    """
    x, y, z = (np.arange(first, first + n, dtype=np.uint64) for first, n in zip(grid.first, grid.counts, strict=True))
    width, depth = np.uint64(grid.box.points[0]), np.uint64(grid.box.points[1])
    total = 0
    for slab in grid.slabs():
        numbers = (z[slab, None, None] * depth + y[:, None]) * width + x
        total += int(_scrambled(_scrambled(numbers) ^ values[slab].view(np.uint64)).sum(dtype=np.uint64))
    return int(grid.comm.allreduce(total)) % 2**64


def _scrambled(words: Any) -> Any:
    """The mixing function of the generator SplitMix64."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        words = (words ^ (words >> np.uint64(shift))) * np.uint64(factor)
    return words ^ (words >> np.uint64(31))
