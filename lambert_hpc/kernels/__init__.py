"""The compiled kernels. The C files beside this one say what each computes."""

import ctypes
import re
from collections.abc import Callable
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from lambert_hpc.errors import InputError

# One letter an argument: i and d are an integer and a double; I, D and F are arrays of int32, double and float.
_SIGNATURES = {
    "average_lines": "iiiIDDD",
    "begin_step": "iiiDDDDDDDFFDD",
    "coast": "dddiDDD",
    "coast_swarm": "ddddDiD",
    "deposit": "iiiDDD",
    "end_step": "iDDDF",
    "first_relaxation": "iiDDddDD",
    "gradient": "iiiDD",
    "hard_lines": "iiiDDD",
    "interpolate": "iiiDiDD",
    "line_windows": "iiiDDI",
    "polynomial": "DiDD",
    "curve": "iDddiDD",
    "prolong": "IDDDDiD",
    "restrict_to": "IDDDD",
    "share_lines": "iiiIDDD",
    "soft_lines": "iiiDDIDD",
    "stencil_work": "iD",
    "stencil4": "iiiiDDDDDiddDDD",
    "stencil8": "iiiiDDDDDiddDDD",
    "step_diagonal": "iiiDDDDD",
    "triad": "iDDD",
    "whole_diagonal": "iiDDD",
}
_SCALARS = {"i": ctypes.c_int64, "d": ctypes.c_double}
_ELEMENTS = {"I": np.dtype(np.int32), "D": np.dtype(np.float64), "F": np.dtype(np.float32)}


@cache
def _library() -> ctypes.CDLL:
    spec = find_spec(f"{__name__}._native")
    if spec is None or spec.origin is None:
        raise InputError("the compiled kernels are missing: install the package with pip, or use run/lambert")
    return ctypes.CDLL(spec.origin)


@cache
def _function(name: str) -> Callable[..., None]:
    function = getattr(_library(), name)
    function.argtypes = [_SCALARS.get(letter, ctypes.c_void_p) for letter in _SIGNATURES[name]]
    function.restype = None
    return function  # type: ignore[no-any-return]


def _address(array: np.ndarray, letter: str) -> int:
    if array.dtype != _ELEMENTS[letter] or not array.flags.c_contiguous:
        raise TypeError(f"a kernel needs a contiguous array of {_ELEMENTS[letter]}")
    return array.ctypes.data


def _convert(arguments: tuple[Any, ...], letters: str) -> list[Any]:
    pairs = zip(arguments, letters, strict=True)
    return [value if letter in _SCALARS else _address(value, letter) for value, letter in pairs]


def call(name: str, *arguments: Any) -> None:
    """Run a kernel. Its arrays must be contiguous, and it writes its results into the last of them."""
    _function(name)(*_convert(arguments, _SIGNATURES[name]))


def bind(name: str, *leading: Any) -> Callable[..., None]:
    """A kernel with its first arguments checked once, for calls too short to check them every time."""
    function, letters = _function(name), _SIGNATURES[name]
    converted, later = _convert(leading, letters[: len(leading)]), letters[len(leading) :]

    def bound(*rest: Any, alive: tuple[Any, ...] = leading) -> None:
        function(*converted, *_convert(rest, later))

    return bound


@cache
def _layout(name: str) -> np.dtype:
    header = re.sub(r"/\*.*?\*/", "", Path(__file__).with_name("structs.h").read_text(), flags=re.DOTALL)
    (body,) = re.findall(rf"{{([^}}]*)}} {name};", header)
    fields = re.findall(r"(\w+)((?:\[\d+\])*)[,;]", body)
    return np.dtype([(field, float, tuple(map(int, re.findall(r"\d+", shape)))) for field, shape in fields])


def struct(name: str, **fields: Any) -> np.ndarray:
    """A structure of structs.h, as an array of doubles for a kernel. Every field must be given."""
    layout = _layout(name)
    if set(fields) != set(layout.names or ()):
        raise TypeError(f"{name} has the fields {layout.names}, not {tuple(fields)}")
    return np.array([tuple(fields[field] for field in layout.names or ())], layout).view(float)


def lane_count() -> int:
    """The doubles in a vector of the widest stencil that suits this processor."""
    return 8 if _library().vector_level() == 4 else 4


def instruction_set() -> str:
    """The vector instructions that the kernels use on this processor."""
    return {4: "AVX-512", 3: "AVX2", 0: "the compiler's default"}[_library().vector_level()]
