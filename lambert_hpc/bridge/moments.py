"""The results of a solve, as moments under the bridge's density. Every function is collective."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from lambert_hpc.arrays import Array
from lambert_hpc.bridge.checks import Figures
from lambert_hpc.bridge.marginal import Marginal, moments_of_offset
from lambert_hpc.bridge.snapshot import Snapshot
from lambert_hpc.dynamics.frame import Frame
from lambert_hpc.parallel.reductions import Moments, global_sum

Answer = dict[str, Any]
"""Results under their keys in summary.json."""

Velocities = Iterator[tuple[slice, Array]]
"""Each slab of an end's grid, with its velocities less the centre's."""


def velocities(end: Marginal, correction: Array) -> Velocities:
    """The velocities at an end, from the block of p."""
    for slab, gradient in end.grid.gradients(correction):
        yield slab, end.pose.velocity(end.grid.coordinates(slab), gradient) - end.pose.velocity_km_s


def on_arrival(
    target: Marginal,
    correction: Array,
    departure_potential_km2_s: float,
    frame: Frame,
    velocities_at: Callable[[Marginal, Array], Velocities] = velocities,
) -> Answer:
    """The cost J = E psi(T) - E psi(0), and the velocity at the target, given p there."""
    # psi holds 2 epsilon log rho at the target, whose mean is better taken from the endpoint than from cell averages.
    edges = 2 * frame.epsilon_km2_s * target.averaging_bias(frame)
    cost = mean_value_function(target, correction) - departure_potential_km2_s + edges
    velocity = velocity_moments(target, velocities_at(target, target.spread(correction, np.nan)))
    return {"cost_km2_s": cost, "cost_of_edges_km2_s": edges} | of_velocity("arrival", *velocity)


def of_velocity(end: str, mean: Array, covariance: Array) -> Answer:
    return {f"{end}_velocity_mean_km_s": mean, f"{end}_velocity_covariance_km2_s2": covariance}


def midpoint(snapshot: Snapshot) -> Answer:
    """The moments of position, given the snapshot at T/2."""
    mean, covariance = moments_of_offset(snapshot.grid, snapshot.pose, snapshot.density)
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


def velocity_moments(end: Marginal, slabs: Velocities) -> tuple[Array, Array]:
    """The mean and the covariance of the velocity over an end."""
    mass, whole = end.spread(np.exp(end.log_mass), 0.0), Moments(end.grid.comm)
    for slab, values in slabs:
        whole.add(mass[slab], values)
    _, mean, covariance = whole.result()
    return end.pose.velocity_km_s + mean, covariance
