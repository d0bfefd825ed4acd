"""The limits past which a result is not trusted. docs/accuracy.md has a table of them."""

from collections.abc import Iterable
from dataclasses import dataclass

from lambert_hpc.bridge.failures import Remedy, Unresolved
from lambert_hpc.errors import UntrustedResult

Figures = dict[str, float]
"""Measurements under their names in the `diagnostics` of summary.json."""


@dataclass(frozen=True)
class Check:
    """An upper limit on the figure called `name`. `symptom` is a format string with a place for that figure."""

    name: str
    limit: float
    symptom: str
    cure: str = "raise [grid] points"
    remedy: Remedy = Remedy.FINER_GRID
    kind: type[Unresolved] = Unresolved
    of_snapshots: bool = False
    """Whether the figure is measured on the snapshots, of which an engine may make none if they are not stored."""

    def failure(self, figure: float) -> Unresolved:
        symptom = f"{self.symptom.format(figure)} (limit {self.limit:g})"
        return self.kind(symptom, self.cure, self.remedy, self.name, figure)


_LEEWAY = 3.0
"""The largest factor by which a figure that no grid cures still varies from level to level."""

_MORE_STEPS = "raise [grid] time_steps and points"

# The driver measures these figures itself, for any engine that lists their checks.
SAMPLING_ERROR = Check("sampling_error", 0.03, "the grid misses an endpoint's mass, mean or covariance by {:.2g}")
LOST_MASS = Check("lost_mass", 1e-4, "a factor is not positive under {:.2g} of the endpoints' mass", _MORE_STEPS)
FACE_MASS = Check(
    "face_mass",
    1e-3,
    "{:.2g} of the mass lies at the box's faces",
    "widen the box in [grid]",
    Remedy.WIDER_BOX,
    of_snapshots=True,
)
MASS_ERROR = Check("mass_error", 2e-3, "the mass drifts by {:.2g}", _MORE_STEPS, of_snapshots=True)

# An engine whose factors can be negative gives this figure with each snapshot.
NEGATIVE_MASS = Check("negative_mass", 1e-3, "{:.2g} of the mass is negative", _MORE_STEPS, of_snapshots=True)


class Checklist:
    """The checks that an engine owes on one level, and the figures measured so far."""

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

    def require_complete(self, snapshots: int) -> None:
        """Raise UntrustedResult if a check has no figure, so that none can be skipped in silence."""
        owed = (check.name for check in self._checks if snapshots or not check.of_snapshots)
        if missing := [name for name in owed if name not in self.figures]:
            raise UntrustedResult(f"the engine did not measure {' or '.join(missing)}, which is a fault in its code")
