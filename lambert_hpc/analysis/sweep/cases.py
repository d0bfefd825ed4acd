"""The scenarios of a sweep."""

import hashlib
import json
import math
import os
from collections.abc import Iterator, Sequence
from contextlib import nullcontext, suppress
from copy import deepcopy
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from lambert_hpc.analysis.sweep.axis import Axis
from lambert_hpc.analysis.sweep.variants import ScenarioTables
from lambert_hpc.density_files.end import End
from lambert_hpc.errors import InputError
from lambert_hpc.parallel.collective import collective_errors, on_root
from lambert_hpc.restart.migration import as_released
from lambert_hpc.route.legs import plan_route
from lambert_hpc.scenario.load import GRAVITY_FILES, ScenarioFile
from lambert_hpc.scenario.model import CheckpointSettings, OutputSettings, Scenario
from lambert_hpc.scenario.record import scenario_record
from lambert_hpc.scenario.table import Table, path_in
from lambert_hpc.storage.sharing import opened_alike
from lambert_hpc.validate import at

MOST_CASES = 1_000_000
"""Rank 0 holds every row, and a million take about 2 GB."""

_MOST_PROBES = 400
"""The most cases that are tried in the search for one that can be posed. A 20 by 20 porkchop plot is searched whole."""

_MOST_COMPARED = 1 << 24
"""The ranks make sure that they see the same files. Beyond this many bytes, they compare sizes in place of contents."""

_SNAPSHOTS = 5
"""A sweep stores no snapshots, and the solver's checks need only the ends, the middle and the quarters."""


