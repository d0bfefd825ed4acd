"""A sweep's cases, shared among groups of ranks. Each group solves in memory, and sends its rows to rank 0."""

from collections.abc import Callable, Sequence
from contextlib import suppress

from mpi4py import MPI
from numpy.linalg import LinAlgError

from lambert_hpc.analysis.sweep.cases import Cases
from lambert_hpc.analysis.sweep.rows import FINAL, Row, row_of
from lambert_hpc.bridge.failures import Shortage
from lambert_hpc.driver.callbacks import Reporter
from lambert_hpc.errors import InputError, Interrupted, UntrustedResult
from lambert_hpc.parallel.collective import collective_errors, on_root
from lambert_hpc.parallel.reductions import global_max
from lambert_hpc.parallel.startup import petsc
from lambert_hpc.transfer.solve import run

_POINTS_PER_RANK = 500_000
"""By default, a case with a grid of its own gets a rank for this many points, which take about 100 MB."""


def default_ranks_per_case(cases: Cases, pending: int, ranks: int) -> int:
    """The size of a group: one rank, the most efficient, unless there are ranks to spare or the grid is large."""
    x, y, z = cases.example.grid.points or (0, 0, 0)
    return min(max(ranks // max(pending, 1), x * y * z // _POINTS_PER_RANK, 1), ranks)


def solve_cases(
    cases: Cases,
    pending: Sequence[int],
    comm: MPI.Intracomm,
    ranks_per_case: int,
    keep: Callable[[int, Row], None],
    should_stop: Callable[[], bool],
) -> None:
    """Solve until all are done, or `should_stop`. `keep` is called on rank 0 as each row comes in. Collective."""
    petsc()  # All ranks must start it together.
    groups = comm.size // ranks_per_case
    own = min(comm.rank // ranks_per_case, groups - 1)
    group, post = comm.Split(own, comm.rank), _Post(comm.Dup(), groups, keep)

    def stopping() -> bool:
        """Whether to stop. The solver asks at every step, so rank 0 also takes in the other groups' rows here."""
        return post.collect() or should_stop()

    with suppress(Interrupted):
        for number in pending[own::groups]:
            if global_max(group, stopping()):
                raise Interrupted
            row = _solve(cases, number, group, stopping)
            if group.rank == 0:
                post.send((number, row))
    if group.rank == 0:
        post.send(None)
    group.Free()
    post.finish()


def _solve(cases: Cases, number: int, comm: MPI.Intracomm, stopping: Callable[[], bool]) -> Row:
    """One case's row. It is final unless the job lacked something that another job may have."""
    try:
        scenario = on_root(comm, lambda: cases.scenario(number), cases.local)
        return row_of(run(scenario, None, comm, Reporter(), should_stop=stopping, economical=True))
    except (InputError, UntrustedResult) as error:
        status = "refused" if isinstance(error, InputError) else "unresolved"
        return {"status": status, "reason": str(error), FINAL: not isinstance(error, Shortage)}
    except (ArithmeticError, LinAlgError) as error:
        if comm.size > 1:  # The other ranks may be waiting for this one.
            raise
        return {"status": "unresolved", "reason": f"the arithmetic failed: {error!r}", FINAL: True}


class _Post:
    """Carries rows to rank 0 without making their senders wait. None says that a group has ended."""

    def __init__(self, comm: MPI.Intracomm, groups: int, keep: Callable[[int, Row], None]) -> None:
        self._comm, self._working, self._keep = comm, groups * (comm.rank == 0), keep
        self._requests: list[MPI.Request] = []
        self._failure: InputError | None = None

    def send(self, message: tuple[int, Row] | None) -> None:
        if self._comm.rank:
            self._requests = [request for request in self._requests if not request.Test()]
            self._requests.append(self._comm.isend(message, dest=0))
        else:
            self._take(message)

    def collect(self) -> bool:
        """Take in what has come, and return whether a row could not be kept."""
        while self._working and self._comm.iprobe():
            self._take(self._comm.recv())
        return self._failure is not None

    def finish(self) -> None:
        """Wait for every group, and then raise any failure on all ranks."""
        while self._working:
            self._take(self._comm.recv())
        MPI.Request.Waitall(self._requests)
        with collective_errors(self._comm):
            if self._failure:
                raise self._failure
        self._comm.Free()

    def _take(self, message: tuple[int, Row] | None) -> None:
        if message is None:
            self._working -= 1
        elif not self._failure:
            try:
                self._keep(*message)
            except InputError as error:
                self._failure = error
