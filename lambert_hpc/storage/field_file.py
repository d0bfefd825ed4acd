"""Fields that are split over the ranks, written to one HDF5 file in grid order.

A rank's block is scattered through the file in short rows. So the ranks that share the same z planes first exchange
their values, one slab at a time, and each then writes one long run. No rank holds more than a few megabytes of it.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np
from mpi4py import MPI

from lambert_hpc.arrays import Array, Indices
from lambert_hpc.grids.box import Box
from lambert_hpc.grids.grid import Grid
from lambert_hpc.storage.array_file import ArrayFile

_RUN_BYTES = 1 << 20
"""Fewer ranks write where their runs would be shorter than this, a usual stripe of a parallel file system."""


def field_shapes(box: Box, fields: dict[str, int]) -> dict[str, tuple[int, ...]]:
    """The shapes of fields with so many components each."""
    return {name: box.shape + ((count,) if count > 1 else ()) for name, count in fields.items()}


class FieldFile:
    """A file that `field_file` has opened. Every method is collective, and raises InputError if any rank fails."""

    def __init__(self, file: ArrayFile, grid: Grid, fields: dict[str, int], layer: MPI.Intracomm) -> None:
        self._file, self._grid, self._fields, self._layer = file, grid, fields, layer
        self._slabs = grid.slabs()
        self._blocks = np.array(layer.allgather((*grid.first[:2], *grid.counts[:2])))

    def write(self, name: str, values: Array) -> None:
        """Write this rank's block of a field."""
        self.write_slabs(name, (values[slab] for slab in self._slabs))

    def write_slabs(self, name: str, slabs: Iterable[np.ndarray]) -> None:
        """Write a field from its values on each of the grid's slabs."""
        for slab, values in zip(self._slabs, slabs, strict=True):
            block = np.ascontiguousarray(values, self._file.types[name])
            exchange = _Exchange(self._grid, self._layer, self._blocks, slab, self._fields[name], block.itemsize)
            self._file.write(name, exchange.first, exchange.to_run(block))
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
    """Open a file for fields with so many components each. It is removed unless it is finished. Collective."""
    shapes = field_shapes(grid.box, fields)
    layer = grid.comm.Split(grid.first[2], grid.comm.rank)
    try:
        with ArrayFile(path, grid.comm, shapes, checked_metadata=checked_metadata, elements=elements) as file:
            yield FieldFile(file, grid, fields, layer)
    finally:
        layer.Free()


class _Exchange:
    """Moves one slab from the blocks of the ranks in `layer`, which share its planes, into runs of whole rows.

    `blocks` has a row for each of those ranks, with its first node and its number of nodes along x and y. This rank's
    run has `count` values, and begins at the place `first` of the flattened field.
    """

    def __init__(
        self, grid: Grid, layer: MPI.Intracomm, blocks: Indices, slab: slice, components: int, value_bytes: int
    ) -> None:
        self._layer, self._blocks, self._components = layer, blocks, components
        self._width, self._depth = grid.box.points[:2]
        rows, row_size = (slab.stop - slab.start) * self._depth, self._width * components
        writers = min(max(value_bytes * rows * row_size // _RUN_BYTES, 1), layer.size)
        self._cuts = rows * (np.arange(layer.size + 1) * writers // layer.size) // writers
        self._begin, self._end = self._cuts[layer.rank : layer.rank + 2].tolist()
        self.first = ((grid.first[2] + slab.start) * self._depth + self._begin) * row_size
        self.count = (self._end - self._begin) * row_size

    def to_run(self, block: np.ndarray) -> np.ndarray:
        if self._layer.size == 1:
            return block
        parts, run = np.empty(self.count, block.dtype), np.empty(self.count, block.dtype)
        self._layer.Alltoallv([block, self._block_counts()], [parts, self._run_counts()])
        for place, part in self._places(parts):
            self._rows(run)[place] = part
        return run

    def _block_counts(self) -> list[int]:
        """How many values of this rank's block lie in each rank's run."""
        return list(np.diff(self._values_before(self._cuts, self._blocks[self._layer.rank])).tolist())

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
