"""run/lambert and run/setup, in a copy of the checkout whose environment has a stand-in for Python."""

import itertools
import os
import shlex
import shutil
import signal
import sys

import pytest
from packaging.requirements import Requirement

from launch import OPEN_MPI, ROOT, Job, descendants, mpiexec, run

# Without the suite's own settings, as a user would start it.
PLAIN = dict.fromkeys([*OPEN_MPI, "LAMBERT_VENV", "LAMBERT_ROUTE", "LAMBERT_CONDA_PACKAGES", "SLURM_JOB_ID"])

STOP_ON_REQUEST = """
import sys, time
from mpi4py import MPI
from lambert_hpc.cli import signals

signals.listen()
MPI.COMM_WORLD.Barrier()
signals.take_over()
if MPI.COMM_WORLD.rank == 0:
    print("ready", flush=True)
for _ in range(3000):
    time.sleep(0.01)
    if signals.received():
        time.sleep(0.5)
        MPI.COMM_WORLD.Barrier()
        print("checkpoint", flush=True)
        sys.exit(75)
"""


@pytest.fixture
def checkout(tmp_path, write_program):
    """Its Python is the real one with -I, notes calls of pip, and otherwise runs the script `program`."""
    root = tmp_path.resolve() / "a checkout"
    shutil.copytree(ROOT / "run", root / "run")
    for name in ("pyproject.toml", "lambert_hpc/kernels/stencil.c", "lambert_hpc/kernels/_native.abi3.so"):
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).touch()
        os.utime(root / name, (0, 0))
    here = shlex.quote(str(root))
    python = f'[[ $2 != pip ]] || {{ sleep 0.2; echo "$*" >>{here}/pip; exit; }}\nexec {here}/program "${{@:4}}"'
    write_program(root / ".venv/bin/python", f'[[ $1 != -I ]] || exec {shlex.quote(sys.executable)} "$@"\n{python}')
    write_program(root / ".venv/bin/mpiexec", f'exec {shlex.quote(mpiexec())} "$@"')
    write_program(root / "program", 'printf \'%s\\n\' "$PWD" "$@"')
    (root / ".venv/stamps").mkdir()
    for stamp in ("stack", "plot", "kernels"):
        (root / ".venv/stamps" / stamp).write_text(f"{root}\n")
        os.utime(root / ".venv/stamps" / stamp, (1, 1))
    return root


def test_it_works_from_any_folder_and_through_a_link(checkout):
    (checkout.parent / "link").symlink_to(checkout / "run/lambert")
    done = run(["./link", "solve", "two words", "--", "-n"], cwd=checkout.parent, env=PLAIN)
    assert (done.stdout.splitlines(), done.stderr) == ([str(checkout.parent), "solve", "two words", "--", "-n"], "")
    assert not (checkout / "pip").exists()


def test_runs_that_start_together_compile_a_changed_kernel_once(checkout):
    (checkout / "lambert_hpc/kernels/stencil.c").touch()
    with Job([checkout / "run/lambert"], env=PLAIN) as first, Job([checkout / "run/lambert"], env=PLAIN) as second:
        assert first.finish().returncode == second.finish().returncode == 0
    assert (checkout / "pip").read_text().count("--editable") == 1


@pytest.mark.parametrize("status", [2, 3, 75])
def test_the_exit_status_comes_through_without_noise(checkout, write_program, tmp_path, status):
    write_program(checkout / "program", f"exit {status}")
    done = run([checkout / "run/lambert", "-n", 3, "solve"], env=PLAIN | {"HOME": tmp_path})
    assert (done.returncode, done.stderr) == (status, "")


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGUSR1])
def test_ranks_get_time_to_stop(checkout, write_program, number):
    write_program(checkout / "program", shlex.join(["exec", sys.executable, "-c", STOP_ON_REQUEST]))
    with Job([checkout / "run/lambert", "-n", 2, "solve"], env=PLAIN) as job:
        assert job.stdout.readline() == "ready\n"
        job.send_signal(number)
        assert job.finish().returncode == 75


@pytest.mark.parametrize("env_can_block", [True, False])
def test_ranks_get_time_to_stop_when_scancel_signals_every_process(checkout, write_program, env_can_block):
    write_program(checkout / "program", shlex.join(["exec", sys.executable, "-c", STOP_ON_REQUEST]))
    variables = {}
    if not env_can_block:
        write_program(checkout / "old/env", "exit 125")
        variables["PATH"] = f"{checkout}/old:{os.environ['PATH']}"
    with Job([checkout / "run/lambert", "-n", 2, "solve"], env=PLAIN | variables) as job:
        assert job.stdout.readline() == "ready\n"
        processes = [job.pid, *descendants(job.pid)]
        for number, pid in itertools.product([signal.SIGCONT, signal.SIGTERM], processes):
            os.kill(pid, number)
        done = job.finish()
    assert (done.returncode, done.stdout.count("checkpoint")) == (75, 2)


