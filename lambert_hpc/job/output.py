"""The driver's output, into a folder."""

from contextlib import AbstractContextManager
from pathlib import Path

from mpi4py import MPI

from lambert_hpc.arrays import Array
from lambert_hpc.dynamics.frame import Frame
from lambert_hpc.grids.grid import Grid
from lambert_hpc.parallel.collective import on_root
from lambert_hpc.results import layout
from lambert_hpc.results.files import require_room
from lambert_hpc.results.folder import Folder
from lambert_hpc.results.writer import SolutionWriter, solution_writer
from lambert_hpc.scenario.model import Scenario


def require_disk(folder: Path, size_bytes: int, comm: MPI.Intracomm) -> None:
    on_root(comm, lambda: require_room(folder / layout.SOLUTION, size_bytes))


class FolderOutput:
    """Writes the new solution beside any old one. `Folder.install` then puts it in place."""

    def __init__(self, folder: Folder, scenario: Scenario, comm: MPI.Intracomm) -> None:
        self._folder, self._settings, self._comm = folder, scenario.output, comm

    def require_room(self, size_bytes: int) -> None:
        require_disk(self._folder.path, size_bytes, self._comm)

    def writer(self, grid: Grid, frame: Frame, times_s: Array) -> AbstractContextManager[SolutionWriter]:
        self._folder.confirm()
        return solution_writer(self._folder.new_solution, grid, frame, times_s, self._settings.compact)
