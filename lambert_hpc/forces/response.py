"""How a small force along a flight moves its arrival, to first order."""

from collections.abc import Sequence

import numpy as np

from lambert_hpc.arrays import Array
from lambert_hpc.dynamics.arc import Arc
from lambert_hpc.dynamics.series import spans, times_in

NEGLIGIBLE_SIGMAS = 0.003
"""A force is left out if it moves the arrival by less than this. That is a tenth of what flights may miss by."""

_STEP_RAD = 0.04
"""The angle between the edges of Gauss's rule. Its four nodes then resolve harmonics of degree 120."""


class Response:
    """Gauss's nodes along consecutive arcs, with the arrival's displacement for a unit acceleration at each.

    `edges_s` replace those for the arcs' own curvature, and suit a force that changes faster than that.
    """

    def __init__(
        self, arcs: Sequence[Arc], target_km2: Array, begin_s: float = 0.0, edges_s: Array | None = None, nodes: int = 4
    ) -> None:
        points, weights = np.polynomial.legendre.leggauss(nodes)
        ends_s, later = np.cumsum([0, *(arc.flight_time_s for arc in arcs)]), np.eye(3, 6)
        parts = []
        for arc, first_s in zip(arcs[::-1], ends_s[-2::-1], strict=True):
            own_s = (
                arc.mesh_s(_STEP_RAD, 32)
                if edges_s is None
                else np.unique((edges_s - first_s).clip(0, arc.flight_time_s))
            )
            times_s = times_in(spans(own_s), points).ravel()
            states, later = arc.at(times_s), later @ np.vstack([arc.ends.transition[1], arc.ends.transition_rate[1]])
            # The transition matrix is symplectic, so its inverse is made of its own blocks.
            kicks = later @ np.hstack([-states.phi_rv.swapaxes(1, 2), states.phi_rr.swapaxes(1, 2)])
            durations_s = np.outer(np.diff(own_s) / 2, weights).ravel()
            parts.append((begin_s + first_s + times_s, durations_s, states.position, states.velocity, kicks))
        self.times_s, self.durations_s, self.position_km, self.velocity_km_s, kicks = map(
            np.concatenate, zip(*parts[::-1], strict=True)
        )
        self._kicks, self._whitening = (
            kicks * self.durations_s[:, None, None],
            np.linalg.inv(np.linalg.cholesky(target_km2)),
        )
        self.step_km = max(
            1e-2 * float(np.linalg.eigvalsh(target_km2)[0]) ** 0.5, 1e-6 * np.abs(self.position_km).max()
        )
        """A distance that is small beside the cloud, but large enough that differences over it keep their digits."""

    def miss_km(self, accelerations: Array, nodes: slice | np.ndarray = slice(None)) -> Array:
        """The arrival's displacements, with the shape (..., 3), for accelerations of the shape (times, ..., 3)."""
        return np.asarray(np.einsum("tij,t...j->...i", self._kicks[nodes], accelerations))

    def sigmas(self, miss_km: Array) -> Array:
        return np.asarray(np.linalg.norm(miss_km @ self._whitening.T, axis=-1))

    @property
    def harmless_km_s2(self) -> float:
        """The largest acceleration that is negligible whatever its direction."""
        return NEGLIGIBLE_SIGMAS / float(np.linalg.norm(self._whitening @ self._kicks, axis=(1, 2)).sum())
