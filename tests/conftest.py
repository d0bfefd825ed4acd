"""Settings for the whole suite, made before any test imports NumPy or MPI."""

import fcntl
import importlib
import os

import pytest
from hypothesis import HealthCheck, settings

from launch import OPEN_MPI, TESTS

for name, value in {**OPEN_MPI, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}.items():
    os.environ.setdefault(name, value)

# VTK has its own libxml2. Loaded after conda-forge's MPI, it would bind to parts of the libxml2 of that, and crash.
importlib.import_module("vtkmodules.vtkIOXdmf2")

# Property tests draw the same examples on every run, and a busy machine cannot fail them.
settings.register_profile(
    "repeatable", derandomize=True, database=None, deadline=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("repeatable")


def pytest_collection_modifyitems(items):
    """The tests of the whole product are the longest, so they go first, and no process is left to end alone."""
    items.sort(key=lambda item: item.path.parent != TESTS)


@pytest.fixture(scope="session")
def once(tmp_path_factory, worker_id):
    """`once(name, make)` is a folder that `make(folder)` has filled, once for all workers. Do not write in it."""
    base = tmp_path_factory.getbasetemp()
    shared = (base if worker_id == "master" else base.parent) / "once"
    shared.mkdir(exist_ok=True)

    def folder(name, make):
        with (shared / f"{name}.lock").open("a+") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not os.fstat(lock.fileno()).st_size:
                make(shared / name)
                print("made", file=lock, flush=True)
        return shared / name

    return folder


@pytest.fixture(scope="session")
def solved(once):
    """The output folder of a reference case, solved with default settings."""

    def make(out):
        from lambert_hpc import load_scenario, solve

        solve(load_scenario(TESTS / "reference" / f"{out.name}.toml"), out, overwrite=True)

    return lambda case: once(case, make)
