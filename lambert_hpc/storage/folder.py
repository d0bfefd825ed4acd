"""A solve's output folder. However a run ends, what is in the folder belongs together."""

import itertools
import json
import os
import re
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
from mpi4py import MPI

from lambert_hpc.arrays import triple
from lambert_hpc.errors import InputError, LambertError
from lambert_hpc.parallel.collective import on_root
from lambert_hpc.storage import layout, xdmf
from lambert_hpc.storage.array_file import ArrayFile
from lambert_hpc.storage.checksums import failing_arrays
from lambert_hpc.storage.claim import holding
from lambert_hpc.storage.files import Draft, to_json, write_text, writing
from lambert_hpc.storage.hdf5 import DAMAGE, open_hdf5
from lambert_hpc.storage.sharing import solution_alike

_FLIGHTS = re.compile(r"flights(\.previous\d*)?\.(json|h5|csv)")
"""The names of the files of `fly`, with those of its earlier runs."""

_ASIDE = "checkpoint.replaced"
"""Where a checkpoint waits until the route that replaces it has work of its own to keep."""


def is_own_file(name: str) -> bool:
    """Whether a new solution replaces or removes a file of this name."""
    of_solve = layout.SOLUTION, layout.XDMF, layout.SUMMARY, layout.CHECKPOINT, layout.FAILED_SUMMARY
    return name in of_solve or _is_derived(name)


def _is_derived(name: str) -> bool:
    """Whether a file of this name is made from a solution, and so describes no other."""
    return name in (layout.VERIFICATION, layout.REFINEMENT) or bool(_FLIGHTS.fullmatch(name))


class Folder:
    """An output folder. A `with` block creates it, keeps other jobs out, and tries writing there.

    Every method but `leg` is collective.
    """

    def __init__(self, path: Path, comm: MPI.Intracomm) -> None:
        self.path, self._comm = path, comm
        self.checkpoint = path / layout.CHECKPOINT
        self.new_solution = path / f"{layout.SOLUTION}.new"
        """Where a solution waits for `install`. Only rank 0 opens it by this name."""

    def __enter__(self) -> "Folder":
        with ExitStack() as leaving:
            self.confirm = leaving.enter_context(holding(self.path, self._comm)).confirm
            """Raises InputError unless the folder is still this job's."""
            on_root(self._comm, self._prepare)
            self._try_writing()
            self._leaving = leaving.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        self._leaving.close()

    def leg(self, number: int) -> Path:
        """Return the path of the folder of one of a route's legs."""
        return self.path / layout.LEGS_FOLDER / str(number)

    def has_checkpoint(self) -> bool:
        return on_root(self._comm, self.checkpoint.exists)

    def has_results(self) -> bool:
        """Whether the folder holds a solution, a file made from one, or a summary other than a failed run's."""
        return on_root(self._comm, self._has_results)

    def replaceable_files(self) -> list[str]:
        """Return the names of the files here that `install` would replace or remove."""
        return on_root(self._comm, lambda: sorted(filter(is_own_file, self._names()), reverse=True))

    def finished(self, damaged: InputError) -> "Description":
        """Return the description of solution.h5, or raise `damaged` if a field fails its checksum."""
        path = self.path / layout.SOLUTION
        if (stored := on_root(self._comm, lambda: describe(path))) is None:
            raise damaged
        with solution_alike(path, self._comm, damaged) as file:
            if failing_arrays(file, stored.arrays, self._comm):
                raise damaged
        return stored

    def install(self, summary: dict[str, Any], replacing: bool) -> None:
        """Put the new solution in place. At no moment does a file describe a solution other than the one beside it."""

        def replace_files() -> None:
            with ExitStack() as leaving, writing(self.path / layout.SOLUTION):
                leaving.callback(self.new_solution.unlink, missing_ok=True)
                if (stored := describe(self.new_solution)) is None:
                    raise InputError(f"cannot read {self.new_solution} back: check the disk")
                texts = ({layout.XDMF: stored.xdmf} if stored.xdmf else {}) | {layout.SUMMARY: to_json(summary)}
                drafts = [leaving.enter_context(Draft(self.path / name)) for name in texts]
                for draft, text in zip(drafts, texts.values(), strict=True):
                    draft.write_text(text)
                if replacing:
                    self._set_figures_aside()
                for name in (*filter(_is_derived, self._names()), layout.FAILED_SUMMARY, layout.SUMMARY, layout.XDMF):
                    (self.path / name).unlink(missing_ok=True)
                self.new_solution.replace(self.path / layout.SOLUTION)
                for draft in drafts:
                    draft.publish()
                self._remove_checkpoint()

        self.confirm()
        on_root(self._comm, replace_files)

    def finish_installing(self) -> dict[str, Any]:
        """Do what a job that was killed during `install` left undone, and return the summary."""

        def complete() -> dict[str, Any]:
            stored = describe(self.path / layout.SOLUTION)
            assert stored is not None
            if stored.xdmf and not (self.path / layout.XDMF).exists():
                write_text(self.path / layout.XDMF, stored.xdmf)
            if (summary := _read_json(self.path / layout.SUMMARY)).get("status") != "converged":
                write_text(self.path / layout.SUMMARY, to_json(summary := stored.summary))
            self._remove_checkpoint()
            return summary

        return on_root(self._comm, complete)

    @contextmanager
    def new_route(self) -> Iterator[None]:
        """Clear the way for a route's checkpoint. The earlier one returns if the route is refused with no work done."""
        aside = self.path / _ASIDE

        def move(source: Path, target: Path) -> None:
            for name in (layout.LEGS_FOLDER, layout.CHECKPOINT):
                if os.path.lexists(source / name):
                    with writing(target / name):
                        target.mkdir(exist_ok=True)
                        (source / name).rename(target / name)

        def restore() -> None:
            if not any((self.path / layout.LEGS_FOLDER).glob("*/*.h5")):
                self._remove_checkpoint()
                move(aside, self.path)

        self.confirm()
        on_root(self._comm, lambda: move(self.path, aside))
        try:
            yield
        except LambertError:
            self.confirm()
            on_root(self._comm, restore)
            raise
        finally:
            if self._comm.rank == 0:
                shutil.rmtree(aside, ignore_errors=True)

    def record_failure(self, summary: dict[str, Any]) -> Path:
        """Write a failed run's summary, under another name if there are results, and return its path."""
        self.confirm()
        path = self.path / (layout.FAILED_SUMMARY if self.has_results() else layout.SUMMARY)
        on_root(self._comm, lambda: write_text(path, to_json(summary)))
        return path

    def _names(self) -> list[str]:
        return [path.name for path in self.path.iterdir()]

    def _prepare(self) -> None:
        """Remove what a killed job left unfinished."""
        for name in filter(is_own_file, self._names()):
            if (self.path / name).is_dir():
                raise InputError(f"{self.path / name} is a folder, where a file of that name must go: move it")
        with writing(self.new_solution):
            self.new_solution.unlink(missing_ok=True)
        shutil.rmtree(self.path / _ASIDE, ignore_errors=True)

    def _try_writing(self) -> None:
        """Write a small file from all ranks as a solution is written, so that a bad folder fails before the work."""
        comm = self._comm
        with ArrayFile(self.path / ".trial.h5", comm, {"ranks": (comm.size,)}) as file:
            file.write("ranks", comm.rank, np.array([comm.rank + 1.0]))
            file.seal(lambda _: None)

    def _remove_checkpoint(self) -> None:
        """Remove the checkpoint, and then any legs, so that a kill leaves no record of legs that are gone."""
        with writing(self.checkpoint):
            self.checkpoint.unlink(missing_ok=True)
        shutil.rmtree(self.path / layout.LEGS_FOLDER, ignore_errors=True)

    def _has_results(self) -> bool:
        summary = self.path / layout.SUMMARY
        failed = _read_json(summary).get("status") in ("not_converged", "unresolved")
        stored = any(name == layout.SOLUTION or _is_derived(name) for name in self._names())
        return stored or (summary.exists() and not failed)

    def _set_figures_aside(self) -> None:
        """Rename figures/ to figures.old/. It is not deleted, as it may hold the user's own figures."""
        if (figures := self.path / "figures").is_dir():
            names = (figures.with_suffix(f".old{number if number > 1 else ''}") for number in itertools.count(1))
            figures.rename(next(name for name in names if not os.path.lexists(name)))


