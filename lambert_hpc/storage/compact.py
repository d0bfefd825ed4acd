"""The compact form of a snapshot: two arrays, of 11 bytes a point together, from which every field follows.

`log_factor` is p, the backward log factor, less the spine's part, as a double without its last byte. It keeps 13
digits, which second differences across a needle need. `root_density` is the density's square root in single precision,
which keeps 7 digits of the density over 150 decades. The forward factor follows from the two, except in a hole of p.
There the forward factor is stored in place of p, and the root's sign bit is set to say so.
"""

import numpy as np
from numpy.typing import NDArray

from lambert_hpc.arrays import Array

Bytes = NDArray[np.uint8]
Roots = NDArray[np.float32]

_DOUBLE = np.dtype([("last", "u1"), ("leading", "V7")])
"""The bytes of a little-endian double."""

_HALF_STEP = np.uint64(0x80)
"""Adding this to a double's bits makes the loss of its last byte a rounding to the nearest."""


def pack_factors(rest: Array, forward: Array) -> Bytes:
    """Return `log_factor`, with a last axis of 7 bytes, given p less the spine's part, and the forward factor."""
    bits = np.where(rest == -np.inf, forward, rest).view(np.uint64)
    bits += _HALF_STEP
    leading = np.ascontiguousarray(bits.astype("<u8", copy=False).view(_DOUBLE)["leading"])
    return leading.view(np.uint8).reshape(*rest.shape, 7)


def pack_density(density: Array, backward: Array) -> Roots:
    """Return `root_density`, given the density per km^3 and p. A root too small to keep its digits becomes zero."""
    roots = np.sqrt(density).astype(np.float32)
    roots[roots < np.finfo(np.float32).tiny] = 0
    return np.negative(roots, out=roots, where=backward == -np.inf)


def unpack_factors(packed: Bytes, roots: Roots) -> tuple[Array, Array]:
    """Return p less the spine's part, and the forward factor in p's holes. Each is -inf where the other is stored."""
    doubles = np.zeros(roots.shape, _DOUBLE)
    doubles["leading"] = packed.view(_DOUBLE["leading"])[..., 0]
    values, holes = doubles.view("<f8"), np.signbit(roots)
    return np.where(holes, -np.inf, values), np.where(holes, values, -np.inf)


def unpack_density(roots: Roots) -> Array:
    """Return the density per km^3."""
    return np.square(roots, dtype=float)
