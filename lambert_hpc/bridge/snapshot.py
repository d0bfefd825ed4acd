"""The bridge at one time."""

from dataclasses import dataclass, field

from lambert_hpc.arrays import Array
from lambert_hpc.dynamics.pose import Pose
from lambert_hpc.grids.grid import Grid
from lambert_hpc.grids.wall import Wall


@dataclass(frozen=True)
class Snapshot:
    """This rank's blocks. A factor u is held as 2 epsilon log(u/g), which stays finite as epsilon goes to 0."""

    grid: Grid
    pose: Pose
    backward: Array
    """The correction p, which is -inf where the backward factor is not positive."""
    forward: Array
    density: Array
    """The density per unit volume of xi."""
    figures: dict[str, float] = field(default_factory=dict)
    """Figures over all ranks, for the engine's checks. Each is judged at its worst snapshot."""
    wall: Wall | None = None
    """The surface on which the factors vanish, if the grid comes near it."""
    from_particles: bool = False
    """Whether the density is made of particles, and so holds only as a mean over a few cells."""
