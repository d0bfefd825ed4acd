"""The signals that ask a solve to stop with a checkpoint. It imports nothing heavy, so that it can be first."""

import atexit
import os
import signal
from contextlib import suppress

_SIGNALS = (signal.SIGTERM, signal.SIGUSR1)
_received: list[int] = []


def listen() -> None:
    """Have SIGTERM and SIGUSR1 noted from now on, in place of ending the process."""
    for number in _SIGNALS:
        signal.signal(number, lambda received, _: _received.append(received))
        signal.siginterrupt(number, False)  # Libraries in C do not all retry a call that a signal cuts short.
        # As Python exits it restores the default, which would turn a late signal into a failure.
        atexit.register(signal.signal, number, signal.SIG_IGN)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, _SIGNALS)  # run/lambert blocks them while Python starts.


def take_over() -> None:
    """Take over from run/lambert the requests to stop that came during start-up. Call it once every rank listens.

    run/lambert leaves those requests in a folder, as files named for their signals. It passes signals on once that
    folder is gone, and only an empty folder can go, so no request is lost.
    """
    if folder := os.environ.get("LAMBERT_STARTING"):
        try:
            os.rmdir(folder)  # noqa: PTH106 (pathlib is slow to import)
        except OSError:
            with suppress(OSError):  # Another rank was first, or the folder is on another host.
                _received.extend(signal.Signals[name] for name in os.listdir(folder))  # noqa: PTH208


def stop_listening() -> int:
    """Have the signals end the process again, and return the number of one that has come, or 0."""
    for number in _SIGNALS:
        signal.signal(number, signal.SIG_DFL)
    return max(_received, default=0)


def received() -> bool:
    return bool(_received)
