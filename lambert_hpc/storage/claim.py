"""One job at a time in a folder, whether or not its file system has locks.

A job leaves an empty file, its mark, whose name says which process it is. On the same machine a newcomer asks the
system whether that process lives. From another, the job counts as dead only if its mark is neither locked nor touched.
A lock outlasts a suspension, but may not be seen across machines. The touches come from a process of their own, since a
thread would stop during any long call that holds Python's interpreter lock.

A lease, such as flufl.lock's, would not do: it lapses under a job that is suspended, or whose clock is behind.
"""

import fcntl
import hashlib
import os
import random
import re
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import astuple, dataclass
from pathlib import Path

from mpi4py import MPI

from lambert_hpc.errors import InputError
from lambert_hpc.parallel.collective import on_root
from lambert_hpc.storage.files import DRAFT_NAME

HEARTBEAT_S = 2.0
"""The time between a job's touches of its mark. A slow file server may lose many of them within SILENCE_S."""

SILENCE_S = 30.0
"""How long an unlocked mark from another machine is watched for a touch, before its job counts as dead."""

_LONG_SILENCE_S = 600.0
"""The age, by the file server's clock, at which a mark is not watched. It outlasts the restart of a file server."""

_ORPHAN_S = 5.0
"""How long a job whose launcher has been killed is given to end, since ranks follow their launcher in seconds."""

_RETRY_S = 0.3
"""How long a refusal is delayed, so that a killed process can go, or a job that started with this one give way."""

_NAME = re.compile(r"\.running\.(.*)\.(\w+)\.(\d+)\.(\d+)\.(\d+)(-\w+)?")
"""A mark's name: the fields of _Job, and a random ending, which the marks of release 0.2.0 lack."""

_HEART = """
import _signal as signal, os, select, sys
for number in signal.SIGTERM, signal.SIGUSR1:
    signal.signal(number, signal.SIG_IGN)
while not select.select([0], [], [], float(sys.argv[1]))[0]:
    try:
        os.utime(1)
    except OSError:
        pass
"""
"""The program that touches a mark, which is its standard output. Its input ends when the job dies in any way."""


@dataclass(frozen=True)
class _Job:
    host: str
    machine: str
    """A digest of the host, the boot and the namespace, which two processes share if they see each other's ids."""
    pid: int
    parent: int
    began: int
    """The starting time in the kernel's ticks, which tells a process from a later one with the same id."""


class Claim:
    """This process's hold on a folder, until `release`. Raises InputError if another job has it.

    Taking a claim removes the drafts that dead jobs have left.
    """

    def __init__(self, folder: Path) -> None:
        self._folder, self._job, self._held = folder, _this_job(), ExitStack()
        self._path = folder / f"{'.'.join(map(str, ('.running', *astuple(self._job))))}-{os.urandom(4).hex()}"
        try:
            self._take()
            self._show_life()
            for path in folder.iterdir():
                if DRAFT_NAME.fullmatch(path.name):
                    path.unlink(missing_ok=True)
        except BaseException:
            self.release()
            raise

    def confirm(self) -> None:
        """Raise InputError if the mark is gone: without locks, a suspended job may have been taken for dead."""
        try:
            self._path.open("rb").close()  # Opening a file makes NFS ask its server.
        except OSError:
            raise InputError(
                f"{self._folder} was removed, or taken over by another job while this one was suspended"
            ) from None

    def release(self) -> None:
        self._held.close()
        with suppress(OSError):
            self._path.unlink()

    def _take(self) -> None:
        """Leave our mark, and then look for others. Of two jobs that start together, at least one sees the other."""
        deadline = time.monotonic() + _RETRY_S
        while True:
            living = [job for mark, job in self._marks().items() if not self._remove_if_dead(mark, job)]
            if not living:
                self._path.touch()
                if self._marks().keys() <= {self._path}:
                    return
                self._path.unlink(missing_ok=True)
            elif time.monotonic() > deadline:
                raise InputError(
                    f"another job is using {self._folder} (process {living[0].pid} on {living[0].host}): "
                    "wait for it to end, or choose another folder"
                )
            time.sleep(random.SystemRandom().uniform(0.02, _RETRY_S / 2))

    def _show_life(self) -> None:
        """Lock the mark if the file system allows it, and start the process that touches it."""
        mark = self._held.enter_context(self._path.open("rb"))
        with suppress(OSError):
            fcntl.flock(mark, fcntl.LOCK_SH | fcntl.LOCK_NB)
        command = [sys.executable, "-I", "-S", "-c", _HEART, str(HEARTBEAT_S)]
        heart = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=mark, stderr=subprocess.DEVNULL, start_new_session=True
        )
        self._held.enter_context(heart)
        self._held.callback(heart.kill)

    def _marks(self) -> dict[Path, _Job]:
        names = filter(None, (_NAME.fullmatch(path.name) for path in self._folder.iterdir()))
        return {self._folder / n[0]: _Job(n[1], n[2], int(n[3]), int(n[4]), int(n[5])) for n in names}

    def _remove_if_dead(self, mark: Path, job: _Job) -> bool:
        if _runs_here(job) if job.machine == self._job.machine else _is_locked(mark) or _is_touched(mark):
            return False
        mark.unlink(missing_ok=True)
        return True


