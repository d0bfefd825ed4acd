"""The value function and the feedback of one bridge, from whichever source serves each time."""

from dataclasses import dataclass

import numpy as np

from lambert_hpc.arrays import Array, Mask, pieces
from lambert_hpc.dynamics.frame import Frame
from lambert_hpc.dynamics.pose import Pose
from lambert_hpc.endpoints.endpoint import Endpoint
from lambert_hpc.grids.box import Box
from lambert_hpc.grids.lattices import continued
from lambert_hpc.policy.end import LAYERS, EndPotential
from lambert_hpc.policy.exact import ExactPolicy, Terminal
from lambert_hpc.policy.interpolated import InterpolatedPolicy


@dataclass(frozen=True)
class Policy:
    """Takes points of shape (..., 3) in the frame's coordinates. Where the policy is not known, it gives the frame's.

    The Green's function gives an exact policy for the whole flight. The PDE gives an interpolated one. That fails as a
    target's edge sharpens, so an exact one then takes over at `exact_from_s`.
    """

    frame: Frame
    interpolated: InterpolatedPolicy | None = None
    exact: ExactPolicy | None = None
    exact_from_s: float = 0.0

    @classmethod
    def joined(cls, interpolated: InterpolatedPolicy, terminal: Terminal, shape: Endpoint | None) -> "Policy":
        """An interpolated policy, with an exact one for the last interval between snapshots.

        The exact policy knows no wall, and in a fixed frame no gravity. With either, it gives only a flight's last
        step.
        """
        frame = interpolated.frame
        whole = frame.moving and not any(wall.felt for wall in interpolated.walls[-2:])
        return cls(frame, interpolated, ExactPolicy(frame, terminal, shape), float(interpolated.times_s[-1 - whole]))

    @property
    def wall_radius_km(self) -> float:
        """The wall's radius, or 0 if the body has no part in the solution."""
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
    """The data of an exact policy, from the last snapshot's p-hat and its density in xi."""
    rest, noise = continued(-forward, LAYERS), 2 * frame.epsilon_km2_s
    potential = EndPotential(box, rest, density, noise, smooth=False, moving=frame.moving)
    reach = float(np.linalg.norm(np.maximum(-box.lower, box.upper)))
    return Terminal(frame.pose(frame.flight_time_s).axes_km, potential, reach, 2 * max(box.points))
