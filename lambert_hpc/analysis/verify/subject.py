"""The solution under test, seen from the frame's centre m(t).

With y = x - m, take the centre's action S(t) and the plane wave dm/dt . y out of psi. What is left obeys the same
equations with the tidal potential U = V(x) - V(m) + d2m/dt2 . y in place of V. Every term then has the size of the
cloud, so a figure is as sharp for a cloud of metres as for one of thousands of kilometres.

Noise and the central gravity are the scenario's. The frame is only a set of coordinates, and may disagree with them.
"""

from dataclasses import dataclass, replace

import numpy as np

from lambert_hpc.analysis.verify.tasks import SLAB_NODES
from lambert_hpc.arrays import Array, dot
from lambert_hpc.dynamics.frame import MovingFrame
from lambert_hpc.dynamics.gravity import Gravity
from lambert_hpc.dynamics.pose import Pose
from lambert_hpc.grids.wall import Wall
from lambert_hpc.solution.leg import Leg
from lambert_hpc.solution.soft_wall import SoftWall
from lambert_hpc.storage import layout

_ENOUGH_ACROSS = 40
"""The nodes along an axis that an expectation needs. They give it far more accurately than any threshold asks."""

_NEAR = 1e-4
"""The share of the centre's radius, or of the potential's length, within which the tide comes from gradients.
Differences of V lose 8 digits there."""


@dataclass(frozen=True)
class Quadratic:
    """The frame's share of 2 epsilon log(factor), as level + y . curvature y / 2. The stored field is the rest."""

    level_km2_s: float
    curvature_per_s: Array

    def __call__(self, offset_km: Array) -> Array:
        return self.level_km2_s + 0.5 * dot(offset_km @ self.curvature_per_s, offset_km)


def centred(pose: Pose) -> Pose:
    """The same pose as seen from its centre. It gives offsets y and relative velocities with all their digits."""
    return replace(pose, centre_km=np.zeros(3), velocity_km_s=np.zeros(3))


