"""The mean path and its covariance as a CCSDS orbit ephemeris message (OEM), in the keyword = value notation."""

import datetime
import os
import textwrap
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from lambert_hpc import __version__
from lambert_hpc.analysis.access import holding_for
from lambert_hpc.analysis.export.moments import LegMoments
from lambert_hpc.analysis.export.sampling import Samples, sample
from lambert_hpc.analysis.export.setting import Setting, choose_setting
from lambert_hpc.arrays import Array
from lambert_hpc.errors import InputError
from lambert_hpc.orbits.epoch import Epoch, leap_second_warnings
from lambert_hpc.orbits.frames import EQUATORS_OF_J2000, OF_DATE, name_about
from lambert_hpc.parallel.collective import on_root
from lambert_hpc.solution.reader import Solution
from lambert_hpc.storage.files import write_text, writing
from lambert_hpc.storage.folder import is_own_file
from lambert_hpc.validate import shown

FORMAT_VERSION = 1
UNKNOWN = "UNKNOWN"
"""The standard's word for an object with no name or designator."""

_LONGEST_VALUE = 200
"""The most characters in a name. With its keyword, it fits in the standard's line of 254."""

_ENOUGH_SNAPSHOTS = 9
"""Fewer snapshots get a warning. With 3, a bent needle's mean velocity is off by 0.7 sigmas between them, and that
error falls as the cube of the gap."""

_INFLATION = 1e-13
"""The share by which each variance is raised, so that a singular matrix is positive definite in 16 digits."""

_LEAST_VARIANCE = 1e-24
"""The amount by which each variance is also raised, since a rigid shift's velocity has none."""


class Exported(NamedTuple):
    lines: list[str]
    """For the user: what was written, what its numbers mean and what was assumed, with the warnings."""
    warnings: list[str]


def export_oem(
    solution: Solution,
    path: Path,
    comm: MPI.Intracomm,
    *,
    epoch: str | None = None,
    frame: str | None = None,
    object_name: str = UNKNOWN,
    object_id: str = UNKNOWN,
    center_name: str | None = None,
    overwrite: bool = False,
) -> Exported:
    """`lambert_hpc.export` for an open solution. Collective."""
    names = {"OBJECT_NAME": _value("--object-name", object_name), "OBJECT_ID": _value("--object-id", object_id)}
    centre = None if center_name is None else _value("--center-name", center_name)
    setting = choose_setting(solution, epoch, frame, centre)
    on_root(comm, lambda: _check_free(path, solution, overwrite))
    moments = [LegMoments(leg, comm) for leg in solution.legs]

    def write() -> Exported:
        segments, warnings = [sample(leg) for leg in moments], list(_warnings(solution, setting))
        notes = [*_meaning(solution, setting), *setting.notes, *(f"Warning: {text}." for text in warnings)]
        lines = [*_header(notes), *(line for samples in segments for line in _segment(samples, setting, names))]
        with holding_for(solution, path.parent, MPI.COMM_SELF):
            _check_free(path, solution, overwrite)
            write_text(path, "\n".join(lines) + "\n")
        count = sum(len(samples.times_s) for samples in segments)
        written = (
            f"wrote {path}: {count} states with covariances in {len(segments)} segment{'s' * (len(segments) > 1)}, "
            f"from {setting.start}, about {centre or solution.legs[0].frame.gravity.title}, "
            f"in {name_about(setting.body, setting.frame)}"
        )
        return Exported([written, *notes], warnings)

    return on_root(comm, write)


def _value(option: str, text: str) -> str:
    """A keyword's value. The notation has no escapes, so text that could pass for a line or a keyword is refused."""
    plain = isinstance(text, str) and text.isascii() and text.isprintable() and "=" not in text
    if not (plain and 0 < len(text.strip()) <= _LONGEST_VALUE):
        raise InputError(
            f"{option} must be 1 to {_LONGEST_VALUE} printable ASCII characters with no '=', not {shown(text)}"
        )
    return text.strip()


def _check_free(path: Path, solution: Solution, overwrite: bool) -> None:
    with writing(path):
        if path.exists() and (not path.is_file() or path.samefile(solution.path)):
            raise InputError(f"{path} is {'the solution itself' if path.is_file() else 'not a file'}: name another")
        if is_own_file(path.name) and path.resolve().parent == solution.path.resolve().parent:
            raise InputError(f"{path} is one of the solution's own files: name another")
        if os.path.lexists(path) and not overwrite:
            raise InputError(f"{path} exists: name another file, or add --overwrite")


