"""The dates in orbit files, and the time scales that they are counted in."""

import datetime
import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache

import erfa

from lambert_hpc.errors import InputError
from lambert_hpc.validate import at, shown

TIME_SYSTEMS = ("UTC", "TAI", "TT", "GPS", "TDB", "TCG", "TCB", "UT1", "GMST")
"""A date in GMST labels a state, but does not fix an instant: no standard says how its days are counted."""
DAY_S = 86400.0
"""The seconds in a day without a leap second."""
SAME_INSTANT_S = 1e-6
"""Epochs closer than this are one. An orbit moves less than a centimetre in that time."""

_UTC_MARK = r"(?:Z|\+00:?00)"
_DATE = re.compile(
    r"(\d{4})-(?:(\d\d)-(\d\d)|(\d{3}))(?:[T ](\d\d):(\d\d)(?::(\d\d(?:\.\d*)?))?)?" + f"{_UTC_MARK}?", re.I
)
_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_OTHER_SPELLINGS = (
    re.compile(r"(?P<day>\d\d?)[- ](?P<month>[A-Z]{3})[- ](?P<year>\d{4})(?: (?P<clock>\S+))?"),
    re.compile(r"(?P<year>\d{4})[-/](?P<month>[A-Z]{3}|\d\d?)[-/](?P<day>\d\d?)(?:[ T](?P<clock>\S+))?"),
)
"""Dates such as 9 Feb 2027 6:00:00, 2027-Feb-09 06:00 and 2027/2/9, which STK, Horizons and spreadsheets write."""
_JULIAN_DATE_OF_DAY_0 = 1721424.5
"""The Julian date of the midnight that begins the day with Python's ordinal 0."""
FIRST_DAY, LAST_DAY = datetime.date(1900, 1, 1).toordinal(), datetime.date(2200, 12, 31).toordinal()
_DAYS = range(FIRST_DAY, LAST_DAY + 1)
"""The ordinals of the years 1900 to 2200. A date outside them is taken for a slip."""
_TT_MINUS_S = {"TT": 0.0, "TAI": erfa.TTMTAI, "GPS": erfa.TTMTAI + 19}
"""TT minus each time system that differs from it by a constant. GPS time is defined as 19 s behind TAI."""

JulianDate = tuple[float, float]
"""A Julian date in two parts, as ERFA takes it: a midnight, and the days since."""


