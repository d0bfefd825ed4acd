"""The mean offset of noisy paths from their ballistic arc.

Gravity's mean over the paths' scatter differs from its value on the arc. That difference is a force, which the arc's
state transition matrix turns into an offset.
"""

from collections.abc import Callable

import numpy as np

from lambert_hpc.arrays import Array
from lambert_hpc.dynamics.frame import MovingFrame

_INTERVALS = 32
"""The force is integrated by the midpoint rule on this many intervals. It is smooth, and only a small correction."""


def mean_drift_km(frame: MovingFrame, scatter_km2: Callable[[Array], Array], times_s: Array) -> Array:
    """The offset at `times_s`, with shape (times, 3), from the arc that has the paths' mean arrival.

    `scatter_km2(times_s)` gives the paths' covariances about that arc.
    """
    if not frame.epsilon_km2_s:
        return np.zeros((len(times_s), 3))
    edges_s = np.linspace(0, frame.flight_time_s, _INTERVALS + 1)
    middles_s = (edges_s[1:] + edges_s[:-1]) / 2
    states, (variances, axes) = frame.arc.at(middles_s), np.linalg.eigh(scatter_km2(middles_s))
    arms, gradient = (axes * np.sqrt(3 * np.abs(variances))[:, None]).swapaxes(1, 2), frame.potential.gradient
    around = gradient(states.position[:, None] + np.hstack([arms, -arms]), middles_s[:, None])
    force = gradient(states.position, middles_s) - around.mean(axis=1)
    transitions = np.hstack([states.transition, states.transition_rate])
    kicks = np.linalg.solve(transitions, np.pad(force, [(0, 0), (3, 0)])[..., None])[..., 0] * edges_s[1]
    sums = np.cumsum(np.pad(kicks, [(1, 0), (0, 0)]), axis=0)
    so_far = np.column_stack([np.interp(times_s, edges_s, column) for column in sums.T])
    so_far[:, 3:] -= np.linalg.solve(frame.arc.ends.phi_rv[1], frame.arc.ends.transition[1] @ sums[-1])
    return np.asarray(np.einsum("tij,tj->ti", frame.arc.at(times_s).transition, so_far))
