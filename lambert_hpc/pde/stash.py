"""Where a sweep leaves its snapshots, so that a converged iteration need not be swept again for its output."""

import os
import tempfile
import weakref
from pathlib import Path

import numpy as np

from lambert_hpc.arrays import Array
from lambert_hpc.errors import InputError
from lambert_hpc.grids.grid import Grid
from lambert_hpc.parallel.collective import collective_errors

Stash = dict[int, Array]
"""This rank's blocks of a factor, by snapshot."""


class FileStash:
    """A `Stash` on disk, for a grid too large for one in memory. Every method is collective.

    Each rank has a file with no name in the output folder, which is gone when the process ends in any way.
    """

    def __init__(self, grid: Grid, folder: Path) -> None:
        self._shape, self._comm, self._folder, self._sums = grid.shape, grid.comm, folder, dict[int, int]()
        with collective_errors(self._comm):
            try:
                self._file = tempfile.TemporaryFile(dir=folder, buffering=0)  # noqa: SIM115
            except OSError as error:
                raise self._failure(error.strerror) from None
        weakref.finalize(self, self._file.close)

    def __setitem__(self, snapshot: int, block: Array) -> None:
        self._sums[snapshot] = _checksum(block)
        self._transfer(snapshot, block, reading=False)

    def __getitem__(self, snapshot: int) -> Array:
        self._transfer(snapshot, block := np.empty(self._shape), reading=True)
        return block

    def _transfer(self, snapshot: int, block: Array, reading: bool) -> None:
        data, done, call = block.ravel().view(np.uint8).data, 0, os.preadv if reading else os.pwritev
        with collective_errors(self._comm):
            try:
                while done < len(data) and (
                    count := call(self._file.fileno(), [data[done:]], snapshot * len(data) + done)
                ):
                    done += count
            except OSError as error:
                raise self._failure(error.strerror) from None
            if done < len(data) or (reading and _checksum(block) != self._sums[snapshot]):
                raise self._failure("it does not hold what was written")

    def _failure(self, reason: str | None) -> InputError:
        return InputError(f"cannot keep a scratch file in {self._folder}: {reason}")


def _checksum(block: Array) -> int:
    return int(block.view(np.uint64).sum())
