"""`lambert-hpc doctor`: report the libraries in use, then solve a small problem whose answer is known."""

import argparse
import math
import os
import platform
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np
from mpi4py import MPI

from lambert_hpc import __version__, kernels
from lambert_hpc.dynamics.gravity import Gravity
from lambert_hpc.endpoints.gaussian import Gaussian
from lambert_hpc.errors import InputError, UntrustedResult
from lambert_hpc.parallel.collective import collective_errors, on_root
from lambert_hpc.parallel.launcher import mpi_library
from lambert_hpc.parallel.libraries import loading
from lambert_hpc.parallel.memory import available_memory_bytes
from lambert_hpc.parallel.startup import petsc
from lambert_hpc.scenario.model import GridSettings, Scenario, SolverSettings

_TRIAL = Scenario(
    flight_time_s=100,
    epsilon_km2_s=1,
    start=Gaussian([10000, 0, 0], sigma_km=10),
    target=Gaussian([10000, 50, 0], sigma_km=20),
    gravity=Gravity(0, 0, 0),
    solver=SolverSettings("pde"),
)
"""One round Gaussian cloud to another in empty space, whose cost has a closed form."""

_TOLERANCE = 1e-4
"""The largest relative error of the trial's cost. A sound installation's is far smaller."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The command takes no arguments."""


def run(arguments: argparse.Namespace, comm: MPI.Intracomm) -> int:
    hosts = len(set(comm.allgather(MPI.Get_processor_name())))
    for name, description in _report(comm, hosts):
        if comm.rank == 0:
            print(f"{name:12} {description}", flush=True)
    return 0


def _report(comm: MPI.Intracomm, hosts: int) -> Iterator[tuple[str, str]]:
    """The report's lines, one at a time, so that a library that fails to load leaves the earlier ones on the screen."""
    import mpi4py

    yield "lambert-hpc", f"{__version__}, in {Path(__file__).parents[1]}"
    yield "Python", f"{platform.python_version()} with NumPy {np.__version__}, at {sys.executable}"
    yield "MPI", f"{mpi_library()} with mpi4py {mpi4py.__version__}; ranks: {comm.size}, nodes: {hosts}"
    yield "PETSc", _describe_petsc()
    yield "HDF5", _describe_hdf5()
    with collective_errors(comm):
        instructions = kernels.instruction_set()
    yield "Kernel", " and ".join(sorted(set(comm.allgather(instructions))))
    yield "Threads", ", ".join(f"{name}={value}" for name, value in os.environ.items() if name.endswith("_NUM_THREADS"))
    yield "Memory", f"{comm.allreduce(available_memory_bytes(), MPI.MIN) / 2**30:.1f} GiB free on a node"
    yield "Trial solve", _trial(comm, hosts)


def _describe_petsc() -> str:
    library = petsc()
    version = ".".join(map(str, library.Sys.getVersion()))
    return f"{version}, real double precision, {8 * np.dtype(library.IntType).itemsize}-bit indices"


def _describe_hdf5() -> str:
    with loading("h5py"):
        import h5py
    driver = "with its MPI driver" if h5py.get_config().mpi else "without its MPI driver"
    return f"{h5py.version.hdf5_version} with h5py {h5py.__version__}, {driver}"


def _exact_cost_km2_s() -> float:
    """2 epsilon times the relative entropy of the Gaussian bridge from free diffusion, summed over three axes."""
    time_s, epsilon = _TRIAL.flight_time_s, _TRIAL.epsilon_km2_s
    start, target, noise = _TRIAL.start.covariance_km2[0, 0], _TRIAL.target.covariance_km2[0, 0], 2 * epsilon * time_s
    covariance = (math.sqrt(4 * start * target + noise**2) - noise) / 2
    distance_km = math.dist(_TRIAL.start.mean_km, _TRIAL.target.mean_km)
    mean_square_step = distance_km**2 + 3 * (start + target - 2 * covariance)
    return float(mean_square_step / (2 * time_s) - 3 * epsilon * (1 + math.log(covariance / start)))


def _trial(comm: MPI.Intracomm, hosts: int) -> str:
    from lambert_hpc.transfer.solve import solve

    points = max(24, 6 * max(MPI.Compute_dims(comm.size, 3)))
    scenario = replace(_TRIAL, grid=GridSettings((points,) * 3, time_steps=16))
    # Several nodes share no /tmp, but a job's working folder is on a common file system.
    parent = Path.cwd() if hosts > 1 else Path(tempfile.gettempdir())
    with ExitStack() as leaving:
        summary = solve(scenario, on_root(comm, lambda: _scratch(parent, leaving)), comm=comm)
    error = abs(summary["cost_km2_s"] / _exact_cost_km2_s() - 1)
    if summary["status"] != "converged" or not error < _TOLERANCE:
        raise UntrustedResult(
            f"the trial solve ended as {summary['status']}, with its cost {error:.1e} from the exact one: "
            "do not trust this installation, and check any PETSc options in force"
        )
    return f"passed on {points}^3 points in {summary['wall_s']:.2f} s, with a relative error in cost of {error:.0e}"


def _scratch(parent: Path, leaving: ExitStack) -> str:
    try:
        folder = tempfile.TemporaryDirectory(prefix="lambert-doctor-", dir=parent, ignore_cleanup_errors=True)
    except OSError as error:
        raise InputError(f"the trial solve cannot write to {parent}: {error.strerror}") from error
    return leaving.enter_context(folder)
