import sys
from types import SimpleNamespace

import numpy as np
import pytest
from mpi4py import MPI

from lambert_hpc.errors import InputError
from lambert_hpc.parallel import startup
from launch import run_script

GIB = 2**30


@pytest.mark.parametrize(
    "variables",
    [
        {"OMPI_COMM_WORLD_SIZE": "4"},
        {"PMI_SIZE": "4"},
        {"MV2_COMM_WORLD_SIZE": "4"},
        {"SLURM_STEP_NUM_TASKS": "4"},
    ],
)
def test_a_launcher_of_another_mpi_is_refused(variables, monkeypatch):
    monkeypatch.setattr(startup.os, "environ", variables)
    with pytest.raises(InputError, match="started 4 processes"):
        startup.check_launcher(MPI.COMM_WORLD)


@pytest.mark.parametrize(
    "variables",
    [
        {},
        {"SLURM_NTASKS": "64"},
        {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PTY_PORT": "40000"},
        {"SLURM_STEP_NUM_TASKS": "4", "OMPI_COMM_WORLD_SIZE": "1"},
        {"PMI_SIZE": ""},
    ],
)
def test_one_rank_may_run_inside_a_larger_allocation(variables, monkeypatch):
    monkeypatch.setattr(startup.os, "environ", variables)
    startup.check_launcher(MPI.COMM_WORLD)
    assert startup.launched_as() == (0, 1)


def test_mpich_under_the_launcher_of_open_mpi_is_refused_before_it_starts(monkeypatch):
    mpich = SimpleNamespace(
        Is_initialized=lambda: False, get_vendor=lambda: ("MPICH", (4, 3, 0)), Get_library_version=lambda: "MPICH 4.3.0"
    )
    monkeypatch.setattr(startup, "MPI", mpich)
    monkeypatch.setattr(startup.os, "environ", {"OMPI_COMM_WORLD_SIZE": "2"})
    with pytest.raises(InputError, match="does not belong to MPICH"):
        startup.start_mpi()


@pytest.mark.parametrize("scalar", [np.complex128, np.float32])
def test_a_complex_or_single_precision_petsc_is_refused(scalar, monkeypatch):
    build = SimpleNamespace(init=lambda options: None, PETSc=SimpleNamespace(ScalarType=scalar))
    monkeypatch.setitem(sys.modules, "petsc4py", build)
    with pytest.raises(InputError, match=f"{scalar.__name__}.*--with-scalar-type=real"):
        startup.petsc.__wrapped__()


def test_petsc_gets_its_options_and_leaves_signals_alone():
    done = run_script("""
        import os, signal
        from lambert_hpc.parallel.startup import petsc, set_petsc_options

        for number in signal.SIGTERM, signal.SIGUSR1:
            signal.signal(number, lambda number, _: print(signal.Signals(number).name))
        set_petsc_options(["-ksp_type", "gmres"])
        print(petsc().Options().getString("ksp_type"))
        signal.raise_signal(signal.SIGTERM)
        signal.raise_signal(signal.SIGUSR1)
    """)
    assert (done.stdout.split(), done.stderr) == (["gmres", "SIGTERM", "SIGUSR1"], "")


def test_a_petsc_that_the_caller_started_is_used_as_it_is():
    done = run_script("""
        import petsc4py
        petsc4py.init(["-ksp_type", "minres"])
        from petsc4py import PETSc
        from lambert_hpc.parallel.startup import petsc

        print(petsc() is PETSc, petsc().Options().getString("ksp_type"))
    """)
    assert done.stdout.split() == ["True", "minres"], done.stderr


@pytest.mark.parametrize(
    ("files", "expected_gib"),
    [
        pytest.param({}, 16, id="no cgroup"),
        pytest.param(
            {
                "proc/self/cgroup": "0::/job/step",
                "sys/fs/cgroup/job/step/memory.max": "max",
                "sys/fs/cgroup/job/step/memory.current": GIB,
                "sys/fs/cgroup/job/memory.max": 8 * GIB,
                "sys/fs/cgroup/job/memory.current": 5 * GIB,
                "sys/fs/cgroup/job/memory.stat": f"anon {2 * GIB}\nactive_file {GIB}\ninactive_file {2 * GIB}",
            },
            6,
            id="version 2, limited by its parent",
        ),
        pytest.param(
            {
                "proc/self/cgroup": "5:cpu,cpuacct:/other\n4:memory:/seen/only/from/the/host",
                "sys/fs/cgroup/memory/memory.limit_in_bytes": 4 * GIB,
                "sys/fs/cgroup/memory/memory.usage_in_bytes": 2 * GIB,
                "sys/fs/cgroup/memory/memory.stat": f"total_inactive_file {GIB}",
            },
            3,
            id="version 1, in a container",
        ),
    ],
)
def test_memory_limits(files, expected_gib, tmp_path, monkeypatch):
    monkeypatch.setattr(startup.resource, "getrlimit", lambda _: 2 * (startup.resource.RLIM_INFINITY,))
    for name, text in {"proc/meminfo": f"MemTotal: {2**25} kB\nMemAvailable: {2**24} kB", **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert min(startup._memory_headrooms(tmp_path)) == expected_gib * GIB


def test_an_address_space_limit_counts_what_is_already_mapped(monkeypatch):
    assert startup.available_memory_bytes() > 2**20
    monkeypatch.setattr(startup.resource, "getrlimit", lambda _: (2**20, 2**20))
    assert startup.available_memory_bytes() == 0
