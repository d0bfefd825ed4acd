"""A stored solution, as the commands that study it see it from all ranks."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

from lambert_hpc.errors import InputError
from lambert_hpc.parallel.collective import on_root
from lambert_hpc.solution.reader import Solution, open_without_terminals, solution_path
from lambert_hpc.storage.claim import Hold, holding
from lambert_hpc.storage.sharing import opened_alike, solution_identity


@contextmanager
def shared_solution(folder_or_file: Path, comm: MPI.Intracomm) -> Iterator[Solution]:
    """`open_solution`, with the same file on every rank. Collective."""
    path = solution_path(folder_or_file)
    with opened_alike(path, comm, open_without_terminals, lambda own: solution_identity(own.file)) as solution:
        for leg in solution.legs:
            leg.terminal = on_root(comm, leg.read_terminal)
        yield solution


@contextmanager
def holding_for(solution: Solution, folder: Path, comm: MPI.Intracomm) -> Iterator[Hold]:
    """Hold the folder for what is made from a solution, which must not have been replaced there. Collective."""

    def check() -> None:
        if solution.path.parent.resolve() == folder.resolve():
            with open_without_terminals(solution.path) as present:
                if solution_identity(present.file) != solution_identity(solution.file):
                    raise InputError(f"{solution.path} was replaced after it was opened: run this again")

    with holding(folder, comm) as hold:
        on_root(comm, check)
        yield hold
