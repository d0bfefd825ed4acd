"""Usage: faults.py LIBRARY FOLDER. Spoils each call that writes, syncs or closes a file, on each rank in turn.

LIBRARY is faults.c, compiled and preloaded. For each kind of output, this prints how many failures were noticed.
"""

import ctypes
import io
import itertools
import json
import shutil
import sys
from pathlib import Path

import h5py
import numpy as np
from mpi4py import MPI

from lambert_hpc import InputError, open_solution
from lambert_hpc.analysis.flights.fly import fly
from lambert_hpc.bridge.snapshot import Snapshot
from lambert_hpc.grids.grid import Grid
from lambert_hpc.parallel.collective import on_root
from lambert_hpc.storage.checkpoint import write_checkpoint
from lambert_hpc.storage.folder import Folder
from lambert_hpc.storage.writer import solution_writer
from launch import TESTS

COMM = MPI.COMM_WORLD
SOLUTION = open_solution(TESTS / "fixtures/solution_v1.h5")
GRID = Grid(SOLUTION.legs[0].box, COMM)


def checkpoint(out, edition):
    write_checkpoint(out / "checkpoint.h5", GRID, {"edition": edition}, {"guess": lambda: np.full(GRID.shape, edition)})


def solution(out, edition):
    values, summary = np.full(GRID.shape, edition), SOLUTION.summary | {"edition": edition}
    with (
        Folder(out, COMM) as folder,
        solution_writer(folder.new_solution, GRID, SOLUTION.legs[0].frame, np.zeros(1)) as writer,
    ):
        writer.add(0, Snapshot(GRID, SOLUTION.legs[0].frame.pose(0.0), values, values, values))
        writer.finish({"summary": summary}, {}, SOLUTION.legs[0].policy)
        folder.install(summary, replacing=True)


def flights(out, edition):
    fly(SOLUTION, 2, int(edition), COMM, out=out, steps=4, times=3, csv_paths=2)


def contents(out):
    """Rank 0 lists the folder once all have finished with it."""
    COMM.Barrier()
    return on_root(COMM, lambda: {path.name: path.read_bytes() for path in out.iterdir()})


def undated(files):
    """The same, with each HDF5 file as its datasets and attributes, since its groups may carry times."""

    def items(node):
        parts = {name: items(node[name]) for name in node} if isinstance(node, h5py.Group) else np.array(node).tolist()
        return parts, str(dict(node.attrs))

    return {name: items(h5py.File(io.BytesIO(data))) if name.endswith("h5") else data for name, data in files.items()}


def restore(out, files):
    shutil.rmtree(out, ignore_errors=True)
    out.mkdir()
    for name, data in files.items():
        (out / name).write_bytes(data)


def count_failures(library, out, write):
    """A failure must leave the earlier files as they were, and anything else must give the right new ones."""
    on_root(COMM, lambda: restore(out, {}))
    write(out, 1.0)
    before = contents(out)
    write(out, 2.0)
    after, failures = undated(contents(out)), 0
    for rank, shorten in [*((rank, False) for rank in range(COMM.size)), (COMM.size - 1, True)]:
        for call in itertools.count(1, 3 if shorten else 1):
            on_root(COMM, lambda: restore(out, before))
            library.arm(bytes(out), call if COMM.rank == rank else 0, shorten)
            try:
                write(out, 2.0)
                message = None
            except InputError as error:
                message = str(error)
            if not COMM.bcast(library.disarm(), rank):
                break
            if shorten:
                assert (message, undated(contents(out))) == (None, after), (write, rank, call, message)
            else:
                assert "Input/output error" in str(message), (write, rank, call, message)
                assert contents(out) == before, (write, rank, call)
                failures += 1
    return failures


if __name__ == "__main__":
    library, out = ctypes.CDLL(sys.argv[1]), Path(sys.argv[2]).resolve()
    counts = {write.__name__: count_failures(library, out, write) for write in (checkpoint, solution, flights)}
    if COMM.rank == 0:
        print(json.dumps(counts))
