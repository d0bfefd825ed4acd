"""Type names shared by the package."""

import itertools
import mmap
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

Array = NDArray[np.float64]
Singles = NDArray[np.float32]
Mask = NDArray[np.bool_]
Indices = NDArray[np.signedinteger[Any]]
Triple = tuple[int, int, int]
Vector = tuple[float, float, float]


def triple(values: Any) -> Triple:
    """Three numbers as plain integers."""
    first, second, third = (int(value) for value in values)
    return first, second, third


def vector(values: Any) -> Vector:
    """Three numbers as plain floats."""
    x, y, z = (float(value) for value in values)
    return x, y, z


def unit(values: Array) -> Array:
    """A vector over its length. Zero stays zero."""
    return values / (float(np.linalg.norm(values)) or 1.0)


def dot(a: Array, b: Array) -> Array:
    """The scalar products along the last axis."""
    return np.asarray(np.einsum("...i,...i", a, b))


def positive_log(values: Array, out: Array | None = None) -> Array:
    """The logarithm, and -inf where a value is not positive."""
    out = np.maximum(values, 0, out=out)
    with np.errstate(divide="ignore"):
        return np.log(out, out=out)


def pieces(count: int) -> list[slice]:
    """A long vector in parts whose temporaries stay in the cache. An empty one is one part."""
    return [slice(begin, begin + (1 << 14)) for begin in range(0, max(count, 1), 1 << 14)]


def lazy_zeros(count: int, element: DTypeLike = float) -> np.ndarray:
    """An array that takes memory only for the small pages that are written."""
    return np.frombuffer(mmap.mmap(-1, count * np.dtype(element).itemsize, mmap.MAP_PRIVATE), element)


_STAGGER = itertools.count()


def staggered(count: int, value: float = 0.0) -> Array:
    """An array for a kernel to stream through. It begins on a cache line, in another set than the last one."""
    whole = np.full(count + 1024, value)
    first = -whole.ctypes.data // 8 % 8 + 8 * (17 * next(_STAGGER) % 127)
    return whole[first : first + count]
