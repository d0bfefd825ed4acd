"""The `lambert-hpc` command, which picks a subcommand and sees that a run ends on every rank, however it ends.

A subcommand is a module beside this one with `add_arguments(parser)` and `run(arguments, comm) -> exit status`.
NumPy and MPI are imported late, because both read the environment as they load.
"""

from __future__ import annotations

import argparse
import io
import math
import os
import signal
import sys
import time
import warnings
from collections.abc import Sequence
from contextlib import redirect_stdout
from importlib import import_module
from typing import TYPE_CHECKING, NoReturn

from lambert_hpc import __version__
from lambert_hpc.cli import signals
from lambert_hpc.errors import InputError, Interrupted, LambertError, ResultWarning

if TYPE_CHECKING:
    from mpi4py import MPI

_COMMANDS = {
    "solve": "solve a scenario",
    "sweep": "solve a scenario over a range of one or two of its values",
    "fly": "fly sample paths under a solution's policy",
    "verify": "check a solution by independent means",
    "refine": "solve on finer and finer grids, and estimate the error",
    "plot": "draw a solution's figures",
    "paraview": "write a solution in the full form, which ParaView opens",
    "export": "write a solution's mean path and its covariance as a CCSDS OEM",
    "bench": "measure speed, accuracy and scaling",
    "doctor": "report the libraries in use, and try a small solve",
    "examples": "list the example scenarios and meshes, or copy them to a folder",
}
# The commands that answer a request to stop at any time, and keep their work.
_RESUMABLE = ("solve", "sweep", "refine", "fly", "verify")
_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)
# How long a rank that has failed waits for the others to fail too, before it aborts them. Ranks that fail together
# differ by little more than one slow write to a shared disk.
_PATIENCE_S = 10.0


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see `{self.prog} --help`)")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line on all ranks, and return its exit status."""
    words = list(sys.argv[1:] if argv is None else argv)
    signals.listen()  # A request to stop may come while the libraries load.
    if not any(os.environ.get(name) for name in _THREAD_VARIABLES):
        os.environ.update(dict.fromkeys(_THREAD_VARIABLES, "1"))
    os.environ.setdefault("OMPI_MCA_sharedfp", "^sm,lockedfile")  # Unused shared file pointers would take locks.
    try:
        import mpi4py

        mpi4py.rc(initialize=False, finalize=True)
        from lambert_hpc.parallel.launcher import launched_as, start_mpi
        from lambert_hpc.parallel.libraries import check_numpy
    except (ImportError, RuntimeError) as error:
        _report(InputError(f"MPI cannot be loaded: load the modules that were loaded at installation ({error})"))
        return InputError.exit_status
    try:
        check_numpy()
        comm = start_mpi()
    except InputError as error:
        if launched_as()[0] == 0:
            _report(error)
        else:
            time.sleep(1)  # A launcher ends all processes when one fails, and the first has yet to speak.
        return error.exit_status
    return _run_guarded(words, comm)


def _run_guarded(words: list[str], comm: MPI.Intracomm) -> int:
    failures = comm.Dup()  # Its barrier cannot be mistaken for a collective that another rank is waiting in.
    signals.take_over()
    try:
        status = _dispatch(words, comm)
        sys.stdout.flush()
    except LambertError as error:
        unanimous = _all_arrive(failures)
        if comm.rank == 0 or not unanimous:
            _report(error)
        return error.exit_status if unanimous else _abort(comm, error.exit_status)
    except KeyboardInterrupt:
        return _abort(comm, 128 + signal.SIGINT)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # Python flushes once more as it exits.
        return _abort(comm, 128 + signal.SIGPIPE)
    except Exception:
        import traceback

        where = f"On rank {comm.rank} of {comm.size}:\n" if comm.size > 1 else ""
        sys.stderr.write(where + traceback.format_exc())  # In one piece, as other ranks may be writing theirs.
        return _abort(comm, 1)
    return status


def _dispatch(words: list[str], comm: MPI.Intracomm) -> int:
    from lambert_hpc.parallel.startup import set_petsc_options

    if "--" in words:
        split = words.index("--")
        set_petsc_options(words[split + 1 :])
        words = words[:split]
    try:
        with redirect_stdout(sys.stdout if comm.rank == 0 else io.StringIO()):
            arguments = _parser(words[0] if words else None).parse_args(words or ["--help"])
    except SystemExit:  # After --help or --version.
        return 0 if words else InputError.exit_status
    if words[0] not in _RESUMABLE and (number := max(comm.allgather(signals.stop_listening()))):
        name = signal.Signals(number).name
        raise Interrupted(f"by {name} during start-up, before any work: run the same command again")
    with warnings.catch_warnings(action="ignore", category=ResultWarning):  # The commands print these themselves.
        return int(import_module(f"lambert_hpc.cli.{words[0]}").run(arguments, comm))


def _parser(chosen: str | None) -> argparse.ArgumentParser:
    """The parser, with the arguments of the chosen command alone, so that no other command is imported."""
    parser = _Parser(
        prog="lambert-hpc",
        description="Solve the probabilistic Lambert problem under MPI. Options after `--` go to PETSc.",
        epilog="Exit status: 0 a trustworthy result, 2 bad input or set-up, 3 not converged or not resolved, "
        "75 stopped on request, 1 anything else.",
    )
    parser.add_argument("--version", action="version", version=f"lambert-hpc {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, purpose in _COMMANDS.items():
        command = commands.add_parser(name, help=purpose, description=f"{purpose[0].upper()}{purpose[1:]}.")
        if name == chosen:
            import_module(f"lambert_hpc.cli.{name}").add_arguments(command)
    return parser


def _all_arrive(comm: MPI.Intracomm) -> bool:
    """Whether every rank gets here in time. Low ranks give up first, so that only one of them reports."""
    deadline = time.monotonic() + _PATIENCE_S + math.log2(1 + comm.rank)
    barrier = comm.Ibarrier()
    while not barrier.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.001)
    return True


def _report(error: LambertError) -> None:
    sys.stdout.flush()
    label = "stopped" if isinstance(error, Interrupted) else "error"
    sys.stderr.write(f"lambert-hpc: {label}: {error}\n")


def _abort(comm: MPI.Intracomm, status: int) -> int:
    if comm.size > 1:
        sys.stdout.flush()
        sys.stderr.flush()
        time.sleep(0.1)  # MPICH's launcher drops output that it has not yet passed on.
        comm.Abort(status)
    return status
