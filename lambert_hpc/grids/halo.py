"""The exchange of ghost values alone, without the copy of the whole block that DMGlobalToLocal makes."""

import math
import mmap
from typing import Any

import numpy as np
from mpi4py import MPI

from lambert_hpc.arrays import Indices, Triple
from lambert_hpc.grids.decomposition import GHOSTS
from lambert_hpc.parallel.startup import petsc


class Halo:
    """`values` has the shape of the DMDA's ghosted block. Its shell is filled, and is zero beyond the box."""

    def __init__(self, dmda: Any, comm: MPI.Intracomm) -> None:
        library, (first, counts) = petsc(), dmda.getCorners()
        shape = [count + 2 * GHOSTS for count in counts[::-1]]
        pages = mmap.mmap(-1, 8 * math.prod(shape), mmap.MAP_PRIVATE)  # The untouched interior then takes no memory.
        self.values = np.frombuffer(pages).reshape(shape)
        self._vector = library.Vec().createWithArray(self.values.ravel(), comm=MPI.COMM_SELF)
        local = _shell(shape, first[::-1], dmda.getSizes()[::-1]).astype(library.IntType)
        sources, places = (
            library.IS().createGeneral(indices, comm=MPI.COMM_SELF) for indices in (dmda.getLGMap().apply(local), local)
        )
        template = library.Vec().createWithArray(np.empty(math.prod(counts)), comm=comm)
        self._scatter = library.Scatter().create(template, sources, self._vector, places)
        template.destroy()

    def exchange(self, vector: Any) -> None:
        """Fetch the neighbours' values of a global vector. Collective."""
        self._scatter.scatter(vector, self._vector)

    def hand_back(self, vector: Any) -> None:
        """Add the shell's values to their owners' places in a global vector. Collective."""
        self._scatter.scatter(self._vector, vector, addv=True, mode=True)

    def destroy(self) -> None:
        self._scatter.destroy()
        self._vector.destroy()
        del self.values


def _shell(shape: list[int], first: Triple, whole: Triple) -> Indices:
    """The places in the ghosted block that other ranks own."""
    in_box = np.zeros(shape, dtype=bool)
    spans = zip(first, whole, strict=True)
    in_box[tuple(slice(max(GHOSTS - start, 0), count - start + GHOSTS) for start, count in spans)] = True
    in_box[GHOSTS:-GHOSTS, GHOSTS:-GHOSTS, GHOSTS:-GHOSTS] = False
    return np.flatnonzero(in_box)
