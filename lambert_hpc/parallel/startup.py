"""Starts PETSc, and keeps its communicators alive."""

import ctypes
import os
from collections.abc import Sequence
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np
from mpi4py import MPI

from lambert_hpc.errors import InputError
from lambert_hpc.parallel.collective import collective_errors
from lambert_hpc.parallel.libraries import loading

_petsc_options: list[str] = []

_loose_anchors: list[Any] = []
"""The anchors of freed communicators. They wait here, as MPI does not allow their destruction while it frees one."""


def set_petsc_options(options: Sequence[str]) -> None:
    """Keep command-line options for the first call of `petsc`. Collective on COMM_WORLD."""
    # PETSc reads these files on rank 0, and leaves the other ranks waiting if it cannot.
    with collective_errors(MPI.COMM_WORLD):
        for option, name in pairwise(options):
            if option.startswith("-options_file") and MPI.COMM_WORLD.rank == 0 and not os.access(name, os.R_OK):
                raise InputError(f"PETSc's options file {name} cannot be read")
    _petsc_options[:] = options


@cache
def petsc() -> Any:
    """Return the module petsc4py.PETSc. Unless PETSc is running, the first call starts it, on all of COMM_WORLD."""
    try:
        with loading("petsc4py"):
            import petsc4py

            # This does nothing if PETSc is running. Its signal handler would turn a request to stop into a crash.
            petsc4py.init(["lambert-hpc", "-no_signal_handler", *_petsc_options])
            from petsc4py import PETSc
    except RuntimeError as error:
        options = " ".join([*_petsc_options, os.environ.get("PETSC_OPTIONS", "")]).strip()
        raise InputError(f"PETSc did not start with the options '{options}': check them and their files") from error
    _return_freed_memory()
    scalar = np.dtype(PETSc.ScalarType)
    if scalar != np.float64:
        raise InputError(
            f"this PETSc computes in {scalar}, and the solver needs real double precision: point PETSC_DIR and "
            "PETSC_ARCH at a build configured with --with-scalar-type=real --with-precision=double"
        )
    return PETSc


def _return_freed_memory() -> None:
    """Have glibc give each large block a mapping of its own, which returns to the system when the block is freed.

    Some libraries that PETSc links turn that off as they load, and freed fields then add a third to the peak memory.
    """
    if (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)) is not None:
        trim_threshold, mmap_threshold, mmap_max = -1, -3, -4  # The numbers of these settings in malloc.h.
        for setting, value in {trim_threshold: 64 << 20, mmap_threshold: 16 << 20, mmap_max: 65536}.items():
            mallopt(setting, value)


def anchor(comm: MPI.Intracomm) -> None:
    """Keep PETSc's own copy of a communicator for as long as that lives. Collective.

    PETSc frees the copy with the last object on it, and makes another, collectively, for the next. Python collects
    garbage at different times on different ranks, so some would then wait for the others for ever.
    """
    while _loose_anchors:
        _loose_anchors.pop().destroy()
    if comm.size > 1 and comm.Get_attr(_anchor_key()) is None:
        comm.Set_attr(_anchor_key(), petsc().Vec().create(comm))


@cache
def _anchor_key() -> int:
    return MPI.Comm.Create_keyval(delete_fn=lambda _comm, _key, vector: _loose_anchors.append(vector))
