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

_WAIT_S = 65
"""How long ranks wait to see the same file. NFS caches a folder's entries for up to 60 s (`acdirmax` in nfs(5))."""


@contextmanager
def opened_alike(
    path: Path,
    comm: MPI.Intracomm,
    opener: Callable[[Path], AbstractContextManager[Opened]],
    identity: Callable[[Opened], object],
) -> Iterator[Opened]:
    """Open a file on every rank, again each second until its `identity` is the same on all. Collective."""
    for _ in range(_WAIT_S + 1):
        with suppress(OSError), os.scandir(path.parent):  # Opening a folder makes NFS ask its server for changes.
            pass
        with ExitStack() as stack:
            with collective_errors(comm):
                own = identity(opened := stack.enter_context(opener(path)))
            if comm.allreduce(own == comm.bcast(own), MPI.LAND):
                yield opened
                return
        time.sleep(1)
    raise InputError(f"{path} is not the same file on every rank: keep it in a folder that all nodes share")


def solution_alike(path: Path, comm: MPI.Intracomm, damaged: InputError) -> AbstractContextManager[h5py.File]:
    """Open the same solution file on every rank, or raise `damaged` if HDF5 cannot read it. Collective."""

    def opener(path: Path) -> h5py.File:
        try:
            return open_hdf5(path)
        except DAMAGE:
            raise damaged from None

    return opened_alike(path, comm, opener, solution_identity)


def solution_identity(file: h5py.File) -> object:
    """Return what tells a solution from any other: its summary, which holds the run's time, and its size.

    The size tells an expanded copy from the compact file.
    """
    with suppress(*DAMAGE):
        return bytes(file["summary"][()]), file.id.get_filesize()
    return None
