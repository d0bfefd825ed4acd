"""The bridge at the times between its ends, from the potentials at the ends.

The value function at each time is one more transform from the target. The density then follows the Fokker-Planck
equation under that policy, so that its arrival is a check on the whole.
"""

from collections.abc import Iterator

import numpy as np

from lambert_hpc.arrays import Array, Mask
from lambert_hpc.bridge.marginal import Marginal
from lambert_hpc.bridge.snapshot import Snapshot
from lambert_hpc.dynamics.frame import MovingFrame, Pose
from lambert_hpc.green.boxes import SUPPORT_CUT
from lambert_hpc.green.density import DensityMarch, FactorProduct
from lambert_hpc.green.potentials import Potentials
from lambert_hpc.grids.grid import Field, Grid
from lambert_hpc.grids.remote import Interpolant, extended
from lambert_hpc.parallel.reductions import global_max, global_sum

_SOME_MASS, _MARGIN, _CORNERS = 1e-3, 3.5, 1.3
"""The value function is computed in the box that holds the cells with this share of the mean mass, with so many more
cells on each side. Its corners are left out beyond this multiple of the ellipsoid within it, unless they have mass."""


def snapshots(
    grid: Grid,
    frame: MovingFrame,
    times_s: Array,
    potentials: Potentials,
    at_start: Array,
    ratios: tuple[Array, Array],
) -> Iterator[Snapshot]:
    """`at_start` is p there. `ratios` are the masses that the recursion put on the two ends, over the endpoints' own.

    The rest of p is what the spine does not account for. Collective.
    """
    xi, (start, target), (first, *between, last) = grid.coordinates(), potentials.ends, frame.poses(times_s)
    rest = at_start - first.spine_correction(first.coordinates_of_offset(start.pose.offset(start.nodes())))
    rest = Interpolant(extended(start.field(rest), 3)).within(_canonical(first, start, xi))[0]
    mass, _ = _end(grid, frame, first, start, ratios[0])
    if potentials.diffuse:
        march: DensityMarch | FactorProduct = FactorProduct(grid, frame, times_s, mass, potentials.forward)
    else:
        march = DensityMarch(grid, frame, times_s, mass, rest)
    try:
        yield _snapshot(grid, frame, first, rest, mass)
        for pose in between:
            rest, near = np.full(grid.shape, np.nan), _near(grid, xi, march.mass)
            rest[near] = potentials.between(pose, grid, near) - pose.spine_correction(xi[near])
            rest = extended(Field(grid, rest), 1).values
            march.advance(rest)
            yield _snapshot(grid, frame, pose, rest, march.mass)

        mass, sampled = _end(grid, frame, last, target, ratios[1])
        rest, near = np.full(grid.shape, np.nan), _near(grid, xi, mass)
        rest[near] = potentials.at_target(_canonical(last, target, xi[near])) - last.spine_correction(xi[near])
        if frame.epsilon_km2_s:
            rest += sampled.spread(2 * frame.epsilon_km2_s * sampled.log_ratio(frame), -np.inf)
        march.advance(rest)
        snapshot = _snapshot(grid, frame, last, rest, mass)
        snapshot.figures["arrival_error"] = max(sampled.moment_error(march.mass), march.drift)
        yield snapshot
    finally:
        march.destroy()


def _near(grid: Grid, xi: Array, mass: Array) -> Mask:
    held = mass > _SOME_MASS / grid.box.size
    below, upper = global_max(grid.comm, [(sign * xi[held]).max(axis=0, initial=-np.inf) for sign in (-1, 1)])
    scaled = (xi - (upper - below) / 2) / ((upper + below) / 2 + _MARGIN * grid.box.spacing)
    squares = scaled**2
    inside = (squares[..., 0] < 1) & (squares[..., 1] < 1) & (squares[..., 2] < 1)
    return np.asarray(inside & (squares.sum(axis=-1) < _CORNERS**2) | held)


def _canonical(pose: Pose, end: Marginal, xi: Array) -> Array:
    """From the frame's coordinates at an end to that end's own."""
    return xi @ (end.pose.inverse_axes @ pose.axes_km).T


def _end(grid: Grid, frame: MovingFrame, pose: Pose, end: Marginal, ratio: Array) -> tuple[Array, Marginal]:
    """The block of mass at an end as the recursion left it, and the endpoint on the snapshots' grid."""
    sampled = Marginal(grid, pose, end.endpoint, frame.obstacle, SUPPORT_CUT)
    # The faintest nodes do not converge, and must not spill over their neighbours.
    ratios = Interpolant(Field(end.grid, end.spread(np.clip(ratio, 0.5, 1.5), 1.0)))
    return sampled.spread(np.exp(sampled.log_mass) * ratios(_canonical(pose, end, sampled.nodes())), 0.0), sampled


def _snapshot(grid: Grid, frame: MovingFrame, pose: Pose, rest: Array, mass: Array) -> Snapshot:
    """Negative mass is left out of the density, and as much positive mass with it."""
    xi, known = grid.coordinates(), np.isfinite(rest)
    parts = mass.sum(where=mass > 0), -mass.sum(where=mass < 0), mass.sum(where=(mass > 0) & ~known)
    positive, negative, lost = global_sum(grid.comm, parts)
    density = np.maximum(mass, 0) * ((positive - negative) / positive / grid.box.cell_volume)
    correction = np.where(known, rest + pose.spine_correction(xi), -np.inf)
    forward, held = np.full(grid.shape, -np.inf), known & (density > 0)
    log_ratio = np.log(density[held]) - 2 * frame.log_weight(xi[held])
    forward[held] = 2 * frame.epsilon_km2_s * log_ratio - correction[held]
    return Snapshot(
        grid, pose, correction, forward, density, {"negative_mass": float(negative), "lost_arcs": float(lost)}
    )
