"""An endpoint on a grid: the masses of the cells that hold it."""

import math

import numpy as np

from lambert_hpc.arrays import Array
from lambert_hpc.dynamics.frame import Frame
from lambert_hpc.dynamics.obstacle import Obstacle
from lambert_hpc.dynamics.pose import Pose
from lambert_hpc.endpoints.endpoint import Endpoint, moment_error
from lambert_hpc.grids.grid import Field, Grid
from lambert_hpc.grids.remote import resampled
from lambert_hpc.grids.wall import Wall
from lambert_hpc.parallel.collective import collective_errors
from lambert_hpc.parallel.reductions import Moments, global_max, global_sum

SUPPORT_CUT = 1e-8
"""Cells with less than this share of the peak density are empty."""


def log_density_on(grid: Grid, pose: Pose, endpoint: Endpoint, obstacle: Obstacle) -> Array:
    """The log of an endpoint's density in xi on this rank's block. It is -inf inside the obstacle."""
    values, near = np.empty(grid.shape), Wall(obstacle.radius_km, pose, grid.box).felt
    for slab in grid.slabs():
        if slab.stop > slab.start:
            lattice = grid.lattice(pose, slab)
            values[slab] = endpoint.log_density_on(lattice)
            if near:
                values[slab][obstacle.clearance_km(lattice.points()) < 0] = -np.inf
    values += math.log(pose.volume_km3)
    return values


def moments_of_offset(grid: Grid, pose: Pose, mass: Array) -> tuple[Array, Array]:
    """The mean and the covariance of the offset from a pose's centre, given this rank's block of masses. Collective."""
    if not pose.bend:
        mean, covariance = grid.moments(mass)
        covariance = pose.axes_km @ covariance @ pose.axes_km.T
        return pose.axes_km @ mean, (covariance + covariance.T) / 2
    offsets = Moments(grid.comm)
    for slab in grid.slabs():
        offsets.add(mass[slab], pose.offset(grid.coordinates(slab)))
    return offsets.result()[1:]


class Marginal:
    """An endpoint's masses on a grid. Vectors of the recursion hold one value for each node of `support`, in grid
    order."""

    def __init__(
        self, grid: Grid, pose: Pose, endpoint: Endpoint, obstacle: Obstacle, cut: float = SUPPORT_CUT
    ) -> None:
        self.grid, self.pose, self.endpoint = grid, pose, endpoint
        with collective_errors(grid.comm):
            values = log_density_on(grid, pose, endpoint, obstacle)
        self.support = values > global_max(grid.comm, values.max(initial=-np.inf)) + math.log(cut)
        self.log_mass = values[self.support] + math.log(grid.box.cell_volume)
        self.sampled_mass = float(global_sum(grid.comm, np.exp(self.log_mass).sum()))
        self.log_mass -= math.log(self.sampled_mass or 1)

    def spread(self, values: Array, fill: float) -> Array:
        """A vector as a block of the grid."""
        block = np.full(self.grid.shape, fill)
        block[self.support] = values
        return block

    def field(self, values: Array) -> Field:
        """A vector as a field with holes."""
        return Field(self.grid, self.spread(values, np.nan))

    def interpolated(self, field: Field) -> Array:
        """A field on another grid in the same coordinates, as a vector; NaN in its holes. Collective."""
        return np.asarray(resampled(field, self.grid)[self.support])

    def nodes(self) -> Array:
        """xi on the support, with shape (count, 3)."""
        return self.grid.coordinates()[self.support]

    def log_density(self) -> Array:
        """The log of the density on the support, per unit volume of xi."""
        return self.log_mass - math.log(self.grid.box.cell_volume)

    def log_ratio(self, frame: Frame) -> Array:
        """log(rho / g^2), which is (p + p-hat) / 2 epsilon."""
        return self.log_density() - 2 * frame.log_weight(self.nodes())

    def mean_of(self, values: Array) -> float:
        """The expectation of a vector, over the nodes where it is finite. Collective."""
        known = np.isfinite(values)
        mass = np.exp(self.log_mass[known])
        weighted, weight = global_sum(self.grid.comm, [mass @ values[known], mass.sum()])
        return float(weighted / weight) if weight > 0 else math.nan

    def averaging_bias(self, frame: Frame) -> float:
        """What averaging over cells takes from the mean of log(rho/g^2). It falls only as the spacing. Collective."""
        if self.endpoint.smooth:
            return 0.0
        grid = self.grid
        with collective_errors(grid.comm):
            exact = math.log(self.pose.volume_km3) - self.endpoint.entropy
        exact -= 2 * float(frame.log_weight(np.ones(3)))  # whitening makes each mean square 1
        log_weight = np.concatenate([frame.log_weight(grid.coordinates(s)[self.support[s]]) for s in grid.slabs()])
        return exact - self.mean_of(self.log_density() - 2 * log_weight)

    def sampling_error(self) -> float:
        """The grid's largest error in the endpoint's mass, mean or covariance, in sigmas. Collective."""
        return max(abs(self.sampled_mass - 1), self.moment_error(self.spread(np.exp(self.log_mass), 0.0)))

    def moment_error(self, mass: Array) -> float:
        """How far the mean and covariance of a block of masses are from the endpoint's, in sigmas. Collective."""
        endpoint, (mean, covariance) = self.endpoint, moments_of_offset(self.grid, self.pose, mass)
        whitening = np.linalg.inv(np.linalg.cholesky(endpoint.covariance_km2))
        mean = self.pose.centre_km - endpoint.mean_km + mean
        return moment_error(whitening @ mean, whitening @ covariance @ whitening.T)
