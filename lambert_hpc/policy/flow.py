"""A long flight of a small cloud, as one cubic polynomial in place of the integrator's many steps."""

from dataclasses import dataclass

import numpy as np

from lambert_hpc.arrays import Array
from lambert_hpc.dynamics.coast import coast_swarm
from lambert_hpc.dynamics.pose import Pose
from lambert_hpc.dynamics.potential import Potential
from lambert_hpc.policy.polynomial import evaluate, exponents, least_squares, monomials, scheme_of

_REACH = 7.0
"""The polynomial serves arcs that begin and end within this many sigmas along each axis. Others are integrated."""

_ARCS = 315
"""The arcs of the fit, which are five of the integrator's batches and nearly four for each coefficient."""

_TOLERANCE = 3e-7
"""The fit's largest error, as a share of each result's spread. That is a hundredth of the shooting's tolerance."""

_POWERS = exponents(0, 3, 6)


@dataclass(frozen=True)
class Flow:
    """`coast_swarm` from one pose's time to another's, forward or backward."""

    potential: Potential
    begin: Pose
    duration_s: float
    to_box: Array | None = None
    """The matrix that takes an offset and its rate to the polynomial's variables, which lie within [-1, 1]."""
    scheme: tuple[Array, Array] | None = None

    def fitted(self, end: Pose, transition: Array) -> "Flow":
        """The same with a polynomial, if one is accurate. `transition` is the linearised flight's, of shape (3, 6).

        The variables are the coordinates of an arc's beginning and of its linearised end.
        """
        to_box = np.vstack([self.begin.inverse_axes @ np.eye(3, 6), end.inverse_axes @ transition]).T / _REACH
        variables = np.random.default_rng(0).uniform(-1, 1, (_ARCS, 6))
        states = variables @ np.linalg.inv(to_box)
        results = np.column_stack(self(states[:, :3], states[:, 3:], action=True))
        if not np.isfinite(results).all():
            return self
        coefficients = least_squares(design := monomials(variables, _POWERS), results)
        whitened = [
            np.column_stack([own[:, :3] @ end.inverse_axes.T, own[:, 3:6] @ end.axes_km, own[:, 6]])
            for own in (design @ coefficients - results, results)
        ]
        if not (np.abs(whitened[0]).max(axis=0) <= _TOLERANCE * whitened[1].std(axis=0)).all():
            return self
        return Flow(self.potential, self.begin, self.duration_s, to_box, scheme_of(_POWERS, coefficients))

    def __call__(self, offset_km: Array, rate_km_s: Array, action: bool = False) -> tuple[Array, Array, Array]:
        """The last offsets, their rates, and the excess actions if `action` asks for them."""
        if self.to_box is None or self.scheme is None:
            return coast_swarm(self.potential, self.begin.state, self.duration_s, offset_km, rate_km_s, action)
        variables = np.hstack([offset_km, rate_km_s]) @ self.to_box
        results = evaluate(self.scheme, variables)
        if (beyond := np.abs(variables).max(axis=1, initial=0) > 1).any():
            flown = coast_swarm(
                self.potential, self.begin.state, self.duration_s, offset_km[beyond], rate_km_s[beyond], action
            )
            results[beyond, :7] = np.column_stack(flown)
        return results[:, :3], results[:, 3:6], results[:, 6]