class Cases:
    """The variants of a scenario or of its file, numbered with the last axis running fastest.

    Building it raises InputError if no case can be posed.
    """

    as_released = False
    """Whether the cases have the forces and the way round of release 0.2.0, in which the sweep's journal was begun."""

    def __init__(self, source: Path | Scenario, axes: Sequence[Axis], densities: dict[str, End] | None = None) -> None:
        if not 1 <= len(axes) <= 2 or len({axis.name for axis in axes}) < len(axes):
            raise InputError("give --vary once, or twice with different keys")
        if idle := [axis.name for axis in axes if axis.name.startswith(("output.", "checkpoint."))]:
            raise InputError(f"--vary {idle[0]} would change nothing, since a sweep stores no solution")
        self.axes, self._source, self.shape = axes, source, tuple(len(axis.values) for axis in axes)
        if len(self) > MOST_CASES:
            raise InputError(f"that makes {len(self):,} cases, and the limit is {MOST_CASES:,}")
        self._tables = ScenarioFile(source, densities) if isinstance(source, Path) else ScenarioTables(source)
        with at(source) if isinstance(source, Path) else nullcontext():
            self.example = self._any_scenario()
            """The scenario of some case that can be posed."""

    def __len__(self) -> int:
        return math.prod(self.shape)

    @property
    def local(self) -> list[object]:
        """The endpoints and functions that every rank has already, for `on_root`."""
        return [] if isinstance(self._source, Path) else [*self._source.densities, *self._source.local]

    def values(self, number: int) -> dict[str, Any]:
        places = np.unravel_index(number, self.shape)
        return {axis.name: axis.values[int(place)] for axis, place in zip(self.axes, places, strict=True)}

    def scenario(self, number: int) -> Scenario:
        """A case's scenario. It has no time limit, since the scenario's limit is that of the whole sweep."""
        scenario = as_released(self._scenario(number)) if self.as_released else self._scenario(number)
        warnings = *scenario.warnings, *self.warnings()
        return replace(scenario, checkpoint=CheckpointSettings(), output=OutputSettings(_SNAPSHOTS), warnings=warnings)

    @property
    def densities(self) -> dict[str, End]:
        return self._tables.ends.densities if isinstance(self._tables, ScenarioFile) else {}

    def fingerprint(self, most_bytes: float = math.inf) -> str:
        """A hash of the axes, the scenario's keys and the files that they name. A larger file counts by its size."""
        source = self._source
        document = self._tables.document if isinstance(source, Path) else scenario_record(source)
        stated = {name: table for name, table in document.items() if name != "checkpoint"}
        axes = [axis.record() for axis in self.axes]
        digest = hashlib.sha256(json.dumps([stated, axes], sort_keys=True, default=str).encode())
        if isinstance(source, Path):
            tables = (
                document["start"],
                document["target"],
                *(document.get(key, {}) for key in ("grid", "chief")),
                *document.get("waypoints", ()),
            )
            of_gravity = (document.get("gravity", {}).get(key) for key in GRAVITY_FILES)
            for name in filter(None, (*(table.get("file") for table in tables), *of_gravity)):
                with suppress(OSError), path_in(source.parent, name).open("rb") as file:
                    size = os.fstat(file.fileno()).st_size
                    digest.update(b"%d" % size if size > most_bytes else hashlib.file_digest(file, "sha256").digest())
        elif source.potential:
            digest.update(str(plan_route(self.example).scenario.forces).encode())
        if self.example.epoch and not self.as_released:
            digest.update(b"in the forces of its date")
        if self.example.arc == "prograde" and not self.as_released:
            digest.update(b"prograde")
        return digest.hexdigest()

    def notes(self) -> list[str]:
        """The example's notes that the last case has too, and which therefore do not depend on the varied values."""
        with suppress(InputError):
            last = self._scenario(len(self) - 1).notes
            return [note for note in self.example.notes if note in last]
        return list(self.example.notes)

    def warnings(self) -> Iterator[str]:
        """A sentence if a time varies while the target stands still, though it may be meant to follow its orbit."""
        document = self._document(0)
        timed = {"start.epoch", "target.epoch", "transfer.flight_time_s"} & {axis.name for axis in self.axes}
        if timed and isinstance(self._source, Scenario) and self._source.dating and self._source.dating.has_files:
            yield (
                "the ends stay where their orbit files were read, whenever the flight ends. To meet a target as it "
                "moves, sweep a scenario file by its path"
            )
        elif timed and "flight_time_s" in document["transfer"] and "epoch" in document["target"]:
            yield (
                "the target is taken at its epoch, whenever the flight ends. To meet it as it moves, remove either "
                "[target] epoch or [transfer] flight_time_s"
            )

    def _document(self, number: int) -> Table:
        document = deepcopy(self._tables.document)
        for axis, value in zip(self.axes, self.values(number).values(), strict=True):
            axis.put(document, deepcopy(value))
        return document

    def _scenario(self, number: int) -> Scenario:
        return self._tables.scenario(self._document(number))

    def _any_scenario(self) -> Scenario:
        """Pose the first case that can be posed, among some that are spread evenly over the axes."""
        across = round(_MOST_PROBES ** (1 / len(self.shape))) if len(self) > _MOST_PROBES else len(self)
        spread = [np.linspace(0, count - 1, min(count, across), dtype=int) for count in self.shape]
        probes, faults = np.ravel_multi_index(np.ix_(*spread), self.shape).ravel().tolist(), []
        for number in probes:
            try:
                return self._scenario(number)
            except InputError as error:
                faults.append(str(error))
        if len(probes) == len(self) or len(set(faults)) == 1:
            raise InputError(faults[0])
        raise InputError(f"{faults[0]}. None of {len(probes)} cases across the ranges can be posed: narrow the ranges")


def shared_cases(source: Path | Scenario, axes: Sequence[Axis], comm: MPI.Intracomm) -> Cases:
    """The same cases on every rank: those of rank 0's scenario and axes, or of a file that all see. Collective."""
    axes = comm.bcast(axes)
    if isinstance(source, Path):
        densities = on_root(comm, lambda: Cases(source, axes).densities) if comm.size > 1 else None
        alike = partial(Cases.fingerprint, most_bytes=_MOST_COMPARED)
        with opened_alike(source, comm, lambda path: nullcontext(Cases(path, axes, densities)), alike) as cases:
            return cases
    scenario = on_root(comm, lambda: source, source.local)
    with collective_errors(comm):
        return Cases(scenario, axes)
