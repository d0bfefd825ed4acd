"""The keywords of a message, in the same form for every notation."""

from dataclasses import dataclass, field

import numpy as np

from lambert_hpc.arrays import Array
from lambert_hpc.errors import InputError
from lambert_hpc.orbits.centre import EARTH
from lambert_hpc.orbits.epoch import TIME_SYSTEMS
from lambert_hpc.orbits.field import Field
from lambert_hpc.orbits.orbit import Label, check_count
from lambert_hpc.validate import shown

KINDS = ("OPM", "OEM", "OMM", "OCM", "CDM")
STATE_KEYS = ("X", "Y", "Z", "X_DOT", "Y_DOT", "Z_DOT")
XYZ_KEYS = tuple(f"C{row}_{column}" for i, row in enumerate(STATE_KEYS) for column in STATE_KEYS[: i + 1])
"""The lower triangle of a covariance, row by row. The first six are the position block."""
RTN_KEYS = ("CR_R", "CT_R", "CT_T", "CN_R", "CN_T", "CN_N")
ANGLE_KEYS = ("INCLINATION", "RA_OF_ASC_NODE", "ARG_OF_PERICENTER", "MEAN_ANOMALY")
USABLE_KEYS = ("USEABLE_START_TIME", "USEABLE_STOP_TIME")

MOST_SEGMENTS = 10_000
"""The most segments in a message, enough for a burn every day for 27 years. A choice of epoch looks at each."""

USED_KEYS = {
    *STATE_KEYS,
    *XYZ_KEYS,
    *RTN_KEYS,
    *ANGLE_KEYS,
    *("OBJECT", "OBJECT_NAME", "OBJECT_ID", "OBJECT_DESIGNATOR", "INTERNATIONAL_DESIGNATOR", "NORAD_CAT_ID"),
    *("CENTER_NAME", "ORBIT_CENTER", "REF_FRAME", "REF_FRAME_EPOCH", "COV_REF_FRAME", "ALT_COV_REF_FRAME"),
    *("TIME_SYSTEM", "EPOCH", "TCA", *USABLE_KEYS),
    *("INTERPOLATION", "INTERPOLATION_DEGREE"),
    *("MEAN_ELEMENT_THEORY", "EPHEMERIS_TYPE", "MEAN_MOTION", "ECCENTRICITY", "BSTAR"),
    *("DECAY_DATE", "USER_DEFINED_DECAY_DATE"),
    *("EPOCH_TZERO", "TRAJ_REF_FRAME", "TRAJ_FRAME_EPOCH", "TRAJ_TYPE", "TRAJ_UNITS"),
    *("COV_FRAME_EPOCH", "COV_TYPE", "COV_ORDERING", "COV_UNITS"),
    *("TRAJ_ID", "TRAJ_BASIS", "TRAJ_BASIS_ID", "COV_BASIS", "COV_BASIS_ID"),
}


class Fields(dict[str, Field]):
    """The keywords of one block of a message."""

    def add(self, key: str, value: Field) -> None:
        """Keep a keyword that the solver uses. The others are not judged."""
        if key in USED_KEYS and value.text:
            first = self.setdefault(key, value)
            if (first.text, first.unit) != (value.text, value.unit):
                raise InputError(f"{value.place}{key} differs from the one on line {first.line}")

    def __missing__(self, key: str) -> Field:
        line = min((value.line for value in self.values()), default=0)
        raise InputError(f"{key} is missing" + (f" from the block that starts near line {line}" if line else ""))

    def text(self, key: str, default: str = "") -> str:
        return self[key].text if key in self else default

    def state(self) -> Array:
        """Position and velocity, in km and km/s."""
        return np.array([self[key].number(key, "km/s" if "DOT" in key else "km") for key in STATE_KEYS])

    def time_system(self, default: str | None = None) -> str:
        system = (self.text("TIME_SYSTEM", default) if default else self["TIME_SYSTEM"].text).upper()
        if system not in TIME_SYSTEMS:
            raise InputError(
                f"{self['TIME_SYSTEM'].place}TIME_SYSTEM is {shown(system)}, which does not fix an instant. "
                f"Use one of {', '.join(TIME_SYSTEMS)}"
            )
        return system

    def label(self, message: int) -> Label:
        number = self.text("NORAD_CAT_ID") or self.text("OBJECT_DESIGNATOR")
        return Label(
            name=self.text("OBJECT_NAME"),
            number="" if number.upper() == "UNKNOWN" else number,
            designator=self.text("OBJECT_ID") or self.text("INTERNATIONAL_DESIGNATOR"),
            centre=self.get("CENTER_NAME") or self.get("ORBIT_CENTER") or EARTH,
            message=message,
            role=self.text("OBJECT"),
        )


@dataclass
class Segment:
    """An object of a CDM, a span of an OEM, or a block of an OCM. Its rows stay text until they are needed."""

    fields: Fields = field(default_factory=Fields)
    rows: list[Field] = field(default_factory=list)
    covariances: list[Fields] = field(default_factory=list)
    block: str = ""
    """The name of an OCM's block, such as TRAJ or COV."""


@dataclass
class Message:
    """A message of any version, since later ones keep these keywords. An OPM or an OMM has only its header."""

    kind: str
    header: Fields = field(default_factory=Fields)
    segments: list[Segment] = field(default_factory=list)

    @property
    def current(self) -> Fields:
        """Where the next keyword belongs."""
        return self.segments[-1].fields if self.segments else self.header

    def begin_segment(self, block: str = "") -> None:
        if len(self.segments) == MOST_SEGMENTS:
            raise InputError(f"has more than the limit of {MOST_SEGMENTS:,} segments in a message")
        self.segments.append(Segment(block=block))


def begin_message(messages: list[Message], kind: str) -> None:
    """Append an empty message of this kind, within the limit on their number."""
    check_count(len(messages) + 1)
    messages.append(Message(kind))
