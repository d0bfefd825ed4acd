"""The ephemeris file (.e) of Ansys STK, which ODTK and GMAT also write.

Keywords come first, then a table of states and perhaps one of covariances, each under a line that names its layout.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field

from lambert_hpc.arrays import Array
from lambert_hpc.errors import InputError
from lambert_hpc.orbits.centre import EARTH, body_at
from lambert_hpc.orbits.ephemeris import Ephemeris, Series
from lambert_hpc.orbits.epoch import Epoch
from lambert_hpc.orbits.field import Field, numbered_lines
from lambert_hpc.orbits.frames import ECLIPTIC, EQUATORS_OF_J2000, OWNERS, Frame
from lambert_hpc.orbits.orbit import Label, Orbit
from lambert_hpc.orbits.state import Covariance, symmetric
from lambert_hpc.validate import shown

_STATE_SIZES = {"EphemerisTimePosVel": 6, "EphemerisTimePosVelAcc": 9}
"""The numbers after the time in a row of each layout of states."""
_COVARIANCE_SIZES = {"CovarianceTimePos": 3, "CovarianceTimePosVel": 6}
"""The order of the matrix in each layout of covariances."""
_TABLE = re.compile(r"(?:BEGIN\s+)?(Ephemeris\w{0,20}Time\w{1,20}|CovarianceTime\w+|StateErrorTransition)", re.I)
_FRAMES = {
    "J2000": "EME2000",
    "ICRF": "GCRF",
    "Inertial": "GCRF",
    "J2000_Ecliptic": ECLIPTIC,
    "EclipticJ2000ICRF": ECLIPTIC,
    "Fixed": "ITRF",
    "ITRF": "ITRF",
    "MeanOfDate": "MOD",
    "TrueOfDate": "TOD",
    "TEMEOfDate": "TEME",
    "MeanOfEpoch": "MOD",
    "TrueOfEpoch": "TOD",
    "TEMEOfEpoch": "TEME",
}
_COVARIANCE_FRAMES = _FRAMES | dict.fromkeys(("RIC", "RSW", "RTN", "UVW", "LVLH"), "RTN")
_COVARIANCE_FRAMES |= {"VVLH": "LVLH", "VNC": "VNC", "TNW": "TNW"}
"""STK's LVLH has x along the radius. What CCSDS calls LVLH is STK's VVLH."""
_INERTIAL = {body: name for name, body in EQUATORS_OF_J2000.items()}
"""What Inertial means about the bodies for which it is not the ICRF."""
_REMARKS = {
    ("", "Earth"): "no CoordinateSystem is given, so it is STK's default, Fixed",
    ("INERTIAL", "Earth"): "Inertial is taken as ICRF; early versions of STK meant J2000, 0.8 m away at 7000 km",
    ("INERTIAL", "Moon"): "Inertial is taken as the Moon's equator of J2000, with x at its node on the ICRF's equator",
    ("INERTIAL", "Mars"): "Inertial is taken as Mars's equator of J2000, with x at its node on the ICRF's equator",
}
_KM_PER_UNIT = {"Meters": 1e-3, "m": 1e-3, "Kilometers": 1.0, "km": 1.0, "Feet": 0.3048e-3, "ft": 0.3048e-3}
"""The size in km of each DistanceUnit."""
_TIME_WORDS = {"EpSec": 1, "ISO-YMD": 1, "UTCG": 4}
"""The words that a time takes in each TimeFormat."""
_IS_UPPER = {"LowerTriangular": False, "LT": False, "UpperTriangular": True, "UT": True}


def read(text: str, file_name: str) -> list[Orbit]:
    """The one ephemeris in the text. Its list of segment boundaries is not used, since the states show them."""
    file = _File()
    file.parse(text)
    layout = file.layout("Ephemeris", _STATE_SIZES)
    if layout is None:
        raise InputError("has no table of states, such as EphemerisTimePosVel")
    rows = file.limited(file.tables[layout.upper()][1:], "NumberOfEphemerisPoints")

    def state(row: Field) -> Array:
        return file.km_per_unit() * row.numbers("a state", (_STATE_SIZES[layout],), file.time_words())[:6]

    system = file.keywords.get("COORDINATESYSTEM", Field("", 0)).text.upper()
    remarks = (remark,) if (remark := _REMARKS.get((system, body_at(file.centre) or ""))) else ()
    label = Label(centre=file.centre)
    return [Ephemeris(label, file.frame, Series(rows, file.epoch, state), file.covariances, remarks=remarks)]


@dataclass
class _File:
    """The keywords and the tables between BEGIN Ephemeris and END Ephemeris."""

    keywords: dict[str, Field] = field(default_factory=dict)
    tables: dict[str, list[Field]] = field(default_factory=dict)
    """Each table by its layout's name in upper case: the line that names it, and then the rows."""

    def parse(self, text: str) -> None:
        rows: list[Field] = []
        begun = False
        for line in numbered_lines(text):
            key, value = (*line.text.split(None, 1), "")[:2]
            key, value = key.upper(), value.strip('"')
            if key.startswith("#"):
                continue
            if (key, value.upper()) == ("BEGIN", "EPHEMERIS"):
                begun = True
            elif not begun:
                continue
            elif (key, value.upper()) == ("END", "EPHEMERIS"):
                return
            elif table := _TABLE.fullmatch(line.text):
                if table[1].upper() in self.tables:
                    raise InputError(f"line {line.line}: a second table {table[1]} starts here")
                rows = self.tables[table[1].upper()] = [Field(table[1], line.line)]
            elif key in ("BEGIN", "END"):
                rows = []
            elif not key[0].isalpha():
                rows.append(line)
            elif (first := self.keywords.setdefault(key, Field(value, line.line))).text != value:
                raise InputError(f"line {line.line}: {shown(line.text)} differs from line {first.line}")
        if not begun:
            raise InputError("has no line BEGIN Ephemeris. Of STK's files, only ephemerides (.e) are read")
        if not text.endswith("\n"):
            raise InputError("has no line END Ephemeris, so it may be cut short")

    def layout(self, prefix: str, known: dict[str, int]) -> str | None:
        """The name of the one table that starts with the prefix."""
        found = [rows[0] for name, rows in self.tables.items() if name.startswith(prefix.upper())]
        if len(found) > 1:
            raise InputError(f"line {found[1].line}: a second table, {shown(found[1].text)}, starts here")
        return _spelt(found[0], "the layout", known) if found else None

    def choice(self, key: str, known: Mapping[str, object], default: str) -> str:
        """A keyword's value, in the spelling that it has among the known ones."""
        return _spelt(self.keywords.get(key.upper(), Field(default, 0)), key, known)

    def limited(self, rows: list[Field], key: str) -> list[Field]:
        """The rows up to the number that a keyword gives, beyond which STK reads none."""
        count = self.keywords.get(key.upper())
        return rows[: max(int(count.number(key)), 0)] if count else rows

    def km_per_unit(self) -> float:
        return _KM_PER_UNIT[self.choice("DistanceUnit", _KM_PER_UNIT, "Meters")]

    def time_words(self) -> int:
        """The number of words that give a row's time."""
        return _TIME_WORDS[self.choice("TimeFormat", _TIME_WORDS, "EpSec")]

    def date(self, key: str) -> Epoch:
        if key.upper() not in self.keywords:
            raise InputError(f"needs the keyword {key}, as in {key} 9 Feb 2027 06:00:00.000")
        return self.keywords[key.upper()].epoch("UTC")

    def epoch(self, row: Field) -> Epoch:
        self.choice("TimeScale", {"TAI": None}, "TAI")
        match self.choice("TimeFormat", _TIME_WORDS, "EpSec"):
            case "EpSec":
                return row.word().seconds_after(self.date("ScenarioEpoch"))
            case "UTCG":
                return Field(" ".join(row.text.split()[:4]), row.line).epoch("UTC")
        return row.word().epoch("UTC")

    @property
    def centre(self) -> Field:
        return self.keywords.get("CENTRALBODY", EARTH)

    def meaning(self, key: str, name: str) -> str:
        """The frame that STK means by a name. Its fixed frames and those of date are the central body's own."""
        body, frame = body_at(self.centre) or "", _COVARIANCE_FRAMES[name]
        if OWNERS.get(frame, body) != body:
            raise InputError(
                f"{key} is {name}{'' if key.upper() in self.keywords else ' by default'}, which is read only about "
                f"the Earth, and the centre is {shown(self.centre.text)}: export the ephemeris in ICRF or J2000"
            )
        if name == "Inertial" and body not in ("Earth", "Sun", *_INERTIAL):
            raise InputError(
                f"{key} is Inertial, whose axes about {shown(self.centre.text)} are not known: export it in ICRF"
            )
        return _INERTIAL.get(body, frame) if name == "Inertial" else frame

    def frame(self, epoch: Epoch) -> Frame:
        name = self.choice("CoordinateSystem", _FRAMES, "Fixed")
        frame = self.meaning("CoordinateSystem", name)
        return Frame(frame, self.date("CoordinateSystemEpoch") if name.endswith("OfEpoch") else epoch)

    def covariances(self) -> Series[Covariance] | None:
        """The table of covariances, or None if the file has none."""
        if (layout := self.layout("Covariance", _COVARIANCE_SIZES)) is None:
            return None
        if self.km_per_unit() != _KM_PER_UNIT["Meters"]:
            raise InputError(
                "has a covariance and a DistanceUnit other than Meters, and tools differ on whether that unit applies "
                "to the covariance: export it in metres, or give sigma_km beside file"
            )
        size, skip = _COVARIANCE_SIZES[layout], self.time_words()
        count = size * (size + 1) // 2
        upper = _IS_UPPER[self.choice("CovarianceFormat", _IS_UPPER, "UT" if size == 3 else "LT")]
        own = self.choice("CoordinateSystem", _FRAMES, "Fixed")
        name = self.choice("CovarianceCoordinateSystem", _COVARIANCE_FRAMES, own)
        frame = Field(self.meaning("CovarianceCoordinateSystem", name), 0)
        dated = name != own or "COVARIANCECOORDINATESYSTEMEPOCH" in self.keywords
        frozen_at = self.date("CovarianceCoordinateSystemEpoch") if dated and name.endswith("OfEpoch") else None

        def covariance(row: Field) -> Covariance:
            matrix = _KM_PER_UNIT["Meters"] ** 2 * symmetric(row.numbers("a covariance", (count,), skip), size, upper)
            date = frozen_at or (self.epoch(row) if name.endswith("OfDate") else None)
            return Covariance.checked(matrix, row.line, frame, date)

        rows = _unwrapped(self.tables[layout.upper()][1:], skip + count)
        return Series(self.limited(rows, "NumberOfCovariancePoints"), self.epoch, covariance)


def _spelt(value: Field, key: str, known: Mapping[str, object]) -> str:
    """The usual spelling of a word that may be in any case. The ITRFs of all years count as one."""
    word = re.sub(r"^ITRF\d{4}$", "ITRF", value.text.upper())
    for name in known:
        if name.upper() == word:
            return name
    raise InputError(f"{value.place}{key} is {shown(value.text)}, and must be one of {', '.join(known)}")


def _unwrapped(lines: list[Field], width: int) -> list[Field]:
    """The rows of a table in which each may run over several lines."""
    rows: list[Field] = []
    words: list[str] = []
    for line in lines:
        if not words:
            first = line.line
        words += line.text.split()
        if len(words) > width or (len(words) < width and line is lines[-1]):
            raise InputError(f"line {first}: a covariance has {width} entries with its time, not {len(words)}")
        if len(words) == width:
            rows.append(Field(" ".join(words), first))
            words = []
    return rows
