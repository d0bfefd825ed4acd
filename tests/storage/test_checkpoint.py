import random
import shutil
import zlib

import h5py
import numpy as np
import pytest
from mpi4py import MPI

from lambert_hpc import InputError
from lambert_hpc.grids.box import Box
from lambert_hpc.grids.grid import Grid
from lambert_hpc.storage.checkpoint import Checkpoint, write_checkpoint
from launch import TESTS, run_script

RECORD = {"history": [0.1, float("inf")], "text": "ε"}
VALUES = np.random.default_rng(0).normal(size=(6, 5, 4))
VALUES[0, 0, :2] = np.nan, -np.inf


@pytest.fixture(scope="module")
def grid():
    return Grid(Box(-np.ones(3), np.ones(3), (4, 5, 6)), MPI.COMM_SELF)


@pytest.fixture
def path(grid, tmp_path):
    write_checkpoint(tmp_path / "checkpoint.h5", grid, RECORD, {"guess": lambda: VALUES})
    return tmp_path / "checkpoint.h5"


def read(path, grid):
    checkpoint = Checkpoint(path, grid.comm)
    return checkpoint.record, checkpoint.read("guess", grid).tobytes()


def test_any_split_reads_and_writes_the_same_checkpoint(grid, path):
    script = """
    import sys
    from pathlib import Path
    import numpy as np
    from mpi4py import MPI
    from lambert_hpc.grids.grid import Grid
    from lambert_hpc.grids.box import Box
    from lambert_hpc.storage.checkpoint import Checkpoint, write_checkpoint
    path, grid = Path(sys.argv[1]), Grid(Box(-np.ones(3), np.ones(3), (4, 5, 6)), MPI.COMM_WORLD)
    checkpoint = Checkpoint(path, grid.comm)
    block = checkpoint.read("guess", grid)
    write_checkpoint(path.with_name("copy.h5"), grid, checkpoint.record, {"guess": lambda: block})
    """
    done = run_script(script, path, ranks=4)
    assert done.returncode == 0, done.stderr
    assert read(path.with_name("copy.h5"), grid) == (RECORD, VALUES.tobytes())


def test_every_dataset_has_the_crc_of_its_bytes(path):
    with h5py.File(path) as file:
        for name in "record", "fields/guess":
            assert file[name].attrs["crc32"] == zlib.crc32(file[name][()])


@pytest.mark.parametrize("version", [1, 2, 3])
def test_every_format_notices_values_that_change_places_and_a_changed_record(version, tmp_path):
    path = shutil.copy(TESTS / f"fixtures/checkpoint_v{version}.h5", tmp_path / "checkpoint.h5")
    with h5py.File(path, "r+") as file:
        name, field = next((name, field) for name, field in file["fields"].items() if "guess" in name)
        grid = Grid(Box(-np.ones(3), np.ones(3), field.shape[::-1]), MPI.COMM_SELF)
        field[...] = field[()][::-1]
    with pytest.raises(InputError, match=f"its field '{name}' fails its checksum"):
        Checkpoint(path, grid.comm).read(name, grid)
    path.write_bytes(path.read_bytes().replace(b'"overwrite": false', b'"overwrite":  true'))
    with pytest.raises(InputError, match="its record fails its checksum"):
        Checkpoint(path, grid.comm)


def test_a_flipped_bit_is_refused_or_changes_nothing(grid, path):
    whole, chance, messages = path.read_bytes(), random.Random(1), []
    for place in chance.sample([place for place, byte in enumerate(whole) if byte], 400):
        damaged = bytearray(whole)
        damaged[place] ^= 1 << chance.randrange(8)
        path.write_bytes(damaged)
        try:
            assert read(path, grid) == (RECORD, VALUES.tobytes())
        except InputError as error:
            messages.append(str(error))
    assert len(messages) > 350
    assert all("is damaged" in message for message in messages)


@pytest.mark.parametrize("share", [0, 0.001, 0.5, 0.999])
def test_a_truncated_checkpoint_is_refused(grid, path, share):
    whole = path.read_bytes()
    path.write_bytes(whole[: int(share * len(whole))])
    with pytest.raises(InputError, match=r"checkpoint\.h5 is damaged"):
        read(path, grid)


def test_a_later_format_is_refused_by_its_version(grid, path):
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(InputError, match="format version 99"):
        read(path, grid)


@pytest.mark.parametrize("name", ["12:30", "a" * 250])
def test_folder_names_may_have_colons_and_be_long(grid, tmp_path, name):
    (tmp_path / name).mkdir()
    write_checkpoint(tmp_path / name / "checkpoint.h5", grid, RECORD, {"guess": lambda: VALUES})
    assert read(tmp_path / name / "checkpoint.h5", grid) == (RECORD, VALUES.tobytes())
