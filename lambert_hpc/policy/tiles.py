"""Interpolation of stored fields in space and time, from tiles of bounded size."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from lambert_hpc.arrays import Array, Indices
from lambert_hpc.grids.box import Box
from lambert_hpc.grids.lattices import interpolated

TILE = 64
"""The nodes along a tile's edge. With its halo, a tile then takes at most 2.5 MB."""

_HALO = 2
"""Tiles overlap by this many nodes, which is the reach of a cubic."""

_FEWEST_CACHED = 64
"""A field keeps the tiles of four snapshots in memory, or this many if that is more. Twice as many is the limit."""

_FAINTEST = 0.05
"""A factor fades to no less than this share towards a hole, so that the feedback stays finite."""

Window = tuple[slice, ...]
"""A block of a field, in the order (z, y, x)."""


class Tiling:
    """A grid cut into overlapping tiles. A point always has the same tile, whatever other points come with it."""

    def __init__(self, box: Box) -> None:
        self.box, self._points = box, np.array(box.points)
        self._counts, self._direction = -(-self._points // TILE), 1
        self.size = int(self._counts.prod())

    def window(self, tile: int) -> Window:
        corner = np.unravel_index(tile, self._counts[::-1])
        spans = zip(map(int, corner), self.box.shape, strict=True)
        return tuple(slice(max(n * TILE - _HALO, 0), min((n + 1) * TILE + _HALO, size)) for n, size in spans)

    def nodes(self, tile: int) -> Array:
        """The coordinates of a tile's nodes, with shape (nz, ny, nx, 3)."""
        axes = zip(self.box.first_node, self.box.spacing, np.ogrid[self.window(tile)][::-1], strict=True)
        return np.stack(np.broadcast_arrays(*(first + spacing * index for first, spacing, index in axes)), axis=-1)

    def interpolate(self, values_on: Callable[[int], Array], xi: Array) -> tuple[Array, Array]:
        """The tricubic value and gradient at points (..., 3), from the tiles' values. NaN off the grid or in holes."""
        per_cell = np.diag(1 / self.box.spacing)
        index = (xi @ per_cell).reshape(-1, 3)
        for axis, first in enumerate(self.box.first_node @ per_cell):
            index[:, axis] -= first  # several times faster than broadcasting along so short an axis
        if self.size == 1:
            values, slopes = interpolated(values_on(0), index)
        else:
            values, slopes = np.empty(len(index)), np.empty((len(index), 3))
            for tile, members in self._groups(index):
                corner = [span.start for span in self.window(tile)[::-1]]
                values[members], slopes[members] = interpolated(values_on(tile), index[members] - corner)
        return values.reshape(xi.shape[:-1]), slopes.reshape(xi.shape) @ per_cell

    def _groups(self, index: Array) -> list[tuple[int, Indices]]:
        """The points of each tile. The order alternates, so that a call begins with the tiles that are in the cache."""
        self._direction = -self._direction
        corner = np.clip(index, 0, self._points - 1).astype(int) // TILE
        tiles = corner @ np.cumprod([1, *self._counts[:2]])
        order = np.argsort(tiles)
        present, starts = np.unique(tiles[order], return_index=True)
        return list(zip(present.tolist(), np.split(order, starts)[1:], strict=True))[:: self._direction]


class Series:
    """A field at all times: the cubic through the four nearest snapshots, on the frame's clock.

    `load(snapshot, tile)` gives the field's values. At a node where one of the four has a hole, the field is linear
    between the two nearest. If one of those is the hole, exp(field / two_epsilon) falls linearly towards it, as a
    factor does towards a zero of the target.
    """

    def __init__(
        self, tiling: Tiling, readings: Array, load: Callable[[int, int], Array], two_epsilon: float = 0.0
    ) -> None:
        self._tiling, self._readings, self._two_epsilon = tiling, readings, two_epsilon
        self._stored = lru_cache(int(np.clip(4 * tiling.size, _FEWEST_CACHED, 2 * _FEWEST_CACHED)))(load)
        self._blended = lru_cache(8)(self._blend)

    def __call__(self, xi: Array, reading: float) -> tuple[Array, Array]:
        """The field and its gradient in xi, at the points xi and this reading of the clock."""
        return self._tiling.interpolate(lambda tile: self._blended(reading, tile), xi)

    def _blend(self, reading: float, tile: int) -> Array:
        readings = self._readings
        before = min(int(np.searchsorted(readings, reading, side="right")) - 1, len(readings) - 2)
        first = max(min(before - 1, len(readings) - 4), 0)
        weights = _lagrange_weights(readings[first : first + 4], reading)
        with np.errstate(invalid="ignore"):
            values = np.asarray(sum(w * self._stored(n, tile) for n, w in enumerate(weights, first) if w))
        holes = ~np.isfinite(values)
        if holes.any():
            share = (reading - readings[before]) / (readings[before + 1] - readings[before])
            values[holes] = self._mend(self._stored(before, tile)[holes], self._stored(before + 1, tile)[holes], share)
        return values

    def _mend(self, before: Array, after: Array, share: float) -> Array:
        """Values between two snapshots, at `share` of the way, for the nodes where the cubic meets a hole."""
        fading = self._two_epsilon * np.log(np.maximum([1 - share, share], _FAINTEST))
        alone = np.fmax(before + fading[0], after + fading[1])
        with np.errstate(invalid="ignore"):
            return np.where(np.isfinite(before + after), before + share * (after - before), alone)


def _lagrange_weights(nodes: Array, place: float) -> list[float]:
    """The weights of the values at `nodes` in their polynomial's value at `place`."""
    return [float(np.prod((place - nodes[nodes != node]) / (node - nodes[nodes != node]))) for node in nodes]
