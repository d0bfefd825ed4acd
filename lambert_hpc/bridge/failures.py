"""The ways in which a solve fails on one grid. The driver acts on their types and fields."""

from enum import Enum, auto

from lambert_hpc.errors import UntrustedResult


class Remedy(Enum):
    """What the driver may try next."""

    FINER_GRID = auto()
    WIDER_BOX = auto()
    OTHER_ENGINE = auto()
    NONE = auto()
    """The grid that the scenario gives is too coarse, and only the user can change that."""


class Unresolved(UntrustedResult):
    """The grid or the engine does not resolve the problem. `cure` tells the user what to change."""

    def __init__(self, symptom: str, cure: str = "", remedy: Remedy = Remedy.FINER_GRID) -> None:
        super().__init__(symptom, cure, remedy)
        self.symptom, self.cure, self.remedy = symptom, cure, remedy

    def __str__(self) -> str:
        return f"{self.symptom}: {self.cure}" if self.cure else self.symptom


class Breakdown(Unresolved):
    """The sweeps themselves failed, so a grid that is only a little finer will fail too."""


class Stall(Unresolved):
    """The recursion makes no progress. A grid that is only a little finer is likely to do the same, at more cost."""


class Uncertified(Unresolved):
    """The policy failed a check, but the cost is sound and still serves a finer grid's error estimate."""


class NotConverged(UntrustedResult):
    """The recursion has used all the iterations that the scenario allows."""
