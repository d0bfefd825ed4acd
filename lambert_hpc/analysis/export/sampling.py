"""The times at which a leg is tabulated, close enough for a reader to interpolate states and covariances."""

import math
from typing import NamedTuple

import numpy as np

from lambert_hpc.analysis.export.moments import LegMoments
from lambert_hpc.arrays import Array

_STEP_RAD = math.radians(2)
"""The largest angle that a step sweeps. Over it, Hermite's polynomial of degree 5 follows a circle to 4e-13 radii."""
_NOISE_SHARE = 0.1
"""The share of the smallest variance that noise may add in a step. Readers carry a covariance without noise."""
_FEWEST_STEPS = 16
"""The fewest steps of a leg, which serve a reader that uses a Lagrange polynomial of degree up to 16."""
_SHORTEST_STEP_S = 1e-3
"""The shortest step: a thousand times the last digit of an epoch."""


class Samples(NamedTuple):
    times_s: Array
    """Times from the start of the whole flight."""
    means: Array
    covariances: Array


def sample(moments: LegMoments) -> Samples:
    """A leg's moments at its snapshots, and at the times that come of halving every step that is too long."""
    leg = moments.leg
    gaps = np.diff(leg.times_s)
    times = leg.times_s[np.concatenate([[True], np.minimum(gaps[1:], gaps[:-1]) >= _SHORTEST_STEP_S, [True]])]
    means, covariances = moments.at(times)
    while True:
        rates, steps = _steps_per_s(moments, times, means, covariances), np.diff(times)
        long = np.flatnonzero((steps * np.maximum(rates[1:], rates[:-1]) > 1) & (steps >= 2 * _SHORTEST_STEP_S))
        if not long.size:
            return Samples(leg.begin_s + times, means, covariances)
        middles = times[long] + steps[long] / 2
        pairs = zip((times, means, covariances), (middles, *moments.at(middles)), strict=True)
        times, means, covariances = (np.insert(old, long + 1, new, axis=0) for old, new in pairs)


def _steps_per_s(moments: LegMoments, times_s: Array, means: Array, covariances: Array) -> Array:
    leg, gravity, potential = moments.leg, moments.leg.frame.gravity, moments.leg.frame.potential
    variances = np.linalg.eigvalsh(covariances[:, :3, :3])
    # The mean of a cloud that passes on both sides of the body may cross its centre.
    radius = np.maximum(np.linalg.norm(means[:, :3], axis=1), np.sqrt(variances[:, 2]))
    speed = np.maximum(np.linalg.norm(means[:, 3:], axis=1), np.sqrt(gravity.mu_km3_s2 / radius))
    turning = speed / radius if gravity.mu_km3_s2 or not potential.perturbed else np.zeros(len(means))
    if potential.perturbed:  # A flyby or a well turns the path at the rate of its own tide.
        turning = np.maximum(
            turning, np.sqrt(np.linalg.eigvalsh(potential.hessian(means[:, :3], times_s))[:, -1].clip(0))
        )
    rates = np.maximum(turning / _STEP_RAD, 2 * leg.epsilon_km2_s / variances[:, 0] / _NOISE_SHARE)
    return np.asarray(np.maximum(rates, _FEWEST_STEPS / leg.flight_time_s))
