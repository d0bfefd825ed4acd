"""Loads the compiled libraries, and says what to do when one does not load.

A library built for NumPy 1 does not load with NumPy 2, though one built for NumPy 2 loads with both. pip does not know
what an installed library was built for, and may upgrade NumPy under it. mpi4py does not link to NumPy, so it is safe.
"""

import io
import mmap
import shlex
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr
from importlib import import_module
from pathlib import Path

import numpy as np

from lambert_hpc.errors import InputError

# The module through which code built for NumPy 2 reaches NumPy. Code built for NumPy 1 does not hold this name.
_NUMPY_2_MARK = b"numpy._core._multiarray_umath"


@contextmanager
def loading(name: str) -> Iterator[None]:
    """Turn a failure of the block, which loads the library `name`, into an InputError that names the cure."""
    printed = io.StringIO()  # NumPy prints a traceback of its own as it refuses a library.
    try:
        with redirect_stderr(printed):
            yield
    except (ImportError, ValueError) as error:
        # Python gives a name to a module that it does not find, and a path to one that the linker cannot load.
        if isinstance(error, ImportError) and (error.name or error.path):
            raise _missing(name, error) from error
        raise _wrong_numpy(name, error) from error
    sys.stderr.write(printed.getvalue())


def _missing(name: str, error: ImportError) -> InputError:
    where = "set PETSC_DIR to the PETSc that holds it, " if name == "petsc4py" else ""
    return InputError(f"{name} cannot be loaded ({error}): {where}load the modules that it needs, or use run/setup")


def _wrong_numpy(name: str, error: Exception) -> InputError:
    cause = str(error).strip().partition("\n")[0]
    # With h5py and SciPy named, pip also replaces any release of theirs that needs NumPy 2.
    return InputError(
        f"{name} does not load with NumPy {np.__version__} ({cause}). If it was built for NumPy 1, as Debian 12's "
        f'is, run `{shlex.quote(sys.executable)} -m pip install "numpy<2" h5py scipy`; otherwise rebuild it'
    )


def check_numpy() -> None:
    """Refuse a NumPy that is too new for petsc4py or h5py. Neither MPI nor PETSc is started."""
    if np.__version__.startswith("1."):
        return
    with loading("petsc4py"):
        _try_petsc4py()
    with loading("h5py"):
        import_module("h5py")


def _try_petsc4py() -> None:
    """Load petsc4py unless it is plainly built for NumPy 2. Loading takes 0.1 s, and not every command needs PETSc."""
    try:
        import petsc4py.lib
    except ModuleNotFoundError:
        return  # The commands that need it will say so.
    for file in Path(*petsc4py.lib.getPathArchPETSc()).glob("PETSc*.so"):
        with file.open("rb") as stream, mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as code:
            if code.rfind(_NUMPY_2_MARK) >= 0:
                return
    petsc4py.lib.ImportPETSc()
