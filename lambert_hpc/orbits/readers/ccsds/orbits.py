"""The orbits that each kind of message describes."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial

import numpy as np

from lambert_hpc.errors import InputError
from lambert_hpc.orbits.ephemeris import HIGHEST_DEGREE, Ephemeris, Series
from lambert_hpc.orbits.epoch import Epoch
from lambert_hpc.orbits.field import Field
from lambert_hpc.orbits.frames import OF_DATE, Frame
from lambert_hpc.orbits.mean_elements import Elements, MeanElements, check_ephemeris_type
from lambert_hpc.orbits.orbit import Orbit, SingleState
from lambert_hpc.orbits.readers.ccsds.message import (
    ANGLE_KEYS,
    KINDS,
    RTN_KEYS,
    USABLE_KEYS,
    XYZ_KEYS,
    Fields,
    Message,
    Segment,
)
from lambert_hpc.orbits.readers.ccsds.ocm import comprehensive_orbits
from lambert_hpc.orbits.state import Covariance, OrbitState, state_frame, symmetric
from lambert_hpc.validate import shown

_DEFAULT_DEGREE = 7
"""The degree of the polynomial for an OEM that names none, which other tools commonly take."""
_SGP4_THEORIES = ("SGP4", "SDP4", "SGP/SGP4", "SGP4/SDP4", "TLE")


def orbits_in(messages: list[Message]) -> list[Orbit]:
    """The orbits in these messages. Kinds that hold none, such as those of attitude, are passed over."""
    if not any(message.kind in KINDS for message in messages):
        raise InputError(f"is a CCSDS {messages[0].kind}. Only {', '.join(KINDS)} are read: export the state as an OPM")
    orbits = [orbit for number, message in enumerate(messages, 1) for orbit in _orbits(message, number)]
    if not orbits:
        raise InputError(f"is a CCSDS {messages[0].kind} with no segment, object or trajectory")
    return orbits


def _orbits(message: Message, number: int) -> Iterator[Orbit]:
    header = message.header
    match message.kind:
        case "OPM":
            yield SingleState(header.label(number), partial(_parameter_state, header), partial(_own_covariance, header))
        case "OMM":
            covariance = partial(_own_covariance, header, Field("TEME", 0))
            decay_date = header.get("DECAY_DATE") or header.get("USER_DEFINED_DECAY_DATE")
            yield MeanElements(header.label(number), partial(_elements, header), covariance, decay_date)
        case "CDM":
            for fields in (segment.fields for segment in message.segments):
                state = partial(_conjunction_state, header, fields)
                yield SingleState(fields.label(number), state, partial(_conjunction_covariance, fields))
        case "OEM":
            yield from (_ephemeris(segment, number, place) for place, segment in enumerate(message.segments))
        case "OCM":
            yield from comprehensive_orbits(message, number)


def _frame(fields: Fields, epoch: Epoch) -> Frame:
    frame = state_frame(fields["REF_FRAME"], epoch)
    if frame.name in OF_DATE and "REF_FRAME_EPOCH" in fields:
        return Frame(frame.name, fields["REF_FRAME_EPOCH"].epoch(epoch.system))
    return frame


def _state(fields: Fields, epoch: Epoch) -> OrbitState:
    return OrbitState(str(fields.label(0)), epoch, _frame(fields, epoch), *fields.state().reshape(2, 3))


def _parameter_state(fields: Fields) -> OrbitState:
    return _state(fields, fields["EPOCH"].epoch(fields.time_system()))


def _conjunction_state(header: Fields, fields: Fields) -> OrbitState:
    return _state(fields, header["TCA"].epoch(fields.time_system(header.time_system("UTC"))))


def _covariance(fields: Fields, keys: tuple[str, ...], unit: str, frame: Field) -> Covariance:
    """The covariance whose lower triangle has these keys. Velocity rows that are missing or faulty are left out."""
    matrix = symmetric(np.array([fields[key].number(key, unit) for key in keys[:6]]), 3)
    if any(fields.get(key) for key in keys[6:]):
        matrix = np.pad(matrix, (0, 3), constant_values=np.nan)
        with suppress(InputError):
            entries = [fields[key].number(key, unit + ("", "/s", "/s**2")[key.count("DOT")]) for key in keys]
            matrix = symmetric(np.array(entries), 6)
    return Covariance.checked(matrix, fields[keys[0]].line, frame)


def _own_covariance(fields: Fields, default_frame: Field | None = None) -> Covariance | None:
    if fields.keys().isdisjoint(XYZ_KEYS[:6]):
        return None
    return _covariance(fields, XYZ_KEYS, "km**2", fields.get("COV_REF_FRAME") or default_frame or fields["REF_FRAME"])


def _conjunction_covariance(fields: Fields) -> Covariance | None:
    if not fields.keys().isdisjoint(RTN_KEYS):
        return _covariance(fields, RTN_KEYS, "m**2", Field("RTN", 0))
    if not fields.keys().isdisjoint(XYZ_KEYS[:6]):
        return _covariance(fields, XYZ_KEYS[:6], "m**2", fields["ALT_COV_REF_FRAME"])
    return None


def _elements(fields: Fields) -> Elements:
    """The elements of an OMM. CelesTrak's JSON and CSV leave out the keywords that are the same for every set."""
    for key, allowed in (("MEAN_ELEMENT_THEORY", _SGP4_THEORIES), ("REF_FRAME", ("TEME",)), ("TIME_SYSTEM", ("UTC",))):
        if fields.text(key, allowed[0]).upper() not in allowed:
            raise InputError(
                f"{fields[key].place}{key} is {shown(fields[key].text)}, and an OMM is read only with {allowed[0]}. "
                "Mean elements give a state only by their own theory: export the state as an OPM"
            )
    if "EPHEMERIS_TYPE" in fields:
        check_ephemeris_type(fields["EPHEMERIS_TYPE"].text, fields["EPHEMERIS_TYPE"].place)
    inclination, node, perigee, anomaly = (fields[key].number(key, "deg") for key in ANGLE_KEYS)
    return Elements(
        fields["EPOCH"].epoch("UTC"),
        fields["MEAN_MOTION"].number("MEAN_MOTION", "rev/day"),
        fields["ECCENTRICITY"].number("ECCENTRICITY"),
        inclination,
        node,
        perigee,
        anomaly,
        fields["BSTAR"].number("BSTAR", "1/ER"),
    )


