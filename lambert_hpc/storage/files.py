"""Files that appear whole or not at all.

A file grows as a `Draft` and is put on the disk. Only then does it get its own name.
"""

import json
import math
import os
import re
import resource
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from lambert_hpc.errors import InputError

SMALLER_SOLUTION = "lower [output] snapshots or [grid] points"
"""The advice for a solution that has no room on the disk."""

DRAFT_NAME = re.compile(r"\..+\.[0-9a-f]{16}\.partial")
"""The names that `Draft` makes, by which a later job finds what a killed one has left."""


def require_room(path: Path, needed_bytes: int, advice: str = SMALLER_SOLUTION) -> None:
    """Refuse a file that its disk, or this process's limit, has no room for. Its folder need not exist yet."""
    disk = shutil.disk_usage(next(folder for folder in path.absolute().parents if os.access(folder, os.F_OK)))
    if disk.total and needed_bytes > disk.free:  # Some file systems give no figures.
        raise InputError(
            f"the disk is too full for {path}, which needs {byte_size(needed_bytes)} where {byte_size(disk.free)} "
            f"is free: make room, write elsewhere, or {advice}"
        )
    limit, _ = resource.getrlimit(resource.RLIMIT_FSIZE)
    if limit != resource.RLIM_INFINITY and needed_bytes > limit:
        raise InputError(
            f"cannot write {path}: it needs {byte_size(needed_bytes)} of disk space, and files are limited to "
            f"{byte_size(limit)}. Raise `ulimit -f`"
        )


def send_on(descriptor: int, place: int, size: int) -> None:
    """Start a span of a file on its way to the disk, and free its pages that are there. It is only advice."""
    with suppress(OSError, AttributeError):  # Not every system takes it.
        os.posix_fadvise(descriptor, place, size, os.POSIX_FADV_DONTNEED)


def byte_size(count: float) -> str:
    """Return a number of bytes as text, to three digits, such as "1.25 GB"."""
    for unit in ("kB", "MB", "GB", "TB"):
        count /= 1000
        if count < 999.5:
            return f"{count:.3g} {unit}"
    return f"{count:,.0f} TB"


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn the system's refusal to write `path` into one message."""
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot write {path}: {os.strerror(error.errno) if error.errno else error}") from None


class Draft:
    """A file that grows as `partial`, until `publish` moves it to `path`. Leaving a `with` block removes it.

    No two drafts have the same name. A client of a network file system remembers for some time which file a name led
    to, and would otherwise write into the one that was published before.
    """

    def __init__(self, path: Path) -> None:
        # A name may have 255 bytes, and a character up to 4.
        self.path, self.partial = path, path.with_name(f".{path.name[:50]}.{os.urandom(8).hex()}.partial")

    def __enter__(self) -> "Draft":
        return self

    def __exit__(self, *exception: object) -> None:
        with suppress(OSError):
            self.partial.unlink()

    @contextmanager
    def open(self) -> Iterator[BinaryIO]:
        """Open the draft for writing. After the block it is whole and on the disk."""
        with writing(self.path), self.partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())  # A failure of the disk may be reported only to the descriptor that wrote.

    def write_text(self, text: str) -> None:
        with self.open() as file:
            file.write(text.encode())

    def publish(self) -> None:
        """Move the draft, which must be on the disk already, over `path` in one step."""
        with writing(self.path):
            self.partial.replace(self.path)
        with suppress(OSError):  # Some file systems cannot sync a folder, and the file is whole under either name.
            descriptor = os.open(self.path.parent, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)


def write_text(path: Path, text: str) -> None:
    """Replace a text file in one step."""
    with Draft(path) as draft:
        draft.write_text(text)
        draft.publish()


def to_json(value: Any) -> str:
    """Return strict JSON, in which arrays are lists, and numbers that are not finite are null."""
    return json.dumps(plain(value), indent=1, allow_nan=False) + "\n"


def plain(value: Any) -> Any:
    """Return nested data in the types that JSON has."""
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
