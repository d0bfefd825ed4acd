"""The exchange of ghost values alone, without the copy of the whole block that DMGlobalToLocal makes."""

from typing import Any

import numpy as np
from mpi4py import MPI

from lambert_hpc.arrays import Indices
from lambert_hpc.parallel.decomposition import GHOSTS
from lambert_hpc.parallel.grid import Grid
from lambert_hpc.parallel.startup import petsc


class Halo:
    """`values` has the shape of the DMDA's ghosted block. Its shell is filled, and is zero beyond the box."""

    def __init__(self, grid: Grid, template: Any) -> None:
        library = petsc()
        self.values = np.zeros([count + 2 * GHOSTS for count in grid.shape])
        local = _shell(grid).astype(library.IntType)
        self.ghost_count = len(local)
        self._vector = library.Vec().createWithArray(self.values.ravel(), comm=MPI.COMM_SELF)
        index_sets = [
            library.IS().createGeneral(indices, comm=MPI.COMM_SELF)
            for indices in (grid.dmda.getLGMap().apply(local), local)
        ]
        self._scatter = library.Scatter().create(template, index_sets[0], self._vector, index_sets[1])

    def exchange(self, vector: Any) -> None:
        """Fetch the neighbours' values of a global vector. Collective."""
        self._scatter.scatter(vector, self._vector)

    def destroy(self) -> None:
        self._scatter.destroy()
        self._vector.destroy()


def _shell(grid: Grid) -> Indices:
    """The places in the ghosted block that other ranks own."""
    in_box = np.zeros([count + 2 * GHOSTS for count in grid.shape], dtype=bool)
    spans = zip(grid.first[::-1], grid.box.shape, strict=True)
    in_box[tuple(slice(max(GHOSTS - first, 0), count - first + GHOSTS) for first, count in spans)] = True
    in_box[GHOSTS:-GHOSTS, GHOSTS:-GHOSTS, GHOSTS:-GHOSTS] = False
    return np.flatnonzero(in_box)
