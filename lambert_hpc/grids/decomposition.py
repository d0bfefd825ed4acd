"""How many blocks to cut a grid into along each axis."""

from lambert_hpc.arrays import Triple
from lambert_hpc.errors import InputError

GHOSTS = 2
"""The stencil's reach, and so the least width of a block."""


def _splits(points: Triple, ranks: int) -> list[Triple]:
    """Return every way to cut the grid into `ranks` blocks that the stencil allows."""
    most_x, most_y, most_z = (count // GHOSTS for count in points)
    return [
        (x, y, ranks // (x * y))
        for x in range(1, min(ranks, most_x) + 1)
        if ranks % x == 0
        for y in range(1, min(ranks // x, most_y) + 1)
        if ranks % (x * y) == 0 and ranks // (x * y) <= most_z
    ]


def fits(points: Triple, ranks: int) -> bool:
    """Whether a grid with these points can be cut into `ranks` blocks."""
    return bool(_splits(points, ranks))


def process_grid(points: Triple, ranks: int) -> Triple:
    """Return the numbers of blocks along x, y and z that give the least surface between blocks."""
    splits = _splits(points, ranks)
    if not splits:
        fewer = next(count for count in range(ranks, 0, -1) if fits(points, count))
        raise InputError(
            f"{ranks} ranks cannot share a grid of {' x '.join(map(str, points))} points, as each needs "
            f"{GHOSTS} along every axis: use {fewer} ranks, or more points"
        )
    weights = 1.4, 1.01, 1.0  # A cut across x shortens the kernels' rows. A tie goes to z, whose faces are contiguous.
    return min(splits, key=lambda split: sum(w * cut / n for w, cut, n in zip(weights, split, points, strict=True)))
