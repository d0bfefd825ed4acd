"""The Green's function's grid sequences."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from lambert_hpc.arrays import Array
from lambert_hpc.bridge.level import Level
from lambert_hpc.bridge.sizing import HALF_WIDTH, coarsenings, frame_box, scaled, within_reach
from lambert_hpc.green.boxes import box_around, spare_nodes
from lambert_hpc.green.geometry import Geometry, detail
from lambert_hpc.grids.box import Box
from lambert_hpc.scenario.model import GridSettings

_SPACINGS = 0.8, 0.57, 0.4, 0.28, 0.2, 0.14
"""The spacings of the ends' grids on each level, in a Gaussian's sigmas. The solve may end from the second on. Plain
ends have small grids, and begin one further on."""

_SNAPSHOT_SPACINGS = 0.52, 0.42
"""The widest and the finest spacing of the snapshots on the second level. Gaussian ends take the widest. Snapshots
enter no error estimate, so their spacing falls only half as fast as the ends'."""

_SNAPSHOT_POINTS = 40_000
"""The size up to which the snapshots of other ends take a finer spacing than the widest."""

_SAMPLING = 1.1
"""The widest spacing at an end, in a lobe's own sigmas. A sum over the nodes then misses the lobe's mass by 1e-7."""

_SNAPSHOT_SAMPLING = 1.45
"""The same for a snapshot, whose sum misses by 1e-4."""

_EVEN_PACE = 0.2
"""Each axis is refined in proportion to its e-folds of detail plus this number, so points go where the error is."""

_EDGE_ORDER = 1.5
"""The order counted on at an edge, whose error is of second order but varies with where the edge falls in a cell."""

_BALANCE = 1.35
"""The factor by which the spacing of an end with edges is finer, and that of a smooth other end wider. The kernel's
width depends only on their product."""

_OUTERMOST_CELLS = 0.21
"""The share by which an edge reaches into one more cell. If that changed from level to level, the error would
oscillate. It puts a node beyond the edge, and makes the cells add just h^2 / 12 to the variance."""

_FEWEST_ACROSS = 11
"""The fewest points along an axis on a level below a given grid."""


@dataclass(frozen=True, kw_only=True)
class GreenLevel(Level):
    target_box: Box
    snapshot_box: Box
    margin: float = 0.0
    """Unless it is 0, the snapshots keep only their box's spacing, and cover this multiple of the cloud's path."""

    @property
    def spacing(self) -> Array:
        return np.concatenate([self.box.spacing, self.target_box.spacing])

    def refined(self, factor: float) -> Self:
        return replace(self, box=self.box.refined(factor), target_box=self.target_box.refined(factor))

    def __str__(self) -> str:
        return f"{self.box} to {self.target_box} points"


def green_levels(geometry: Geometry, grid: GridSettings, half_width: float) -> list[GreenLevel]:
    """The solver's own sequence, or the levels that lead up to the grid that the scenario gives."""
    frame = geometry.turned_frame
    problem = replace(geometry.problem, frame=frame)
    ends, (lower, upper, _) = (problem.scenario.start, problem.scenario.target), frame_box(problem, half_width)
    extents, levels = geometry.extents, []
    order = 2 if problem.smooth else _EDGE_ORDER
    if grid.points:
        for factor in coarsenings(grid.points, _FEWEST_ACROSS):
            counts = scaled(grid.points, factor)
            spares = [0 if end.smooth else 1.5 / (np.array(counts) - 2) for end in ends]  # A node lies beyond an edge.
            gaps = [spare * (high - low) for spare, (low, high) in zip(spares, extents, strict=True)]
            first, last = (Box(low - gap, high + gap, counts) for (low, high), gap in zip(extents, gaps, strict=True))
            snapshots = Box(lower, upper, counts)
            levels.append(
                GreenLevel(box=first, target_box=last, snapshot_box=snapshots, candidate=factor == 1, order=order)
            )
        return levels

    own = geometry.scales(geometry.arcs.first, geometry.arcs.last)
    framed = geometry.scales(frame.pose(0.0), frame.pose(frame.flight_time_s))
    roughness = _EVEN_PACE - np.log(detail(own))
    pace, margin = roughness / roughness.max(), 0 if grid.half_width_sigmas else half_width / HALF_WIDTH
    spacings = _SPACINGS[int(geometry.plain) :]
    affordable = float(np.prod((upper - lower) / detail(framed)) / _SNAPSHOT_POINTS) ** (1 / 3)
    snapshot_spacing = _SNAPSHOT_SPACINGS[0] if problem.gaussian else sorted([affordable, *_SNAPSHOT_SPACINGS])[1]
    smooth = np.array([[end.smooth] for end in ends], float)
    balance = _BALANCE ** (smooth - smooth[::-1])
    for number, spacing in enumerate(spacings):
        # An edge's error falls only with the spacing, so two levels that shared it would hide that error.
        widest = _SAMPLING * own * [[1 if end.smooth else spacing / spacings[1]] for end in ends]
        wanted = _SPACINGS[0] * (spacing / _SPACINGS[0]) ** pace * detail(own)
        steps = np.minimum(wanted * balance, widest)
        widths = np.diff(extents, axis=1)[:, 0]
        steps = np.where(smooth, steps, widths / (np.ceil(widths / steps) + 2 * _OUTERMOST_CELLS))
        whole = widths + 2 * (-_OUTERMOST_CELLS % 1) * steps
        cells = np.mean(extents, axis=1, keepdims=True) + whole[:, None] * [[-0.5], [0.5]]
        first, last = map(box_around, np.where(smooth[..., None], extents, cells), steps, map(spare_nodes, ends))
        step = snapshot_spacing * (spacing / spacings[1]) ** (pace / 2) * detail(framed)
        snapshots = box_around(np.array([lower, upper]), np.minimum(step, _SNAPSHOT_SAMPLING * framed.min(axis=0)), 0)
        levels.append(
            GreenLevel(
                box=first,
                target_box=last,
                snapshot_box=snapshots,
                margin=margin,
                candidate=number >= 1,
                order=order,
            )
        )
    return within_reach(levels)
