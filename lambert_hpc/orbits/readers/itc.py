"""The modified ITC ephemeris, in which Starlink publishes its orbits.

The last line of the header names the covariances' frame. Each state is a line with the time in UTC as
YYYYDDDhhmmss.sss, the position in km and the velocity in km/s. Three lines with the 21 numbers of the covariance's
lower triangle may follow it. Only the file's name gives the states' frame.
"""

import re
from dataclasses import replace

from lambert_hpc.errors import InputError
from lambert_hpc.orbits.ephemeris import Ephemeris, Series
from lambert_hpc.orbits.epoch import TIME_SYSTEMS, Epoch
from lambert_hpc.orbits.field import Field, numbered_lines
from lambert_hpc.orbits.orbit import Label, Orbit
from lambert_hpc.orbits.state import Covariance, state_frame, symmetric

_TIME = re.compile(r"(\d{4})(\d{3})(\d\d)(\d\d)(\d\d(?:\.\d*)?)(?:\s|$)")
_SYSTEM = re.compile(rf"ephemeris_start:[-\d:. T]+\b({'|'.join(TIME_SYSTEMS)})\b", re.I)
_FILE_NAME = re.compile(r"([A-Z][A-Z0-9-]+)_([A-Z]?\d{1,9})_(.*?)_\d{7}_", re.I)
"""Space-Track's convention: the frame, the catalogue number, the object's name and the start of the ephemeris."""


def read(text: str, file_name: str) -> list[Orbit]:
    """The one ephemeris in the text, in the frame that the file's name gives."""
    lines = [line for line in numbered_lines(text) if not line.text.startswith("#")]
    starts = [place for place, line in enumerate(lines) if _TIME.match(line.text)]
    if not starts:
        raise InputError("has no state, which is a line that starts with a time such as 2027040060000.000")
    if not starts[0]:
        raise InputError("has no header, whose last line names the frame of the covariances")
    covariance_frame = lines[starts[0] - 1]
    header = " ".join(line.text for line in lines[: starts[0]])
    if (system := _SYSTEM.search(header)) and system[1].upper() != "UTC":
        raise InputError(f"its header gives the start in {system[1]}, but the times of this format are in UTC")
    records = [lines[start:stop] for start, stop in zip(starts, [*starts[1:], len(lines)], strict=True)]
    named = _FILE_NAME.match(file_name)
    frame = Field("EME2000" if not named or named[1].upper() == "MEME" else named[1], 0)
    source = "as the file's name says" if named else "as usual, since the file's name gives no frame"

    def covariance(record: list[Field]) -> Covariance:
        entries = Field(" ".join(line.text for line in record[1:]), record[1].line).numbers("a covariance", (21,), 0)
        result = Covariance.checked(symmetric(entries, 6), record[1].line, covariance_frame)
        return replace(result, rotating=bool(result.rotating))  # In this format, UVW does not rotate.

    ephemeris = Ephemeris(
        Label(named[3], named[2]) if named else Label(),
        lambda epoch: state_frame(frame, epoch, key="the frame in the file's name"),
        Series([record[0] for record in records], _epoch, lambda row: row.numbers("a state", (6,))),
        lambda: Series([record for record in records if record[1:]], lambda record: _epoch(record[0]), covariance),
        remarks=(f"the states are taken to be in {frame.text}, {source}",),
    )
    return [ephemeris]


def _epoch(row: Field) -> Epoch:
    return Field(_TIME.sub(r"\1-\2T\3:\4:\5", row.word().text), row.line).epoch("UTC")
