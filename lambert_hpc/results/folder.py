"""A solve's output folder. However a run ends, what is in the folder belongs together."""

import itertools
import json
import os
import shutil
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
from mpi4py import MPI

from lambert_hpc.arrays import triple
from lambert_hpc.errors import InputError
from lambert_hpc.parallel.collective import on_root
from lambert_hpc.results import layout, xdmf
from lambert_hpc.results.array_file import ArrayFile
from lambert_hpc.results.checksums import failing_arrays
from lambert_hpc.results.claim import Claim
from lambert_hpc.results.files import partial_path, publish, stage_text, to_json, write_text, writing
from lambert_hpc.results.hdf5 import DAMAGE, open_hdf5

_FLIGHTS = tuple(f"flights{age}.{kind}" for age in ("", ".previous") for kind in ("json", "h5", "csv"))
_DERIVED = (*_FLIGHTS, layout.VERIFICATION, layout.REFINEMENT, layout.FAILED_SUMMARY)
"""Files that a new solution makes stale."""

OWN_FILES = (layout.SOLUTION, layout.XDMF, layout.SUMMARY, layout.CHECKPOINT, *_DERIVED)
"""Every file that a new solution replaces or removes."""

_FIGURES = "figures"
_TRIAL = ".trial.h5"


class Folder:
    """Entering it creates the folder, keeps other jobs out, and tries writing there. Every method is collective.

    A folder that it created and left empty is removed again.
    """

    def __init__(self, path: Path, comm: MPI.Intracomm) -> None:
        self.path, self._comm = path, comm
        self.checkpoint = path / layout.CHECKPOINT
        self.new_solution = path / f"{layout.SOLUTION}.new"
        """Where a solution waits for `install`."""
        self._claim: Claim | None = None
        self._created: list[Path] = []

    def __enter__(self) -> "Folder":
        try:
            on_root(self._comm, self._open)
            self._try_writing()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *exception: object) -> None:
        with suppress(OSError, InputError):
            if self._claim:
                self._claim.confirm()
                self._remove_unfinished()
        if self._claim:
            self._claim.release()
        for folder in self._created:
            with suppress(OSError):
                folder.rmdir()

    def has_checkpoint(self) -> bool:
        return on_root(self._comm, self.checkpoint.exists)

    def has_results(self) -> bool:
        """The summary of a failed run does not count."""
        return on_root(self._comm, self._has_results)

    def replaceable_files(self) -> list[str]:
        """The names of the files here that `install` would replace or remove."""
        return on_root(self._comm, lambda: [name for name in OWN_FILES if os.path.lexists(self.path / name)])

    def finished_summary(self) -> dict[str, Any] | None:
        """The summary inside solution.h5, if there is such a file and its fields pass their checksums."""
        path = self.path / layout.SOLUTION
        if (stored := on_root(self._comm, lambda: _describe(path))) is None:
            return None
        return None if failing_arrays(path, stored.arrays, self._comm) else stored.summary

    def confirm(self) -> None:
        """Raise InputError unless the folder is still this job's."""
        on_root(self._comm, lambda: self._claim.confirm() if self._claim else None)

    def install(self, summary: dict[str, Any], replacing: bool) -> None:
        """Put the new solution in place. At no moment does a file describe a solution other than the one beside it."""

        def replace_files() -> None:
            stored = _describe(self.new_solution)
            if stored is None:
                raise InputError(f"cannot read {self.new_solution} back: check the disk")
            texts = {self.path / layout.XDMF: stored.xdmf} if stored.xdmf else {}
            texts[self.path / layout.SUMMARY] = to_json(summary)
            for path, text in texts.items():
                stage_text(path, text)
            with writing(self.path / layout.SOLUTION):
                if replacing:
                    self._set_figures_aside()
                for name in (*_DERIVED, layout.SUMMARY, layout.XDMF):
                    (self.path / name).unlink(missing_ok=True)
                self.new_solution.replace(self.path / layout.SOLUTION)
                for path in texts:
                    publish(path)
                self._remove_checkpoint()

        self.confirm()
        on_root(self._comm, replace_files)

    def finish_installing(self) -> dict[str, Any]:
        """Do what a job that was killed during `install` left undone, and return the summary."""

        def complete() -> dict[str, Any]:
            stored = _describe(self.path / layout.SOLUTION)
            assert stored is not None
            if stored.xdmf and not (self.path / layout.XDMF).exists():
                write_text(self.path / layout.XDMF, stored.xdmf)
            if (summary := _read_json(self.path / layout.SUMMARY)).get("status") != "converged":
                write_text(self.path / layout.SUMMARY, to_json(summary := stored.summary))
            self._remove_checkpoint()
            return summary

        return on_root(self._comm, complete)

    def discard_checkpoint(self) -> None:
        self.confirm()
        on_root(self._comm, self._remove_checkpoint)

    def record_failure(self, summary: dict[str, Any]) -> Path:
        """Write a failed run's summary, under another name if there are results, and return its path."""
        self.confirm()
        path = self.path / (layout.FAILED_SUMMARY if self.has_results() else layout.SUMMARY)
        on_root(self._comm, lambda: write_text(path, to_json(summary)))
        return path

    def _open(self) -> None:
        try:
            self._created = [folder for folder in (self.path, *self.path.parents) if not folder.exists()]
            self.path.mkdir(parents=True, exist_ok=True)
            self._claim = Claim(self.path)
            self._remove_unfinished()
        except OSError as error:
            reason = "it is not a folder" if isinstance(error, FileExistsError) else os.strerror(error.errno or 0)
            raise InputError(f"cannot write to the folder {self.path}: {reason}. Choose another") from None
        for name in OWN_FILES:
            if (self.path / name).is_dir():
                raise InputError(f"{self.path / name} is a folder, where a file of that name must go: move it")

    def _try_writing(self) -> None:
        """Write a small file from all ranks as a solution is written, so that a bad folder fails before the work."""
        path, comm = self.path / _TRIAL, self._comm
        with ArrayFile(path, comm, {"ranks": (comm.size,)}) as file:
            file.write("ranks", comm.rank, np.array([comm.rank + 1.0]))
            file.seal(lambda _: None)
            on_root(comm, lambda: publish(path))
        on_root(comm, self._remove_unfinished)

    def _remove_unfinished(self) -> None:
        names = (layout.XDMF, layout.SUMMARY, layout.FAILED_SUMMARY, layout.CHECKPOINT, self.new_solution.name, _TRIAL)
        for path in (self.new_solution, self.path / _TRIAL, *(partial_path(self.path / name) for name in names)):
            with writing(path):
                path.unlink(missing_ok=True)

    def _remove_checkpoint(self) -> None:
        """A route's legs go after the record that names them."""
        with writing(self.checkpoint):
            self.checkpoint.unlink(missing_ok=True)
        shutil.rmtree(self.path / layout.LEGS_FOLDER, ignore_errors=True)

    def _has_results(self) -> bool:
        summary = self.path / layout.SUMMARY
        failed = _read_json(summary).get("status") in ("not_converged", "unresolved")
        return (self.path / layout.SOLUTION).exists() or (summary.exists() and not failed)

    def _set_figures_aside(self) -> None:
        """They are renamed and not deleted, as the user's own may be among them."""
        if (self.path / _FIGURES).is_dir():
            names = (self.path / f"{_FIGURES}.old{number if number > 1 else ''}" for number in itertools.count(1))
            (self.path / _FIGURES).rename(next(name for name in names if not os.path.lexists(name)))