class Subject:
    """One bridge, with the ways of reading it and the formulas that the checks share."""

    def __init__(self, leg: Leg) -> None:
        self.leg, self.frame, self.box = leg, leg.frame, leg.box
        self.epsilon_km2_s = float(leg.scenario["epsilon_km2_s"])
        self.gravity = Gravity.from_record(leg.scenario["gravity"])
        self.potential = replace(self.frame.potential, gravity=self.gravity)
        self.times_s = np.asarray(leg.times_s)
        self.poses, self.readings = self.frame.poses(self.times_s), self.frame.clock(self.times_s)
        self.last = len(self.times_s) - 1
        self.stride = max(int(self.box.size ** (1 / 3) / _ENOUGH_ACROSS), 1)
        """The step, in nodes, at which expectations sample a large grid."""
        self.caustics = isinstance(self.frame, MovingFrame) and self.frame.arc.caustics

    def slabs(self) -> list[slice]:
        """Runs of z planes of bounded size. Each begins at a multiple of the stride."""
        planes, rows, columns = self.box.shape
        step = max(SLAB_NODES // (rows * columns), 1) * self.stride
        return [slice(k, min(k + step, planes)) for k in range(0, planes, step)]

    def read(self, snapshot: int, field: str, planes: slice, margin: int = 0) -> Array:
        """A slab with `margin` more nodes on all sides. Holes, and nodes beyond the box, are NaN."""
        begin, end = max(planes.start - margin, 0), min(planes.stop + margin, self.box.shape[0])
        values = self.leg.read(snapshot, field, slice(begin, end))
        if field == layout.FORWARD and self.poses[snapshot].bend:  # Stored against g(xi), used against g(zeta).
            values += self._unbending(self.poses[snapshot], self.nodes(slice(begin, end)))
        if margin:
            widths = [(begin - planes.start + margin, planes.stop + margin - end), (margin, margin), (margin, margin)]
            values = np.pad(values, widths + [(0, 0)] * (values.ndim - 3), constant_values=np.nan)
        values[np.isinf(values)] = np.nan
        return values

    def bend_part(self, field: str, pose: Pose, xi: Array) -> Array:
        """The part of either factor's field that the frame's bend accounts for."""
        spine = pose.spine_correction(xi)
        return spine if field == layout.BACKWARD else self._unbending(pose, xi) - spine

    def _unbending(self, pose: Pose, xi: Array) -> Array:
        return 4 * self.epsilon_km2_s * (self.frame.log_weight(xi) - self.frame.log_weight(pose.straightened(xi)))

    def masses(self, snapshot: int, planes: slice) -> Array:
        """The mass in each cell of a slab."""
        return self.read(snapshot, layout.DENSITY, planes) * (self.poses[snapshot].volume_km3 * self.box.cell_volume)

    def nodes(self, planes: slice, margin: int = 0, stride: int = 1) -> Array:
        """xi on a slab, with shape (z, y, x, 3)."""
        spans = (0, self.box.points[0]), (0, self.box.points[1]), (planes.start, planes.stop)
        x, y, z = (
            first + spacing * np.arange(begin - margin, end + margin, stride)
            for first, spacing, (begin, end) in zip(self.box.first_node, self.box.spacing, spans, strict=True)
        )
        return np.stack(np.broadcast_arrays(x, y[:, None], z[:, None, None]), axis=-1)

    def action_km2_s(self, pose: Pose) -> float:
        """The action S of the frame's centre, up to the pose's time."""
        if isinstance(self.frame, MovingFrame):
            return float(self.frame.arc.at(np.array([pose.time_s])).action[0])
        return pose.potential_km2_s

    def curvature_per_s(self, field: str, pose: Pose) -> Array:
        """The Hessian of the frame's share of either factor's field."""
        if field == layout.BACKWARD:
            return pose.gain_per_s
        return -pose.gain_per_s - 2 * self.epsilon_km2_s * self.frame.moving * pose.inverse_axes.T @ pose.inverse_axes

    def quadratic(self, field: str, pose: Pose) -> Quadratic:
        """The frame's share of either factor's field. The two factors multiply to the density per km^3."""
        level = pose.potential_km2_s - self.action_km2_s(pose)
        if field == layout.FORWARD:
            level = -level - 2 * self.epsilon_km2_s * np.log(pose.volume_km3)
        return Quadratic(level, self.curvature_per_s(field, pose))

    def tide(self, pose: Pose, offset_km: Array) -> Array:
        """The tidal potential U in km^2/s^2."""
        own, centre, time_s = self.frame.potential, pose.centre_km, pose.time_s
        pull, length_km = (
            own.gradient(centre, time_s),
            min(float(np.linalg.norm(centre)), own.length_km(centre, time_s)),
        )
        if self.frame.moving and np.abs(offset_km).max(initial=0) < _NEAR * length_km:
            pulls = own.gradient(centre + offset_km * (2 / 3), time_s)
            tide = 0.75 * dot(pulls - pull, offset_km)  # exact to third order
        else:
            rise = own.value(centre + offset_km, time_s) - own.value(centre, time_s)
            tide = rise - self.frame.moving * offset_km @ pull
        if self.gravity != own.gravity:
            tide += self.gravity.potential(centre + offset_km) - own.gravity.potential(centre + offset_km)
        return np.asarray(tide)

    def tide_on_grid(self, snapshot: int, offset_km: Array) -> Array:
        """U, with any soft wall that stands for the Earth."""
        pose = self.poses[snapshot]
        tide = self.tide(pose, offset_km)
        if self.leg.walls and isinstance(wall := self.leg.walls[snapshot], SoftWall):
            tide -= 2 * self.epsilon_km2_s * wall.killing_rate_per_s(self.epsilon_km2_s, pose.centre_km + offset_km)
        return tide

    def sharp_wall(self, snapshot: int) -> Wall | None:
        """The surface on which the factors vanish, if the grid comes near it."""
        wall = self.leg.walls[snapshot] if self.leg.walls else None
        return wall if wall and wall.felt and not isinstance(wall, SoftWall) else None
