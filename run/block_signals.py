"""Usage: block_signals.py --block-signal=TERM,USR1 COMMAND...

Run a command with signals blocked, where `env` is too old for --block-signal (before coreutils 8.31).
"""

import os
import signal
import sys

names = sys.argv[1].removeprefix("--block-signal=").split(",")
signal.pthread_sigmask(signal.SIG_BLOCK, [signal.Signals[f"SIG{name}"] for name in names])
signal.signal(signal.SIGPIPE, signal.SIG_DFL)  # Python ignores it, and the command would inherit that.
os.execvp(sys.argv[2], sys.argv[2:])
