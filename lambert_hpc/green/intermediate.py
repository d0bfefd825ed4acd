"""The bridge at the times between its ends, from the potentials at the ends.

The value function at each time is one more transform from the target. The density then follows the Fokker-Planck
equation under that policy, so that its arrival is a check on the whole.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from lambert_hpc.arrays import Array, Mask
from lambert_hpc.bridge.marginal import Marginal
from lambert_hpc.bridge.snapshot import Snapshot
from lambert_hpc.dynamics.frame import MovingFrame, Pose
from lambert_hpc.green.boxes import SUPPORT_CUT
from lambert_hpc.green.density import DensityMarch, FactorProduct
from lambert_hpc.green.potentials import Potentials
from lambert_hpc.grids.decomposition import GHOSTS
from lambert_hpc.grids.grid import Field, Grid
from lambert_hpc.grids.remote import Interpolant, extended
from lambert_hpc.parallel.reductions import global_sum

_SOME_MASS, _MARGIN = 1e-3, 4
"""The potentials are computed on the cells with this share of the mean mass, and within so many cells of those."""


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
            rest, near = np.full(grid.shape, np.nan), _near(grid, march.mass)
            rest[near] = potentials.between(pose, grid, near) - pose.spine_correction(xi[near])
            # The march steps over a lost node, but the product would magnify a guess there.
            rest = extended(Field(grid, rest), int(not potentials.diffuse)).values
            march.advance(rest)
            yield _snapshot(grid, frame, pose, rest, march.mass)

        mass, sampled = _end(grid, frame, last, target, ratios[1])
        rest, near = np.full(grid.shape, np.nan), _near(grid, mass)
        rest[near] = potentials.at_target(_canonical(last, target, xi[near])) - last.spine_correction(xi[near])
        if frame.epsilon_km2_s:
            rest += sampled.spread(2 * frame.epsilon_km2_s * sampled.log_ratio(frame), -np.inf)
        march.advance(rest)
        snapshot = _snapshot(grid, frame, last, rest, mass)
        snapshot.figures["arrival_error"] = max(sampled.moment_error(march.mass), march.drift)
        yield snapshot
    finally:
        march.destroy()


def _near(grid: Grid, mass: Array) -> Mask:
    near = mass > _SOME_MASS / grid.box.size
    for _ in range(_MARGIN // GHOSTS):
        padded = grid.ghosted(near.astype(float)) > 0
        for shift in itertools.product(range(-GHOSTS, GHOSTS + 1), repeat=3):
            if np.dot(shift, shift) <= GHOSTS**2 + 1:
                near |= padded[tuple(slice(GHOSTS + s, GHOSTS + s + n) for s, n in zip(shift, grid.shape, strict=True))]
    return np.asarray(near)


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
