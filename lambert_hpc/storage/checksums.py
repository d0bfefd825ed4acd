"""CRC-32, the one checksum of the files that are written, put together from the pieces of an array that ranks hold.

A CRC is the remainder of a polynomial over GF(2), and so it is linear. The CRC of the whole is the exclusive or of the
pieces' CRCs, each times x^n for the n bits that follow the piece. It equals zlib.crc32 of the array for any split.
"""

import os
import zlib
from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache

import h5py
import numpy as np
from mpi4py import MPI

from lambert_hpc.parallel.collective import on_root
from lambert_hpc.storage.files import send_on
from lambert_hpc.storage.hdf5 import DAMAGE

ATTRIBUTE = "crc32"

PIECE_BYTES = 1 << 22
"""The size of the pieces in which an array is read. It bounds the memory, and spans several stripes of a file."""

_POLYNOMIAL = 0xEDB88320
"""The polynomial of CRC-32 (RFC 1952). As in zlib, the highest bit stands for the lowest power."""

_ONE = 1 << 31
"""The polynomial 1, in the same notation."""


def contribution(crc: int, bytes_after: int) -> int:
    """Return what a piece with this CRC adds, by exclusive or, to the CRC of an array with `bytes_after` after it."""
    return _product(crc, _power_of_x(8 * bytes_after))


def combined(comm: MPI.Intracomm, contributions: Sequence[int]) -> list[int]:
    """Return the CRC of each array, given this rank's contribution to each. Collective."""
    crcs = np.array(contributions, dtype=np.int64)
    comm.Allreduce(MPI.IN_PLACE, crcs, op=MPI.BXOR)
    return list(crcs.tolist())


def of_share(descriptor: int, offset: int, size: int, comm: MPI.Intracomm, forget: bool) -> int:
    """Return this rank's contribution to the CRC of a span of a file. With `forget`, its pages are freed once read.

    Each rank reads the part that the next rank wrote, so that the bytes seldom come from its own node's cache.
    """
    share = (comm.rank + 1) % comm.size
    begin, end, crc = size * share // comm.size, size * (share + 1) // comm.size, 0
    for first in range(begin, end, PIECE_BYTES):
        crc = zlib.crc32(os.pread(descriptor, count := min(PIECE_BYTES, end - first), offset + first), crc)
        if forget:
            send_on(descriptor, offset + first, count)
    return contribution(crc, size - end)


def failing_arrays(group: h5py.Group, names: Sequence[str], comm: MPI.Intracomm) -> list[str] | None:
    """Return the names of the arrays that fail their checksums, or None if the file has no checksums. Collective."""
    stored = on_root(comm, lambda: _stored(group, names))
    if stored is None:
        return None
    found = combined(comm, _read_share(group, names, comm))
    return [name for name, crc, expected in zip(names, found, stored, strict=True) if crc != expected]


def _stored(group: h5py.Group, names: Sequence[str]) -> list[int] | None:
    """Return the stored checksums, with -1 for any that is missing or cannot be read, or None if all are missing."""
    try:
        crcs = [int(group[name].attrs.get(ATTRIBUTE, -1)) if name in group else -1 for name in names]
    except DAMAGE:
        return [-1] * len(names)
    return crcs if max(crcs, default=-1) >= 0 else None


def _read_share(group: h5py.Group, names: Sequence[str], comm: MPI.Intracomm) -> list[int]:
    """Return this rank's contribution to each array. An array that it cannot read gets a bit above a CRC's 32."""
    contributions = [1 << (32 + comm.rank % 31)] * len(names)
    with suppress(*DAMAGE):
        for index, name in enumerate(names):
            if name in group:
                contributions[index] = _of_rows(group[name], comm.rank, comm.size)
    return contributions


def _of_rows(dataset: h5py.Dataset, rank: int, ranks: int) -> int:
    rows, row_bytes, crc = len(dataset), dataset.nbytes // max(len(dataset), 1), 0
    begin, end, step = rows * rank // ranks, rows * (rank + 1) // ranks, PIECE_BYTES // max(row_bytes, 1) + 1
    for first in range(begin, end, step):
        crc = zlib.crc32(dataset[first : min(first + step, end)], crc)
    return contribution(crc, (rows - end) * row_bytes)


def _product(first: int, second: int) -> int:
    """Return the product of two polynomials, modulo _POLYNOMIAL."""
    product = 0
    for power in range(32):
        if first & (_ONE >> power):
            product ^= second
        second = (second >> 1) ^ (_POLYNOMIAL if second & 1 else 0)
    return product


@lru_cache(4096)
def _power_of_x(exponent: int) -> int:
    if exponent < 32:
        return _ONE >> exponent
    return _product(_power_of_x(exponent // 2), _power_of_x(exponent - exponent // 2))
