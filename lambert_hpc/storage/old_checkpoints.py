"""The checksums of checkpoints of format versions 1 and 2, which are read and never written.

Both versions keep the record in the dataset `contents`, under a SHA-256. The fields of version 1 have no CRC-32.
"""

import hashlib
import json
from typing import Any

import h5py
import numpy as np

from lambert_hpc.arrays import Array
from lambert_hpc.grids.grid import Grid


def record(file: h5py.File) -> Any:
    """Return the record, or None if it fails its SHA-256."""
    text = bytes(file["contents"][()])
    return json.loads(text)["record"] if hashlib.sha256(text).hexdigest().encode() == file.attrs["sha256"] else None


def version_1_checksums(file: h5py.File) -> dict[str, int]:
    """Return the stored checksum of each field."""
    return dict(json.loads(bytes(file["contents"][()]))["checksums"])


def version_1_checksum(grid: Grid, values: Array) -> int:
    """Return the sum over all nodes, modulo 2^64, of a hash of each node's number and bits. Collective."""
    x, y, z = (np.arange(first, first + n, dtype=np.uint64) for first, n in zip(grid.first, grid.counts, strict=True))
    width, depth = np.uint64(grid.box.points[0]), np.uint64(grid.box.points[1])
    total = 0
    for slab in grid.slabs():
        numbers = (z[slab, None, None] * depth + y[:, None]) * width + x
        total += int(_split_mix(_split_mix(numbers) ^ values[slab].view(np.uint64)).sum(dtype=np.uint64))
    return int(grid.comm.allreduce(total)) % 2**64


def _split_mix(words: Any) -> Any:
    """Apply the mixing function of the generator SplitMix64."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        words = (words ^ (words >> np.uint64(shift))) * np.uint64(factor)
    return words ^ (words >> np.uint64(31))
