"""Settings for the whole suite, made before any test imports NumPy or MPI."""

import functools
import importlib
import os

import pytest
from hypothesis import HealthCheck, settings

from launch import OPEN_MPI, TESTS, run_cli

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
def solved(tmp_path_factory):
    """The output folder of a reference case, solved once with default settings on 2 ranks. Do not write in it."""

    @functools.cache
    def folder(case):
        out = tmp_path_factory.mktemp("solved") / case
        result = run_cli("solve", TESTS / "reference" / f"{case}.toml", "--out", out, ranks=2, timeout=300)
        assert result.returncode == 0, result.stdout + result.stderr
        return out

    return folder
