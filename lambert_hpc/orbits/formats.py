"""The table that tells the format of an orbit file from its content. A reader is imported when it is needed."""

import re
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING

from lambert_hpc.errors import InputError
from lambert_hpc.text import MEGABYTE, first_bytes, read_text

if TYPE_CHECKING:
    from lambert_hpc.orbits.orbit import Orbit

TEXT_LIMIT_BYTES = 256 * MEGABYTE
"""The largest text that may be an end. It holds the most samples allowed, at about 50 characters a row."""
ORBIT_LIMIT_BYTES = 64 * MEGABYTE
"""The largest orbit file. Its lines become Python objects, which take several times the file's size on each rank."""

_HEAD = 100_000
"""The characters that are searched for a signature, which may follow a long header such as that of Horizons."""
_EXPORT = "export the orbit as a CCSDS OEM or OPM"


@dataclass(frozen=True)
class Format:
    """A format of orbit file, or one that users mistake for it and that is refused with advice."""

    name: str
    signature: bytes | str
    """A regular expression: bytes match the start of a file, and text is searched for in the head of its text."""
    reader: str = ""
    """The reader as "module:function" in `orbits.readers`. It takes the text and the file's name, or a binary file's
    path."""
    suffixes: tuple[str, ...] = ()
    """The suffixes that decide for this format where no signature is found."""
    advice: str = ""
    """What to do about a format that is known but not read."""

    def read_orbits(self, text: str, path: Path) -> "list[Orbit]":
        """All orbits in a file of this format, whose text is empty if it is binary."""
        if len(text) > ORBIT_LIMIT_BYTES:
            raise InputError(f"is over the limit of {ORBIT_LIMIT_BYTES // MEGABYTE} MB for an orbit file: cut it short")
        module, _, function = self.reader.partition(":")
        read = getattr(import_module(f"lambert_hpc.orbits.readers.{module}"), function)
        return list(read(path) if isinstance(self.signature, bytes) else read(text, path.name))


FORMATS = (
    Format("a workbook or an archive", rb"PK\x03\x04|\xd0\xcf\x11\xe0", advice="unpack it, or save the samples as CSV"),
    Format(
        "compressed, but not by gzip", rb"BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|\x1f\x9d|7z\xbc\xaf", advice="unpack it"
    ),
    Format("an SPK file", rb"DAF/SPK|NAIF/DAF", reader="spk:read"),
    Format("a SPICE kernel of another kind", rb"DAF/|DAFETF", advice="give a binary SPK file"),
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
    Format("an SP3 ephemeris", r"\A\s*#[a-d][PV]\d{4} ", reader="sp3:read", suffixes=(".sp3",)),
    Format("an ILRS prediction (CPF)", r"^H1 +CPF ", advice=_EXPORT),
    Format("a RINEX file", r"^.{60}RINEX VERSION", advice=_EXPORT),
    Format("a GPS almanac", r"^\*+ *Week +\d+ almanac", advice=_EXPORT),
    Format(
        "a CCSDS message without its version line",
        r"^[ \t]*(META_START[ \t]*$|(X_DOT|MEAN_MOTION)[ \t]*=)",
        advice="restore it",
    ),
)
"""A file has the first of these formats whose signature is found in it."""


def identify(path: Path) -> tuple[Format | None, str]:
    """The format of an orbit file, or None for any other text, and the file's text."""
    found, text = _first_match(first_bytes(path)), ""
    if not found:
        text, suffix = read_text(path, TEXT_LIMIT_BYTES), Path(path.name.lower().removesuffix(".gz")).suffix
        found = _first_match(text[:_HEAD]) or next((each for each in FORMATS if suffix in each.suffixes), None)
    if found and found.advice:
        raise InputError(f"is {found.name}, which is not read: {found.advice}")
    return found, text


def _first_match(head: bytes | str) -> Format | None:
    for each in FORMATS:
        if isinstance(head, bytes) and isinstance(each.signature, bytes) and re.match(each.signature, head):
            return each
        if isinstance(head, str) and isinstance(each.signature, str) and re.search(each.signature, head, re.I | re.M):
            return each
    return None
