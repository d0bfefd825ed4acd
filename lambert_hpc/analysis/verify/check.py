"""One check's figure, threshold and verdict."""

import math
from dataclasses import dataclass, field
from typing import Any

CAUSTICS = "the cloud passes caustics, where no snapshot resolves it"
"""Why a check is skipped that needs the times between the ends."""
DERIVED = "the compact form derives {}"
"""Why a check is skipped that would only compare a formula with itself."""


@dataclass(frozen=True)
class Check:
    """A check passes if its figure is a number no greater than its threshold."""

    name: str
    figure: float = math.nan
    threshold: float = math.nan
    unit: str = ""
    details: dict[str, Any] = field(default_factory=dict)
    skipped: str = ""
    """Why the check says nothing about this solution, if it does not."""

    @property
    def verdict(self) -> str:
        if self.skipped:
            return "skipped"
        return "pass" if self.figure <= self.threshold < math.inf else "fail"

    def record(self) -> dict[str, Any]:
        numbers = {"figure": self.figure, "threshold": self.threshold, "unit": self.unit}
        return {"verdict": self.verdict, **numbers, "reason": self.skipped or None, "details": self.details}
