"""Samples in a NumPy .npy file."""

import warnings
from pathlib import Path

import numpy as np

from lambert_hpc.density_files.columns import MOST_SAMPLES, NAME_THEM, Columns, Samples
from lambert_hpc.errors import InputError
from lambert_hpc.validate import shown

_UNNAMED = {3: "x y z", 4: "x y z weight", 6: "x y z vx vy vz"}
"""What the columns of a plain array hold, by their number."""


def read_npy(path: Path, names: object = None) -> Samples:
    """The samples in an array of shape (n, 3), (n, 4) or (n, 6), or with named fields. Nothing is unpickled."""
    try:
        with warnings.catch_warnings(action="ignore"):
            array = np.lib.format.open_memmap(path, mode="r")
    except Exception as error:  # NumPy lets the errors of Python's own parser through.
        raise InputError(f"is not a whole .npy file of numbers: {str(error)[:200]}") from None
    fields = array.dtype.names
    if array.ndim != (1 if fields else 2) or not array.size:
        raise InputError(
            f"has the shape {array.shape}; samples need (n, 3), or (n, 4) with weights, or (n, 6) with velocities"
        )
    if len(array) > MOST_SAMPLES:
        raise InputError(f"has {len(array):,} samples, and the limit is {MOST_SAMPLES:,}")
    width = len(fields) if fields else array.shape[1]
    if names is not None:
        given = Columns.given(names, width)
        columns: Columns | None = given.titled(fields) if fields else given
    else:
        columns = Columns.named(fields or _UNNAMED.get(width, "").split())
    if columns is None:
        found = f"the fields {shown(fields)}" if fields else f"the shape {array.shape}"
        raise InputError(f"has {found}, and needs a row for each sample. {NAME_THEM}")
    chosen = [array[fields[place]] if fields else array[:, place] for place in columns.places]
    if any(column.dtype.kind not in "fiu" or column.ndim != 1 for column in chosen):
        raise InputError(f"must hold real numbers, not {array.dtype}")
    with np.errstate(all="ignore"):
        return columns.split(np.column_stack(chosen).astype(float))
