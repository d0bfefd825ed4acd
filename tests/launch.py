"""Start the command, or a script, on any number of ranks. `ranks=1` runs it without a launcher."""

import contextlib
import os
import re
import shutil
import signal
import subprocess
import sys
import textwrap
from pathlib import Path

TESTS = Path(__file__).resolve().parent
ROOT = TESTS.parent
TIMEOUT_S = 120

# Open MPI's settings for many ranks on one small machine. Other MPIs ignore them.
OPEN_MPI = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "HWLOC_COMPONENTS": "-gl,-opencl,-pci,-linuxio",
    "OMPI_MCA_pml": "ob1",
    "OMPI_MCA_btl": "self,vader",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
    "PRTE_MCA_prte_execute_quiet": "1",
    "OMPI_MCA_sharedfp": "^sm,lockedfile",
    "OMPI_MCA_ess_singleton_isolated": "1",
    "OMPI_MCA_orte_execute_quiet": "1",
    "OMPI_MCA_odls_base_sigkill_timeout": "0",
}
# Open MPI 5 adds this to any exit status but 0, and has no setting that silences it.
EXIT_BANNER = re.compile(r"^-+\n\w+ detected that one or more processes exited with non-zero.*?^-+\n", re.M | re.S)


def mpiexec():
    """The launcher of this Python's MPI, which run/setup leaves beside it."""
    return shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"


def environment(changes=None):
    """A child's environment, with `changes`, in which None unsets a variable.

    MPI_Init adds variables that would make a child join this process's job. They are not in os.environ, which is a copy
    from before, so passing the environment explicitly leaves them out.
    """
    path = os.pathsep.join(filter(None, [str(TESTS), os.environ.get("PYTHONPATH")]))
    merged = {**OPEN_MPI, **os.environ, "PYTHONPATH": path, **(changes or {})}
    return {name: str(value) for name, value in merged.items() if value is not None}


def python_command(*args, ranks=1):
    launcher = [mpiexec(), "-n", ranks] if ranks > 1 else []
    return [*launcher, sys.executable, *args]


def descendants(pid):
    """The ids of all processes below `pid`, parents first."""
    listing = subprocess.run(["ps", "-A", "-o", "pid=,ppid="], capture_output=True, text=True, check=True, timeout=30)
    pairs = [tuple(map(int, line.split())) for line in listing.stdout.splitlines()]
    found = [pid]
    for known in found:
        found.extend(child for child, parent in pairs if parent == known)
    return found[1:]


class Job(subprocess.Popen):
    """A running command with its output captured. Leaving a `with` block ends it and all its ranks."""

    def __init__(self, command, cwd=None, env=None):
        super().__init__(
            [str(word) for word in command],
            cwd=cwd,
            env=environment(env),
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            start_new_session=True,
        )

    def kill(self):
        """SIGKILL every process of the job. Launchers put their ranks in process groups of their own."""
        if self.poll() is None:
            for pid in [*reversed(descendants(self.pid)), -self.pid]:
                with contextlib.suppress(ProcessLookupError):
                    os.kill(pid, signal.SIGKILL)

    def finish(self, timeout=TIMEOUT_S):
        """Wait for the end, and return a CompletedProcess."""
        try:
            stdout, stderr = self.communicate(timeout=timeout)
        except subprocess.TimeoutExpired:
            self.kill()
            stdout, stderr = self.communicate(timeout=30)
            raise AssertionError(f"{self.args} took more than {timeout} s:\n{stdout}\n{stderr}") from None
        return subprocess.CompletedProcess(self.args, self.returncode, stdout, EXIT_BANNER.sub("", stderr))

    def __exit__(self, *exception):
        self.kill()
        super().__exit__(*exception)


def run(command, timeout=TIMEOUT_S, cwd=None, env=None):
    """Run any command to its end."""
    with Job(command, cwd, env) as job:
        return job.finish(timeout)


def start_cli(*args, ranks=1, cwd=None, env=None):
    """Start `lambert-hpc ARGS`, for a test that signals it. Launchers pass SIGUSR1 on, but end the job on SIGTERM."""
    return Job(python_command("-m", "lambert_hpc", *args, ranks=ranks), cwd, env)


def run_cli(*args, ranks=1, timeout=TIMEOUT_S, cwd=None, env=None):
    """Run `lambert-hpc ARGS`."""
    return run(python_command("-m", "lambert_hpc", *args, ranks=ranks), timeout, cwd, env)


def run_script(source_or_path, *args, ranks=1, timeout=TIMEOUT_S, cwd=None, env=None):
    """Run Python source, which may be indented, or a file. An exception on one rank ends all."""
    is_file = isinstance(source_or_path, Path) or (source_or_path.endswith(".py") and "\n" not in source_or_path)
    script = [source_or_path] if is_file else ["-c", textwrap.dedent(source_or_path)]
    guard = ["-m", "mpi4py"] if ranks > 1 else []
    return run(python_command(*guard, *script, *args, ranks=ranks), timeout, cwd, env)
