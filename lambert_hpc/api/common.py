"""The arguments and the warnings that the public functions have in common."""

import os
import warnings
from collections.abc import Iterable
from pathlib import Path

from mpi4py import MPI

from lambert_hpc.errors import InputError, ResultWarning
from lambert_hpc.validate import shown

AnyPath = str | os.PathLike[str]


def as_path(name: str, value: AnyPath) -> Path:
    if not isinstance(value, str | os.PathLike):
        raise InputError(f"{name} must be a path, not {shown(value)}")
    return Path(value)


def world_or(comm: MPI.Intracomm | None) -> MPI.Intracomm:
    return MPI.COMM_WORLD if comm is None else comm


def warn(sentences: Iterable[str]) -> None:
    """Give each sentence that is not empty as a ResultWarning, at the line that called the public function."""
    for sentence in dict.fromkeys(filter(None, sentences)):
        warnings.warn(sentence, ResultWarning, stacklevel=3)
