"""The kinds of file that give a density."""

from pathlib import Path

from lambert_hpc.text import first_bytes

TABLE = "a table of samples"
ARRAY = "an array of samples"
GRID = "a gridded density"


def binary_kind(path: Path) -> str | None:
    """ARRAY for a NumPy file, GRID for an HDF5 file, and None for any other."""
    start = first_bytes(path)
    if start.startswith(b"\x93NUMPY"):
        return ARRAY
    # An HDF5 file may begin with a block of its writer's own, and is then known only by its suffix.
    return GRID if start.startswith(b"\x89HDF") or path.suffix.lower() in (".h5", ".hdf5") else None