class _Description(NamedTuple):
    summary: dict[str, Any]
    xdmf: str | None
    """None for the compact form, which ParaView cannot read."""
    arrays: list[str]


def _describe(solution: Path) -> _Description | None:
    """What a solution file says of itself, or None if it cannot be read."""
    try:
        with open_hdf5(solution) as file:
            summary, legs = json.loads(file["summary"][()]), layout.legs_in(file)
            arrays = [prefix + name for prefix, group in legs.items() for name in layout.arrays_of(group)]
            compact = any(group.attrs.get(layout.FORM) == layout.COMPACT for group in legs.values())
            return _Description(summary, None if compact else xdmf.describe(_series(legs)), arrays)
    except DAMAGE:
        return None


def _series(legs: dict[str, h5py.Group]) -> list[xdmf.Entry]:
    """The snapshots that are present."""
    own = []
    for prefix, group in legs.items():
        times_s = json.loads(group["summary"][()]).get("begin_s", 0) + group["frame/time_s"][()]
        shape = triple(group["grid"].attrs["points"][::-1])
        own.append([xdmf.Entry(time_s, prefix + layout.dataset(n, ""), shape) for n, time_s in enumerate(times_s)])
    entries = (own[leg][n] for leg, n in layout.series(list(map(len, own))))
    return [entry for entry in entries if entry.group in group.file]


def _read_json(path: Path) -> dict[str, Any]:
    """Empty unless the file holds a JSON object."""
    with suppress(OSError, ValueError, RecursionError):
        if isinstance(value := json.loads(path.read_bytes()), dict):
            return value
    return {}
