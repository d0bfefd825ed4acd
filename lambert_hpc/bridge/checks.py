"""The limits past which a result is not trusted. docs/accuracy.md explains each."""

from collections.abc import Iterable
from dataclasses import dataclass

from lambert_hpc.bridge.failures import Remedy, Unresolved
from lambert_hpc.errors import UntrustedResult

Figures = dict[str, float]
"""Measurements under their names in the `diagnostics` of summary.json."""


@dataclass(frozen=True)
class Check:
    """A limit on the figure called `name`. The symptom has a place for the figure."""

    name: str
    limit: float
    symptom: str
    cure: str = "raise [grid] points"
    remedy: Remedy = Remedy.FINER_GRID
    kind: type[Unresolved] = Unresolved

    def failure(self, figure: float) -> Unresolved:
        return self.kind(f"{self.symptom.format(figure)} (limit {self.limit:g})", self.cure, self.remedy)


_LEEWAY = 3.0
"""A figure that no grid cures still varies from level to level, by less than this factor."""

_MORE_STEPS = "raise [grid] time_steps and points"

# The driver measures these figures, for any engine that lists them.
SAMPLING_ERROR = Check("sampling_error", 0.03, "the grid misses an endpoint's mass, mean or covariance by {:.2g}")
LOST_MASS = Check("lost_mass", 1e-4, "a factor is not positive under {:.2g} of the endpoints' mass", _MORE_STEPS)
FACE_MASS = Check(
    "face_mass", 1e-3, "{:.2g} of the mass lies at the box's faces", "widen the box in [grid]", Remedy.WIDER_BOX
)
NEGATIVE_MASS = Check("negative_mass", 1e-3, "{:.2g} of the mass is negative", _MORE_STEPS)
MASS_ERROR = Check("mass_error", 2e-3, "the mass drifts by {:.2g}", _MORE_STEPS)


class Checklist:
    """The checks that an engine owes on one grid, and the figures measured so far."""

    def __init__(self, checks: Iterable[Check] = ()) -> None:
        self._checks = tuple(checks)
        self.figures: Figures = {}

    def judge(self, **figures: float) -> None:
        """Add figures, and raise the failure of the first check whose figure is not a number within its limit."""
        self.figures.update(figures)
        for check in self._checks:
            if check.name in self.figures and not self.figures[check.name] <= check.limit:
                raise check.failure(self.figures[check.name])

    def foresee(self, figures: Figures) -> None:
        """Raise the failure of any of these figures that is far past its limit, and that no finer grid cures."""
        for check in self._checks:
            if check.remedy is Remedy.OTHER_ENGINE and figures.get(check.name, 0) > _LEEWAY * check.limit:
                self.figures.update(figures)
                raise check.failure(figures[check.name])

    def require_complete(self) -> None:
        if missing := [check.name for check in self._checks if check.name not in self.figures]:
            raise UntrustedResult(f"the engine did not measure {' or '.join(missing)}, which is a fault in its code")
