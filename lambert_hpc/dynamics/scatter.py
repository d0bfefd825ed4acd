"""How far noisy paths lie from their ballistic arc on average, since gravity averages otherwise over their scatter."""

from collections.abc import Callable

import numpy as np

from lambert_hpc.arrays import Array
from lambert_hpc.dynamics.frame import MovingFrame

_SEGMENTS = 32


def mean_drift_km(frame: MovingFrame, scatter_km2: Callable[[Array], Array], times_s: Array) -> Array:
    """At these times, for paths with the given covariance about an arc that has their mean arrival."""
    if not frame.epsilon_km2_s:
        return np.zeros((len(times_s), 3))
    edges_s = np.linspace(0, frame.flight_time_s, _SEGMENTS + 1)
    middles_s = (edges_s[1:] + edges_s[:-1]) / 2
    states, (variances, axes) = frame.arc.at(middles_s), np.linalg.eigh(scatter_km2(middles_s))
    arms, gradient = (axes * np.sqrt(3 * np.abs(variances))[:, None]).swapaxes(1, 2), frame.gravity.gradient
    force = gradient(states.position) - gradient(states.position[:, None] + np.hstack([arms, -arms])).mean(axis=1)
    transitions = np.hstack([states.transition, states.transition_rate])
    kicks = np.linalg.solve(transitions, np.pad(force, [(0, 0), (3, 0)])[..., None])[..., 0] * edges_s[1]
    sums = np.cumsum(np.pad(kicks, [(1, 0), (0, 0)]), axis=0)
    so_far = np.column_stack([np.interp(times_s, edges_s, column) for column in sums.T])
    so_far[:, 3:] -= np.linalg.solve(frame.arc.ends.phi_rv[1], frame.arc.ends.transition[1] @ sums[-1])
    return np.asarray(np.einsum("tij,tj->ti", frame.arc.at(times_s).transition, so_far))
