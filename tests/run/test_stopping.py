"""A request to stop that comes during start-up ends in one message, and exit status 75."""

import os
import shlex
import shutil
import signal
import sys
import time
from pathlib import Path

import pytest

from launch import ROOT, Job, descendants, mpiexec, python_command
from small import scenario_file, solve_small

# It holds the program at the import that PAUSE_AT names, or before Python has run any of the package.
PAUSE = """
import os, pathlib, sys, time

def pause():
    folder = pathlib.Path(__file__).parent
    (folder / "paused").touch()
    while not (folder / "go").exists():
        time.sleep(0.01)

if os.environ["PAUSE_AT"] == "python":
    pause()
sys.addaudithook(lambda event, details: event == "import" and details[0] == os.environ["PAUSE_AT"] and pause())
"""


@pytest.fixture
def root(tmp_path, write_program):
    """A checkout that is set up, with the Python and the launcher of these tests."""
    root = tmp_path.resolve()
    shutil.copytree(ROOT / "run", root / "run", ignore=shutil.ignore_patterns("scenarios"))
    (root / "lambert_hpc/kernels").mkdir(parents=True)
    (root / "lambert_hpc/kernels/_native.abi3.so").touch()
    write_program(root / ".venv/bin/python", f'exec {shlex.quote(sys.executable)} "$@"')
    write_program(root / ".venv/bin/mpiexec", f'exec {shlex.quote(mpiexec())} "$@"')
    (root / ".venv/stamps").mkdir()
    for stamp in ("stack", "plot", "kernels"):
        (root / ".venv/stamps" / stamp).write_text(f"{root}\n")
    (root / "site").mkdir()
    (root / "site/sitecustomize.py").write_text(PAUSE)
    return root


def wait_for(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def stopped(root, command, pause_at, number, everyone=False):
    """The one message of a command that gets a signal while it is paused."""
    variables = {"LAMBERT_VENV": None, "PYTHONPATH": root / "site", "PAUSE_AT": pause_at}
    with Job(command, env=variables) as job:
        wait_for((root / "site/paused").exists)
        for pid in job.pid, *(descendants(job.pid) if everyone else ()):
            os.kill(pid, number)
        time.sleep(0.3)
        (root / "site/go").touch()
        done = job.finish()
    assert done.returncode == 75, done.stderr
    (message,) = done.stderr.splitlines()
    return message


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGUSR1])
@pytest.mark.parametrize("ranks", [[], ["-n", 2]])
def test_while_python_starts(root, ranks, number):
    message = stopped(root, [root / "run/lambert", *ranks, "doctor"], "python", number)
    assert f"stopped: by {number.name} during start-up" in message


def test_while_python_starts_and_a_scheduler_signals_every_process(root):
    command = [root / "run/lambert", "-n", 2, "doctor"]
    assert "by SIGTERM" in stopped(root, command, "python", signal.SIGTERM, everyone=True)


def test_before_the_launcher_listens_a_solve_stops_with_a_checkpoint_that_resumes(root, write_program):
    slow = f"cd {shlex.quote(str(root))}/site; touch paused; until [[ -e go ]]; do sleep 0.01; done"
    write_program(root / ".venv/bin/mpiexec", f'{slow}\nexec {shlex.quote(mpiexec())} "$@"')
    words = "solve", scenario_file(root / "a.toml"), "--out", root / "out"
    assert "with a checkpoint" in stopped(root, [root / "run/lambert", "-n", 2, *words], "", signal.SIGTERM)
    assert (root / "out/checkpoint.h5").exists()
    assert solve_small(root / "out", resume=True)["status"] == "converged"


@pytest.mark.parametrize("module", ["mpi4py", "lambert_hpc.kernels"])
def test_while_the_bare_command_loads_its_libraries(root, module):
    command = python_command("-m", "lambert_hpc", "export", root / "out", "--oem", root / "a.oem")
    assert "by SIGTERM during start-up" in stopped(root, command, module, signal.SIGTERM)


@pytest.mark.parametrize("everyone", [False, True])
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGUSR1])
def test_during_set_up_which_ends_too(root, write_program, number, everyone):
    (root / ".venv/stamps/kernels").unlink()
    site = shlex.quote(str(root / "site"))
    write_program(root / "run/setup", f"sleep 600 &\necho $! >{site}/compiler\n: >{site}/paused\nwait")
    message = stopped(root, [root / "run/lambert", "-n", 2, "doctor"], "", number, everyone)
    assert f"by {number.name} during start-up" in message
    command_line = Path("/proc", (root / "site/compiler").read_text().strip(), "cmdline")
    wait_for(lambda: not command_line.exists() or not command_line.read_bytes())
