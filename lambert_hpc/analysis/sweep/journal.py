"""sweep.jsonl, to which each case is added as it ends. A sweep that was killed goes on from it."""

import json
import os
from contextlib import suppress
from pathlib import Path

from lambert_hpc.analysis.sweep.rows import CONVERGED, FORMAT_VERSION, Row
from lambert_hpc.errors import InputError
from lambert_hpc.storage.files import write_text, writing

JOURNAL, CSV, PLOT = "sweep.jsonl", "sweep.csv", "sweep"
_OUTPUTS = CSV, f"{PLOT}.png", f"{PLOT}.pdf"
_FORMAT = "lambert-hpc sweep"


class Journal:
    """The journal of a folder that is held, on one process. Its first line names the sweep, and each other is a case.

    A sweep that may be overwritten stays until the new one has solved a case.
    """

    def __init__(self, folder: Path, fingerprint: str, overwrite: bool, resume: bool) -> None:
        self._folder, self._path = folder, folder / JOURNAL
        self._header = {"format": _FORMAT, "format_version": FORMAT_VERSION, "fingerprint": fingerprint}
        self.rows: dict[int, Row] = {}
        present = [name for name in (JOURNAL, *_OUTPUTS) if os.path.lexists(folder / name)]
        header, *cases = _lines(self._path) or [{}]
        self.holds_earlier = bool(present) and overwrite and not (resume and header == self._header)
        """Whether the folder's files are still those of the sweep that this one replaces."""
        if self.holds_earlier:
            return
        if header.get("format") == _FORMAT and header.get("format_version") != FORMAT_VERSION:
            raise InputError(f"{self._path} is from a later release: go on with that, or choose another folder")
        if present and header != self._header:
            what = "another sweep (its scenario, files or --vary differ)" if header else present[-1]
            raise InputError(f"{folder} already holds {what}: choose another folder, or replace it with --overwrite")
        self.rows = {case["case"]: case["row"] for case in cases if case.keys() == {"case", "row"}}
        self._rewrite()

    def add(self, number: int, row: Row) -> None:
        """Store a case's row, in place of any earlier one."""
        self.rows[number] = row
        if not self.holds_earlier:
            with writing(self._path), self._path.open("a", encoding="ascii") as file:
                file.write(_line(number, row))
                file.flush()
                os.fsync(file.fileno())
        elif row["status"] == CONVERGED:
            for name in _OUTPUTS:
                with writing(self._folder / name):
                    (self._folder / name).unlink(missing_ok=True)
            self._rewrite()
            self.holds_earlier = False

    def _rewrite(self) -> None:
        """Write the whole journal anew, which drops any line that a kill cut short."""
        write_text(self._path, json.dumps(self._header) + "\n" + "".join(map(_line, self.rows, self.rows.values())))


def fingerprint_in(folder: Path) -> str | None:
    """The fingerprint of the sweep that a folder holds."""
    return next((line.get("fingerprint") for line in _lines(folder / JOURNAL)), None)


def _lines(path: Path) -> list[Row]:
    lines = []
    with suppress(OSError):
        for line in path.read_bytes().splitlines():
            with suppress(ValueError, RecursionError):
                lines += [value] if isinstance(value := json.loads(line), dict) else []
    return lines


def _line(number: int, row: Row) -> str:
    return json.dumps({"case": number, "row": row}) + "\n"
