"""Users' files as text, however they were saved."""

import codecs
import gzip
import io
import re
import stat
import zlib
from pathlib import Path

from lambert_hpc.errors import InputError

MEGABYTE = 2**20
DEEPEST = 32
"""The most levels of nesting in TOML, XML or JSON. Real files have under 10, and thousands would exhaust the stack."""

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_LOOKALIKES = (
    ("\r\r\n", "\n"),
    ("\r\n", "\n"),
    ("\r", "\n"),
    ("\N{ZERO WIDTH NO-BREAK SPACE}", ""),
    ("\N{ZERO WIDTH SPACE}", ""),
    ("\N{NO-BREAK SPACE}", " "),
    ("\N{NARROW NO-BREAK SPACE}", " "),
    ("\N{MINUS SIGN}", "-"),
)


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
    check_file(path, limit_bytes)
    try:
        text = _decode(_unpacked(path.read_bytes(), limit_bytes))
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None
    for lookalike, plain in _LOOKALIKES:
        text = text.replace(lookalike, plain)
    text = text.rstrip("\x1a\0")
    if text.lstrip().startswith("```"):  # Text copied from a Markdown page keeps the lines that fence it.
        text = re.sub(r"(?m)^```\w*$", "", text)
    if "\0" in text:
        raise InputError("is not a text file")
    if not text.strip():
        raise InputError("is empty")
    return text


def _unpacked(data: bytes, limit_bytes: int) -> bytes:
    """The limit also holds for the unpacked size, and no more than that is ever unpacked."""
    if not data.startswith(b"\x1f\x8b"):
        return data
    try:
        data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(limit_bytes + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"is a damaged gzip file: {error}") from None
    if len(data) > limit_bytes:
        raise InputError(f"unpacks to more than the limit of {limit_bytes // MEGABYTE} MB for such a file")
    return data


def _decode(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None) or _unmarked_utf16(data[:400])
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise InputError(f"starts as {encoding.upper()} text, but is damaged at byte {error.start}") from None
    # Keys and numbers are ASCII in every legacy code page, so a wrong guess can alter only comments and names.
    return data.decode("cp1252", errors="replace")


def _unmarked_utf16(head: bytes) -> str | None:
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) <= len(head) // 4 or min(even, odd) > len(head) // 20:
        return None
    return "utf-16-le" if odd > even else "utf-16-be"