class Description(NamedTuple):
    """What a solution file says of itself."""

    summary: dict[str, Any]
    scenarios: list[dict[str, Any]]
    """The record of each leg's scenario."""
    xdmf: str | None
    """The text of solution.xdmf, or None for the compact form, which ParaView cannot read."""
    arrays: list[str]
    """The paths of the fields that the file should hold."""


def describe(solution: Path) -> Description | None:
    """Return the description of a solution file, or None if the file cannot be read."""
    try:
        with open_hdf5(solution) as file:
            summary, legs = json.loads(file["summary"][()]), layout.legs_in(file)
            arrays = [prefix + name for prefix, group in legs.items() for name in layout.arrays_of(group)]
            compact = any(group.attrs.get(layout.FORM) == layout.COMPACT for group in legs.values())
            scenarios = [json.loads(group["scenario"][()]) for group in legs.values() if "scenario" in group]
            return Description(summary, scenarios, None if compact else xdmf.describe(_series(legs)), arrays)
    except DAMAGE:
        return None


def _series(legs: dict[str, h5py.Group]) -> list[xdmf.Entry]:
    """Return an entry for each of the flight's snapshots that the file holds, in order of time."""
    own = []
    for prefix, group in legs.items():
        times_s = json.loads(group["summary"][()]).get("begin_s", 0) + group["frame/time_s"][()]
        shape = triple(group["grid"].attrs["points"][::-1])
        own.append([xdmf.Entry(time_s, prefix + layout.dataset(n, ""), shape) for n, time_s in enumerate(times_s)])
    entries = (own[leg][n] for leg, n in layout.series(list(map(len, own))))
    return [entry for entry in entries if entry.group in group.file]


def _read_json(path: Path) -> dict[str, Any]:
    """Return the JSON object in a file, or an empty one if the file holds none."""
    with suppress(OSError, ValueError, RecursionError):
        if isinstance(value := json.loads(path.read_bytes()), dict):
            return value
    return {}
