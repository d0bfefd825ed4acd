"""The PDE engine's grid sequences."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lambert_hpc.bridge.engine import Problem
from lambert_hpc.bridge.level import Level
from lambert_hpc.bridge.sizing import HALF_WIDTH, coarsenings, frame_box, points_for, scaled, within_reach
from lambert_hpc.dynamics.contact import Contact
from lambert_hpc.dynamics.frame import MovingFrame
from lambert_hpc.grids.box import Box
from lambert_hpc.pde.wall_points import shares_of_points
from lambert_hpc.scenario.model import GridSettings


@dataclass(frozen=True)
class _Sequence:
    """The solver's own levels for one kind of problem."""

    sizes: tuple[int, ...]
    """The points across a Gaussian's box. The solve may end from the one at `first` on."""
    first: int
    steps_per_point: tuple[float, float]
    """The steps for each point across: on the level at `first`, and on a grid that the user gives."""
    growth: tuple[float, float] = 1, 1
    """The power of the points as which the steps grow, up to that level and beyond it."""
    wall_steps_per_point: float = 0
    """The steps for each point below which the wall crosses several cells in a step."""

    def steps(self, size: int) -> int:
        first = self.sizes[self.first]
        return round(self.steps_per_point[0] * size * (size / first) ** (self.growth[size > first] - 1))


_CLEAR = _Sequence((16, 22, 32, 46, 64, 90), 2, (1, 1))
"""For a cloud that stays clear of the body. Each grid is finer by about the root of 2."""

_FIXED = _Sequence((46, 64, 90, 128), 1, (2, 2))
"""For a fixed box, of which the cloud fills only a part."""

_NEAR_WALL = _Sequence((18, 23, 29, 37, 47, 60, 76, 96), 2, (8, 3), growth=(1.5, 1), wall_steps_per_point=3)
"""For a cloud that plainly touches the body, whose surface moves through the grid and needs short steps."""

_GRAZING = replace(_NEAR_WALL, growth=(1.5, 0.5))
"""For a cloud of which only the tail touches. A coarse grid then measures the error in time well enough."""

_SMOOTH = {"order": 3, "fastest_order": 8}
"""The orders of the error in space between smooth ends, where coarse grids often converge faster than the stencil."""

_EDGES = {"order": 2, "fastest_order": 2}
"""The same with edges. Their error varies with where they fall in a cell, so two grids may agree by chance."""

_CONTACT = 1e-3
"""The share of the cloud that must touch the body for its surface to count."""

_E_FOLDS = 15.0
"""The e-folds by which a thin cloud under strong noise may forget its start, if one step for each point is to do.
The error goes as their cube over the square of the steps, so the steps grow as their power 3/2."""


def automatic(grid: GridSettings) -> bool:
    """Whether the solver chooses the grids."""
    return grid.points is None and grid.time_steps is None


def pde_levels(problem: Problem, grid: GridSettings, half_width: float) -> list[Level]:
    """The solver's own sequence, or the levels that lead up to the grid that the scenario gives."""
    lower, upper, scales = frame_box(problem, half_width)
    contact = Contact(problem.frame) if isinstance(problem.frame, MovingFrame) else None
    sequence, widths = _sequence(contact) if contact else _FIXED, upper - lower
    orders: dict[str, Any] = _SMOOTH if problem.smooth else _EDGES
    intervals = (problem.scenario.output.snapshots or 1) - 1 if problem.stored else 0  # A snapshot is taken at a step.
    if not problem.frame.moving:  # Its cells are cubes.
        widths = widths * 2 * HALF_WIDTH / np.prod(widths) ** (1 / 3)
    if automatic(grid):
        if contact:
            usual = (Box(lower, upper, points_for(widths, scales, sequence.sizes[n])) for n in (0, sequence.first))
            widths = widths * shares_of_points(contact, problem.scenario, *usual)
        boxes = [Box(lower, upper, points_for(widths, scales, size)) for size in sequence.sizes]
        levels = [
            Level(box=box, time_steps=sequence.steps(size), candidate=number >= sequence.first, **orders)
            for number, (box, size) in enumerate(zip(boxes, sequence.sizes, strict=True))
        ]
        levels = [replace(level, time_steps=max(level.time_steps, intervals * level.candidate)) for level in levels]
        return within_reach(levels)
    points = grid.points or points_for(widths, scales, sequence.sizes[sequence.first])
    finest = grid.time_steps or max(round(sequence.steps_per_point[1] * math.prod(points) ** (1 / 3)), intervals)
    factors = coarsenings(points, round((_CLEAR.sizes[0] - 1) * max(problem.frame.moving * half_width / HALF_WIDTH, 1)))
    # The level below the last has steps in proportion, so that even two levels show both errors.
    fewest = max(min(round(finest * factors[-2:][0]), _CLEAR.sizes[0]), 2)
    last = Level(box=Box(lower, upper, points), **orders)
    if len(factors) < 3:  # No order is observed, and grids so coarse need not have reached the usual one.
        last = replace(last, order=2)
    if finest < round(sequence.wall_steps_per_point * math.prod(points) ** (1 / 3)):
        last = replace(last, time_order=1)  # The wall then crosses several cells in a step.
    boxes = [Box(lower, upper, scaled(points, factor)) for factor in factors]
    return [
        replace(last, box=box, time_steps=max(round(finest * factor), fewest), candidate=factor == 1)
        for box, factor in zip(boxes, factors, strict=True)
    ]


def _sequence(contact: Contact) -> _Sequence:
    sequence = _NEAR_WALL if contact.plain else _GRAZING if contact.share > _CONTACT else _CLEAR
    for_noise = (-float(np.log(contact.frame.correlation).sum()) / _E_FOLDS) ** 1.5
    own, given = (max(steps, for_noise) for steps in sequence.steps_per_point)
    return replace(sequence, steps_per_point=(own, given))
