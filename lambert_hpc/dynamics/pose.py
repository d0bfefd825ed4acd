"""A frame at one time: the map between the grid's coordinates and space, and the frame's own value function.

A point is x = m + L zeta. The grid's coordinates xi equal the straight coordinates zeta, unless the frame is bent along
a needle's spine. With y = x - m, the value function is

    psi = c + dm/dt . y + y . K y / 2 + p(xi),

and the engines compute only the potential correction p. Points and vectors have the shape (..., 3).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lambert_hpc.arrays import Array
from lambert_hpc.dynamics.coast import States
from lambert_hpc.dynamics.spine import Bend


@dataclass(frozen=True)
class Pose:
    """The numbers m, dm/dt, L, K and c at one time, and the bend if there is one."""

    time_s: float
    centre_km: Array
    """m, the frame's origin."""
    velocity_km_s: Array
    """dm/dt."""
    axes_km: Array
    """L, with the frame's axes as its columns."""
    gain_per_s: Array
    """K, the symmetric gain of the frame's own feedback."""
    potential_km2_s: float
    """c, the frame's value function at its origin."""
    bend: Bend | None = None

    @property
    def state(self) -> Array:
        """m, dm/dt and the time, as one vector of seven."""
        return np.concatenate([self.centre_km, self.velocity_km_s, [self.time_s]])

    def launch(self, count: int = 1) -> States:
        """The states of arcs that leave with the frame's centre."""
        return States.leaving(self.centre_km, self.velocity_km_s, count, self.time_s)

    @cached_property
    def inverse_axes(self) -> Array:
        return np.asarray(np.linalg.inv(self.axes_km), dtype=float)

    @property
    def metric(self) -> Array:
        """G = (L^T L)^-1, by which the Laplacian in x is div(G grad) in zeta."""
        return self.inverse_axes @ self.inverse_axes.T

    @property
    def volume_km3(self) -> float:
        """The volume of a unit cube of xi, which a bend does not change."""
        return abs(float(np.linalg.det(self.axes_km)))

    def straightened(self, xi: Array) -> Array:
        """The straight coordinates zeta of the points xi."""
        return xi + self.bend(self.bend.shift, xi) if self.bend else xi

    def bent(self, zeta: Array) -> Array:
        """The grid's coordinates xi of the points zeta."""
        return zeta - self.bend(self.bend.shift, zeta) if self.bend else zeta

    def offset(self, xi: Array) -> Array:
        """y = x - m, which keeps the digits of a small cloud."""
        return self.straightened(xi) @ self.axes_km.T

    def position(self, xi: Array) -> Array:
        return self.centre_km + self.offset(xi)

    def coordinates_of_offset(self, offset_km: Array) -> Array:
        return self.bent(offset_km @ self.inverse_axes.T)

    def coordinates(self, position_km: Array) -> Array:
        return self.coordinates_of_offset(position_km - self.centre_km)

    def inverse_jacobian(self, xi: Array) -> Array:
        """d xi / dx. It is one matrix if the frame is straight, and otherwise one for each point."""
        if not self.bend:
            return self.inverse_axes
        return self.inverse_axes - self.bend(self.bend.shift, xi, 1)[..., None] * self.inverse_axes[2]

    def gradient(self, xi: Array, gradient_in_xi: Array) -> Array:
        """A function's gradient in x, given its gradient in xi."""
        gradient = gradient_in_xi @ self.inverse_axes
        if self.bend:
            gradient -= (self.bend(self.bend.shift, xi, 1) * gradient_in_xi).sum(-1)[..., None] * self.inverse_axes[2]
        return np.asarray(gradient)

    def gradient_in_xi(self, xi: Array, gradient: Array) -> Array:
        """A function's gradient in xi, given its gradient in x."""
        result = gradient @ self.axes_km
        if self.bend:
            result[..., 2] += (self.bend(self.bend.shift, xi, 1) * result).sum(-1)
        return np.asarray(result)

    def value_function(self, xi: Array, correction: Array) -> Array:
        """psi at the points xi, given p there."""
        offset = self.offset(xi)
        slope = self.velocity_km_s + 0.5 * offset @ self.gain_per_s
        return self.potential_km2_s + np.einsum("...i,...i", slope, offset) + correction

    def mean_value_function(self, mean_km: Array, covariance_km2: Array) -> float:
        """The expectation of psi - p, for any density with these moments."""
        at_mean = self.value_function(self.coordinates(mean_km), np.zeros(()))
        return float(at_mean + 0.5 * np.vdot(self.gain_per_s, covariance_km2))

    def velocity(self, xi: Array, correction_gradient: Array) -> Array:
        """v = grad psi, given the gradient of p in xi."""
        return self.velocity_km_s + self.offset(xi) @ self.gain_per_s + self.gradient(xi, correction_gradient)

    def spine_correction(self, xi: Array) -> Array:
        """The spine's part of p, or 0 in a straight frame. It is exact at all times, and may be 1e9 times the rest."""
        if not self.bend:
            return np.zeros(xi.shape[:-1])
        force = self.bend(self.bend.force_km2_s, xi)
        return np.asarray(force[..., 0] * xi[..., 0] + force[..., 1] * xi[..., 1] + force[..., 2])

    def spine_gradient(self, xi: Array) -> Array:
        """The gradient in xi of the spine's part of p."""
        if not self.bend:
            return np.zeros_like(xi)
        gradient, slope = (self.bend(self.bend.force_km2_s, xi, derivative) for derivative in (0, 1))
        gradient[..., 2] = slope[..., 0] * xi[..., 0] + slope[..., 1] * xi[..., 1] + slope[..., 2]
        return gradient

    def drift_gradient(self, xi: Array, correction_gradient: Array, epsilon_km2_s: float) -> Array:
        """The w for which the policy moves xi at G (w - epsilon xi), given the gradient of p less the spine's part.

        In a straight frame, w is the gradient that is given.
        """
        if not (bend := self.bend):
            return correction_gradient
        shift, slope = (bend(bend.shift, xi, derivative) for derivative in (0, 1))
        straight = (
            self.gradient(xi, correction_gradient + self.spine_gradient(xi)) @ self.axes_km - epsilon_km2_s * shift
        )
        along = (straight - epsilon_km2_s * xi) @ self.metric[2]
        lag = bend(bend.shift_rate_per_s, xi) + slope * along[..., None]
        return np.asarray(straight - lag @ (self.axes_km.T @ self.axes_km))
