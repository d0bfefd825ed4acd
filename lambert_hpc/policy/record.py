"""The group `policy` of solution.h5, which holds what an exact policy is made from. docs/output.md describes it."""

import zlib
from typing import Any

import h5py
import numpy as np

from lambert_hpc.grids.box import Box
from lambert_hpc.policy.end import EndPotential
from lambert_hpc.policy.exact import Terminal
from lambert_hpc.policy.gauge import Gauge
from lambert_hpc.policy.polynomial import Polynomial
from lambert_hpc.policy.support import Outline

GROUP = "policy"


def write_terminal(file: h5py.Group, terminal: Terminal) -> None:
    """Store each field as a dataset, nested as the dataclasses are, with one checksum for all."""
    group = file.create_group(GROUP)
    for name, value in (parts := _flattened(terminal)).items():
        group.create_dataset(name, data=value, track_times=False)
    group.attrs["crc32"] = _checksum(parts)


def read_terminal(file: h5py.Group) -> Terminal:
    """The stored `Terminal`. Raises ValueError or KeyError if the group is damaged."""
    group = file[GROUP]

    def read(name: str, kind: type, *nested: tuple[str, Any]) -> Any:
        if name not in group:
            return None
        own = {key: item[()] for key, item in group[name].items() if isinstance(item, h5py.Dataset)}
        return (
            Box.from_record(own)
            if kind is Box
            else kind(**own, **{key: read(f"{name}/{key}", *part) for key, *part in nested})
        )

    parts = ("potential", EndPotential, ("box", Box)), ("gauge", Gauge, ("polynomial", Polynomial))
    try:
        terminal: Terminal = read(".", Terminal, *parts, ("amplitude", Polynomial), ("outline", Outline, ("box", Box)))  # type: ignore[arg-type]
    except TypeError:
        raise ValueError("its policy lacks a part") from None
    if _checksum(_flattened(terminal)) != group.attrs["crc32"]:
        raise ValueError("its policy fails its checksum")
    return terminal


def _flattened(part: Any, prefix: str = "") -> dict[str, Any]:
    """The arrays in nested dataclasses, by their paths."""
    if not hasattr(part, "__dataclass_fields__"):
        return {} if part is None else {prefix: np.asarray(part)}
    inner = (_flattened(getattr(part, name), f"{prefix}/{name}".lstrip("/")) for name in part.__dataclass_fields__)
    return {name: value for own in inner for name, value in own.items()}


def _checksum(parts: dict[str, Any]) -> int:
    crc = 0
    for value in parts.values():
        crc = zlib.crc32(np.asarray(value, "<f8").tobytes(), crc)
    return crc
