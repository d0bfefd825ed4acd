"""An HDF5 file of large arrays that all ranks fill at once, whether or not h5py has MPI.

Rank 0 lays out contiguous datasets with h5py and notes where each begins. Each rank then writes its own runs of values
with pwrite, which takes no locks and reports every failure. MPI-IO is avoided because Open MPI can report success for
a write that failed, and because it locks files on NFS.
"""

import errno
import math
import os
import zlib
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import h5py
import numpy as np
from mpi4py import MPI

from lambert_hpc.errors import InputError
from lambert_hpc.parallel.collective import collective_errors, on_root
from lambert_hpc.storage import checksums
from lambert_hpc.storage.files import SMALLER_SOLUTION, Draft, require_room, send_on, writing
from lambert_hpc.storage.hdf5 import add_attribute, editing_hdf5

_HEADER_BYTES = 2048
"""The room allowed for HDF5's record of one array, which is the size of the blocks that HDF5 takes for metadata."""

_SMALL_DATA_BYTES = 1 << 17
"""The room allowed for a file's JSON documents, history and frame, which take some tens of kilobytes."""

_EAGER_BYTES = 1 << 18
"""The length from which a run is sent to the disk at once, so that `seal` waits less. Shorter runs would make many
small writes."""

_CACHED_BYTES = 1 << 25
"""The most that a rank leaves in the page cache of the runs that it has sent on. Freed pages serve later runs, which in
a virtual machine is several times quicker than taking fresh ones."""


def stored_bytes(sizes: Iterable[int]) -> int:
    """Return an upper bound on the size of a file, given the bytes in each of its arrays."""
    return sum(size + _HEADER_BYTES for size in sizes) + _SMALL_DATA_BYTES


