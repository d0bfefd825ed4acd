"""Files that all ranks read.

A client of a network file system remembers for some time which file a name led to. Just after a file is replaced, one
node may therefore open the new file and another the old one.
"""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TypeVar

import h5py
from mpi4py import MPI

from lambert_hpc.errors import InputError
from lambert_hpc.parallel.collective import collective_errors
from lambert_hpc.storage.hdf5 import DAMAGE, open_hdf5

Opened = TypeVar("Opened")

MEMORY_S = 65.0
"""By default, NFS trusts what it knows of a folder for at most 60 s."""

_RETRY_S = 1.0


@contextmanager
def opened_alike(
    path: Path,
    comm: MPI.Intracomm,
    opener: Callable[[Path], AbstractContextManager[Opened]],
    identity: Callable[[Opened], object],
) -> Iterator[Opened]:
    """The file, once it has the same identity on every rank. Ranks that disagree wait and open it again. Collective."""
    for _ in range(round(MEMORY_S / _RETRY_S) + 1):
        with suppress(OSError), os.scandir(path.parent):  # Opening a folder makes NFS ask its server for changes.
            pass
        with ExitStack() as stack:
            with collective_errors(comm):
                own = identity(opened := stack.enter_context(opener(path)))
            if comm.allreduce(own == comm.bcast(own), MPI.LAND):
                yield opened
                return
        time.sleep(_RETRY_S)
    raise InputError(f"{path} is not the same file on every rank: keep it in a folder that all nodes share")


def solution_alike(path: Path, comm: MPI.Intracomm, damaged: InputError) -> AbstractContextManager[h5py.File]:
    """The same for the HDF5 file of a solution, which raises `damaged` if it cannot be read."""

    def opener(path: Path) -> h5py.File:
        try:
            return open_hdf5(path)
        except DAMAGE:
            raise damaged from None

    return opened_alike(path, comm, opener, solution_identity)


def solution_identity(file: h5py.File) -> object:
    """No two solutions have the same summary, which holds the run's time. An expanded copy has another size."""
    with suppress(*DAMAGE):
        return bytes(file["summary"][()]), file.id.get_filesize()
    return None
