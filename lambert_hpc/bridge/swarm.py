"""A few thousand spacecraft that cross a bridge in one step, to give the distributions of its burns.

Each burn needs only the policy's velocity at an end. A total also needs to know who arrives where. Without noise that
is a coast. With noise, the coast is the mean arrival: it is scattered as in the frame's Gaussian bridge, and then
matched by rank with draws from the target itself, so that the arrivals have the target's law whatever its shape.
"""

from dataclasses import dataclass

import numpy as np

from lambert_hpc.arrays import Array, Indices
from lambert_hpc.bridge.engine import Bridge
from lambert_hpc.bridge.marginal import Marginal
from lambert_hpc.dynamics.coast import coast_swarm
from lambert_hpc.dynamics.frame import MovingFrame
from lambert_hpc.endpoints.endpoint import Endpoint
from lambert_hpc.grids.grid import Field
from lambert_hpc.grids.points import Interpolant
from lambert_hpc.grids.remote import extended
from lambert_hpc.parallel.collective import on_root

_SIDE = 20
SIZE = _SIDE**3
"""So many draws give the 99th percentile of a Gaussian to 0.04 of its sigma."""

_MATCHING_VARIANCE = 0.02
"""Matching moves a point by this much along each axis, in the target's variances. An axis with less scatter than that
keeps the coast's own coordinate."""

_BEYOND_EDGE = 2
"""The velocity is continued so many nodes beyond an edge, for interpolation."""


@dataclass(frozen=True)
class Crossing:
    """Arrays of shape (SIZE, 3), the same on every rank."""

    departure_km_s: Array
    arrival_km: Array
    arrival_km_s: Array


def cross(bridge: Bridge, start_km: Array | None, seed: int) -> Crossing:
    """From these points, or from draws of the start. Collective."""
    (start, target), (first, last), comm = bridge.ends, bridge.corrections(), bridge.problem.comm
    generator = np.random.default_rng(seed)
    if start_km is None:
        start_km = on_root(comm, lambda: _with_moments(start.endpoint.sample(SIZE, generator), start.endpoint))
    departure_km_s = _velocities(start, first, start_km)
    arrival_km = on_root(comm, lambda: _arrivals(bridge, start_km, departure_km_s, generator))
    return Crossing(departure_km_s, arrival_km, _velocities(target, last, arrival_km))


def _velocities(end: Marginal, correction: Array, points_km: Array) -> Array:
    """The gradient of p is interpolated, one component at a time. It is taken as 0 in the far tails that lack it."""
    grid, comm, values = end.grid, end.grid.comm, end.spread(correction, np.nan)
    xi = end.pose.coordinates(np.array_split(points_km, comm.size)[comm.rank])
    gradient = np.empty_like(xi)
    for axis in range(3):
        slope = np.concatenate([slab[..., axis].copy() for _, slab in grid.gradients(values)])
        slope[~np.isfinite(values)] = np.nan
        field = Field(grid, slope)
        gradient[:, axis] = Interpolant(field if end.endpoint.smooth else extended(field, _BEYOND_EDGE))(xi)
    return np.concatenate(comm.allgather(end.pose.velocity(xi, np.nan_to_num(gradient))))


def _arrivals(bridge: Bridge, start_km: Array, departure_km_s: Array, generator: np.random.Generator) -> Array:
    target = bridge.ends[1].endpoint
    axes_km, correlation, coasted = _coasts(bridge, start_km, departure_km_s)
    coasted = np.nan_to_num(coasted - np.nanmean(coasted, axis=0))
    scatter = 1 - correlation**2
    aims = correlation * coasted / coasted.std(axis=0) + np.sqrt(scatter) * generator.standard_normal((SIZE, 3))
    draws_km = target.sample(SIZE, generator)
    matched = np.empty_like(aims)
    draws = np.linalg.solve(axes_km, (draws_km - target.mean_km).T).T
    matched[_knothe_order(aims)] = draws[_knothe_order(draws)]
    blend = aims + scatter / (scatter + _MATCHING_VARIANCE) * (matched - aims)
    astray = target.log_density(target.mean_km + blend @ axes_km.T) < target.log_density(draws_km).min()
    return _with_moments(target.mean_km + np.where(astray[:, None], matched, blend) @ axes_km.T, target)


def _coasts(bridge: Bridge, start_km: Array, departure_km_s: Array) -> tuple[Array, Array, Array]:
    """The target's axes, the ends' correlation along each, and where the spacecraft coast to in those coordinates.

    A fixed frame follows no arc, so it takes the pairing of Gaussians in free space.
    """
    frame, (start, target) = bridge.problem.frame, bridge.ends
    if isinstance(frame, MovingFrame):
        launch = start_km - start.pose.centre_km, departure_km_s - start.pose.velocity_km_s
        offsets_km = coast_swarm(frame.gravity, start.pose.state, frame.flight_time_s, *launch)[0]
        return frame.target_axes_km, frame.correlation, np.linalg.solve(frame.target_axes_km, offsets_km.T).T
    first, last = (np.linalg.cholesky(end.endpoint.covariance_km2) for end in (start, target))
    left, couplings, right = np.linalg.svd(first.T @ last / frame.flight_time_s)
    noise = frame.epsilon_km2_s / couplings
    return last @ right.T, 1 / (np.hypot(1, noise) + noise), np.linalg.solve(first @ left, start_km.T).T


def _knothe_order(points: Array) -> Indices:
    """Sorted into slabs along z, each slab into rows along y, and each row along x."""
    order: Indices = np.arange(SIZE)
    for groups, axis in ((1, 2), (_SIDE, 1), (_SIDE**2, 0)):
        order = order.reshape(groups, -1)
        order = np.take_along_axis(order, np.argsort(points[order, axis], axis=1), axis=1)
    return order.ravel()


def _with_moments(points_km: Array, endpoint: Endpoint) -> Array:
    """Moved a little, to have the endpoint's own mean and covariance. That removes most of the sampling error."""
    root = np.linalg.cholesky(endpoint.covariance_km2)
    white = np.linalg.solve(root, (points_km - points_km.mean(axis=0)).T)
    exact = np.linalg.solve(np.linalg.cholesky(white @ white.T / SIZE), white)
    return np.asarray(endpoint.mean_km + exact.T @ root.T)
