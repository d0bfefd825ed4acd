"""The unit, the frame and the centre that a file of samples or a gridded density states in its own words."""

import re

from lambert_hpc.dynamics.bodies import BODIES
from lambert_hpc.dynamics.gravity import Gravity
from lambert_hpc.errors import InputError
from lambert_hpc.validate import AU_KM, shown

_LENGTHS = {
    "km": (1.0, "km|kilomet(?:er|re)s?"),
    "m": (1e-3, "m|met(?:er|re)s?"),
    "ft": (0.3048e-3, "ft|feet|foot"),
    "mi": (1.609344, "mi|(?:statute.?)?miles?"),
    "nmi": (1.852, "nmi|nautical.?miles?"),
    "au": (AU_KM, "au|astronomical.?units?"),
}
"""For each unit of length, its size in km and a pattern of its spellings."""
KM_PER_UNIT = {name: km for name, (km, _) in _LENGTHS.items()}
_NOT_READ = "[cgmn]m|(?:centi|milli|mega)met(?:er|re)s?|kft|yd|yards?|re|er|(?:earth.?)?radii|du|deg|degrees|rad"
"""The units that are recognised but have no one length: nm may be nautical miles, and mm may be megametres."""
_SPELLINGS = "|".join([*(spelling for _, spelling in _LENGTHS.values()), _NOT_READ])
UNIT = rf"(?:1[0e][\d^*]*[ _]?)?(?:{_SPELLINGS})(?:[/_]s)?(?![a-z\d])"
"""The pattern of a unit in lower case, with any power of ten before it, and perhaps per second."""

_EARTH_FIXED = r"ecef|ecf|itr[fs]\d*|earth.?fixed"
_INERTIAL = {
    "GCRF": "[gi]cr[fs]",
    "EME2000": "eme2000|j2000",
    "J2000_ECLIPTIC": "ecliptic|eclipj2000",
    **{name: name.lower() for name in ("TEME", "TOD", "MCI")},
}
_ANY_FRAME = "|".join([_EARTH_FIXED, *_INERTIAL.values(), "eci|inertial"])
_BRACKETS = re.compile(r"[(\[](.*?)[)\]]")
_CENTRE = re.compile(r"(?:cent(?:er|re)(?:.name)?|central.?body|origin) *[:=] *(?:the )?([a-z]+)")


def unit_in(title: str) -> str:
    """The unit in a column's title: a key of KM_PER_UNIT, or else the words in its place, or else nothing."""
    text = re.sub(_word(_ANY_FRAME), "", title.lower())
    inside = (re.sub(r"^in |^[\dxyz]$", "", part.strip(" ,;_-")) for part in _BRACKETS.findall(text))
    suffix = re.search(rf"(?<=[\W_xyz]){UNIT}", text)
    words = " ".join(filter(None, inside)) or (suffix[0] if suffix else "")
    return next((name for name, (_, spelling) in _LENGTHS.items() if re.fullmatch(spelling, words)), words)


def speed_unit_in(title: str) -> str:
    """The unit of length in the title of a velocity, if that is per second. Otherwise it is as `unit_in`."""
    return unit_in(re.sub(r"(?<=[mt])(?: ?(?:[/_]|per) ?s(?:ec)?|p?s|[ .*]s\^?-1)(?![a-z])", "", title.lower()))


def bare(title: str) -> str:
    """A column's title in lower case, without its unit and its frame."""
    return re.sub(rf"{_BRACKETS.pattern}|{_word(_ANY_FRAME)}|(?: in )?(?<=[\W_xyz]){UNIT}", "", title.lower())


def other_unit(caption: str) -> str:
    """The unit that a text gives, as in "units: ft", "in metres" or "[nmi]", unless it gives km too."""
    found = re.findall(rf"(?:{_word('in|units?')}(?: are| of)?[\s:=,;|\"]+|[(\[])({UNIT})(?![-^*])", caption.lower())
    units = [unit_in(f"({unit})") for unit in found if not unit.endswith(("/s", "_s", "deg", "degrees", "rad"))]
    return units[0] if units and "km" not in units else ""


def frames_in(caption: str, gravity: Gravity) -> list[str]:
    """The inertial frames that a text names. Another centre, or an Earth-fixed frame alone, is refused."""
    text = caption.lower()
    for name in map(str.title, _CENTRE.findall(text)):
        if name in BODIES and gravity.mu_km3_s2 and not BODIES[name].has_mu(gravity.mu_km3_s2):
            raise InputError(
                f"says that its centre is {BODIES[name].title}, and the scenario has another mu: "
                f'set body = "{name}" under [gravity], or give positions about {gravity.title}'
            )
    frames = [name for name, spelling in _INERTIAL.items() if re.search(_word(spelling), text)]
    if (fixed := re.search(_word(_EARTH_FIXED), text)) and not (frames or re.search(_word("eci|inertial"), text)):
        raise InputError(f"names the Earth-fixed frame {shown(fixed[0].upper())}: give positions in an inertial one")
    return frames


def _word(pattern: str) -> str:
    """The pattern as a whole word. An underscore parts two words, which it does not for `re`."""
    return rf"(?<![a-z\d])(?:{pattern})(?![a-z\d])"
