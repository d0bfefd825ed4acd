"""The messages of the busiest rank in a job of any size. They come from the solver's own layouts, with no field."""

import math
from dataclasses import dataclass

import numpy as np

from lambert_hpc.arrays import Triple
from lambert_hpc.grids.coarsening import Descent
from lambert_hpc.grids.decomposition import GHOSTS, Layout
from lambert_hpc.grids.halo import faces_of
from lambert_hpc.grids.lines import pencil_array
from lambert_hpc.pde.hierarchy import Halving


@dataclass(frozen=True)
class StepPlan:
    """One rank's part in a step of the PDE."""

    counts: Triple
    faces: list[list[int]]
    """The values in each message of a halo's exchange, along x, y and z."""
    coarse: list[int]
    """The values in each message of a cycle on the coarse grids."""
    repeated_points: float
    """The points of the coarse grids that it holds beyond its share."""


def step_plan(points: Triple, ranks: int, halvings: list[Halving]) -> StepPlan:
    """The plan of the rank that sends most, among a few in the middle of the array."""
    layout = Layout.even(points, ranks)
    middles = [{count // 2, count // 4 * 2, min(1, count - 1)} for count in layout.processes]
    some = [x + y * layout.stride(1) + z * layout.stride(2) for x in middles[0] for y in middles[1] for z in middles[2]]
    plans = (_plan(layout, rank, halvings) for rank in some)
    return max(plans, key=lambda plan: sum(map(sum, plan.faces)) + sum(plan.coarse))


def _plan(layout: Layout, rank: int, halvings: list[Halving]) -> StepPlan:
    counts, owned, held, coarse, repeated = layout.block(rank)[1], layout, layout, list[int](), 0.0
    ghosted = np.broadcast_to(0, np.add(counts[::-1], 2 * GHOSTS))
    for axes, overlap in halvings:
        descent = Descent(owned, held, axes, overlap, rank)
        owned, held = descent.owned, descent.held
        coarse += descent.down.messages() + (descent.up.messages() if descent.up else [])
        repeated += math.prod(held.block(rank)[1]) - math.prod(owned.points) / math.prod(layout.processes)
    return StepPlan(
        counts, [[ghosted[face.sent].size for face in own] for own in faces_of(layout, rank)], coarse, repeated
    )


def transposes(points: Triple, ranks: int) -> dict[str, tuple[float, float]]:
    """For each kind of transpose in the Green's function, the most messages that a rank sends, and their bytes."""
    (rows, columns), layout = pencil_array(ranks), Layout.even(points, ranks)
    blocks = np.array(layout.processes)
    pencil_bytes = 8 * points[0] * math.ceil(points[1] / rows) * math.ceil(points[2] / columns)

    def met(pencils: int, count: int) -> int:
        edges = np.arange(pencils + 1) * count
        return int((-(-edges[1:] // pencils) - edges[:-1] // pencils).max())

    # The first pass runs along x, and the last along z.
    partners = [
        blocks[along] * met(rows, blocks[a]) * met(columns, blocks[b]) for along, a, b in ((0, 1, 2), (2, 0, 1))
    ]
    return {
        "between_pencils": ((rows + columns) / 2 - 1, pencil_bytes * (1 - (1 / rows + 1 / columns) / 2)),
        "from_blocks": (float(np.mean(partners)), pencil_bytes),
    }
