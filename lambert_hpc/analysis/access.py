"""A stored solution, as the commands that study it see it from all ranks."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

from mpi4py import MPI

from lambert_hpc.errors import InputError
from lambert_hpc.parallel.collective import on_root
from lambert_hpc.solution.reader import Solution, open_solution, solution_path
from lambert_hpc.storage.claim import Hold, holding
from lambert_hpc.storage.sharing import opened_alike, solution_identity


def shared_solution(folder_or_file: Path, comm: MPI.Intracomm) -> AbstractContextManager[Solution]:
    """`open_solution`, with the same file on every rank. Collective."""
    return opened_alike(solution_path(folder_or_file), comm, open_solution, lambda own: solution_identity(own.file))


@contextmanager
def holding_for(solution: Solution, folder: Path, comm: MPI.Intracomm) -> Iterator[Hold]:
    """Hold the folder for what is made from a solution, which must not have been replaced there. Collective."""

    def check() -> None:
        if solution.path.parent.resolve() == folder.resolve():
            with open_solution(solution.path) as present:
                if solution_identity(present.file) != solution_identity(solution.file):
                    raise InputError(f"{solution.path} was replaced after it was opened: run this again")

    with holding(folder, comm) as hold:
        on_root(comm, check)
        yield hold
