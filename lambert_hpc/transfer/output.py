"""The driver's output, into a folder."""

from contextlib import AbstractContextManager
from typing import Any

from lambert_hpc.arrays import Array
from lambert_hpc.dynamics.frame import Frame
from lambert_hpc.grids.grid import Grid
from lambert_hpc.scenario.model import Scenario
from lambert_hpc.storage import layout
from lambert_hpc.storage.files import require_room
from lambert_hpc.storage.folder import Folder
from lambert_hpc.storage.writer import SolutionWriter, solution_writer


class FolderOutput:
    """Writes the new solution beside any old one, which it may replace if `overwrite` is set."""

    def __init__(self, folder: Folder, scenario: Scenario, overwrite: bool) -> None:
        self._folder, self._settings, self._overwrite = folder, scenario.output, overwrite

    def require_room(self, size_bytes: int) -> None:
        require_room(self._folder.path / layout.SOLUTION, size_bytes)

    def install(self, summary: dict[str, Any]) -> None:
        self._folder.install(summary, self._overwrite)

    def writer(self, grid: Grid, frame: Frame, times_s: Array) -> AbstractContextManager[SolutionWriter]:
        self._folder.confirm()
        return solution_writer(self._folder.new_solution, grid, frame, times_s, self._settings.compact)
