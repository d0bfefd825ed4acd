"""The cost and the moments, from the aim points' arcs and the target's potential. Every function is collective."""

import numpy as np

from lambert_hpc.arrays import Array, dot, pieces
from lambert_hpc.bridge import moments
from lambert_hpc.bridge.marginal import Marginal
from lambert_hpc.bridge.moments import Answer
from lambert_hpc.dynamics.coast import coast_swarm
from lambert_hpc.dynamics.scatter import mean_drift_km
from lambert_hpc.green.departures import Departures
from lambert_hpc.green.geometry import Geometry
from lambert_hpc.parallel.reductions import Moments, global_sum, mean_and_covariance
from lambert_hpc.policy.end import SUPPORT_CUT

_BLURRED = 0.1
"""Below this correlation, noise blurs the border between two lobes over several of the start's sigmas. No node then
hides any spread, so the correction for that fades out."""


def correction_at_target(geometry: Geometry, target: Marginal, rest: Array) -> Array:
    """p on the target's support: the rest, plus the density's part, the gauge and the amplitude."""
    eta, slope = target.nodes(), target.grid.gradient(target.spread(rest, np.nan))[target.support]
    correction = rest + 2 * geometry.frame.epsilon_km2_s * target.log_ratio(geometry.frame)
    for part in pieces(len(eta)):
        origin = geometry.correlation * (eta[part] - slope[part] / geometry.stiffness)
        correction[part] += geometry.gauge(eta[part], origin)[0] + geometry.amplitude.of_target(eta[part])
    return correction


def arrival_velocities(noise_km2_s: float, target: Marginal, correction: Array) -> moments.Velocities:
    """The velocities within the target, given the block of p. The cells that an edge cuts add no slope of their own."""
    if noise_km2_s and not target.endpoint.smooth:
        logs = target.endpoint.log_density(target.pose.position(target.nodes()))
        logs = np.where(np.isfinite(logs), logs, -target.endpoint.entropy)
        correction = correction + noise_km2_s * target.spread(logs - target.log_mass, 0.0)
    return moments.velocities(target, correction)


def cell_bias(end: Marginal, values: Array) -> float:
    """The error in an end's mean of the smooth block `values`, if its masses are cell averages.

    Averaging spreads the mass by a cell's variance, h^2 / 12 along each axis, which adds h^2 / 24 times the curvature.
    """
    if end.endpoint.smooth:
        return 0.0
    grid, masses, bias = end.grid, end.spread(np.exp(end.log_mass), 0.0), 0.0
    slopes = np.where(np.isnan(values)[..., None], np.nan, grid.gradient(values))
    for axis, spacing in enumerate(grid.box.spacing):
        bias += np.vdot(masses, grid.gradient(slopes[..., axis])[..., axis]) * spacing**2 / 24
    return float(global_sum(grid.comm, bias))


def departure_velocity(
    geometry: Geometry, ends: tuple[Marginal, Marginal], departures: Departures, eta: Array
) -> Answer:
    """The mean and the covariance of the departure velocity, given the block `eta` of the mean arrivals.

    The velocity is nearly linear in the origin and the arrival, whose known moments serve as control variates. A node
    on the border between two lobes has their mean velocity, and hides their spread. The law of total variance gives
    that back: the target's covariance is that of the mean arrival, plus the scatter about it. The noise's own scatter
    is 2 epsilon over the coupling, times the derivative of the mean arrival.
    """
    (start, target), arcs, correlation = ends, geometry.arcs, geometry.correlation
    comm, masses = start.grid.comm, departures.masses
    rates, origins, arrivals = Moments(comm), Moments(comm), Moments(comm)
    for part in pieces(len(masses)):
        xi = departures.xi[part]
        rates.add(masses[part], np.nan_to_num(arcs.rate(xi, departures.gradient[part])))
        origins.add(masses[part], xi)
        arrivals.add(masses[part], eta.reshape(-1, 3)[part])
    (_, mean, covariance), (_, origin, _), (_, arrival, spread) = rates.result(), origins.result(), arrivals.result()
    mean -= arcs.first.gain_per_s @ arcs.first.axes_km @ origin + arcs.steering @ (arrival - correlation * origin)
    slopes = global_sum(comm, [masses @ start.grid.gradient(eta[..., axis]).reshape(-1, 3) for axis in range(3)])
    scatter = slopes * (2 * geometry.frame.epsilon_km2_s / (correlation * geometry.stiffness))
    hidden = mean_and_covariance(comm, np.exp(target.log_mass), target.nodes())[1] - spread - (scatter + scatter.T) / 2
    sharp = arcs.steering * correlation * np.hypot(1, _BLURRED) / np.hypot(correlation, _BLURRED)
    return moments.of_velocity("departure", arcs.first.velocity_km_s + mean, covariance + sharp @ hidden @ sharp.T)


def midpoint(geometry: Geometry, target: Marginal, departures: Departures) -> Answer:
    """The moments at T/2. A path is its mean arc, plus its share of the arrival's scatter, plus the pinned Gaussian."""
    frame, arcs, comm = geometry.frame, geometry.arcs, target.grid.comm
    middle, halfway, arrived = frame.pose(frame.flight_time_s / 2), Moments(comm), Moments(comm)
    held = np.flatnonzero((departures.masses > SUPPORT_CUT / target.grid.box.size) & np.isfinite(departures.correction))
    sigma_km = max(np.linalg.norm(pose.axes_km, 2) for pose in (arcs.first, middle, arcs.last))
    reach_km = sigma_km * np.linalg.norm(target.grid.box.upper - target.grid.box.lower) / 2
    for part in pieces(len(held)):
        xi, masses = departures.xi[held[part]], departures.masses[held[part]]
        launch = arcs.first.offset(xi), arcs.rate(xi, departures.gradient[held[part]])
        offset, rate, _ = coast_swarm(frame.potential, arcs.first.state, middle.time_s, *launch)
        arrival = coast_swarm(frame.potential, middle.state, middle.time_s, offset, rate)[0]
        sound = dot(arrival, arrival) < reach_km**2  # Far out the gauge fails, and one wild arc would swamp the rest.
        halfway.add(masses[sound], offset[sound])
        arrived.add(masses[sound], arrival[sound])
    (_, mean, covariance), (_, last_mean, last_covariance) = halfway.result(), arrived.result()
    of_target, pinned_km2 = frame.pinned(middle.time_s)
    covariance += pinned_km2 + of_target @ (target.endpoint.covariance_km2 - last_covariance) @ of_target.T
    mean += of_target @ (target.endpoint.mean_km - target.pose.centre_km - last_mean)
    mean += mean_drift_km(frame, frame.scatter_km2, np.array([middle.time_s]))[0]
    return {"midpoint_mean_km": middle.centre_km + mean, "midpoint_covariance_km2": covariance}
