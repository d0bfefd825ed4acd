"""PETSc's errors under a user's options, as messages."""

from collections.abc import Iterator
from contextlib import contextmanager

from lambert_hpc.errors import InputError
from lambert_hpc.parallel.startup import petsc


@contextmanager
def blaming_options() -> Iterator[None]:
    """Turn an error inside PETSc into an InputError if the user gave it options. Without any, the fault is ours."""
    library = petsc()
    try:
        yield
    except library.Error as error:
        options = library.Options().getAll()
        options.pop("no_signal_handler", None)  # `petsc` sets this one.
        if not options:
            raise
        lines = [line.partition("] ")[2] for line in str(error).splitlines()]  # The explanation follows the trace.
        cause = " ".join(line for line in lines if line and "() at " not in line) or f"error code {error.ierr}"
        given = " ".join(f"-{name} {value or ''}".strip() for name, value in options.items())
        raise InputError(f"PETSc failed with the options '{given}': {cause}") from None
