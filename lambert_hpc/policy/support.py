"""The region that a target with edges fills, and the return of points from just outside it."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lambert_hpc.arrays import Array, Mask
from lambert_hpc.grids.box import Box

Inside = Callable[[Array], Mask]
"""Tells which of the points (n, 3) lie in a region."""

_RADII = 0.3 * 2.0 ** np.arange(9)
"""The distances in cells at which the region is sought in turn, from within a cell to half a lattice's usual width."""

_BISECTIONS = 10
"""The number of bisections that find the surface, to a thousandth of the distance searched."""

OUTLINE_NODES = 1 << 20
"""An outline has about this many nodes, which take 1 MB, or those of the potential if they are more."""


@dataclass(frozen=True)
class Outline:
    """A region, given by the mask of the nodes in it. A cell belongs to it if all eight of its corners do."""

    box: Box
    nodes: Mask

    def __call__(self, eta: Array) -> Mask:
        cells = np.floor(self.box.index_of(eta))
        within = ((cells >= 0) & (cells < np.array(self.box.points) - 1)).all(axis=1)
        i, j, k = (cells[within].astype(int)[:, None] + np.array(list(np.ndindex(2, 2, 2)))).T
        within[within] = self.nodes[k, j, i].all(axis=0)
        return np.asarray(within)


def reflected(inside: Inside, eta: Array, spacing: Array, only_near: bool = False) -> Array:
    """The points eta (n, 3), with those outside a region mirrored in the nearest part of its surface.

    They lie outside because an edge cuts through cells, and the transform spreads a cell's mass over all of it.
    With `only_near`, those that are further out than that explains stay where they are.
    """
    eta, pending = eta.copy(), np.flatnonzero(~inside(eta) & np.isfinite(eta[:, 0]))
    strays, anchors = pending, eta.copy()
    neighbours = np.array([step for step in itertools.product((-1, 0, 1), repeat=3) if any(step)])
    directions = neighbours / np.linalg.norm(neighbours, axis=1, keepdims=True)
    for radius in _RADII[_RADII < 2] if only_near else _RADII:
        if not len(pending):
            break
        steps = radius * spacing * directions
        hits = inside((eta[pending, None] + steps).reshape(-1, 3)).reshape(len(pending), -1)
        found = hits.any(axis=1)
        hits, own, pending = hits[found], pending[found], pending[~found]
        middle = eta[own] + hits @ steps / hits.sum(axis=1, keepdims=True)
        anchors[own] = np.where(inside(middle)[:, None], middle, eta[own] + steps[hits.argmax(axis=1)])
    outer, inner = eta[strays], anchors[strays]
    for _ in range(_BISECTIONS if len(strays) else 0):
        within = inside(middle := (outer + inner) / 2)[:, None]
        outer, inner = np.where(within, outer, middle), np.where(within, middle, inner)
    images = 2 * inner - eta[strays]
    eta[strays] = np.where(inside(images)[:, None], images, anchors[strays])
    return eta