@dataclass
class Hold:
    """All ranks' hold on a folder, for which rank 0 has the claim."""

    comm: MPI.Intracomm
    claim: Claim | None = None

    def confirm(self) -> None:
        """Raise InputError unless the folder is still this job's. Collective."""
        on_root(self.comm, self.confirm_alone)

    def confirm_alone(self) -> None:
        """Raise InputError unless the folder is still this job's. Only rank 0 may call this."""
        assert self.claim
        self.claim.confirm()


@contextmanager
def holding(folder: Path, comm: MPI.Intracomm) -> Iterator[Hold]:
    """Create a folder and keep other jobs out of it. A new folder that stays empty is removed again. Collective."""
    hold = Hold(comm)

    def take() -> None:
        try:
            for path in (*folder.parents[::-1], folder):
                if not path.exists():
                    leaving.callback(_remove_if_empty, path)
            folder.mkdir(parents=True, exist_ok=True)
            hold.claim = Claim(folder)
            leaving.callback(hold.claim.release)
        except OSError as error:
            reason = "it is not a folder" if isinstance(error, FileExistsError) else os.strerror(error.errno or 0)
            raise InputError(f"cannot write to the folder {folder}: {reason}. Choose another") from None

    with ExitStack() as leaving:
        on_root(comm, take)
        yield hold


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()


def _this_job() -> _Job:
    host = re.sub(r"[^\w.-]", "_", socket.gethostname())[:64]
    marks = [host]
    with suppress(OSError):
        marks += [Path("/proc/sys/kernel/random/boot_id").read_text(), str(Path("/proc/self/ns/pid").readlink())]
    status = _status(os.getpid())
    machine = hashlib.sha256("".join(marks).encode()).hexdigest()[:12]
    return _Job(host, machine, os.getpid(), os.getppid(), status[2] if status else 0)


def _status(pid: int) -> tuple[str, int, int] | None:
    """Return a process's state, parent and starting time (fields 3, 4 and 22 in proc(5)), or None if hidden."""
    try:
        fields = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()
        return fields[0].decode(), int(fields[1]), int(fields[19])
    except (OSError, IndexError):
        return None


def _runs_here(job: _Job) -> bool:
    """Whether a job of this machine lives. One that has lost its parent is first given _ORPHAN_S to end."""
    deadline = time.monotonic() + _ORPHAN_S
    while status := _status(job.pid):
        state, parent, began = status
        if state in "ZX" or began != job.began:
            return False
        if parent == job.parent or time.monotonic() > deadline:
            return True
        time.sleep(0.05)
    try:
        os.kill(job.pid, 0)
    except OSError as error:
        return isinstance(error, PermissionError)
    return True


def _is_locked(path: Path) -> bool:
    try:
        with path.open("r+b") as file:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


def _is_touched(path: Path) -> bool:
    """Whether a mark is touched within SILENCE_S. Its age is taken against a new file, so no node's clock counts."""

    def touched_at() -> float:
        with path.open("rb") as file:  # Opening a file makes NFS ask its server.
            return os.fstat(file.fileno()).st_mtime

    with suppress(FileNotFoundError), tempfile.TemporaryFile(dir=path.parent) as fresh:
        first, deadline = touched_at(), time.monotonic() + SILENCE_S
        while os.fstat(fresh.fileno()).st_mtime - first < _LONG_SILENCE_S and time.monotonic() < deadline:
            time.sleep(HEARTBEAT_S / 10)
            if touched_at() != first:
                return True
    return False
