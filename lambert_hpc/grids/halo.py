"""The exchange of ghost values alone, without the copy of the whole block that DMGlobalToLocal makes."""

import math
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import DTypeLike

from lambert_hpc.arrays import Indices, Triple, lazy_zeros
from lambert_hpc.grids.decomposition import GHOSTS
from lambert_hpc.parallel.startup import petsc


class Halo:
    """A block's ghosts. `values` has the shape of the ghosted block. Only its shell is filled, and 0 beyond the box."""

    def __init__(self, dmda: Any, comm: MPI.Intracomm, element: DTypeLike = float) -> None:
        library, (first, counts), size = petsc(), dmda.getCorners(), np.dtype(element).itemsize
        shape = [count + 2 * GHOSTS for count in counts[::-1]]
        self.values = lazy_zeros(math.prod(shape), element).reshape(shape)
        self._unit = MPI.DOUBLE if size == 8 else MPI.FLOAT
        local = _shell(shape, first[::-1], dmda.getSizes()[::-1]).astype(library.IntType)
        numbers, begins = dmda.getLGMap().apply(local), np.cumsum([0, *comm.allgather(math.prod(counts))])
        owners = np.searchsorted(begins, numbers, side="right") - 1
        remote = np.column_stack([owners, numbers - begins[owners]]).astype(library.IntType)
        self._forest = library.SF().create(comm)
        self._forest.setGraph(math.prod(counts), local, remote.ravel())

    def exchange(self, block: np.ndarray) -> None:
        """Fetch the neighbours' values, given this rank's own, which must be contiguous. Collective."""
        self._forest.bcastBegin(self._unit, block, self.values, MPI.REPLACE)
        self._forest.bcastEnd(self._unit, block, self.values, MPI.REPLACE)

    def hand_back(self, block: np.ndarray) -> None:
        """Add the shell's values to their owners' blocks. Collective."""
        self._forest.reduceBegin(self._unit, self.values, block, MPI.SUM)
        self._forest.reduceEnd(self._unit, self.values, block, MPI.SUM)

    def destroy(self) -> None:
        self._forest.destroy()
        del self.values


def _shell(shape: list[int], first: Triple, whole: Triple) -> Indices:
    """Return the places in the flattened ghosted block that other ranks own."""
    in_box = np.zeros(shape, dtype=bool)
    spans = zip(first, whole, strict=True)
    in_box[tuple(slice(max(GHOSTS - start, 0), count - start + GHOSTS) for start, count in spans)] = True
    in_box[GHOSTS:-GHOSTS, GHOSTS:-GHOSTS, GHOSTS:-GHOSTS] = False
    return np.flatnonzero(in_box)
