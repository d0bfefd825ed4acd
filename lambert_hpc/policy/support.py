"""The region that a target with edges fills, and the return of points from just outside it."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lambert_hpc.arrays import Array, Mask
from lambert_hpc.grids.box import Box

Inside = Callable[[Array], Mask]

_CORNERS = np.array(list(itertools.product((0, 1), repeat=3)))
_STEPS = np.array([step for step in itertools.product((-1, 0, 1), repeat=3) if any(step)])
_DIRECTIONS = _STEPS / np.linalg.norm(_STEPS, axis=1, keepdims=True)
_RADII = 0.3 * 2.0 ** np.arange(9)
"""The region is sought at these distances in turn, in cells."""

_BISECTIONS = 10

OUTLINE_NODES = 1 << 20
"""An outline has about so many, or those of the potential if they are more."""


@dataclass(frozen=True)
class Outline:
    """A region by the nodes that lie in it. It holds the cells whose eight corners do."""

    box: Box
    nodes: Mask

    def __call__(self, eta: Array) -> Mask:
        cells = np.floor(self.box.index_of(eta))
        within = ((cells >= 0) & (cells < np.array(self.box.points) - 1)).all(axis=1)
        i, j, k = (cells[within].astype(int)[:, None] + _CORNERS).T
        within[within] = self.nodes[k, j, i].all(axis=0)
        return np.asarray(within)


def reflected(inside: Inside, eta: Array, spacing: Array) -> Array:
    """The points, with those outside the region mirrored in the nearest part of its surface.

    An edge cuts through cells, whose mass the transform spreads over the whole of each.
    """
    eta, pending = eta.copy(), np.flatnonzero(~inside(eta) & np.isfinite(eta[:, 0]))
    strays, anchors = pending, eta.copy()
    for radius in _RADII:
        if not len(pending):
            break
        steps = radius * spacing * _DIRECTIONS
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
