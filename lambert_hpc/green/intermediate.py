"""The bridge at the times between its ends, from the potentials at the ends.

The value function at each time is one more transform from the target. The density then follows the Fokker-Planck
equation under that policy, so that its arrival is a check on the whole. Strong noise roughens that march where it
gathers narrow lobes, so there the density that is stored is the product of the two factors.
"""

from collections.abc import Generator

import numpy as np

from lambert_hpc.arrays import Array, Mask
from lambert_hpc.bridge.marginal import Marginal
from lambert_hpc.bridge.snapshot import Snapshot
from lambert_hpc.dynamics.frame import MovingFrame, Pose
from lambert_hpc.green.boxes import SUPPORT_CUT
from lambert_hpc.green.density import DensityMarch, not_negative
from lambert_hpc.green.potentials import Potentials
from lambert_hpc.green.value import ValueFunction
from lambert_hpc.grids.grid import Field, Grid
from lambert_hpc.grids.points import Interpolant
from lambert_hpc.grids.remote import extended, largest_nearby
from lambert_hpc.parallel.reductions import global_sum

_SOME_MASS = 1e-3
"""The potentials are computed within four nodes of the cells that have this share of the mean mass."""

_ABOVE_MARCH = 4.0
"""In the far tails the two potentials do not cancel. So their product is held below this multiple of the largest
marched mass nearby."""


def snapshots(
    grid: Grid,
    frame: MovingFrame,
    times_s: Array,
    potentials: Potentials,
    at_start: Array,
    ratios: tuple[Array, Array],
) -> Generator[Snapshot]:
    """`at_start` is p there. `ratios` are the masses that the recursion put on the two ends, over the endpoints' own.

    The rest of p is what the spine does not account for. Collective.
    """
    xi, (start, target), (first, *between, last) = grid.coordinates(), potentials.ends, frame.poses(times_s)
    mass, _ = _end(grid, frame, first, start, ratios[0])
    if potentials.from_edge:  # Its own grid ends too soon beyond the edge, and thin tails magnify any error there.
        rest = _transformed(grid, first, potentials, mass)
    else:
        rest = at_start - first.spine_correction(first.coordinates_of_offset(start.pose.offset(start.nodes())))
        rest = Interpolant(extended(start.field(rest), 3)).within(_canonical(first, start, xi))[0]
    march, drift = DensityMarch(grid, frame, times_s, mass, rest), 0.0
    try:
        yield _snapshot(grid, frame, first, rest, mass)
        for pose in between:
            rest = _transformed(grid, pose, potentials, march.mass)
            march.advance(filled := extended(Field(grid, rest), 1).values)
            mass = march.mass
            if potentials.diffuse:
                mass = _product(grid, frame, pose, rest, potentials.forward, mass)
                whole = float(global_sum(grid.comm, mass.sum()))
                mass, drift = mass / whole, max(drift, abs(whole - 1))
            yield _snapshot(grid, frame, pose, filled, mass)

        mass, sampled = _end(grid, frame, last, target, ratios[1])
        rest, near = np.full(grid.shape, np.nan), _near(grid, mass)
        rest[near] = potentials.at_target(_canonical(last, target, xi[near])) - last.spine_correction(xi[near])
        if frame.epsilon_km2_s:
            rest += sampled.spread(2 * frame.epsilon_km2_s * sampled.log_ratio(frame), -np.inf)
        # On arrival, the drift that holds mass within an edge lies in no cell. So the last interval keeps its first.
        march.advance(rest if target.endpoint.smooth else march.rest)
        snapshot = _snapshot(grid, frame, last, rest, mass)
        snapshot.figures["arrival_error"] = max(sampled.moment_error(march.mass), drift)
        yield snapshot
    finally:
        march.destroy()


def _transformed(grid: Grid, pose: Pose, potentials: Potentials, mass: Array) -> Array:
    """The block of the rest of p near the mass, and NaN elsewhere."""
    rest, near = np.full(grid.shape, np.nan), _near(grid, mass)
    rest[near] = potentials.between(pose, grid, near) - pose.spine_correction(grid.coordinates()[near])
    return rest


def _near(grid: Grid, mass: Array) -> Mask:
    return largest_nearby(grid, largest_nearby(grid, mass > _SOME_MASS / grid.box.size))


def _product(grid: Grid, frame: MovingFrame, pose: Pose, rest: Array, forward: ValueFunction, marched: Array) -> Array:
    """The block of masses as the product of the two factors."""
    known, mass = np.isfinite(rest), np.zeros(grid.shape)
    xi = grid.coordinates()[known]
    both = rest[known] + pose.spine_correction(xi) + forward.correction(pose, xi, grid.box.spacing)
    log_density = both / (2 * frame.epsilon_km2_s) + 2 * frame.log_weight(pose.straightened(xi))
    mass[known] = np.nan_to_num(np.exp(np.minimum(log_density, 100))) * grid.box.cell_volume
    return np.asarray(np.minimum(mass, _ABOVE_MARCH * largest_nearby(grid, np.abs(marched))))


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
    xi, known = grid.coordinates(), np.isfinite(rest)
    stored = not_negative(grid, mass)
    negative, lost = global_sum(grid.comm, [-mass.sum(where=mass < 0), stored.sum(where=~known)])
    density = stored / grid.box.cell_volume
    correction = np.where(known, rest + pose.spine_correction(xi), -np.inf)
    forward, held = np.full(grid.shape, -np.inf), known & (density > 0)
    log_ratio = np.log(density[held]) - 2 * frame.log_weight(xi[held])
    forward[held] = 2 * frame.epsilon_km2_s * log_ratio - correction[held]
    return Snapshot(
        grid, pose, correction, forward, density, {"negative_mass": float(negative), "lost_arcs": float(lost)}
    )
