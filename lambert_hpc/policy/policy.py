"""The value function and the feedback of one bridge, from whichever source serves each time."""

from dataclasses import dataclass

import numpy as np

from lambert_hpc.arrays import Array, Mask, pieces
from lambert_hpc.dynamics.frame import Frame, Pose
from lambert_hpc.endpoints.endpoint import Endpoint
from lambert_hpc.grids.box import Box
from lambert_hpc.grids.lattices import continued
from lambert_hpc.policy.end import LAYERS, EndPotential
from lambert_hpc.policy.exact import ExactPolicy, Terminal
from lambert_hpc.policy.interpolated import InterpolatedPolicy


@dataclass(frozen=True)
class Policy:
    """Works in the frame's coordinates, on points of shape (..., 3).

    The Green's function gives an exact policy for the whole flight. The PDE gives an interpolated one, which fails as a
    target's edge sharpens, so an exact one takes over from it at `exact_from_s`. Where a policy is not known it is the
    frame's.
    """

    frame: Frame
    interpolated: InterpolatedPolicy | None = None
    exact: ExactPolicy | None = None
    exact_from_s: float = 0.0

    @classmethod
    def joined(cls, interpolated: InterpolatedPolicy, terminal: Terminal, shape: Endpoint | None) -> "Policy":
        """An exact policy for the last interval between snapshots. It knows no wall, and in a fixed frame no gravity,
        so with either it gives only the last step of a flight."""
        frame = interpolated.frame
        whole = frame.moving and not any(wall.felt for wall in interpolated.walls[-2:])
        return cls(frame, interpolated, ExactPolicy(frame, terminal, shape), float(interpolated.times_s[-1 - whole]))

    @property
    def wall_radius_km(self) -> float:
        """That of the body, or 0 if it has no part in the solution."""
        return self.interpolated.wall_radius_km if self.interpolated else 0.0

    def potential(self, pose: Pose, xi: Array) -> tuple[Array, Mask]:
        """The value function psi, and where it is known."""
        if isinstance(source := self._source(pose), InterpolatedPolicy):
            return source.potential(pose, xi)
        rows, rest = xi.reshape(-1, 3), np.empty(xi.shape[:-1])
        for part in pieces(len(rows)):
            rest.reshape(-1)[part] = source.correction(pose, rows[part])
        known = np.isfinite(rest)
        return pose.value_function(xi, np.where(known, rest, 0) + pose.spine_correction(xi)), known

    def velocity(self, pose: Pose, xi: Array) -> tuple[Array, Mask]:
        """The feedback in inertial axes, and where it is known."""
        if isinstance(source := self._source(pose), InterpolatedPolicy):
            return source.velocity(pose, xi)
        rows, rates = xi.reshape(-1, 3), np.empty(xi.shape)
        for part in pieces(len(rows)):
            rates.reshape(-1, 3)[part] = source.rate(pose, rows[part])
        known = np.isfinite(rates[..., :1])
        return np.where(known, pose.velocity_km_s + rates, pose.velocity(xi, pose.spine_gradient(xi))), known[..., 0]

    def _source(self, pose: Pose) -> InterpolatedPolicy | ExactPolicy:
        exact = self.exact if self.exact_from_s <= pose.time_s < self.frame.flight_time_s else None
        source = exact or self.interpolated or self.exact
        assert source is not None
        return source


def terminal_of_snapshot(frame: Frame, box: Box, forward: Array, density: Array) -> Terminal:
    """From the forward factor and the density in xi at the arrival."""
    rest, noise = continued(-forward, LAYERS), 2 * frame.epsilon_km2_s
    potential = EndPotential(box, rest, density, noise, smooth=False, moving=frame.moving)
    reach = float(np.linalg.norm(np.maximum(-box.lower, box.upper)))
    return Terminal(frame.pose(frame.flight_time_s).axes_km, potential, reach, 2 * max(box.points))
