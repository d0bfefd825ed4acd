"""The stages of a verification that are done, from which a stopped run goes on."""

import json
from collections.abc import Callable, Iterable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from lambert_hpc.analysis.verify.check import Check
from lambert_hpc.errors import InputError
from lambert_hpc.parallel.collective import on_root
from lambert_hpc.restart.limit import Limit, stopped
from lambert_hpc.storage.files import write_text

_HEADER = {"format": "lambert-hpc verification checkpoint", "format_version": 1}


class Journal:
    """Runs each stage once. It stops between stages, once this run has done one. Every method is collective."""

    def __init__(self, path: Path, limit: Limit, comm: MPI.Intracomm) -> None:
        self.path, self._limit, self._comm, self._progress = path, limit, comm, False
        self._stages: dict[str, list[Check]] = on_root(comm, self._read) if limit.resume else {}

    def stage(self, name: str, work: Callable[[], Iterable[Check]]) -> list[Check]:
        if name not in self._stages:
            if self._progress and (cause := self._comm.allreduce(self._limit.cause(), max)):
                on_root(self._comm, self._write)
                raise stopped(cause, f"{sum(map(len, self._stages.values()))} checks", self.path, progress=True)
            self._stages[name], self._progress = list(work()), True
        return self._stages[name]

    def _write(self) -> None:
        """Figures that are not finite must come back as they were, so this is Python's JSON and not the strict one."""
        stages = {name: list(map(asdict, checks)) for name, checks in self._stages.items()}
        write_text(
            self.path, json.dumps(_HEADER | {"stages": stages}, default=lambda value: np.asarray(value).tolist())
        )

    def _read(self) -> dict[str, list[Check]]:
        try:
            record: dict[str, Any] = json.loads(self.path.read_bytes())
            stages = record.pop("stages")
            if record != _HEADER:
                raise ValueError
            return {name: [Check(**check) for check in checks] for name, checks in stages.items()}
        except FileNotFoundError:
            return {}
        except (OSError, ValueError, LookupError, TypeError, AttributeError):
            raise InputError(f"{self.path} is damaged, or from a later release: verify without --resume") from None
