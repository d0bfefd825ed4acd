"""sweep.jsonl, to which each case is added as it ends. A sweep that was killed goes on from it."""

import json
import os
from contextlib import suppress
from pathlib import Path

from lambert_hpc.analysis.sweep.rows import FORMAT_VERSION, Row
from lambert_hpc.errors import InputError
from lambert_hpc.results.claim import Claim
from lambert_hpc.results.files import write_text, writing

JOURNAL, CSV, PLOT = "sweep.jsonl", "sweep.csv", "sweep"
_OUTPUTS = CSV, f"{PLOT}.png", f"{PLOT}.pdf"
_FORMAT = "lambert-hpc sweep"


class Journal:
    """One process holds it, and keeps other jobs out of the folder until `close`.

    Its first line says which sweep it is, and each of the others is one case.
    """

    def __init__(self, folder: Path, fingerprint: str, overwrite: bool, resume: bool) -> None:
        self._path = folder / JOURNAL
        self._header = {"format": _FORMAT, "format_version": FORMAT_VERSION, "fingerprint": fingerprint}
        self.rows: dict[int, Row] = {}
        with writing(self._path):
            folder.mkdir(parents=True, exist_ok=True)
            self._claim = Claim(folder)
        try:
            self._begin(folder, overwrite and not (resume and self._lines()[:1] == [self._header]))
        except BaseException:
            self.close()
            raise

    def add(self, number: int, row: Row) -> None:
        self.rows[number] = row
        self._claim.confirm()
        with writing(self._path), self._path.open("a", encoding="ascii") as file:
            file.write(_line(number, row))
            file.flush()
            os.fsync(file.fileno())

    def close(self) -> None:
        self._claim.release()

    def _begin(self, folder: Path, overwrite: bool) -> None:
        """The file is written anew, without any line that a kill cut short."""
        present = [name for name in (JOURNAL, *_OUTPUTS) if os.path.lexists(folder / name)]
        if present and not overwrite:
            header, *cases = self._lines() or [{}]
            if header.get("format") == _FORMAT and header.get("format_version") != FORMAT_VERSION:
                raise InputError(f"{self._path} is from a later release: go on with that, or choose another folder")
            if header != self._header:
                what = "another sweep (its scenario, files or --vary differ)" if header else present[-1]
                raise InputError(
                    f"{folder} already holds {what}: choose another folder, or replace it with --overwrite"
                )
            self.rows = {case["case"]: case["row"] for case in cases if case.keys() == {"case", "row"}}
        elif present:
            for name in _OUTPUTS:
                with writing(folder / name):
                    (folder / name).unlink(missing_ok=True)
        write_text(self._path, json.dumps(self._header) + "\n" + "".join(map(_line, self.rows, self.rows.values())))

    def _lines(self) -> list[Row]:
        lines = []
        with suppress(OSError):
            for line in self._path.read_bytes().splitlines():
                with suppress(ValueError, RecursionError):
                    lines += [value] if isinstance(value := json.loads(line), dict) else []
        return lines


def _line(number: int, row: Row) -> str:
    return json.dumps({"case": number, "row": row}) + "\n"
