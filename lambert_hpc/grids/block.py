"""One rank's part of a grid."""

import math
from functools import cached_property

import numpy as np
from mpi4py import MPI

from lambert_hpc.arrays import Array, Singles, Triple, staggered
from lambert_hpc.grids.box import Box
from lambert_hpc.grids.decomposition import Layout
from lambert_hpc.grids.halo import Halo
from lambert_hpc.parallel.messages import post_of


class Block:
    """The nodes that this rank holds, indexed [z, y, x]. It answers for those in `owned`, and `held` may have more.

    By itself a block knows nothing of its neighbours, and its ghosts stay at zero. Building it is collective.
    """

    def __init__(self, box: Box, comm: MPI.Intracomm, owned: Layout, held: Layout) -> None:
        self.box, self.comm, self.owned, self.held, self.post = box, comm, owned, held, post_of(comm)
        self.first, self.counts = held.block(comm.rank)
        self.shape: Triple = self.counts[::-1]
        self.corner: Array = box.first_node + box.spacing * self.first
        nodes = (np.arange(start, start + count) for start, count in zip(self.first, self.counts, strict=True))
        self.axes = [box.first_node[a] + box.spacing[a] * index for a, index in enumerate(nodes)]

    @cached_property
    def single_halo(self) -> Halo:
        """The ghosts of a vector in single precision."""
        return self._halo(np.float32)

    def singles(self) -> Singles:
        """Return a flat block of zeros in single precision."""
        return staggered(-(-math.prod(self.shape) // 2)).view(np.float32)[: math.prod(self.shape)]

    def coordinates(self, slab: slice = slice(None)) -> Array:
        """Return the frame coordinates xi of the nodes, with shape (z, y, x, 3)."""
        x, y, z = self.axes[0], self.axes[1], self.axes[2][slab]
        xi = np.empty((len(z), len(y), len(x), 3))
        xi[..., 0], xi[..., 1], xi[..., 2] = x, y[:, None], z[:, None, None]
        return xi

    def _halo(self, element: type) -> Halo:
        return Halo(self.shape, element, self.post, [[], [], []])
