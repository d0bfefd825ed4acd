"""The scenarios of a sweep."""

import hashlib
import json
import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from copy import deepcopy
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from lambert_hpc.analysis.sweep.axis import Axis
from lambert_hpc.errors import InputError
from lambert_hpc.scenario.load import ScenarioFile
from lambert_hpc.scenario.model import CheckpointSettings, OutputSettings, Scenario
from lambert_hpc.scenario.table import path_in
from lambert_hpc.validate import at

_MOST_CASES = 1_000_000

_SNAPSHOTS = 5
"""None is stored, and so many serve the checks on them."""


class Cases:
    """They are numbered with the last axis running fastest. A fault that all of them share raises InputError."""

    def __init__(self, path: Path, axes: Sequence[Axis]) -> None:
        if len(axes) > 2 or len({axis.name for axis in axes}) < len(axes):
            raise InputError("give --vary once, or twice with different keys")
        if idle := [axis.name for axis in axes if axis.name.startswith(("output.", "checkpoint."))]:
            raise InputError(f"--vary {idle[0]} would change nothing, since a sweep stores no solution")
        self.axes, self._file, self.shape = axes, ScenarioFile(path), tuple(len(axis.values) for axis in axes)
        if len(self) > _MOST_CASES:
            raise InputError(f"that makes {len(self):,} cases, and the limit is {_MOST_CASES:,}")
        with at(path):
            self.example = self._any_scenario()
            """That of the first case that can be posed."""

    def __len__(self) -> int:
        return math.prod(self.shape)

    def values(self, number: int) -> dict[str, float | str]:
        places = np.unravel_index(number, self.shape)
        return {axis.name: axis.values[int(place)] for axis, place in zip(self.axes, places, strict=True)}

    def scenario(self, number: int) -> Scenario:
        """It has no time limit of its own, since that is the whole sweep's."""
        scenario = self._scenario(number)
        warnings = *scenario.warnings, *self.warnings()
        return replace(scenario, checkpoint=CheckpointSettings(), output=OutputSettings(_SNAPSHOTS), warnings=warnings)

    def fingerprint(self) -> str:
        """A hash of the axes, the scenario's keys and the files that they name."""
        document = {name: table for name, table in self._file.document.items() if name != "checkpoint"}
        digest = hashlib.sha256(
            json.dumps([document, list(map(vars, self.axes))], sort_keys=True, default=str).encode()
        )
        for table in self._tables():
            with suppress(KeyError, OSError), path_in(self._file.path.parent, table["file"]).open("rb") as file:
                digest.update(hashlib.file_digest(file, "sha256").digest())
        return digest.hexdigest()

    def notes(self) -> list[str]:
        """Those of the example that the last case has too, and which therefore do not hang on the varied values."""
        with suppress(InputError):
            last = self._scenario(len(self) - 1).notes
            return [note for note in self.example.notes if note in last]
        return list(self.example.notes)

    def warnings(self) -> Iterator[str]:
        """A sentence if the flight time and the epochs are both set, so that the target stands still."""
        document = self._document(0)
        timed = {"start.epoch", "target.epoch", "transfer.flight_time_s"} & {axis.name for axis in self.axes}
        if timed and "flight_time_s" in document["transfer"] and "epoch" in document["target"]:
            yield (
                "the target is taken at its epoch, whenever the flight ends. To meet it as it moves, remove either "
                "[target] epoch or [transfer] flight_time_s"
            )

    def _tables(self) -> list[dict[str, Any]]:
        document = self._file.document
        return [document["start"], document["target"], document.get("grid", {}), *document.get("waypoints", ())]

    def _document(self, number: int) -> dict[str, Any]:
        document = deepcopy(self._file.document)
        for axis, value in zip(self.axes, self.values(number).values(), strict=True):
            axis.put(document, value)
        return document

    def _scenario(self, number: int) -> Scenario:
        return self._file.scenario(self._document(number))

    def _any_scenario(self) -> Scenario:
        for number in range(len(self)):
            with suppress(InputError):
                return self._scenario(number)
        return self._scenario(0)
