"""All that the figures show of a solution. Its size does not depend on the grid's, or on the number of flights."""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from lambert_hpc.analysis.plots.cloud import Cloud, read_cloud
from lambert_hpc.analysis.plots.paths import Paths, find_paths
from lambert_hpc.analysis.plots.track import Track
from lambert_hpc.arrays import Array
from lambert_hpc.dynamics.gravity import Gravity
from lambert_hpc.parallel.collective import on_root
from lambert_hpc.solution.reader import Solution

_CLOUDS = 9
"""The most times that a figure shows: the ends and the eighths between them."""

_TARGET_SAMPLES = 400_000
"""The draws from the target. A histogram of 60 bins is then smooth to about 1%."""


@dataclass(frozen=True)
class Scene:
    flight_time_s: float
    epsilon_km2_s: float
    gravity: Gravity
    clouds: list[Cloud]
    track: Track
    paths: Paths
    target_km: Array
    """Draws from the target."""
    history: dict[str, Array]
    waypoints_s: Array

    def spaced(self, count: int) -> list[Cloud]:
        """Up to this many clouds, at about even times."""
        return [self.clouds[n] for n in _nearest_even(np.array([cloud.time_s for cloud in self.clouds]), count)]


def read_scene(solution: Solution, comm: MPI.Intracomm) -> Scene:
    """Give every rank all that the figures need. Collective."""
    paths = find_paths(solution, comm)
    clouds = [read_cloud(*solution.snapshot(snapshot), comm) for snapshot in _nearest_even(solution.times_s, _CLOUDS)]
    return Scene(
        flight_time_s=solution.flight_time_s,
        epsilon_km2_s=solution.epsilon_km2_s,
        gravity=solution.legs[0].frame.gravity,
        clouds=clouds,
        track=Track({leg.begin_s: leg.frame for leg in solution.legs}, clouds),
        paths=paths,
        target_km=on_root(comm, lambda: solution.sample_target(_TARGET_SAMPLES, np.random.default_rng(0))),
        history=solution.history,
        waypoints_s=np.array([leg.begin_s for leg in solution.legs[1:]]),
    )


def _nearest_even(times_s: Array, count: int) -> list[int]:
    return sorted({int(np.abs(times_s - wanted).argmin()) for wanted in np.linspace(0, times_s[-1], count)})
