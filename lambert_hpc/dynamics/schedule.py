"""The times of the steps and of the snapshots.

They are even on the frame's clock, except that they crowd towards both ends of the flight, and where the body's surface
moves quickly through the cloud. T/2 is always one of them.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from lambert_hpc.arrays import Array
from lambert_hpc.dynamics.contact import Approach
from lambert_hpc.dynamics.frame import Frame, MovingFrame

_GRADING = 0.8
"""Steps at the ends are shorter than the mean by this share, as the factors are sharpest there."""

_SAMPLES = 256
"""The surface's motion is sampled on this many intervals, which `Approach` halves where it must."""

_WALL_REACH = 2.0
"""The surface's motion is weighted by a Gaussian of its height, with this width in the cloud's sigmas."""

_WALL_SHARE = 0.35
"""Each sigma that the surface travels gets this share of the steps that the flight would have without it. Tuned."""

_FLARE = 8.0
"""Away from a quick passage, an interval's length over the usual one grows at this rate with the share of the flight.
Of twenty intervals, each is then at most half as long again as the last."""


def step_times(frame: Frame, steps: int) -> Array:
    """The `steps` + 1 ends of the steps, with no regard to the body."""
    samples = np.linspace(0, 1, 4097)
    middle = float(np.interp(frame.clock(np.array(frame.flight_time_s / 2)), _graded(samples), samples))
    return _through_middle(frame, steps, middle, 1, _graded)


def wall_times(frame: Frame, steps: int) -> Array:
    """Like `step_times`, with shorter steps while the body's surface moves through the cloud, or turns in it.

    The surface stands still where it comes furthest in, yet that moment decides which paths pass. Steps that followed
    its speed alone would be longest just then, and would leave an error of first order.
    """
    samples = _samples_of(frame, True)
    return samples.spread(steps, np.hypot(samples.travel, samples.turning) + 1.0)


class Passage:
    """The times at which a policy is stored or flown.

    They are those of `step_times`, unless the policy is `walled`, which means that it steers round the body, and the
    surface would pass through the cloud between two of them.
    """

    def __init__(self, frame: Frame, walled: bool = True) -> None:
        samples = self._samples = _samples_of(frame, walled)
        places, lengths = samples.shares[:-1] + np.diff(samples.shares) / 2, 1 / np.maximum(samples.travel, 1)
        self._weights = 1 / (lengths + _FLARE * np.abs(places[:, None] - places)).min(axis=1)

    def enough(self, intervals: int) -> int:
        """The number of intervals that covers the passage, and leaves the rest as finely divided as `intervals`
        would."""
        return round(float(intervals * self._weights @ np.diff(self._samples.shares)))

    def times(self, intervals: int) -> Array:
        return self._samples.spread(intervals, self._weights)


def middle_index(times_s: Array) -> int:
    """The index of T/2 in times that end at T."""
    return int(np.abs(times_s - times_s[-1] / 2).argmin())


def nearest_steps(frame: Frame, times_s: Array, wanted_s: Array) -> list[int]:
    """Distinct indices into `times_s`, one near each wanted time, or all indices if there are too few."""
    if len(wanted_s) >= len(times_s):
        return list(range(len(times_s)))
    places = np.interp(frame.clock(wanted_s), frame.clock(times_s), np.arange(len(times_s)))
    nearest = np.round(places).astype(int)
    free = np.ones(len(times_s), dtype=bool)
    free[nearest] = False
    for place in places[1:][np.diff(nearest) == 0]:  # Each of these shares its nearest step with the one before.
        free[np.where(free, np.abs(np.arange(len(free)) - place), np.inf).argmin()] = False
    return list(np.flatnonzero(~free).tolist())


class _Samples:
    """Short intervals of the flight, and the density of steps that the surface's motion asks for in each.

    A density of 1 is that of `step_times`.
    """

    def __init__(self, frame: Frame, walled: bool) -> None:
        self._frame, self.shares = frame, np.array([0.0, 1.0])
        """The intervals' ends, as shares of the steps of `step_times`."""
        self.travel: Array = np.zeros(1)
        """The density that the surface's speed asks for."""
        self.turning: Array = np.zeros(1)
        """The density for the speed that the surface's acceleration would give it over `_WALL_REACH`."""
        if walled and isinstance(frame, MovingFrame) and frame.obstacle:
            even_s = step_times(frame, _SAMPLES)
            approach = Approach(frame, even_s)
            self._times_s, heights = approach.times_s, approach.heights
            self.shares = np.interp(self._times_s, even_s, np.linspace(0, 1, _SAMPLES + 1))
            widths = np.diff(self.shares)
            speeds = np.diff(heights) / widths
            accelerations = np.gradient(speeds, self.shares[:-1] + widths / 2)
            claim = _WALL_SHARE * np.exp(-0.5 * (heights[1:] * heights[:-1]) / _WALL_REACH**2)
            self.travel = claim * np.abs(speeds)
            self.turning = claim * np.sqrt(2 * _WALL_REACH * np.maximum(accelerations, 0))

    def spread(self, steps: int, weights: Array) -> Array:
        """The ends of `steps` steps, whose density in each interval is in proportion to its weight."""
        if weights.max() == 1:
            return step_times(self._frame, steps)
        work, readings = np.append(0, np.cumsum(weights * np.diff(self.shares))), self._frame.clock(self._times_s)
        middle = work[middle_index(self._times_s)]
        return _through_middle(self._frame, steps, middle, work[-1], lambda done: np.interp(done, work, readings))


@lru_cache(2)
def _samples_of(frame: Frame, walled: bool) -> _Samples:
    """A solve asks for those of one frame many times."""
    return _Samples(frame, walled)


def _through_middle(frame: Frame, steps: int, middle: float, whole: float, reading: Callable[[Array], Array]) -> Array:
    """Times that are even, on each side of T/2, in a measure that runs from 0 through `middle` to `whole`.

    `reading` takes that measure to the frame's clock.
    """
    before = min(max(round(steps * middle / whole), 1), steps - 1)
    times = frame.time_at(reading(np.interp(np.arange(steps + 1), [0, before, steps], [0, middle, whole])))
    times[[0, before, steps]] = 0, frame.flight_time_s / 2, frame.flight_time_s
    return times


def _graded(share: Array) -> Array:
    return share - _GRADING * np.sin(2 * np.pi * share) / (2 * np.pi)