def _ephemeris(segment: Segment, number: int, place: int) -> Ephemeris:
    """The ephemeris of a segment of an OEM. Where two overlap, the later holds."""
    fields = segment.fields

    def covariance(block: Fields) -> Covariance:
        return _covariance(block, XYZ_KEYS, "km**2", block.get("COV_REF_FRAME") or fields["REF_FRAME"])

    def covariance_epoch(block: Fields) -> Epoch:
        return block["EPOCH"].epoch(fields.time_system())

    return Ephemeris(
        fields.label(number),
        partial(_frame, fields),
        Series(
            segment.rows,
            lambda row: row.word().epoch(fields.time_system()),
            lambda row: row.numbers("a state", (6, 9))[:6],
        ),
        lambda: Series(sorted(segment.covariances, key=covariance_epoch), covariance_epoch, covariance),
        lambda: [fields[key].epoch(fields.time_system()) if key in fields else None for key in USABLE_KEYS],
        partial(_polynomial, fields),
        precedence=(None, place),
    )


def _polynomial(fields: Fields) -> tuple[bool, int]:
    """Whether to use Hermite's polynomial, and through how many states."""
    method = fields.text("INTERPOLATION").upper()
    written = fields.text("INTERPOLATION_DEGREE", "1" if method == "LINEAR" else str(_DEFAULT_DEGREE))
    if not (written.isdecimal() and len(written) < 9):
        raise InputError(f"INTERPOLATION_DEGREE must be a whole number, not {shown(written)}")
    degree = min(int(written), HIGHEST_DEGREE)
    return method == "HERMITE", max(2, degree // 2 + 1 if method == "HERMITE" else degree + 1)
