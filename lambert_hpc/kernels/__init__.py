"""The compiled kernels. The C files beside this one say what each computes."""

import ctypes
import platform
import re
from collections.abc import Callable
from functools import cache
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from lambert_hpc.errors import InputError

# One letter an argument: i and d are an integer and a double; I, D and F are arrays of int32, double and float,
# and R is an array of either of the last two.
_SIGNATURES = {
    "add_single": "iFD",
    "average_lines": "iiiIFDD",
    "begin_step": "iiiDDDDFiDDFFDD",
    "coast": "dddiDDD",
    "coast_swarm": "ddddiDiD",
    "deposit": "iiiiDDD",
    "end_step": "iDDDF",
    "first_relaxation": "iiDFddFF",
    "gradient": "iiiDD",
    "interpolate": "iiiDiDD",
    "interpolate_lattice": "iiiDiDDiiiD",
    "line_windows": "iiiDDI",
    "polynomials": "iIDiiDD",
    "curve": "iDddiDD",
    "prolong": "IFFFFiiF",
    "restrict_to": "IFFFF",
    "score": "iiiDiDD",
    "share_lines": "iiiIFDD",
    "single_stencil": "iiiiDDFFFiddFFF",
    "soft_lines": "iiiDDIFD",
    "stencil_work": "iD",
    "stencil": "iiiiDDFDDiddDDR",
    "step_diagonal": "iiiDDDDF",
    "tabulate": "iiiDDiDDDD",
    "to_single": "iDF",
    "trace": "IDDDDiDiDD",
    "triad": "iDDD",
    "whole_diagonal": "iiDFD",
}
_SCALARS = {"i": ctypes.c_int64, "d": ctypes.c_double}
_ELEMENTS = {"I": "i", "D": "d", "F": "f", "R": "df"}
"""Their codes in the buffer protocol."""

_LIBRARIES = {8: "_avx512", 4: "_avx2", 2: "_native"}
"""Those that build.py makes, by the doubles in a vector. Each has every kernel, and only the last runs everywhere."""


@cache
def _module() -> ModuleType:
    try:
        return import_module(f"{__name__}._native")
    except ModuleNotFoundError:
        raise InputError("the compiled kernels are missing: install the package with pip, or use run/lambert") from None


@cache
def _library(lanes: int) -> ctypes.CDLL:
    plain = Path(str(_module().__file__))
    return ctypes.CDLL(str(plain.with_name(plain.name.replace("_native", _LIBRARIES[lanes]))))


@cache
def _function(name: str, lanes: int | None = None) -> Callable[..., None]:
    function = getattr(_library(lanes or lane_counts()[0]), name)
    function.argtypes = [_SCALARS.get(letter, ctypes.c_void_p) for letter in _SIGNATURES[name]]
    function.restype = None
    return function  # type: ignore[no-any-return]


def _convert(arguments: tuple[Any, ...], letters: str) -> list[Any]:
    pairs, address = zip(arguments, letters, strict=True), _module().address
    return [value if letter in _SCALARS else address(value, _ELEMENTS[letter]) for value, letter in pairs]


def call(name: str, *arguments: Any) -> None:
    """Run a kernel. Its arrays must be contiguous, and it writes its results into the last of them."""
    _function(name)(*_convert(arguments, _SIGNATURES[name]))


def bind(name: str, *leading: Any, lanes: int | None = None) -> Callable[..., None]:
    """A kernel with its first arguments checked once, for calls too short to check them every time.

    `lanes` is one of `lane_counts`, and by default the first.
    """
    function, letters = _function(name, lanes), _SIGNATURES[name]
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


def structs(name: str, count: int, **fields: Any) -> np.ndarray:
    """Structures of structs.h, as rows of doubles. Every field must be given, for each or for all."""
    layout = _layout(name)
    if set(fields) != set(layout.names or ()):
        raise TypeError(f"{name} has the fields {layout.names}, not {tuple(fields)}")
    table = np.empty(count, layout)
    for field, values in fields.items():
        table[field] = values
    return table.view(float).reshape(count, -1)


def struct(name: str, **fields: Any) -> np.ndarray:
    """One structure, as an array for a kernel."""
    return np.asarray(structs(name, 1, **fields)[0])


def lane_counts() -> list[int]:
    """The doubles in a vector, for each build of the kernels that this processor can run. The widest is first."""
    return [lanes for lanes in _LIBRARIES if lanes <= _module().widest_lanes()]


def instruction_set() -> str:
    """The vector instructions that the kernels use on this processor."""
    plain = {"x86_64": "SSE2", "aarch64": "NEON"}.get(platform.machine(), "the compiler's default")
    return {8: "AVX-512", 4: "AVX2", 2: plain}[lane_counts()[0]]