def plane_runs(shape: tuple[int, ...], comm: MPI.Intracomm) -> list[slice]:
    """Return this rank's share of a field's z planes, in runs that hold about PIECE_BYTES of a vector field."""
    begin, end = (shape[0] * rank // comm.size for rank in (comm.rank, comm.rank + 1))
    step = max(checksums.PIECE_BYTES // (shape[1] * shape[2] * np.dtype((float, 3)).itemsize), 1)
    return [slice(first, min(first + step, end)) for first in range(begin, end, step)]


class ArrayFile:
    """Arrays with the given shapes, which grow in a draft of `path`. They hold doubles, unless `elements` names a type.

    Use it as a context manager, and `publish` the file after `seal`; otherwise it is removed. A rank that cannot write
    or read carries on, so that no other is left waiting, and the next `confirm` or `seal` raises its error on all.
    `advice` says how to make the file smaller.
    """

    def __init__(
        self,
        path: Path,
        comm: MPI.Intracomm,
        shapes: dict[str, tuple[int, ...]],
        advice: str = SMALLER_SOLUTION,
        checked_metadata: bool = False,
        elements: dict[str, str] | None = None,
    ) -> None:
        self.path, self._comm, self._shapes = path, comm, shapes
        self.draft = Draft(path)
        self.draft.partial = path.with_name(comm.bcast(self.draft.partial.name))
        self._advice, self._checked_metadata = advice, checked_metadata
        self.types = {name: np.dtype((elements or {}).get(name, "float64")) for name in shapes}
        self._bytes = {name: self.types[name].itemsize * math.prod(shape) for name, shape in shapes.items()}
        self.failure: InputError | None = None
        """The first error on this rank."""
        self._offsets: dict[str, int] = {}
        self._descriptor: int | None = None
        self._runs: dict[str, dict[int, tuple[int, int]]] = {name: {} for name in shapes}
        """For each array, the length in bytes and the CRC of each of this rank's runs, by its place in the file."""
        self._cached, self._cached_bytes = deque[tuple[int, int]](), 0

    def __enter__(self) -> "ArrayFile":
        try:
            self._offsets = on_root(self._comm, self._lay_out)
            with self._noting_failure():
                self._open()
            self.confirm()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *exception: object) -> None:
        with suppress(OSError):
            self._close()
        if self._comm.rank == 0:
            self.draft.__exit__()

    def write(self, name: str, first: int, values: np.ndarray) -> None:
        """Write a run of values, from the place `first` of the flattened array."""
        if self.failure or not values.size:
            return
        assert self._descriptor is not None
        values = np.ascontiguousarray(values, self.types[name])
        data, place = values.data.cast("B"), self._offsets[name] + values.itemsize * first
        self._runs[name][place] = len(data), zlib.crc32(data)
        run = place, len(data)
        with self._noting_failure():
            while data:
                if not (count := os.pwrite(self._descriptor, data, place)):
                    raise OSError(errno.EIO, "nothing was written")
                data, place = data[count:], place + count
        if values.nbytes >= _EAGER_BYTES:
            self._send_on(self._descriptor, *run)

    def confirm(self) -> None:
        """Raise InputError on every rank if any has failed. Collective."""
        with collective_errors(self._comm):
            if self.failure:
                raise self.failure

    def seal(self, annotate: Callable[[h5py.File], None]) -> None:
        """Put the arrays on the disk, let rank 0 add their checksums and the small data, and read the arrays back.

        A network file system may write back whole pages, and so undo what another machine wrote to the same page.
        Only the finished file shows that. Collective.
        """
        assert self._descriptor is not None
        with self._noting_failure():
            os.fsync(self._descriptor)
            self._close()
        self.confirm()
        crcs = checksums.combined(self._comm, [self._contribution(name) for name in self._shapes])

        def complete() -> None:
            with writing(self.path), editing_hdf5(self.draft.partial, "r+", self._checked_metadata) as file:
                for name, crc in zip(self._shapes, crcs, strict=True):
                    add_attribute(file, name, checksums.ATTRIBUTE, np.uint32(crc))
                annotate(file)

        on_root(self._comm, complete)
        found = [0] * len(crcs)
        with self._noting_failure(), self.draft.partial.open("rb", buffering=0) as file:
            spans = ((self._offsets[name], size) for name, size in self._bytes.items())
            large = sum(self._bytes.values()) > _CACHED_BYTES * self._comm.size
            found = [checksums.of_share(file.fileno(), *span, self._comm, large) for span in spans]
        if checksums.combined(self._comm, found) != crcs:
            with self._noting_failure():
                raise OSError("it does not hold what was written, so check the disk or write to another file system")
        self.confirm()

    def publish(self) -> None:
        """Give the sealed file its name. Collective."""
        on_root(self._comm, self.draft.publish)

    def _lay_out(self) -> dict[str, int]:
        """Create the datasets, contiguous and unfilled, and return where each begins."""
        creation = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
        creation.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
        creation.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
        creation.set_obj_track_times(False)
        offsets, groups = {}, {}
        with writing(self.path):
            require_room(self.path, stored_bytes(self._bytes.values()), self._advice)
            with editing_hdf5(self.draft.partial, "w", self._checked_metadata) as file:
                for name, shape in self._shapes.items():
                    group, _, leaf = name.rpartition("/")
                    if group not in groups:
                        groups[group] = file.require_group(group or "/").id
                    kind, space = h5py.h5t.py_create(self.types[name]), h5py.h5s.create_simple(shape)
                    dataset = h5py.h5d.create(groups[group], leaf.encode(), kind, space, creation)
                    offsets[name] = dataset.get_offset()
        return offsets

    def _open(self) -> None:
        """Open the file for writing alone, so that a network file system need not fetch the pages around a run."""
        try:
            self._descriptor = os.open(self.draft.partial, os.O_WRONLY)
        except FileNotFoundError:
            raise OSError(f"rank {self._comm.rank} cannot see it, so choose a folder that all ranks share") from None

    def _send_on(self, descriptor: int, place: int, size: int) -> None:
        """Start a run on its way to the disk, and free the pages of the oldest runs."""
        send_on(descriptor, place, size)
        self._cached.append((place, size))
        self._cached_bytes += size
        while self._cached_bytes > _CACHED_BYTES:
            send_on(descriptor, *(oldest := self._cached.popleft()))
            self._cached_bytes -= oldest[1]

    def _close(self) -> None:
        descriptor, self._descriptor = self._descriptor, None
        if descriptor is not None:
            os.close(descriptor)

    def _contribution(self, name: str) -> int:
        end, crc = self._offsets[name] + self._bytes[name], 0
        for place, (size, part) in self._runs[name].items():
            crc ^= checksums.contribution(part, end - place - size)
        return crc

    @contextmanager
    def _noting_failure(self) -> Iterator[None]:
        try:
            with writing(self.path):
                yield
        except InputError as error:
            self.failure = self.failure or error