@dataclass(frozen=True, order=True)
class Epoch:
    """A date as written: the day's ordinal, and the seconds into it, which pass 86400 in a leap second."""

    day: int
    second: float
    system: str

    @classmethod
    def parse(cls, text: str, system: str) -> "Epoch":
        """The epoch written as YYYY-MM-DDThh:mm:ss.s, as YYYY-DDDThh:mm:ss.s, or in another unambiguous form."""
        epoch = None
        if match := _DATE.fullmatch(_iso_spelling(text)):
            year, month, day, day_of_year, hour, minute = (int(part or 0) for part in match.groups()[:6])
            second = float(match[7] or 0)
            leap = (hour, minute) == (23, 59) and 60 <= second < 61
            try:
                if match[4]:
                    date = datetime.date(year, 1, 1) + datetime.timedelta(day_of_year - 1)
                else:
                    date = datetime.date(year, month, day)
                if 1900 <= year == date.year <= 2200 and hour < 24 and minute < 60 and (second <= 60 or leap):
                    epoch = cls(date.toordinal(), 3600 * hour + 60 * minute + second, system)
            except (ValueError, OverflowError):
                pass
        if epoch is not None and leap and epoch.second >= _day_length_s(epoch.day, system):
            raise InputError(f"{shown(text)} is not a date: no leap second is known in {system} at the end of that day")
        if epoch is not None:
            return epoch
        raise InputError(
            f"{shown(text)} is not a date from 1900 to 2200 in the form 2026-03-20T12:00:00.0 or 2026-079T12:00:00.0"
        )

    @classmethod
    def from_julian_date(cls, whole_days: int, fraction: float, system: str) -> "Epoch":
        """The epoch of a Julian date in two parts, in which every day has 86400 seconds."""
        days, second = divmod((fraction + 0.5) * DAY_S, DAY_S)
        return cls(whole_days + int(days - _JULIAN_DATE_OF_DAY_0 - 0.5), 0.0, system).after(second)

    def after(self, seconds: float) -> "Epoch":
        """The epoch that many elapsed seconds later, leap seconds included."""
        days, second = divmod(self.second + seconds, DAY_S)
        day = self.day + int(days)
        if day not in _DAYS or self.day not in _DAYS:
            raise InputError("the time is outside the years 1900 to 2200")
        if self.system == "UTC":
            second -= _leap_seconds(day) - _leap_seconds(self.day)
            if second < 0:
                day, second = day - 1, second + _day_length_s(day - 1, "UTC")
            elif second >= _day_length_s(day, "UTC"):
                day, second = day + 1, second - _day_length_s(day, "UTC")
        return Epoch(day, round(second, 9), self.system)

    def later(self, seconds: float, system: str) -> "Epoch":
        """The epoch that many SI seconds later in any time system, even one whose seconds are not quite SI's."""
        epoch = Epoch(self.day, 0.0, system)
        for _ in range(2):
            epoch = epoch.after(seconds - epoch.seconds_since(self))
        return epoch

    def compare(self, other: "Epoch") -> int:
        """-1, 0 or 1 as this epoch is before, at or after another of the same time system."""
        seconds = (self.day - other.day) * DAY_S + self.second - other.second
        if self.system == "UTC":
            seconds += _leap_seconds(self.day) - _leap_seconds(other.day)
        return (seconds > SAME_INSTANT_S) - (seconds < -SAME_INSTANT_S)

    def tt(self) -> JulianDate:
        """Terrestrial Time. An epoch in UT1 is taken as UTC, which is within 0.9 s of it."""
        if self.system == "GMST":
            raise InputError(
                "a date in GMST does not fix an instant, which is needed to find a flight time, to interpolate, or to "
                "convert a frame that moves. Give flight_time_s and keep the file's frame, or export the file in UTC"
            )
        midnight, days = self.day + _JULIAN_DATE_OF_DAY_0, self.second / DAY_S
        if self.system in _TT_MINUS_S:
            return midnight, days + _TT_MINUS_S[self.system] / DAY_S
        if self.system in ("UTC", "UT1"):
            leap_seconds, _ = _tai_minus_utc(self.day, min(days, 1.0))
            return midnight, days + (leap_seconds + erfa.TTMTAI) / DAY_S
        if self.system == "TCG":
            return midnight, float(erfa.tcgtt(midnight, days)[1])
        if self.system == "TCB":
            days = float(erfa.tcbtdb(midnight, days)[1])
        return midnight, days - float(erfa.dtdb(midnight, days, 0.0, 0.0, 0.0, 0.0)) / DAY_S

    def ut1(self, ut1_minus_utc_s: float) -> JulianDate:
        """The time that measures the Earth's rotation."""
        if self.system == "UT1":
            return self.day + _JULIAN_DATE_OF_DAY_0, self.second / DAY_S
        *utc, _ = erfa.ufunc.taiutc(*erfa.tttai(*self.tt()))
        midnight, days, _ = erfa.ufunc.utcut1(*utc, ut1_minus_utc_s)
        return float(midnight), float(days)

    def seconds_since(self, earlier: "Epoch") -> float:
        """Elapsed SI seconds, leap seconds included, to the nanosecond."""
        (midnight, days), (other_midnight, other_days) = self.tt(), earlier.tt()
        return round((midnight - other_midnight) * DAY_S + (days - other_days) * DAY_S, 9)

    @property
    def date(self) -> str:
        """The date in ISO's form, to the microsecond and without the time system."""
        minutes = min(int(self.second // 60), 1439)
        seconds = f"{self.second - 60 * minutes:09.6f}".rstrip("0").rstrip(".")
        return f"{datetime.date.fromordinal(self.day)}T{minutes // 60:02}:{minutes % 60:02}:{seconds}"

    def __str__(self) -> str:
        return f"{self.date} {self.system}"


def instant(name: str, value: object) -> Epoch:
    """The epoch of a key. It is in UTC, unless its text ends in another time system or it has a time zone."""
    if isinstance(value, datetime.datetime) and value.tzinfo:
        value = value.astimezone(datetime.UTC)
    text = value.isoformat() if isinstance(value, datetime.date) else str(value) if isinstance(value, Epoch) else value
    if not isinstance(text, str):
        raise InputError(f'{name} must be a date such as "2026-03-20T12:00:00", not {shown(value)}')
    date, _, last = text.strip().rpartition(" ")
    with at(name):
        if last.upper() == "GMST":
            raise InputError("a date in GMST does not fix an instant: give it in UTC")
        return Epoch.parse(date, last.upper()) if last.upper() in TIME_SYSTEMS else Epoch.parse(text, "UTC")


def leap_second_warnings(epochs: Iterable[Epoch]) -> list[str]:
    """One sentence if any of these epochs is counted in UTC outside the years of ERFA's table, or else none."""
    for epoch in epochs:
        seconds, known = _tai_minus_utc(epoch.day)
        if epoch.system in ("UTC", "UT1") and not known:
            return [
                f"the year {datetime.date.fromordinal(epoch.day).year} is outside pyerfa's table of leap seconds, so "
                f"TAI - UTC is taken as {seconds:g} s, and times in UTC may be off by whole seconds"
            ]
    return []


def is_marked_utc(text: str) -> bool:
    """Whether a date ends in the Z or the zero offset by which ISO 8601 means UTC."""
    return bool(re.search(rf"{_UTC_MARK}\s*$", text, re.I))


def _iso_spelling(text: str) -> str:
    """A date in ISO's form, if it has one of the other spellings, and otherwise as it is."""
    text = " ".join(text.upper().split())
    for spelling in _OTHER_SPELLINGS:
        if date := spelling.fullmatch(text):
            month = _MONTHS.index(date["month"]) + 1 if date["month"] in _MONTHS else date["month"]
            hour, _, rest = (date["clock"] or "0:00").partition(":")
            return f"{date['year']}-{month:0>2}-{date['day']:0>2}T{hour:0>2}:{rest}"
    return text


@cache
def _leap_seconds(day: int) -> int:
    """TAI - UTC on a day, counted from 1972, when whole leap seconds began."""
    return round(_tai_minus_utc(max(day, datetime.date(1972, 1, 1).toordinal()))[0])


def _tai_minus_utc(day: int, fraction: float = 0.0) -> tuple[float, bool]:
    """TAI - UTC in seconds, and whether ERFA's table vouches for that year."""
    date = datetime.date.fromordinal(day)
    seconds, status = erfa.ufunc.dat(date.year, date.month, date.day, fraction)
    return float(seconds), not status


def _day_length_s(day: int, system: str) -> float:
    return DAY_S + (_leap_seconds(day + 1) - _leap_seconds(day) if system == "UTC" else 0)
