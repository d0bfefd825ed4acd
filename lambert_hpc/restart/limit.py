"""When a sweep, or a study of a solution, should stop, and where it then keeps its work."""

import hashlib
import math
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from lambert_hpc import validate
from lambert_hpc.errors import Interrupted


class Limit:
    """A time limit, counted from now, and a request to stop. With `resume`, the work of a stopped run is taken up."""

    def __init__(
        self, wall_limit_s: float | None = None, should_stop: Callable[[], bool] = lambda: False, resume: bool = False
    ) -> None:
        seconds = math.inf if wall_limit_s is None else validate.positive("wall_limit_s", wall_limit_s)
        self._deadline, self._should_stop, self.resume = time.monotonic() + seconds, should_stop, resume

    def cause(self) -> str:
        """Why this rank would stop now, if it would."""
        return "on request" if self._should_stop() else "at the wall-time limit" * (time.monotonic() >= self._deadline)


def checkpoint_for(result: Path, *settings: object) -> Path:
    """The checkpoint of the run that makes a result. Its name has a hash of the settings, so no other run takes it."""
    return result.with_suffix(f".checkpoint-{hashlib.sha256(repr(settings).encode()).hexdigest()[:12]}{result.suffix}")


def discard(checkpoint: Path) -> None:
    with suppress(OSError):
        checkpoint.unlink()


def stopped(cause: str, done: str, checkpoint: Path, progress: bool) -> Interrupted:
    more = "" if progress else ", and allow more time, as this run completed none"
    return Interrupted(f"{cause}, with {done} kept in {checkpoint}: go on with --resume{more}")