def test_daemons_on_the_other_nodes_of_a_slurm_job_outlive_sigterm(checkout, write_program, tmp_path):
    root = checkout.rename(tmp_path.resolve() / "checkout")
    for stamp in (root / ".venv/stamps").iterdir():
        stamp.write_text(f"{root}\n")
    write_program(root / ".venv/bin/python", f'exec {shlex.quote(sys.executable)} "$@"')
    write_program(root / ".venv/bin/mpiexec", 'echo "${OMPI_MCA_orte_launch_agent:-orted}"')
    write_program(root / "bin/orted", "kill -s TERM $$; echo alive")
    variables = {"SLURM_JOB_ID": 7, "PATH": f"{root}/bin:{os.environ['PATH']}"}
    daemon = run([root / "run/lambert", "-n", 2, "solve"], env=PLAIN | variables).stdout.split()
    assert run(daemon, env=variables).stdout == "alive\n"


def test_set_up_keeps_the_numpy_that_it_finds_whatever_its_version(checkout, write_program):
    shutil.copy(ROOT / "pyproject.toml", checkout)
    (checkout / "site").mkdir()
    (checkout / "site/numpy.py").write_text("__version__ = '2.1.0'")
    write_program(checkout / ".venv/bin/python", f'[[ $1 != - ]] || exec {shlex.quote(sys.executable)} "$@"')
    assert run([checkout / "run/setup"], env=PLAIN | {"PYTHONPATH": checkout / "site"}).returncode == 0
    requirements = map(Requirement, (checkout / ".venv/requirements.txt").read_text().splitlines())
    limits = [requirement.specifier for requirement in requirements if requirement.name == "numpy"]
    assert [all(version in limit for limit in limits) for version in ("1.26.4", "2.1.0")] == [False, True]


def test_each_stack_comes_from_conda_forge_alone_and_a_failure_is_reported(checkout, write_program):
    write_program(checkout / "bin/micromamba", f'echo "$*" >>{shlex.quote(str(checkout))}/created; exit 1')
    done = run([checkout / "run/test-stacks", "mpich"], env=PLAIN | {"PATH": f"{checkout}/bin:{os.environ['PATH']}"})
    assert done.returncode == 1
    assert done.stdout.split("\n")[1:3] == ["oldest with mpich: FAILED", "newest with mpich: FAILED"]
    oldest, newest = (checkout / "created").read_text().splitlines()
    assert f"--prefix {checkout}/.venv-oldest-mpich/conda --override-channels --channel conda-forge python" in oldest
    assert {"petsc=*=real_*", "petsc=3.18", "numpy=1", "mpich"} <= set(oldest.split())
    assert {"petsc=*=real_*", "numpy>=2", "mpich"} <= set(newest.split())


@pytest.mark.parametrize(
    ("variables", "expected"),
    [({}, "ob1"), ({"OMPI_MCA_pml": "ucx"}, "ucx"), ({"SLURM_JOB_ID": "7"}, "unset")],
)
def test_the_network_is_skipped_only_on_one_machine(checkout, write_program, tmp_path, variables, expected):
    write_program(checkout / "program", 'echo "${OMPI_MCA_pml-unset}"')
    assert run([checkout / "run/lambert"], env=PLAIN | {"HOME": tmp_path} | variables).stdout.strip() == expected


@pytest.mark.parametrize(
    ("words", "variables", "cause"),
    [
        (["run/lambert", "-n", "two"], {}, "number of ranks"),
        (["run/lambert", "-n"], {}, "number of ranks"),
        (["run/setup", "everything"], {}, "usage"),
        (["run/test-stacks", "latest"], {}, "usage"),
        (["run/setup"], {"LAMBERT_ROUTE": "spack"}, "LAMBERT_ROUTE"),
        (["run/setup"], {"LAMBERT_ROUTE": "pypi"}, "took the route debian"),
        (["run/lambert"], {"LAMBERT_VENV": "lambert_hpc"}, "holds other files"),
        (["run/lambert"], {"LAMBERT_VENV": "new", "LAMBERT_ROUTE": "existing", "LAMBERT_PYTHON": "false"}, "found no"),
    ],
)
def test_bad_set_up_gets_one_message(checkout, words, variables, cause):
    (checkout / ".venv/stamps/route").write_text("debian\n")
    done = run(words, cwd=checkout, env=PLAIN | variables)
    assert done.returncode == 2
    assert cause in done.stderr
    assert len(done.stderr.splitlines()) == 1
