"""The paths that a stopped run has flown. A path depends on its number alone, so any ranks can go on from them."""

import itertools
from collections.abc import Iterator
from dataclasses import fields
from pathlib import Path

import h5py
import numpy as np
from mpi4py import MPI

from lambert_hpc.errors import InputError
from lambert_hpc.flights.paths import BLOCK, Flight, Paths
from lambert_hpc.parallel.collective import collective_errors, on_root
from lambert_hpc.storage import checksums
from lambert_hpc.storage.array_file import ArrayFile
from lambert_hpc.storage.hdf5 import DAMAGE, open_hdf5

_FORMAT, _FORMAT_VERSION = "lambert-hpc flights checkpoint", 1
_NAMES = [field.name for field in fields(Paths)]
_TRACKS, _MASKS = _NAMES[:2], ("left_grid", "over_tolerance")


class Checkpoint:
    """Whole blocks of paths, in the order of their numbers. It begins empty unless it should `resume`. Collective."""

    def __init__(self, path: Path, flight: Flight, comm: MPI.Intracomm, resume: bool) -> None:
        self.path, self._flight, self._comm = path, flight, comm
        self._shapes = {name: getattr(flight.no_paths(), name).shape[1:] for name in _NAMES}
        self._shapes |= dict.fromkeys(_TRACKS, (len(flight.times_s), 3))
        self._names = [name for name, shape in self._shapes.items() if all(shape)]
        """The fields that are stored. Without a chief, the approaches have no columns."""
        self.blocks: list[int] = []
        if resume and on_root(comm, path.exists):
            self.blocks = on_root(comm, self._stored_blocks)
            with collective_errors(comm):
                file = self._open()
            with file:
                if checksums.failing_arrays(file, self._names, comm) != []:
                    raise self._damaged()

    def batches(self, share: range) -> list[tuple[range, bool]]:
        """A share of the blocks in batches, each with whether it is stored. The stored ones come first."""
        runs = [(list(run), kept) for kept, run in itertools.groupby(share, set(self.blocks).__contains__)]
        batches = [(batch, kept) for run, kept in runs for batch in self._flight.batches(range(run[0], run[-1] + 1))]
        return sorted(batches, key=lambda pair: not pair[1])

    def read(self, batch: range) -> Paths:
        first = self.blocks.index(batch[0]) * BLOCK
        with self._open() as file:
            columns = {name: file[name][first : first + len(batch) * BLOCK] for name in self._names}
        columns.setdefault("approach_km", np.empty((len(columns["cost_km2_s"]), 0)))
        return Paths(**columns | {name: columns[name] > 0 for name in _MASKS})

    def save(self, ends: dict[range, Paths], tracks: Path) -> int:
        """Store each rank's batches, given their ends and the file that has their tracks. Returns the paths in all."""
        comm, batches = self._comm, sorted(ends, key=min)
        blocks = comm.allreduce([block for batch in batches for block in batch])
        count = comm.allreduce(sum(len(paths.cost_km2_s) for paths in ends.values()))
        shapes = {name: (count, *self._shapes[name]) for name in self._names}
        if len(blocks) == len(self.blocks):
            return int(count)

        def annotate(file: h5py.File) -> None:
            file.attrs.update(format=_FORMAT, format_version=_FORMAT_VERSION)
            file.create_dataset("blocks", data=blocks, fletcher32=True)

        with ArrayFile(self.path, comm, shapes, "lower --samples or --times") as file:
            with collective_errors(comm):
                for batch, name, values in _columns(ends, tracks):
                    file.write(name, blocks.index(batch[0]) * BLOCK * values[0].size, values)
            file.seal(annotate)
            file.publish()
        return int(count)

    def _stored_blocks(self) -> list[int]:
        with self._open() as file:
            try:
                if (file.attrs["format"], file.attrs["format_version"]) != (_FORMAT, _FORMAT_VERSION):
                    raise InputError(f"{self.path} is from a later release: go on with that, or fly without --resume")
                return list(file["blocks"][()].tolist())
            except DAMAGE as error:
                raise (error if isinstance(error, InputError) else self._damaged()) from None

    def _open(self) -> h5py.File:
        try:
            return open_hdf5(self.path)
        except DAMAGE:
            raise self._damaged() from None

    def _damaged(self) -> InputError:
        return InputError(f"{self.path} is truncated or damaged: fly without --resume")


def _columns(ends: dict[range, Paths], tracks: Path) -> Iterator[tuple[range, str, np.ndarray]]:
    with open_hdf5(tracks) as file:
        for batch, name in itertools.product(ends, _NAMES):
            rows = slice(batch.start * BLOCK, batch.stop * BLOCK)
            yield batch, name, file[name][rows] if name in _TRACKS else getattr(ends[batch], name)
