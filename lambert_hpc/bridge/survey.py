"""The moments of a snapshot, and the signs that its grid does not hold it."""

from dataclasses import dataclass

import numpy as np

from lambert_hpc.arrays import Array
from lambert_hpc.parallel.marginal import Marginal
from lambert_hpc.parallel.reductions import Moments, total
from lambert_hpc.parallel.snapshot import Snapshot


@dataclass(frozen=True)
class Health:
    """Shares of the whole mass."""

    mass: float
    face_mass: float
    """In the outermost layer of cells."""
    negative_mass: float


@dataclass(frozen=True)
class Statistics:
    """Under the snapshot's density."""

    mean_km: Array
    covariance_km2: Array
    velocity_mean_km_s: Array
    velocity_covariance_km2_s2: Array
    step_km2_s: float
    """The root mean square change of 2 epsilon log(u/g) across a cell."""


def health(snapshot: Snapshot) -> Health:
    """Collective."""
    grid, density = snapshot.grid, snapshot.density
    spans = zip(grid.first[::-1], grid.box.shape, strict=True)
    inner = density[tuple(slice(int(first == 0), count - 1 - first) for first, count in spans)]
    whole, cell = density.sum(), grid.box.cell_volume
    return Health(*map(float, total(grid.comm, [whole * cell, (whole - inner.sum()) * cell, snapshot.negative_mass])))


def statistics(snapshot: Snapshot) -> Statistics:
    """Collective."""
    grid, pose = snapshot.grid, snapshot.pose
    positions, velocities, steps = Moments(grid.comm), Moments(grid.comm), Moments(grid.comm)
    for slab, gradient in grid.gradients(snapshot.backward):
        xi, density = grid.coordinates(slab), snapshot.density[slab]
        positions.add(density, xi)
        velocities.add(density, pose.velocity(xi, gradient) - pose.velocity_km_s)
        steps.add(density, gradient)
    (_, mean, covariance), (_, drift, scatter), (_, slope, bend) = (m.result() for m in (positions, velocities, steps))
    step = float(np.sqrt((slope**2 + np.diag(bend)) @ grid.box.spacing**2))
    axes = pose.axes_km
    return Statistics(pose.position(mean), axes @ covariance @ axes.T, pose.velocity_km_s + drift, scatter, step)


def mean_potential(end: Marginal, mean_deviation: float) -> float:
    """E[psi] at an end. The frame's part comes from the endpoint's exact moments, and only E[p] from the grid."""
    pose, endpoint = end.pose, end.endpoint
    at_mean = float(pose.potential(pose.coordinates(endpoint.mean_km), np.array(mean_deviation)))
    return at_mean + 0.5 * float(np.vdot(pose.gain_per_s, endpoint.covariance_km2))
