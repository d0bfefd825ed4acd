"""Fields that are split over the ranks, written to one HDF5 file in grid order.

A rank's block is scattered through the file in short rows. So the ranks that share the same z planes first exchange
their values, one slab at a time, and each then writes one long run. No rank holds more than a few megabytes of it.
"""

import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path

import h5py
import numpy as np
from mpi4py import MPI

from lambert_hpc.arrays import Array, Indices
from lambert_hpc.grids.box import Box
from lambert_hpc.grids.grid import Grid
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
    with (
        closing(_Layer(grid)) as layer,
        ArrayFile(path, grid.comm, shapes, checked_metadata=checked_metadata, elements=elements) as file,
    ):
        yield FieldFile(file, layer, fields)


def field_crc(grid: Grid, values: Array) -> int:
    """Return the CRC-32 of a whole scalar field in grid order, given this rank's block. Collective."""
    crc = 0
    with closing(_Layer(grid)) as layer:
        for first, run in layer.runs((values[slab] for slab in layer.slabs), 1, values.dtype):
            crc ^= checksums.contribution(zlib.crc32(run.data), run.itemsize * (grid.box.size - first - run.size))
    return checksums.combined(grid.comm, [crc])[0]


class _Layer:
    """The ranks whose blocks have the same z planes as this rank's. Every method is collective."""

    def __init__(self, grid: Grid) -> None:
        self._grid, self.slabs = grid, grid.slabs()
        self._comm = grid.comm.Split(grid.first[2], grid.comm.rank)
        self._blocks = np.array(self._comm.allgather((*grid.first[:2], *grid.counts[:2])))

    def runs(self, slabs: Iterable[np.ndarray], components: int, element: np.dtype) -> Iterator[tuple[int, np.ndarray]]:
        """For each slab's values, yield where this rank's run begins in the flattened field, and that run."""
        for slab, values in zip(self.slabs, slabs, strict=True):
            exchange = _Exchange(self._grid, self._comm, self._blocks, slab, components, element.itemsize)
            yield exchange.first, exchange.to_run(np.ascontiguousarray(values, element))

    def close(self) -> None:
        self._comm.Free()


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
        """Return this rank's run, given its block's values in the slab."""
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
