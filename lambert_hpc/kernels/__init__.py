"""The compiled kernels, called through cffi. kernels.h declares them, and the C files say what each computes."""

import platform
from collections.abc import Callable
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np

from lambert_hpc.errors import InputError

_MODULES = {8: "_avx512", 4: "_avx2", 2: "_native"}
"""The builds of build.py, by the doubles in a vector. Each has every kernel, and only the last runs everywhere."""


def call(name: str, *arguments: Any) -> None:
    """Run a kernel. Its arrays must be contiguous, and have the element types of its declaration."""
    function, converters = _function(name)
    function(*_converted(arguments, converters))


def bind(name: str, *leading: Any, lanes: int | None = None) -> Callable[..., None]:
    """Return a kernel with its first arguments checked once, for calls too short to check them every time.

    `lanes` is one of `lane_counts`, and by default the first.
    """
    function, converters = _function(name, lanes)
    converted, later = _converted(leading, converters[: len(leading)]), converters[len(leading) :]
    return lambda *rest: function(*converted, *_converted(rest, later))


def structs(name: str, count: int, **fields: Any) -> np.ndarray:
    """Return `count` structures of kernels.h, as rows of doubles. Every field must be given, for each or for all."""
    layout = _layout(name)
    if set(fields) != set(layout.names or ()):
        raise TypeError(f"{name} has the fields {layout.names}, not {tuple(fields)}")
    table = np.empty(count, layout)
    for field, values in fields.items():
        table[field] = values
    return table.view(float).reshape(count, -1)


def struct(name: str, **fields: Any) -> np.ndarray:
    """Return one structure, as an array for a kernel."""
    return np.asarray(structs(name, 1, **fields)[0])


def lane_counts() -> list[int]:
    """Return the doubles in a vector, for each build that this processor can run. The widest is first."""
    return [lanes for lanes in _MODULES if lanes <= _module(2).lib.widest_lanes()]


def instruction_set() -> str:
    """Return the name of the vector instructions that the kernels use on this processor."""
    plain = {"x86_64": "SSE2", "aarch64": "NEON"}.get(platform.machine(), "the compiler's default")
    return {8: "AVX-512", 4: "AVX2", 2: plain}[lane_counts()[0]]


def _module(lanes: int) -> Any:
    try:
        return import_module(f"{__name__}.{_MODULES[lanes]}")
    except ModuleNotFoundError:
        raise InputError("the compiled kernels are missing: install the package with pip, or use run/lambert") from None


@cache
def _function(name: str, lanes: int | None = None) -> tuple[Callable[..., None], list[Any]]:
    """Return a kernel, and for each of its parameters the function that makes a pointer, or None for a number."""
    module = _module(lanes or lane_counts()[0])
    function = getattr(module.lib, name)
    kinds = module.ffi.typeof(function).args
    return function, [_pointer_maker(module.ffi, kind) if kind.kind == "pointer" else None for kind in kinds]


def _converted(arguments: tuple[Any, ...], converters: list[Any]) -> list[Any]:
    return [convert(value) if convert else value for value, convert in zip(arguments, converters, strict=True)]


def _pointer_maker(ffi: Any, pointer: Any) -> Callable[[np.ndarray], Any]:
    """Return a function from an array to this type of pointer. cffi checks contiguity, but not the elements' type."""
    element = _element_and_shape(pointer.item)[0]
    codes = {"double": "d", "float": "f", "int32_t": "i", "void": "df"}
    allowed = set(map(np.dtype, "d" if element.kind == "struct" else codes[element.cname]))

    def make(array: np.ndarray) -> Any:
        if array.dtype not in allowed:
            raise TypeError(f"a kernel that takes {pointer.cname} was given an array of {array.dtype}")
        return ffi.from_buffer(pointer, array)

    return make


@cache
def _layout(name: str) -> np.dtype:
    fields = _module(2).ffi.typeof(name).fields
    return np.dtype([(field, float, _element_and_shape(member.type)[1]) for field, member in fields])


def _element_and_shape(kind: Any) -> tuple[Any, tuple[int, ...]]:
    """Take a C type apart: double[3][2] gives double and (3, 2)."""
    shape = []
    while kind.kind == "array":
        shape.append(kind.length)
        kind = kind.item
    return kind, tuple(shape)
