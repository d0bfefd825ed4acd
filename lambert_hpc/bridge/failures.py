"""The ways in which a solve fails on one level. The driver acts on their types and fields, never on their text."""

import math
from enum import Enum, auto

from lambert_hpc.errors import InputError, UntrustedResult


class Remedy(Enum):
    """What the driver may try after a failure."""

    FINER_GRID = auto()
    WIDER_BOX = auto()
    OTHER_ENGINE = auto()
    NONE = auto()
    """The grid that the scenario gives is too coarse, and only the user can change that."""


class Unresolved(UntrustedResult):
    """The level or the engine does not resolve the problem.

    `cure` tells the user what to change. `check` names the test that failed and `figure` is its measurement, by which
    the driver sees whether finer grids help.
    """

    def __init__(
        self,
        symptom: str,
        cure: str = "",
        remedy: Remedy = Remedy.FINER_GRID,
        check: str = "",
        figure: float = math.inf,
    ) -> None:
        super().__init__(symptom, cure, remedy, check, figure)
        self.symptom, self.cure, self.remedy, self.check, self.figure = symptom, cure, remedy, check, figure

    def __str__(self) -> str:
        return f"{self.symptom}: {self.cure}" if self.cure else self.symptom


class Uncertified(Unresolved):
    """The policy failed a check, but the level's answer is sound and still serves a finer level's error estimate."""


class NotConverged(UntrustedResult):
    """The recursion has used all the iterations that the scenario allows."""


class Shortage(InputError):
    """A level needs more memory than this job has, or fewer ranks. Another job may solve the same problem."""
