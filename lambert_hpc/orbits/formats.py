"""The one table that tells the format of an end's file from its content. A reader is imported when it is needed."""

import re
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING

from lambert_hpc.errors import InputError
from lambert_hpc.text import MEGABYTE, check_file, read_text

if TYPE_CHECKING:
    from lambert_hpc.orbits.orbit import Orbit

TEXT_LIMIT_BYTES = 256 * MEGABYTE
ORBIT_LIMIT_BYTES = 64 * MEGABYTE

ORBIT, TABLE, ARRAY, GRID = "an orbit file", "a table of samples", "an array of samples", "a gridded density"

_HEAD = 100_000
"""How many characters of a text are searched for a signature."""
_EXPORT = "export the orbit as a CCSDS OEM or OPM"


@dataclass(frozen=True)
class Format:
    name: str
    signature: bytes | str
    """A regular expression: bytes match the start of a file, and text is searched for in the head of its text."""
    kind: str = ORBIT
    reader: str = ""
    """For an orbit file: the module in `orbits.readers` and its function, which takes the text and the file's name."""
    suffixes: tuple[str, ...] = ()
    """They count only where no signature is found."""
    advice: str = ""
    """What to do about a format that is known but not read."""

    def read_orbits(self, text: str, file_name: str) -> "list[Orbit]":
        if len(text) > ORBIT_LIMIT_BYTES:
            raise InputError(f"is over the limit of {ORBIT_LIMIT_BYTES // MEGABYTE} MB for an orbit file: cut it short")
        module, _, function = self.reader.partition(":")
        return list(getattr(import_module(f"lambert_hpc.orbits.readers.{module}"), function)(text, file_name))


FORMATS = (
    Format("an HDF5 file", rb"\x89HDF", GRID, suffixes=(".h5", ".hdf5")),
    Format("a NumPy array", rb"\x93NUMPY", ARRAY, suffixes=(".npy",)),
    Format("a workbook or an archive", rb"PK\x03\x04|\xd0\xcf\x11\xe0", advice="unpack it, or save the samples as CSV"),
    Format(
        "compressed, but not by gzip", rb"BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|\x1f\x9d|7z\xbc\xaf", advice="unpack it"
    ),
    Format("a SPICE kernel", rb"DAF/|NAIF/DAF|DAFETF", advice=_EXPORT),
    Format("a web page", r"\A\s*<(!DOCTYPE html|html)", advice="download the data itself, perhaps after logging in"),
    Format("CCSDS XML", r"\A\s*<", reader="ccsds.ndm_xml:read", suffixes=(".xml",)),
    Format("a JPL Horizons table", r'^[ \t"]*(\$\$SOE|Target body name *:)|\\n\$\$SOE', reader="horizons:read"),
    Format(
        "JSON records",
        r'\A\s*(\[\s*){0,40}(\{\s*["}]|\]\s*\Z)|"(MEAN_MOTION|TCA)" *:',
        reader="ccsds.records:read_json",
        suffixes=(".json",),
    ),
    Format(
        "CCSDS records in CSV",
        r'(^|[,;|\t])[" ]*(RA.OF.ASC.NODE|SAT1.X.DOT|SAT_1_ID)[" ]*[,;|\t][" ]*[A-Z]',
        reader="ccsds.records:read_csv",
    ),
    Format(
        "CCSDS KVN",
        r"^[ \t]*CCSDS_[A-Z]{3}_VERS",
        reader="ccsds.kvn:read",
        suffixes=(".opm", ".oem", ".omm", ".ocm", ".cdm", ".ndm", ".kvn"),
    ),
    Format("an STK ephemeris", r"^[ \t]*(stk\.v\.\d|BEGIN[ \t]+Ephemeris)", reader="stk:read", suffixes=(".e",)),
    Format(
        "a modified ITC ephemeris",
        r"^[ \t]*(ephemeris_start:|(19|20)\d\d[0-3]\d\d[0-2]\d[0-5]\d[0-6]\d(\.\d*)?([ \t]+[-+.\de]+){6}[ \t]*$)",
        reader="itc:read",
    ),
    Format(
        "two-line elements",
        # Line 1 as far as its epoch, however it is spaced, or else line 2 as far as its eccentricity.
        r"^[ \t]*(1\s+\w{1,5}[A-Z]\s.{0,12}\d{3}\.\d{8}\s|2 [ \w]{5} [ \d]{3}\.\d{4} [ \d]{3}\.\d{4} \d{7} )",
        reader="tle:read",
        suffixes=(".tle", ".3le", ".2le"),
    ),
    Format("an SP3 ephemeris", r"\A\s*#[a-d][PV]\d{4} ", advice=_EXPORT),
    Format("an ILRS prediction (CPF)", r"^H1 +CPF ", advice=_EXPORT),
    Format("a RINEX file", r"^.{60}RINEX VERSION", advice=_EXPORT),
    Format("a GPS almanac", r"^\*+ *Week +\d+ almanac", advice=_EXPORT),
    Format(
        "a CCSDS message without its version line",
        r"^[ \t]*(META_START[ \t]*$|(X_DOT|MEAN_MOTION)[ \t]*=)",
        advice="restore it",
    ),
)
"""The first whose signature is found holds."""

SAMPLES = Format("a table of samples", "", TABLE)
"""Any text that nothing else claims."""


def identify(path: Path) -> tuple[Format, str]:
    """The format of a file, and its text unless it is binary."""
    check_file(path)
    with path.open("rb") as file:
        start = file.read(16)
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    by_suffix = next((each for each in FORMATS if suffix in each.suffixes), SAMPLES)
    found, text = _first_match(start) or by_suffix, ""
    if isinstance(found.signature, str):
        text = read_text(path, TEXT_LIMIT_BYTES)
        found = _first_match(text[:_HEAD]) or by_suffix
    if found.advice:
        raise InputError(f"is {found.name}, which is not read: {found.advice}")
    return found, text


def _first_match(head: bytes | str) -> Format | None:
    for each in FORMATS:
        if isinstance(head, bytes) and isinstance(each.signature, bytes) and re.match(each.signature, head):
            return each
        if isinstance(head, str) and isinstance(each.signature, str) and re.search(each.signature, head, re.I | re.M):
            return each
    return None
