"""The writer puts every value in its place on any number of ranks, and no failure of it goes unnoticed."""

import json
import os
import shutil
import sys
import zlib

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from mpi4py import MPI

from lambert_hpc import InputError
from lambert_hpc.analysis.plots.style import save
from lambert_hpc.storage import checksums
from lambert_hpc.storage.array_file import ArrayFile
from launch import TESTS, run, run_script


@pytest.mark.skipif(sys.platform != "linux" or not shutil.which("cc"), reason="it needs Linux and a C compiler")
def test_no_failed_call_on_any_rank_publishes_a_file_or_spoils_an_earlier_one(tmp_path):
    library = tmp_path / "faults.so"
    assert run(["cc", "-shared", "-fPIC", TESTS / "faults.c", "-o", library]).returncode == 0
    done = run_script(TESTS / "faults.py", library, tmp_path / "out", ranks=2, env={"LD_PRELOAD": library})
    assert done.returncode == 0, done.stderr
    assert min(json.loads(done.stdout).values()) > 15


def test_blocks_cut_along_any_axis_are_written_in_grid_order(tmp_path):
    script = """
    import sys, zlib
    from pathlib import Path
    import h5py, numpy as np
    from mpi4py import MPI
    from lambert_hpc.grids import grid as grids
    from lambert_hpc.grids.box import Box
    from lambert_hpc.storage import field_file
    from lambert_hpc.storage.checksums import failing_arrays

    comm, path, cuts = MPI.COMM_WORLD, Path(sys.argv[1]), set()
    grids._SLAB_POINTS = 50
    for points, field_file._RUN_BYTES in [
        ((11, 9, 3), 8), ((11, 9, 3), 600), ((9, 3, 3), 8), ((23, 17, 3), 1200),
        ((31, 3, 3), 8), ((3, 15, 13), 1 << 20), ((13, 3, 9), 8), ((3, 3, 35), 8)
    ]:
        grid = grids.Grid(Box(-np.ones(3), np.ones(3), points), comm)
        cuts.add(grid.processes)
        whole = np.random.default_rng(0).normal(size=(*grid.box.shape, 3))
        block = whole[tuple(slice(first, first + n) for first, n in zip(grid.first[::-1], grid.shape))]
        fields = {"vector": 3, "scalar": 1, "bytes": 3}
        with field_file.field_file(path, grid, fields, elements={"bytes": "u1"}) as file:
            file.write("bytes", abs(40 * block))
            file.write("vector", block)
            file.write("scalar", block[..., 0])
            file.write("scalar", block[..., 1])
            file.finish(lambda _: None)
        with h5py.File(path, locking=False) as file:
            for name, values in ("vector", whole), ("scalar", whole[..., 1]), ("bytes", abs(40 * whole).astype("u1")):
                assert np.array_equal(file[name], values)
                assert file[name].attrs["crc32"] == zlib.crc32(values.tobytes())
            assert failing_arrays(file, ["vector", "absent", "scalar"], comm) == ["absent"]
    assert cuts == {(2, 2, 1), (2, 1, 1), (4, 1, 1), (1, 2, 2), (2, 1, 2), (1, 1, 4)}, cuts
    """
    done = run_script(script, tmp_path / "fields.h5", ranks=4)
    assert done.returncode == 0, done.stderr


def test_a_folder_that_a_rank_cannot_see_or_that_loses_its_writes_is_refused_on_entry(tmp_path):
    script = """
    import os, sys
    from pathlib import Path
    import pytest
    from mpi4py import MPI
    from lambert_hpc import InputError
    from lambert_hpc.storage.folder import Folder

    comm = MPI.COMM_WORLD
    with pytest.raises(InputError, match="rank 1 cannot see it"), Folder(Path(sys.argv[1], str(comm.rank)), comm):
        pass
    if comm.rank == 1:
        os.pwrite = lambda descriptor, data, place: len(data)
    with pytest.raises(InputError, match="does not hold what was written"), Folder(Path(sys.argv[1], "out"), comm):
        pass
    """
    done = run_script(script, tmp_path, ranks=2)
    assert done.returncode == 0, done.stderr
    assert not list(tmp_path.iterdir())


@given(st.lists(st.binary(max_size=300), max_size=6))
def test_the_pieces_of_any_split_give_the_crc_of_the_whole(pieces):
    crc = 0
    for index, piece in enumerate(pieces):
        crc ^= checksums.contribution(zlib.crc32(piece), sum(map(len, pieces[index + 1 :])))
    assert crc == zlib.crc32(b"".join(pieces))


def test_a_value_that_changes_anywhere_on_the_disk_is_not_published(tmp_path):
    with ArrayFile(tmp_path / "a.h5", MPI.COMM_SELF, {"values": (4000,)}) as file:
        file.write("values", 0, np.ones(4000))
        with h5py.File(next(tmp_path.iterdir()), "r+") as other:
            other["values"][2000] = 0
        with pytest.raises(InputError, match="does not hold what was written"):
            file.seal(lambda _: None)
    assert not list(tmp_path.iterdir())


def test_a_figure_that_does_not_reach_the_disk_leaves_the_earlier_one(tmp_path, monkeypatch):
    (tmp_path / "figure.png").write_text("earlier")
    monkeypatch.setattr(os, "fsync", lambda _: os.close(-1))
    with pytest.raises(InputError, match=r"cannot write .*figure\.png"):
        save(Figure(figsize=(1, 1)), tmp_path / "figure")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]
