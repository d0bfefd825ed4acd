"""The problem to solve, and the settings of a run."""

from dataclasses import dataclass, field

from lambert_hpc.arrays import Triple
from lambert_hpc.physics.endpoint import Endpoint
from lambert_hpc.physics.gravity import Gravity

Vector = tuple[float, float, float]


@dataclass(frozen=True)
class GridSettings:
    """The [grid] section. The solver picks whatever is left as None."""

    points: Triple | None = None
    time_steps: int | None = None
    frame: str = "moving"
    half_width_sigmas: float | None = None
    lower_km: Vector | None = None
    upper_km: Vector | None = None


@dataclass(frozen=True)
class SolverSettings:
    """The [solver] section."""

    method: str = "auto"
    max_iterations: int = 500
    tolerance: float = 1e-5
    accelerate: bool = True
    operator: str = "matrix_free"


@dataclass(frozen=True)
class OutputSettings:
    """The [output] section."""

    snapshots: int | None = None


@dataclass(frozen=True)
class CheckpointSettings:
    """The [checkpoint] section."""

    interval_s: float = 300.0
    wall_limit_s: float | None = None


@dataclass(frozen=True)
class Scenario:
    """Steer dx = v dt + sqrt(2 epsilon) dw from `start` to `target` in the flight time, at least cost."""

    flight_time_s: float
    epsilon_km2_s: float
    start: Endpoint
    target: Endpoint
    gravity: Gravity = field(default_factory=Gravity)
    grid: GridSettings = field(default_factory=GridSettings)
    solver: SolverSettings = field(default_factory=SolverSettings)
    output: OutputSettings = field(default_factory=OutputSettings)
    checkpoint: CheckpointSettings = field(default_factory=CheckpointSettings)
    start_velocity_km_s: Vector | None = None
    target_velocity_km_s: Vector | None = None
    notes: tuple[str, ...] = ()
    source_text: str = ""
