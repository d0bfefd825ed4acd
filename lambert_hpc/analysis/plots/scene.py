"""All that the figures show of a solution. Its size does not depend on the grid's, or on the number of flights."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from scipy.interpolate import make_interp_spline

from lambert_hpc.analysis.plots.cloud import Cloud, read_cloud
from lambert_hpc.analysis.plots.paths import Paths, find_paths
from lambert_hpc.analysis.plots.track import Track
from lambert_hpc.arrays import Array
from lambert_hpc.dynamics.chief import ChiefPath
from lambert_hpc.dynamics.gravity import Gravity
from lambert_hpc.parallel.collective import on_root
from lambert_hpc.solution.reader import Solution

_CLOUDS = 9
"""The most times that a figure shows: the ends and the eighths between them."""

_TARGET_SAMPLES = 400_000
"""The draws from the target. A histogram with 60 filled bins is then smooth to about 1%."""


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
    summary: dict[str, Any]
    planets: dict[str, str]
    """For each end that is a body by name, that body."""
    chief: ChiefPath | None

    @property
    def burns_s(self) -> Array:
        """The times of the mid-course burns that the route plans between the user's own densities."""
        return np.array([burn["time_s"] for burn in self.summary.get("route", {}).get("mid_course_burns", ())])

    def spaced(self, count: int) -> list[Cloud]:
        """Up to this many clouds, at about even times."""
        return [self.clouds[n] for n in _nearest_even(np.array([cloud.time_s for cloud in self.clouds]), count)]

    def paths_km(self, times_s: Array) -> Array:
        """The whole paths between their stored times too, where they follow the track. Chords would cut its bend."""
        stored_s = self.paths.time_s
        offsets_km = self.paths.position_km - self.track.states(stored_s)[0]
        offsets_km = make_interp_spline(stored_s, offsets_km, k=1, axis=1, check_finite=False)(times_s)
        return np.asarray(self.track.states(times_s)[0] + offsets_km)

    @property
    def fine_times_s(self) -> Array:
        """Times at which a path is drawn smoothly."""
        return np.union1d(np.linspace(0, self.flight_time_s, 600 + 100 * len(self.waypoints_s)), self.paths.time_s)


def read_scene(solution: Solution, comm: MPI.Intracomm, out: Path | None = None) -> Scene:
    """Give every rank all that the figures need. Collective."""
    paths = find_paths(solution, comm, out)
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
        summary=solution.summary,
        planets=solution.scenario.get("planets", {}),
        chief=ChiefPath.of_record(solution.scenario),
    )


def _nearest_even(times_s: Array, count: int) -> list[int]:
    return sorted({int(np.abs(times_s - wanted).argmin()) for wanted in np.linspace(0, times_s[-1], count)})
