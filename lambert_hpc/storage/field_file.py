"""Fields that are split over the ranks, written to one HDF5 file in grid order.

A rank's block is scattered through the file in short rows. So the ranks that share the same z planes first exchange
their values, one slab at a time, and each then writes one long run. No rank holds more than a few megabytes of it.
"""

import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np

from lambert_hpc.arrays import Array, Indices
from lambert_hpc.grids.box import Box
from lambert_hpc.grids.grid import Grid
from lambert_hpc.grids.lattices import points_of
from lambert_hpc.storage import checksums
from lambert_hpc.storage.array_file import ArrayFile

_RUN_BYTES = 1 << 20
"""The least length of a run, which is the usual stripe of a parallel file system. A small slab has fewer writers."""


def field_shapes(box: Box, fields: dict[str, int]) -> dict[str, tuple[int, ...]]:
    """Return the shape of each field's dataset, given its number of components."""
    return {name: box.shape + ((count,) if count > 1 else ()) for name, count in fields.items()}


class FieldFile:
    """A file that `field_file` has opened. Every method is collective, and raises InputError if any rank fails."""

    def __init__(self, file: ArrayFile, layer: "_Layer", fields: dict[str, int]) -> None:
        self._file, self._layer, self._fields = file, layer, fields

    def write(self, name: str, values: Array) -> None:
        """Write this rank's block of a field."""
        self.write_slabs(name, (values[slab] for slab in self._layer.slabs))

    def write_slabs(self, name: str, slabs: Iterable[np.ndarray]) -> None:
        """Write a field from its values on each of the grid's slabs."""
        for first, run in self._layer.runs(slabs, self._fields[name], self._file.types[name]):
            self._file.write(name, first, run)
        self._file.confirm()

    def write_computed(self, name: str, values_at: Callable[[Sequence[Array]], Array]) -> None:
        """Write a field that is a function of the nodes' coordinates along x, y and z. The ranks exchange nothing."""
        grid, layer = self._layer.grid, self._layer
        (x, y, z), planes = (
            points_of(grid.box),
            np.array_split(np.arange(grid.counts[2]), len(layer.ranks))[layer.place],
        )
        step = max(_RUN_BYTES // (8 * len(x) * len(y)), 1)
        for begin in range(0, len(planes), step):
            own = grid.first[2] + planes[begin : begin + step]
            self._file.write(name, int(own[0]) * len(x) * len(y) * self._fields[name], values_at((x, y, z[own])))
        self._file.confirm()

    def finish(self, annotate: Callable[[h5py.File], None]) -> None:
        """Let rank 0 add the small data, and then give the file its name."""
        self._file.seal(annotate)
        self._file.publish()


@contextmanager
def field_file(
    path: Path,
    grid: Grid,
    fields: dict[str, int],
    checked_metadata: bool = False,
    elements: dict[str, str] | None = None,
) -> Iterator[FieldFile]:
    """Open a file, which is removed unless it is finished. `fields` gives each field's components. Collective."""
    shapes = field_shapes(grid.box, fields)
    with ArrayFile(path, grid.comm, shapes, checked_metadata=checked_metadata, elements=elements) as file:
        yield FieldFile(file, _Layer(grid), fields)


def field_crc(grid: Grid, values: Array) -> int:
    """Return the CRC-32 of a whole scalar field in grid order, given this rank's block. Collective."""
    crc, layer = 0, _Layer(grid)
    for first, run in layer.runs((values[slab] for slab in layer.slabs), 1, values.dtype):
        crc ^= checksums.contribution(zlib.crc32(run.data), run.itemsize * (grid.box.size - first - run.size))
    return checksums.combined(grid.comm, [crc])[0]


class _Layer:
    """The ranks whose blocks have the same z planes as this rank's. Every method is collective."""

    def __init__(self, grid: Grid) -> None:
        self.grid, self.slabs, size = grid, grid.slabs(), grid.owned.stride(2)
        self.place = grid.comm.rank % size
        self.ranks = grid.comm.rank - self.place + np.arange(size)
        x, y = (np.column_stack([spans[:, 0], np.diff(spans)]) for spans in grid.owned.spans[:2])
        self.blocks = np.hstack([np.tile(x, (len(y), 1)), np.repeat(y, len(x), axis=0)])[:, [0, 2, 1, 3]]
        """A row for each rank, with its first node and its number of nodes along x and y."""

    def runs(self, slabs: Iterable[np.ndarray], components: int, element: np.dtype) -> Iterator[tuple[int, np.ndarray]]:
        """For each slab's values, yield where this rank's run begins in the flattened field, and that run."""
        for slab, values in zip(self.slabs, slabs, strict=True):
            exchange = _Exchange(self, slab, components, element.itemsize)
            yield exchange.first, exchange.to_run(np.ascontiguousarray(values, element))


class _Exchange:
    """Moves one slab from the blocks of the ranks in `layer`, which share its planes, into runs of whole rows.

    This rank's run has `count` values, and begins at the place `first` of the flattened field.
    """

    def __init__(self, layer: _Layer, slab: slice, components: int, value_bytes: int) -> None:
        self._layer, self._blocks, self._components = layer, layer.blocks, components
        grid, size = layer.grid, len(layer.ranks)
        self._width, self._depth = grid.box.points[:2]
        rows, row_size = (slab.stop - slab.start) * self._depth, self._width * components
        writers = min(max(value_bytes * rows * row_size // _RUN_BYTES, 1), size)
        self._cuts = rows * (np.arange(size + 1) * writers // size) // writers
        self._begin, self._end = self._cuts[layer.place : layer.place + 2].tolist()
        self.first = ((grid.first[2] + slab.start) * self._depth + self._begin) * row_size
        self.count = (self._end - self._begin) * row_size

    def to_run(self, block: np.ndarray) -> np.ndarray:
        """Return this rank's run, given its block's values in the slab."""
        if len(self._blocks) == 1:
            return block
        parts, run = np.empty(self.count, block.dtype), np.empty(self.count, block.dtype)
        sends, receives = self._dealt(block.ravel(), self._block_counts()), self._dealt(parts, self._run_counts())
        if (rank := self._layer.grid.comm.rank) in sends:
            receives.pop(rank)[:] = sends.pop(rank)
        self._layer.grid.post.swap(sends.items(), receives.items())
        for place, part in self._places(parts):
            self._rows(run)[place] = part
        return run

    def _dealt(self, values: np.ndarray, counts: list[int]) -> dict[int, np.ndarray]:
        """The pieces with these lengths, by rank, unless they are empty."""
        ends = np.cumsum(counts)
        return {int(self._layer.ranks[n]): values[ends[n] - counts[n] : ends[n]] for n in np.flatnonzero(counts)}

    def _block_counts(self) -> list[int]:
        """How many values of this rank's block lie in each rank's run."""
        return list(np.diff(self._values_before(self._cuts, self._blocks[self._layer.place])).tolist())

    def _run_counts(self) -> list[int]:
        """How many values of this rank's run lie in each rank's block."""
        before, through = self._values_before(np.array([[self._begin], [self._end]]), self._blocks.T)
        return list((through - before).tolist())

    def _values_before(self, row: Indices, block: Indices) -> Indices:
        """How many values a block has in the slab's rows before `row`."""
        _, y, width, depth = block
        rows = row // self._depth * depth + np.clip(row % self._depth - y, 0, depth)
        return np.asarray(rows * width * self._components)

    def _places(self, parts: Array) -> Iterator[tuple[tuple[Indices, slice], Array]]:
        """For each block, its place among the run's rows and its piece of `parts`."""
        y_of_rows, done = np.arange(self._begin, self._end) % self._depth, 0
        for x, y, width, depth in self._blocks.tolist() if self.count else []:
            rows = np.flatnonzero((y_of_rows >= y) & (y_of_rows < y + depth))
            part = parts[done : (done := done + len(rows) * width * self._components)]
            yield (rows, slice(x, x + width)), part.reshape(len(rows), width, self._components)

    def _rows(self, run: Array) -> Array:
        return run.reshape(-1, self._width, self._components)
