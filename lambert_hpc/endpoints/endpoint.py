"""What the solver asks of a start or target distribution."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from lambert_hpc.arrays import Array
from lambert_hpc.endpoints.lattice import Lattice
from lambert_hpc.endpoints.motion import Motion


class Endpoint(ABC):
    """A probability density of position in the scenario's inertial frame.

    The whitening W that some methods take defines coordinates xi = W (x - mean), in which the
    covariance is the identity.
    """

    mean_km: Array
    covariance_km2: Array
    frame = ""
    """The name of an orbit file's own frame, for an end that a scenario has yet to convert. Any other has none."""
    smooth = True
    """False if the density has edges, so that grids hold its cell averages."""
    entropy: float
    """Minus the mean of `log_density`. Only a density with edges needs it, since averaging over cells raises it."""

    relative: Any = None
    """The `Relative` that a scenario has placed as this end, if it was given beside a chief."""

    @cached_property
    def motion(self) -> Motion:
        """What the density itself knows of the velocities of its orbits."""
        return Motion.unknown(self.mean_km, self.covariance_km2)

    @property
    def local(self) -> tuple[object, ...]:
        """The parts that are not sent when a rank takes rank 0's endpoint: they are too large, or do not pickle."""
        return (type(self),)

    @abstractmethod
    def log_density(self, points_km: Array) -> Array:
        """The log of the density in 1/km^3 at points of shape (..., 3); -inf where it is zero."""

    def cell_log_density(self, centres_km: Array, steps_km: Array) -> Array:
        """The log density that cells with these centres should hold: its value if smooth, and else its average.

        The columns of `steps_km` are a cell's edges.
        """
        return self.log_density(centres_km)

    def log_density_on(self, lattice: Lattice) -> Array:
        """`cell_log_density` for the cells of a lattice, with the lattice's shape."""
        return self.cell_log_density(lattice.points(), lattice.steps_km)

    @abstractmethod
    def sample(self, count: int, generator: np.random.Generator) -> Array:
        """Independent draws, with shape (count, 3)."""

    @abstractmethod
    def extent(self, whitening: Array, tail: float) -> tuple[Array, Array]:
        """The corners in xi of a box with at most about `tail` of the mass beyond each face."""

    @abstractmethod
    def finest_scale(self, whitening: Array) -> Array:
        """Along each xi axis, the width of the narrowest feature: a spacing this fine integrates the density well.

        It is 1 for a Gaussian, and the narrowest component's conditional sigma for a mixture.
        """

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """A small JSON record with a "kind", which differs between any two different densities."""


def moment_error(mean: Array, covariance: Array) -> float:
    """How far whitened moments are from 0 and the identity, along the worst direction; 1 if they are not numbers."""
    if not np.isfinite(covariance).all():
        return 1.0
    return float(max(np.linalg.norm(mean), np.linalg.norm(covariance - np.eye(3), 2)))
