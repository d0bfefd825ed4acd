"""Snapshots, as views of the policy and of the coupling. No result depends on them.

The fields are computed on a box of bounded size, called the view, and interpolated to the snapshots' grid. Each rank
computes the value function of one snapshot at a time.
"""

import itertools
from collections.abc import Generator, Iterator
from dataclasses import replace

import numpy as np

from lambert_hpc.arrays import Array, Mask, pieces, positive_log
from lambert_hpc.bridge.marginal import Marginal
from lambert_hpc.bridge.snapshot import Snapshot
from lambert_hpc.dynamics.pose import Pose
from lambert_hpc.green.boxes import VISIBLE
from lambert_hpc.green.geometry import Geometry
from lambert_hpc.green.particles import Particles
from lambert_hpc.green.spreading import TOGETHER
from lambert_hpc.grids.grid import Grid
from lambert_hpc.grids.lattices import no_finer, nodes_of, on_lattice, widened
from lambert_hpc.parallel.reductions import global_max, global_sum
from lambert_hpc.policy.end import MOST_NODES, SUPPORT_CUT, EndPotential
from lambert_hpc.policy.exact import ExactPolicy

_FINEST = 1 / 3
"""The view's spacing is at least this share of the ends' finest scale. Cubic interpolation supplies the rest."""

_SOME_MASS = 1e-2
"""Between the ends, p is found only near the cells that have this share of the mean cell's mass."""

_BEYOND = 2
"""The number of nodes by which p reaches beyond those cells, which a cubic or a fourth-order difference needs."""


def snapshots(
    geometry: Geometry,
    ends: tuple[Marginal, Marginal],
    policy: ExactPolicy,
    reverse: EndPotential,
    grid: Grid,
    times_s: Array,
) -> Generator[Snapshot]:
    """Yield the snapshot at each time. `reverse` is the linearised problem's potential at the start. Collective."""
    frame, comm = geometry.snapshot_frame, grid.comm
    first, *between, last = poses = frame.poses(times_s)
    scales = [end.finest_scale(pose.inverse_axes) for end, pose in zip(geometry.ends, (first, last), strict=True)]
    least = grid.box.spacing * np.cbrt(grid.box.size / MOST_NODES)
    view = no_finer(grid.box, np.maximum(_FINEST * np.min(scales, axis=0), least))
    finest = _FINEST * geometry.ends[1].finest_scale(ends[1].pose.inverse_axes)
    potential = policy.terminal.potential.no_finer(finest * np.min(scales[0] / scales[1], initial=1))
    count = policy.terminal.count if potential is policy.terminal.potential else max(view.points)
    policy = ExactPolicy(frame, replace(policy.terminal, potential=potential, count=count), None)

    def on_grid(values: Array) -> Array:
        if view.points == grid.box.points:
            return values[tuple(map(slice, grid.first, np.add(grid.first, grid.counts)))[::-1]]
        return on_lattice(values, view.index_of(grid.corner), grid.box.spacing / view.spacing, grid.counts)

    def rests(fields: list[tuple[Pose, Mask]], source: ExactPolicy = policy) -> Iterator[Array]:
        """The blocks of p less the spine's part near these nodes. Each rank finds one pose's on the whole view."""
        values = np.full(view.shape, np.nan)
        for pose, near in fields[comm.rank :][:1]:
            nodes = nodes_of(view, near := widened(near, _BEYOND))
            values[near] = np.concatenate([source.correction(pose, nodes[part]) for part in pieces(len(nodes))])
        for rank in range(len(fields)):
            comm.Bcast(whole := values.copy(), rank)
            yield on_grid(whole)

    def at_end(pose: Pose, end: Marginal) -> tuple[Array, Mask]:
        sampled = Marginal(grid, pose, end.endpoint, frame.obstacle, SUPPORT_CUT)
        mass, near = sampled.spread(np.exp(sampled.log_mass), 0.0), np.zeros(view.shape)
        axes = zip(grid.axes, view.first_node, view.spacing, np.nonzero(mass)[::-1], strict=True)
        near[tuple(np.round((axis - begin) / step).astype(int)[index] for axis, begin, step, index in axes)[::-1]] = 1
        return mass, global_sum(comm, near) > 0

    def with_mass() -> Iterator[tuple[Pose, Array, Mask]]:
        yield first, *at_end(first, ends[0])
        for pose, masses in zip(between, Particles(geometry, ends, policy, reverse, view).masses(poses), strict=True):
            mass = on_grid(np.sqrt(masses)) ** 2
            yield pose, mass / global_sum(comm, mass.sum()), masses > _SOME_MASS / view.size

    pending = with_mass()
    while batch := list(itertools.islice(pending, min(comm.size, TOGETHER))):
        for (pose, mass, _), rest in zip(batch, rests([(pose, near) for pose, _, near in batch]), strict=True):
            yield _snapshot(geometry, grid, pose, rest, mass)
    # The density's part of p is taken from this grid's own cells.
    smooth = replace(policy.terminal, potential=replace(policy.terminal.potential, weight_km2_s=0.0))
    mass, near = at_end(last, ends[1])
    (values,) = rests([(last, near)], ExactPolicy(frame, smooth, None))
    # Deep in the tails the potential's slope does not tell the origin, so the gauge is unknown there.
    values = np.where(mass > VISIBLE * global_max(comm, mass.max(initial=0)), values, np.nan)
    yield _snapshot(
        geometry, grid, last, values + _density_part(policy.terminal.potential.weight_km2_s, grid, mass), mass
    )


def _density_part(weight_km2_s: float, grid: Grid, mass: Array) -> Array:
    """The block of weight log(rho / g^2), which is -inf where there is no mass. With the weight 2 epsilon it is p +
    p-hat."""
    if not weight_km2_s:
        return np.where(mass > 0, 0.0, -np.inf)
    x, y, z = (axis**2 / 2 for axis in grid.axes)
    return np.asarray(weight_km2_s * (positive_log(mass / grid.box.cell_volume) + (z[:, None, None] + y[:, None]) + x))


def _snapshot(geometry: Geometry, grid: Grid, pose: Pose, rest: Array, mass: Array) -> Snapshot:
    known = np.isfinite(rest)
    backward = np.where(known, rest + pose.spine_correction(grid.coordinates()) if pose.bend else rest, -np.inf)
    product = _density_part(2 * geometry.frame.epsilon_km2_s, grid, mass)
    forward = np.subtract(product, backward, out=backward.copy(), where=known)
    lost = float(global_sum(grid.comm, mass.sum(where=~known & (mass > _SOME_MASS / grid.box.size))))
    return Snapshot(
        grid, pose, backward, forward, mass / grid.box.cell_volume, {"lost_arcs": lost}, from_particles=True
    )
