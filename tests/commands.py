"""Run the command in this process, for tests whose subject is not the process."""

import contextlib
import io
import signal
import subprocess

from lambert_hpc.cli.main import main


def command(*words, cwd="."):
    """Run `lambert-hpc WORDS` on one rank, and return what `launch.run_cli` would."""
    handlers = {number: signal.getsignal(number) for number in (signal.SIGTERM, signal.SIGUSR1)}
    stdout, stderr = io.StringIO(), io.StringIO()
    try:
        with contextlib.chdir(cwd), contextlib.redirect_stdout(stdout), contextlib.redirect_stderr(stderr):
            status = main([str(word) for word in words])
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
    return subprocess.CompletedProcess(words, status, stdout.getvalue(), stderr.getvalue())
