"""The sizes of grids in the frame, which both engines use."""

import math
from collections.abc import Sequence

import numpy as np

from lambert_hpc.arrays import Array, Triple, triple
from lambert_hpc.bridge.engine import Problem
from lambert_hpc.bridge.failures import Unresolved
from lambert_hpc.bridge.goals import tightening
from lambert_hpc.bridge.level import AnyLevel
from lambert_hpc.grids.decomposition import GHOSTS
from lambert_hpc.scenario.model import FEWEST_POINTS, Scenario

HALF_WIDTH = 5.0
"""The moving box's least half width, in sigmas. A Gaussian has 3e-7 of its mass beyond each face."""

_TAIL = 1e-6
"""The share of an endpoint's mass that the box may leave out, which is about what a Gaussian has beyond its faces."""

_MARGIN = 1.04
"""The factor by which the box is wider than an endpoint, so that an edge has a node outside it."""

_EDGE_RELIEF = 1.8
"""The factor on the finest scale of an endpoint with edges. Its cell averages converge at second order however
fine the grid, so resolving the edge itself gains little."""

_COARSEST_SPACING = 2.5
"""The widest spacing across a narrow feature, as a multiple of a Gaussian's, each in its own sigmas."""

_COARSENING = ((128, 0.4), (48, 0.5), (0, 0.7))
"""Pairs of a number of points across, and the share of them that the level below a larger grid has. Small levels are
cheap, and a large one is started well enough from far below."""

_MOST_POINTS = 2_500_000
"""The largest grid that the solver tries unasked. Beyond it, the user should choose the grid and the machine."""


def half_width_for(scenario: Scenario) -> float:
    """The moving box's half width. The solver's own leaves out a tail that shrinks with the accuracy."""
    return scenario.grid.half_width_sigmas or math.sqrt(HALF_WIDTH**2 - 2 * math.log(tightening(scenario)))


def frame_box(problem: Problem, half_width: float) -> tuple[Array, Array, Array]:
    """The corners of the box in xi, and the finest scale of either endpoint along each axis."""
    scenario, frame = problem.scenario, problem.frame
    ends = list(zip((scenario.start, scenario.target), frame.poses(np.array([0, frame.flight_time_s])), strict=True))
    if not frame.moving:
        lower, upper = ends[0][1].coordinates(np.array([scenario.grid.lower_km, scenario.grid.upper_km]))
        return lower, upper, np.ones(3)
    lower, upper = np.full(3, -half_width), np.full(3, half_width)
    if scenario.grid.half_width_sigmas is None:
        for endpoint, pose in ends:
            low, high = endpoint.extent(pose.inverse_axes, _TAIL * tightening(scenario))
            lower, upper = np.minimum(lower, _MARGIN * low), np.maximum(upper, _MARGIN * high)
    scales = [end.finest_scale(pose.inverse_axes) * (1 if end.smooth else _EDGE_RELIEF) for end, pose in ends]
    return lower, upper, np.min(scales, axis=0)


def points_for(widths: Array, scales: Array, across: float) -> Triple:
    """Counts that give a Gaussian `across` points in the standard box, and narrower features more.

    A feature is narrow at one end only, so the spacing follows the geometric mean of its scale and 1.
    """
    spacing = 2 * HALF_WIDTH / across * np.minimum(np.sqrt(np.minimum(scales, 1)), _COARSEST_SPACING * scales)
    return triple(np.maximum(np.round(widths / spacing), FEWEST_POINTS))


def coarsenings(points: Triple, least: int) -> list[float]:
    """The factors by which the levels up to a given grid are smaller than it. Even a small one gets a level below."""
    across, factors = math.prod(points) ** (1 / 3), [1.0]
    while True:
        factor = factors[0] * next(share for above, share in _COARSENING if across * factors[0] > above)
        # The last three grids estimate the error. Those below only start them, and may lie further apart.
        if len(factors) >= 3 and across * factors[0] / 2 >= least:
            factor = min(factor, factors[0] / 2)
        if across * factor < (least if factors[1:] else FEWEST_POINTS):
            return factors
        factors.insert(0, factor)


def scaled(points: Triple, factor: float) -> Triple:
    return triple(np.maximum(np.round(np.array(points) * factor), 3 * GHOSTS))


def within_reach(levels: Sequence[AnyLevel]) -> list[AnyLevel]:
    """The levels that the solver tries unasked."""
    levels = [level for level in levels if max(box.size for box in level.boxes) <= _MOST_POINTS]
    if not any(level.candidate for level in levels):
        symptom = f"the endpoints have finer detail than a grid of {_MOST_POINTS:,} points resolves"
        raise Unresolved(symptom, "smooth them, or set [grid] points")
    return levels