def _meaning(solution: Solution, setting: Setting) -> Iterator[str]:
    yield "Each state and covariance is the mean and covariance of the position x and the commanded velocity v(x, t)."
    if epsilon := solution.epsilon_km2_s:
        yield (
            f"Under noise (epsilon = {epsilon:g} km**2/s) a path has no velocity: v is the feedback, or drift, in "
            "dx = v dt + sqrt(2 epsilon) dw. Its mean is the rate of the mean position, but its covariance is no "
            "error of navigation, and propagating it does not give the later covariances."
        )
    yield "Since v is a function of x, the 6x6 covariance is singular or nearly so: do not invert it."
    if solution.legs[1:]:
        yield "Each leg is one segment, as the velocity jumps at a waypoint."
    if body := EQUATORS_OF_J2000.get(setting.frame.name):
        yield f"In {setting.frame}, z is the {body} pole of J2000, and x is its equator's node on the ICRF's equator."


def _warnings(solution: Solution, setting: Setting) -> Iterator[str]:
    if (count := min(len(leg.times_s) for leg in solution.legs)) < _ENOUGH_SNAPSHOTS:
        yield f"the moments are interpolated between only {count} snapshots, and are rough: raise [output] snapshots"
    yield from leap_second_warnings((setting.start, setting.start.later(solution.flight_time_s, setting.start.system)))


def _header(notes: list[str]) -> Iterator[str]:
    yield "CCSDS_OEM_VERS = 2.0"
    yield f"COMMENT lambert-hpc {__version__} export, format version {FORMAT_VERSION}"
    yield from (f"COMMENT {line}" for note in notes for line in textwrap.wrap(note, 110))
    yield f"CREATION_DATE = {datetime.datetime.now(datetime.UTC):%Y-%m-%dT%H:%M:%S}"
    yield "ORIGINATOR = LAMBERT-HPC"


def _segment(samples: Samples, setting: Setting, names: dict[str, str]) -> Iterator[str]:
    start, frame, turn = setting.start, setting.frame, np.kron(np.eye(2), setting.rotation)
    epochs = [_written(start.later(time_s, start.system)) for time_s in samples.times_s]
    dates, means = [_date(epoch) for epoch in epochs], samples.means @ turn.T
    # A state belongs to its epoch as written, which may be half a microsecond, and so some millimetres, away.
    means[:, :3] += means[:, 3:] * ([epoch.seconds_since(start) for epoch in epochs] - samples.times_s)[:, None]
    keywords = names | {"CENTER_NAME": setting.body.upper(), "REF_FRAME": name_about(setting.body, frame.name)}
    if frame.name in OF_DATE:
        keywords["REF_FRAME_EPOCH"] = _date(_written(frame.epoch.later(0.0, start.system)))
    keywords |= {"TIME_SYSTEM": start.system, "START_TIME": dates[0], "STOP_TIME": dates[-1]}
    keywords |= {"INTERPOLATION": "HERMITE", "INTERPOLATION_DEGREE": "5"}
    yield from ("", "META_START", *(f"{key} = {value}" for key, value in keywords.items()), "META_STOP", "")
    yield from (f"{date} {_numbers(mean)}" for date, mean in zip(dates, means, strict=True))
    yield from ("", "COVARIANCE_START")
    for date, matrix in zip(dates, turn @ samples.covariances @ turn.T, strict=True):
        definite = matrix + np.diag(_INFLATION * np.diag(matrix) + _LEAST_VARIANCE)
        yield from (f"EPOCH = {date}", f"COV_REF_FRAME = {keywords['REF_FRAME']}")
        yield from (_numbers(row[:count]) for count, row in enumerate(definite, 1))
    yield "COVARIANCE_STOP"


def _written(epoch: Epoch) -> Epoch:
    """The epoch rounded to a microsecond, which is all that many readers keep."""
    return replace(epoch, second=0.0).after(round(epoch.second, 6))


def _date(epoch: Epoch) -> str:
    whole, _, fraction = epoch.date.partition(".")
    return f"{whole}.{fraction:0<6}"


def _numbers(values: Array) -> str:
    """A row of numbers, with the 16 digits that the standard allows."""
    return " ".join(f"{value:.15e}" for value in values)
