"""The results of a solve, as moments under the bridge's density. Every function is collective."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from lambert_hpc.arrays import Array
from lambert_hpc.bridge.checks import Figures
from lambert_hpc.bridge.marginal import Marginal
from lambert_hpc.bridge.snapshot import Snapshot
from lambert_hpc.dynamics.frame import Frame
from lambert_hpc.grids.wall import Wall
from lambert_hpc.parallel.reductions import Moments, global_max, global_sum

Answer = dict[str, Any]
"""Results under their keys in summary.json."""

_WALL_LAYER, _WALL_DENSITY = 0.3, 0.1
"""With noise the velocity grows as one over the altitude. So any tail that reaches the Earth has an infinite variance,
of which each finer grid finds more. The covariance fades out what is within so many of the end's sigmas of the surface,
if it has less than this share of the peak density. A Gaussian with the most mass inside that a scenario may have
reaches half of that, and the body of a cloud has more."""


def answer(ends: tuple[Marginal, Marginal], corrections: tuple[Array, Array], frame: Frame) -> Answer:
    """The cost J = E psi(T) - E psi(0), and the velocities at the ends, given p at the start and at the target."""
    first, last = map(mean_value_function, ends, corrections)
    # psi holds 2 epsilon log rho at the target, whose mean is better taken from the endpoint than from cell averages.
    edges = 2 * frame.epsilon_km2_s * ends[1].averaging_bias(frame)
    results: Answer = {"cost_km2_s": last - first + edges, "cost_of_edges_km2_s": edges}
    for name, end, correction in zip(("departure", "arrival"), ends, corrections, strict=True):
        mean, covariance = _velocity_moments(end, correction, frame)
        results |= {f"{name}_velocity_mean_km_s": mean, f"{name}_velocity_covariance_km2_s2": covariance}
    return results


def midpoint(snapshot: Snapshot) -> Answer:
    """The moments of position, given the snapshot at T/2."""
    grid, offsets = snapshot.grid, Moments(snapshot.grid.comm)
    for slab in grid.slabs():
        offsets.add(snapshot.density[slab], snapshot.pose.offset(grid.coordinates(slab)))
    _, mean, covariance = offsets.result()
    return {"midpoint_mean_km": snapshot.pose.centre_km + mean, "midpoint_covariance_km2": covariance}


def mass_figures(snapshot: Snapshot) -> Figures:
    """How far the whole mass is from 1, and how much of it lies in the outermost layer of cells."""
    grid, density = snapshot.grid, snapshot.density
    spans = zip(grid.first[::-1], grid.box.shape, strict=True)
    inner = density[tuple(slice(int(first == 0), count - 1 - first) for first, count in spans)]
    whole, inside = global_sum(grid.comm, [density.sum(), inner.sum()]) * grid.box.cell_volume
    return {"face_mass": float(whole - inside), "mass_error": float(abs(whole - 1))}


def face_masses(snapshot: Snapshot) -> Array:
    """The mass in the two outermost layers of cells across x, y and z."""
    grid, masses = snapshot.grid, []
    for axis, (first, count) in enumerate(zip(grid.first, grid.box.points, strict=True)):
        faces = np.isin(first + np.arange(grid.counts[axis]), (0, count - 1))
        masses.append(snapshot.density.compress(faces, axis=2 - axis).sum())
    return np.asarray(global_sum(grid.comm, masses) * grid.box.cell_volume)


def mean_value_function(end: Marginal, correction: Array) -> float:
    """E psi at an end. The frame's part comes from the endpoint's exact moments, and only E p from the grid."""
    return end.pose.mean_value_function(end.endpoint.mean_km, end.endpoint.covariance_km2) + end.mean_of(correction)


def _velocity_moments(end: Marginal, correction: Array, frame: Frame) -> tuple[Array, Array]:
    pose, mass, whole = end.pose, end.spread(np.exp(end.log_mass), 0.0), Moments(end.grid.comm)
    for slab, velocities in _velocities(end, end.spread(correction, np.nan)):
        whole.add(mass[slab], velocities)
    _, mean, covariance = whole.result()
    if layer_km := _wall_layer_km(end, frame):
        covariance = _covariance_near_wall(end, correction, mass, frame, layer_km)
    return pose.velocity_km_s + mean, covariance


def _velocities(end: Marginal, correction: Array) -> Iterator[tuple[slice, Array]]:
    """Each slab with its velocities less the centre's, from the block of p."""
    for slab, gradient in end.grid.gradients(correction):
        yield slab, end.pose.velocity(end.grid.coordinates(slab), gradient) - end.pose.velocity_km_s


def _covariance_near_wall(end: Marginal, correction: Array, mass: Array, frame: Frame, layer_km: float) -> Array:
    """The wall's own factor is too steep to be differenced, so its gradient is added exactly. Nodes too low for the
    grid to follow it go without."""
    grid, noise, smooth = end.grid, 2 * frame.epsilon_km2_s, end.spread(correction, np.nan)
    wall, clear = Wall(frame.obstacle.radius_km, end.pose, grid.box), Moments(grid.comm)
    faint = _WALL_DENSITY * global_max(grid.comm, mass.max(initial=0))
    for slab in grid.slabs():
        smooth[slab] -= noise * wall.log_factor(end.pose.position(grid.coordinates(slab)))
    for slab, velocities in _velocities(end, smooth):
        position_km, weights = end.pose.position(grid.coordinates(slab)), mass[slab]
        height = frame.obstacle.clearance_km(position_km) / layer_km
        push = noise * np.isfinite(smooth[slab])[..., None] * wall.push_per_km(position_km)
        clear.add(np.where(weights < faint, -np.expm1(-(height**4)), 1) * weights, velocities + push)
    return clear.result()[2]


def _wall_layer_km(end: Marginal, frame: Frame) -> float:
    """Its thickness, or 0 if the end's grid stays clear of it."""
    if not (frame.obstacle and frame.epsilon_km2_s and Wall(frame.obstacle.radius_km, end.pose, end.grid.box).felt):
        return 0.0
    up = end.endpoint.mean_km / np.linalg.norm(end.endpoint.mean_km)
    return _WALL_LAYER * math.sqrt(up @ end.endpoint.covariance_km2 @ up)
