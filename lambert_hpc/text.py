"""Users' files as text, however they were saved."""

import gzip
import io
import re
import stat
import zlib
from pathlib import Path

from lambert_hpc.errors import InputError

MEGABYTE = 2**20
"""The bytes in the unit that limits on files are stated in."""
DEEPEST = 32
"""The most levels of nesting in TOML, XML or JSON. Real files have under 10, and thousands would exhaust the stack."""

_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
"""The encodings that chardet chooses from. Keys and numbers are ASCII in every legacy code page, so one serves all."""
_LOOKALIKES = (
    ("\r\r\n", "\n"),
    ("\r\n", "\n"),
    ("\r", "\n"),
    ("\N{ZERO WIDTH NO-BREAK SPACE}", ""),
    ("\N{ZERO WIDTH SPACE}", ""),
    ("\N{NO-BREAK SPACE}", " "),
    ("\N{NARROW NO-BREAK SPACE}", " "),
    ("\N{MINUS SIGN}", "-"),
    ("\N{SUBSTITUTE}", ""),
)
"""What editors and spreadsheets put in a text, with its plain form. DOS programs end a file with the last."""


def check_file(path: Path, limit_bytes: int | None = None) -> None:
    """Refuse what is not a readable, ordinary file within the limit. A pipe or a device could block for ever."""
    try:
        status = path.stat()
        if stat.S_ISREG(status.st_mode):
            path.open("rb").close()
    except FileNotFoundError:
        raise InputError("no such file") from None
    except (OSError, ValueError) as error:
        raise InputError(f"cannot be read: {getattr(error, 'strerror', error)}") from None
    if not stat.S_ISREG(status.st_mode):
        raise InputError("is a folder, not a file" if stat.S_ISDIR(status.st_mode) else "is not an ordinary file")
    if limit_bytes is not None and status.st_size > limit_bytes:
        raise InputError(
            f"is {status.st_size / MEGABYTE:.4g} MB, and the limit for such a file is {limit_bytes // MEGABYTE} MB"
        )


def first_bytes(path: Path) -> bytes:
    """The first 16 bytes of a file, which hold the signature of any binary format."""
    check_file(path)
    with path.open("rb") as file:
        return file.read(16)


def read_text(path: Path, limit_bytes: int) -> str:
    """The text of a file, with plain newlines, spaces and minus signs. It may be compressed by gzip."""
    import chardet

    check_file(path, limit_bytes)
    try:
        data = _unpacked(path.read_bytes(), limit_bytes)
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None
    encoding = chardet.detect(data, max_bytes=limit_bytes, include_encodings=_ENCODINGS)["encoding"]
    if encoding is None:
        raise InputError("is not a text file")
    text = data.decode(encoding, errors="replace")
    for lookalike, plain in _LOOKALIKES:
        text = text.replace(lookalike, plain)
    if text.lstrip().startswith("```"):  # Text copied from a Markdown page keeps the lines that fence it.
        text = re.sub(r"(?m)^```\w*$", "", text)
    if not text.strip():
        raise InputError("is empty")
    return text


def _unpacked(data: bytes, limit_bytes: int) -> bytes:
    """The data, unpacked if it is compressed by gzip. No more than the limit is ever unpacked."""
    if not data.startswith(b"\x1f\x8b"):
        return data
    try:
        data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(limit_bytes + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"is a damaged gzip file: {error}") from None
    if len(data) > limit_bytes:
        raise InputError(f"unpacks to more than the limit of {limit_bytes // MEGABYTE} MB for such a file")
    return data
