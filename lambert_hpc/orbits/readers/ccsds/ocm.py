"""The Cartesian trajectories and covariances of an orbit comprehensive message (OCM)."""

import re
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import replace
from functools import cache, partial
from itertools import pairwise

import numpy as np

from lambert_hpc.arrays import Array
from lambert_hpc.errors import InputError
from lambert_hpc.orbits.ephemeris import Ephemeris, Series
from lambert_hpc.orbits.epoch import Epoch
from lambert_hpc.orbits.field import NUMBER, Field
from lambert_hpc.orbits.frames import Frame
from lambert_hpc.orbits.readers.ccsds.message import USABLE_KEYS, Fields, Message, Segment
from lambert_hpc.orbits.state import Covariance, state_frame, symmetric
from lambert_hpc.validate import shown

_SIZES = {"CARTP": 3, "CARTPV": 6, "CARTPVA": 9}
"""The number of elements in each Cartesian type."""
_TYPES = {"TRAJ": ("CARTPV", "CARTPVA"), "COV": tuple(_SIZES)}
_OF_EPOCH = {"MOE_EARTH": "MOD", "TOE_EARTH": "TOD", "TEMEOFEPOCH": "TEME"}
_KM_AND_S = re.compile(r"km[-*^\d²]*(/?s(ec)?[-*^\d²]*)*", re.I)
_ORDERINGS = ("LTM", "UTM", "FULL", "LTMWCC", "UTMWCC")
"""The lower triangle, the upper one, the whole matrix, or a whole one with correlations in the other triangle."""


def comprehensive_orbits(message: Message, number: int) -> Iterator[Ephemeris]:
    """One ephemeris for each trajectory block. Of those with one basis, the first that can be read holds."""
    header, label = message.header, message.header.label(number)
    for place, block in enumerate(_blocks(message, "TRAJ")):
        fields, basis = block.fields, _basis(block)
        yield Ephemeris(
            replace(label, centre=fields.get("CENTER_NAME", label.centre)),
            partial(_frame, header, fields),
            Series(block.rows, partial(_row_epoch, header), partial(_state, fields)),
            cache(partial(_covariances, message, fields.text("TRAJ_ID"))),
            partial(_dates, header, fields, *USABLE_KEYS),
            precedence=(basis, -place) if basis else None,
        )


def _blocks(message: Message, name: str) -> list[Segment]:
    """The blocks of one kind in the file's order, but with those that cannot be read last."""
    blocks = (segment for segment in message.segments if segment.block == name)
    return sorted(blocks, key=lambda block: block.fields.text(f"{name}_TYPE", "CARTPV").upper() not in _TYPES[name])


def _basis(block: Segment) -> tuple[str, ...] | None:
    """A key that is equal for blocks of one solution for the orbit, or None if the block does not state its basis."""
    basis = tuple(block.fields.text(f"{block.block}_{key}").upper() for key in ("BASIS", "BASIS_ID"))
    return basis if any(basis) else None


def _epoch(header: Fields, time: Field) -> Epoch:
    """The epoch of a time, which is a date or the seconds since EPOCH_TZERO."""
    system = header.time_system("UTC")
    return (
        time.seconds_after(header["EPOCH_TZERO"].epoch(system)) if NUMBER.fullmatch(time.text) else time.epoch(system)
    )


def _row_epoch(header: Fields, row: Field) -> Epoch:
    return _epoch(header, row.word())


def _dates(header: Fields, fields: Fields, *keys: str) -> list[Epoch | None]:
    return [_epoch(header, fields[key]) if key in fields else None for key in keys]


def _dated_frame(header: Fields, fields: Fields, block: str, default: str) -> tuple[Field, Epoch | None]:
    """The name of a block's frame, and any date at which it is frozen. A frame of epoch must have one."""
    name, date_key = fields.get(f"{block}_REF_FRAME", Field(default, 0)), f"{block}_FRAME_EPOCH"
    if of_date := _OF_EPOCH.get(name.text.upper()):
        return Field(of_date, name.line), _epoch(header, fields[date_key])
    return name, _dates(header, fields, date_key)[0]


def _frame(header: Fields, fields: Fields, epoch: Epoch) -> Frame:
    name, frozen_at = _dated_frame(header, fields, "TRAJ", "ICRF3")
    return state_frame(name, epoch, frozen_at, "TRAJ_REF_FRAME")


def _size(fields: Fields, block: str) -> int:
    """How many elements a block has. The standard fixes their units, so a list that says otherwise is refused."""
    kind, types = fields.get(f"{block}_TYPE", Field("CARTPV", 0)), _TYPES[block]
    if kind.text.upper() not in types:
        raise InputError(
            f"{kind.place}{block}_TYPE is {shown(kind.text)}, and an OCM is read only with {', '.join(types)}"
        )
    units = fields.get(f"{block}_UNITS", Field("km", 0))
    if not all(_KM_AND_S.fullmatch(unit) for unit in re.findall(r"[^][,\s]+", units.text)):
        raise InputError(
            f"{units.place}{block}_UNITS is {shown(units.text)}, but the standard has {kind.text} in km and s"
        )
    return _SIZES[kind.text.upper()]


def _state(fields: Fields, row: Field) -> Array:
    """A row's position and velocity. Accelerations may follow in either type, as in the standard's first example."""
    return row.numbers("a state", tuple(sorted({_size(fields, "TRAJ"), _SIZES["CARTPVA"]})))[:6]


def _covariances(message: Message, trajectory_id: str) -> Series[Covariance]:
    """A trajectory's covariances. A block is passed over if an earlier one of the same basis covers its whole span."""
    header = message.header
    kept: list[tuple[Epoch, Epoch, Segment]] = []
    for block in _blocks(message, "COV"):
        if not block.rows or (trajectory_id and block.fields.text("TRAJ_ID", trajectory_id) != trajectory_id):
            continue
        start, stop, basis = _row_epoch(header, block.rows[0]), _row_epoch(header, block.rows[-1]), _basis(block)
        place = bisect_right(kept, start, key=lambda span: span[0])
        if not (basis and any(stop <= last and _basis(own) == basis for _, last, own in kept[place - 1 : place])):
            kept.insert(place, (start, stop, block))
    for (first, last, earlier), (start, _, later) in pairwise(kept):
        if start.compare(last) < 0 or start == first:
            raise InputError(
                f"the covariances on lines {earlier.rows[0].line} and {later.rows[0].line} overlap in time: "
                "keep one block, or give sigma_km beside file"
            )
    rows = [(block.fields, row) for _, _, block in kept for row in block.rows]
    return Series(rows, lambda pair: _row_epoch(header, pair[1]), lambda pair: _covariance(header, *pair))


def _covariance(header: Fields, fields: Fields, row: Field) -> Covariance:
    size, ordering = _size(fields, "COV"), fields.text("COV_ORDERING", "LTM").upper()
    if ordering not in _ORDERINGS:
        raise InputError(f"COV_ORDERING is {shown(ordering)}, and must be one of {', '.join(_ORDERINGS)}")
    upper = ordering.startswith("UTM")
    if ordering in ("LTM", "UTM"):
        matrix = symmetric(row.numbers("a covariance", (size * (size + 1) // 2,)), size, upper)
    else:
        matrix = row.numbers("a covariance", (size * size,)).reshape(size, size)
        if ordering != "FULL":
            matrix = symmetric(matrix[(np.triu_indices if upper else np.tril_indices)(size)], size, upper)
    return Covariance.checked(matrix, row.line, *_dated_frame(header, fields, "COV", "TNW_INERTIAL"))
