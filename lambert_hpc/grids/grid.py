"""A box of nodes split over the ranks by a PETSc DMDA. The rest of the code sees NumPy blocks."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from mpi4py import MPI

from lambert_hpc import kernels
from lambert_hpc.arrays import Array, Indices, staggered
from lambert_hpc.dynamics.pose import Pose
from lambert_hpc.endpoints.lattice import Lattice
from lambert_hpc.grids.block import Block
from lambert_hpc.grids.box import Box
from lambert_hpc.grids.decomposition import GHOSTS, Layout
from lambert_hpc.grids.halo import Halo, faces_of
from lambert_hpc.parallel.reductions import global_sum
from lambert_hpc.parallel.startup import anchor, petsc

_SLAB_POINTS = 1 << 16
"""The most nodes in a slab of several planes. A scalar temporary then takes 0.5 MB, and stays in a core's cache."""


class Grid(Block):
    """Each rank owns one block, which is empty on a rank that idles. Work that needs temporaries goes slab by slab."""

    def __init__(self, box: Box, comm: MPI.Intracomm, least_points: int = 1) -> None:
        """Ranks idle if they would have fewer than `least_points` each."""
        layout, library = Layout.even(box.points, max(min(comm.size, box.size // least_points), 1)), petsc()
        super().__init__(box, comm, layout, layout)
        self.processes, self.halo = layout.processes, self._halo(np.float64)
        self.edges = [np.append(0, spans[:, 1]) for spans in layout.spans]
        """Along x, y and z, the node numbers at which the blocks begin and end."""
        self.team = comm if (blocks := math.prod(self.processes)) == comm.size else self.post.team(blocks)
        """The ranks that have blocks, on which PETSc's objects live. A rank that idles is a team of its own."""
        anchor(comm)
        anchor(self.team)
        self.dmda = library.DMDA()
        if comm.rank < blocks:
            self.dmda.create(
                sizes=box.points,
                proc_sizes=self.processes,
                boundary_type=[library.DM.BoundaryType.GHOSTED] * 3,
                stencil_type=library.DMDA.StencilType.BOX,
                stencil_width=GHOSTS,
                ownership_ranges=[np.diff(own).tolist() for own in self.edges],
                comm=self.team,
            )

    def destroy(self) -> None:
        """Free the memory now. Collective."""
        del self.halo
        vars(self).pop("single_halo", None)
        self.dmda.destroy()

    def vector(self) -> Any:
        """Return a global PETSc vector of zeros."""
        return petsc().Vec().createWithArray(staggered(math.prod(self.shape)), comm=self.team)

    def owner(self, *nodes: Array | Indices) -> Indices:
        """Return the ranks whose blocks hold the nodes (i, j, k), or the cells that begin at them."""
        x, y, z = (
            np.searchsorted(edges[1:-1], index, side="right") if len(edges) > 2 else np.zeros(np.shape(index), int)
            for edges, index in zip(self.edges, nodes, strict=True)
        )
        return x + self.processes[0] * (y + self.processes[1] * z)

    def place(self, *nodes: Indices) -> Indices:
        """Return where the nodes (i, j, k) lie in their owners' flattened blocks."""
        place, stride = np.zeros((), int), np.ones((), int)
        for edges, index in zip(self.edges, nodes, strict=True):
            block = np.searchsorted(edges[1:-1], index, side="right")
            place, stride = place + stride * (index - edges[block]), stride * np.diff(edges)[block]
        return place

    def slabs(self) -> list[slice]:
        """Return this block's z planes, in runs. Every rank has as many runs, so its last may be empty."""
        widest = self.owned.widest
        step, planes = max(1, _SLAB_POINTS // (widest[0] * widest[1])), self.shape[0]
        return [slice(min(k, planes), min(k + step, planes)) for k in range(0, widest[2], step)]

    def lattice(self, pose: Pose, slab: slice) -> Lattice:
        """Return the nodes of a slab, which must not be empty, as a lattice in inertial space."""
        x, y, z = self.axes[0], self.axes[1], self.axes[2][slab]
        corner = pose.position(np.array([x[0], y[0], z[0]]))
        return Lattice(corner, pose.axes_km * self.box.spacing, (len(z), len(y), len(x)))

    def moments(self, weights: Array) -> tuple[Array, Array]:
        """Return the mean and the covariance of xi, given this rank's block of weights. Collective."""
        x, y, z = (axis[:, None] ** np.arange(3) for axis in self.axes)
        sums = global_sum(self.comm, np.tensordot(z.T, y.T @ (weights @ x), 1)).T
        powers = np.eye(3, dtype=int)
        with np.errstate(all="ignore"):
            mean, squares = (sums[tuple(own)] / sums[0, 0, 0] for own in (powers, powers[:, None] + powers[..., None]))
            return mean, squares - np.outer(mean, mean)

    def ghosted(self, values: Array) -> Array:
        """Return a copy of the block with GHOSTS layers of neighbours around it, and NaN beyond the box. Collective."""
        self._exchange(values)
        return self._padded(values, slice(0, self.shape[0]))

    def ghosted_slabs(self, values: Array) -> Iterator[tuple[slice, Array]]:
        """Yield each slab, with its values and GHOSTS layers of neighbours around them. Collective.

        The grid's halo is read along the way, so exchange nothing else on this grid meanwhile.
        """
        self._exchange(values)
        for slab in self.slabs():
            yield slab, self._padded(values, slab)

    def gradients(self, values: Array) -> Iterator[tuple[slice, Array]]:
        """Yield each slab, with the gradient in xi there. Values that are not finite are holes. Collective."""
        for slab, padded in self.ghosted_slabs(values):
            gradient = np.empty((slab.stop - slab.start, *self.shape[1:], 3))
            kernels.call("gradient", *self.counts[:2], len(gradient), padded, gradient)
            rows = gradient.reshape(-1, 3 * self.counts[0])  # NumPy is slow along an axis of 3.
            rows *= np.tile(1 / self.box.spacing, self.counts[0])
            yield slab, gradient

    def gradient(self, values: Array) -> Array:
        """Return the gradient in xi over the whole block, with shape (z, y, x, 3). Collective."""
        return np.concatenate([gradient for _, gradient in self.gradients(values)])

    def _halo(self, element: type) -> Halo:
        return Halo(self.shape, element, self.post, faces_of(self.owned, self.comm.rank))

    def _exchange(self, values: Array) -> None:
        self.halo.exchange(values)

    def _padded(self, values: Array, slab: slice) -> Array:
        """Return a slab of the block, with the ghosts around it."""
        padded = self.halo.values[slab.start : slab.stop + 2 * GHOSTS].copy()
        begin, end = max(slab.start - GHOSTS, 0), min(slab.stop + GHOSTS, self.shape[0])
        padded[begin - slab.start + GHOSTS : end - slab.start + GHOSTS, GHOSTS:-GHOSTS, GHOSTS:-GHOSTS] = values[
            begin:end
        ]
        firsts = self.first[2] + slab.start, self.first[1], self.first[0]
        for axis, (first, count) in enumerate(zip(firsts, self.box.shape, strict=True)):
            nodes = first - GHOSTS + np.arange(padded.shape[axis])
            np.moveaxis(padded, axis, 0)[(nodes < 0) | (nodes >= count)] = np.nan
        return padded


@dataclass(frozen=True)
class Field:
    """This rank's block of a scalar field."""

    grid: Grid
    values: Array
