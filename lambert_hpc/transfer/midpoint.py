"""The moments of position at any time of a leg, between those at its ends, its middle and its snapshots."""

import numpy as np

from lambert_hpc.arrays import Array
from lambert_hpc.bridge.engine import Problem
from lambert_hpc.bridge.moments import Answer

KEYS = "midpoint_mean_km", "midpoint_covariance_km2"


class MomentSeries:
    """Interpolates what the frame leaves of the moments. The covariance goes by its logarithm, to stay definite."""

    def __init__(self, problem: Problem, wanted_s: float) -> None:
        self._frame, self._wanted_s = problem.frame, wanted_s
        self._known: dict[float, Array] = {}
        scenario = problem.scenario
        for time_s, end in ((0.0, scenario.start), (scenario.flight_time_s, scenario.target)):
            self.add(time_s, dict(zip(KEYS, (end.mean_km, end.covariance_km2), strict=True)))

    def add(self, time_s: float, moments: Answer) -> None:
        """The first moments that are given for a time hold."""
        pose = self._frame.pose(time_s)
        variances, axes = np.linalg.eigh(pose.inverse_axes @ moments[KEYS[1]] @ pose.inverse_axes.T)
        rows = np.vstack([moments[KEYS[0]] - pose.centre_km, axes * np.log(variances) @ axes.T])
        self._known.setdefault(float(time_s), rows)

    def answer(self) -> tuple[Answer, dict[str, float]]:
        """The moments from the four nearest times, and as their errors, the changes from leaving out the furthest."""
        nearest = sorted(self._known, key=lambda time_s: abs(time_s - self._wanted_s))[:4]
        best, rough = self._through(nearest), self._through(nearest[:-1])
        return best, {key: float(np.linalg.norm(best[key] - rough[key])) for key in KEYS}

    def _through(self, times_s: list[float]) -> Answer:
        powers = np.vander((np.array(times_s) - self._wanted_s) / np.ptp(times_s), increasing=True)
        rows = np.tensordot(np.linalg.inv(powers)[0], [self._known[time_s] for time_s in times_s], axes=1)
        pose, (logs, axes) = self._frame.pose(self._wanted_s), np.linalg.eigh(rows[1:])
        root = pose.axes_km @ axes * np.exp(logs / 2)
        return dict(zip(KEYS, (pose.centre_km + rows[0], root @ root.T), strict=True))
