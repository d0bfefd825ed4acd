"""The bridge under strong noise, with the exact Green's function of a point mass and an absorbing Earth.

Without J₂ the equation ∂u/∂t = εΔu + Vu/2ε separates in spherical coordinates. With r and r′ the radii of x and y, γ
the angle between them and Pₗ Legendre's polynomials,

    K(x, y, t) = Σₗ (2l + 1)/4π Pₗ(cos γ) Σₖ exp(−λₗₖ t) uₗₖ(r) uₗₖ(r′) / r r′,
    −ε u″ + (ε l(l + 1)/r² + μ/2εr) u = λ u,        u = 0 on the Earth and on a sphere that no path reaches.

Each radial problem is solved by Galerkin's method with polynomials. Sinkhorn's recursion on Gauss-Hermite nodes gives
the factors φ and φ̂, and their product at T/2 gives the moments of the cloud at the midpoint, unless that cloud is
too small for the quadrature.

Nothing is left out, so the uncertainty is the whole error. But the terms cancel down to about exp(−|x − y|²/4εT) of
their size, so under weak noise rounding swamps the kernel, and the method refuses.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre
from scipy.linalg import eigh

from oracles.answers import COST, MIDPOINT_COVARIANCE, MIDPOINT_MEAN, VELOCITY_COVARIANCE, VELOCITY_MEAN, Figures
from oracles.quadrature import Nodes, cubic, gauss_hermite, gauss_legendre, moments
from oracles.sinkhorn import solve_bridge
from oracles.transfer import OracleError, Transfer

_OUTER_LENGTHS = 6  # Paths stray this many lengths √(εT) from their arc with a probability of about exp(−36).
_LAST_TERM = 1e-15  # The series ends at a term that is this share of its first.
_LARGEST_CANCELLATION = 25  # Terms that cancel to exp(−25) leave too few digits to be worth trying.
_DIFFERENCE_STEP = 1e-3  # In lengths √(εT). Differences of fourth order then err by less than the kernel's rounding.
_LARGEST_LOST_MASS = 1e-6  # The most mass that may lie inside the Earth, or be missing at the midpoint.


@dataclass(frozen=True)
class Resolution:
    nodes: int  # Gauss-Hermite nodes along each axis of each component
    radial_functions: int  # polynomials in the basis of the radial problems
    latitudes: int  # of the quadrature at the midpoint, which has twice as many radii and longitudes


COARSE, FINE = Resolution(7, 80, 36), Resolution(9, 110, 48)


class GreensFunction:
    """K(x, y, t) between the Earth's surface and an outer sphere."""

    def __init__(self, transfer: Transfer, outer_radius: float, size: int) -> None:
        self.inner_radius, self.outer_radius, self._size = transfer.gravity.radius_km, outer_radius, size
        epsilon, mu = transfer.epsilon, transfer.gravity.mu_km3_s2
        r, weights = gauss_legendre(self.inner_radius, outer_radius, 2 * size)
        basis = self._basis(r)
        self._mass = basis.T * weights @ basis
        self._centrifugal = basis.T * (weights * epsilon / r**2) @ basis
        # The derivative of Pₖ − Pₖ₊₂ is −(2k + 3) Pₖ₊₁, so the matrix of −d²/dr² is diagonal.
        stiffness = np.diag(4 * (2 * np.arange(size) + 3) / (outer_radius - self.inner_radius))
        self._radial = epsilon * stiffness + basis.T * (weights * mu / (2 * epsilon * r)) @ basis
        self._modes: list[tuple[np.ndarray, np.ndarray]] = []

    def between(self, x: np.ndarray, y: np.ndarray, time: float) -> np.ndarray:
        """The matrix of K from each point x to each point y."""
        radii = np.linalg.norm(x, axis=1)
        return sum(radial * angular for radial, angular in self._terms(radii, x / radii[:, None], y, time))

    def on_spheres(
        self, radii: np.ndarray, directions: np.ndarray, y: np.ndarray, sources: np.ndarray, time: float
    ) -> np.ndarray:
        """Σⱼ K(x, yⱼ) sourcesⱼ, with a row for each radius of x and a column for each direction."""
        return sum((radial * sources) @ angular.T for radial, angular in self._terms(radii, directions, y, time))

    def _terms(
        self, radii: np.ndarray, directions: np.ndarray, y: np.ndarray, time: float
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For l = 0, 1, 2, ..., the factor that depends on the radii, and Pₗ(cos γ)."""
        y_radii = np.linalg.norm(y, axis=1)
        left, right = (self._basis(r) / r[:, None] for r in (radii, y_radii))
        cosine = directions @ y.T / y_radii
        previous, angular = np.zeros_like(cosine), np.ones_like(cosine)
        for degree in itertools.count():
            if degree == len(self._modes):
                self._modes.append(self._solve_radial(degree))
            rates, modes = self._modes[degree]
            radial = (2 * degree + 1) / (4 * np.pi) * (left @ modes * np.exp(-rates * time)) @ (right @ modes).T
            if degree == 0:
                negligible = _LAST_TERM * np.abs(radial).max()
            if not np.abs(radial).max() > negligible:
                return
            yield radial, angular
            previous, angular = angular, ((2 * degree + 1) * cosine * angular - degree * previous) / (degree + 1)

    def _solve_radial(self, degree: int) -> tuple[np.ndarray, np.ndarray]:
        """The rates λ and normalised modes u. Solving for 1/λ keeps the digits of the slow modes, which count most."""
        lifetimes, modes = eigh(self._mass, self._radial + degree * (degree + 1) * self._centrifugal)
        return 1 / lifetimes, modes / np.sqrt(lifetimes)

    def _basis(self, r: np.ndarray) -> np.ndarray:
        """The polynomials Pₖ − Pₖ₊₂, which vanish on both spheres."""
        values = legendre.legvander(
            2 * (r - self.inner_radius) / (self.outer_radius - self.inner_radius) - 1, self._size + 1
        )
        return values[:, :-2] - values[:, 2:]


def solve(transfer: Transfer, resolution: Resolution) -> Figures:
    epsilon, duration, gravity = transfer.epsilon, transfer.flight_time, transfer.gravity
    length = np.sqrt(epsilon * duration)
    if gravity.j2 and gravity.mu_km3_s2:
        raise OracleError("partial waves need j2 = 0")
    if np.sum((transfer.target.mean - transfer.start.mean) ** 2) >= _LARGEST_CANCELLATION * 4 * length**2:
        raise OracleError("the noise is too weak for partial waves, whose terms would cancel to rounding")
    step = _DIFFERENCE_STEP * length
    ends, layout = (transfer.start, transfer.target), cubic(resolution.nodes)
    start, target = (_outside(gauss_hermite(end, layout), gravity.radius_km + 3 * step) for end in ends)

    # An arc rises above its higher end by less than a fall of T/2 under the gravity there.
    top = np.linalg.norm(np.vstack([start.points, target.points]), axis=1).max()
    rise = gravity.mu_km3_s2 / top**2 * duration**2 / 8
    green = GreensFunction(transfer, top + rise + _OUTER_LENGTHS * length, resolution.radial_functions)
    kernel = green.between(start.points, target.points, duration)
    if not np.all(kernel > 0):
        raise OracleError("the sum of the partial waves is not positive, so rounding has swamped it")
    bridge = solve_bridge(np.log(kernel), start, target, epsilon)
    forward, backward = start.weights * np.exp(-bridge.log_phi), target.weights * np.exp(-bridge.log_phi_hat)

    def difference(shift: np.ndarray) -> np.ndarray:
        ahead, behind = (green.between(start.points + s, target.points, duration) @ backward for s in (shift, -shift))
        return 2 * epsilon * np.log(ahead / behind)

    velocity = np.transpose([8 * difference(shift) - difference(2 * shift) for shift in step * np.eye(3)]) / (12 * step)
    figures = {COST: bridge.cost}
    figures[VELOCITY_MEAN], figures[VELOCITY_COVARIANCE] = moments(velocity, start.weights)

    radii, directions, volumes = _spherical_rule(green.inner_radius, green.outer_radius, resolution.latitudes)
    phi_hat = green.on_spheres(radii, directions, start.points, forward, duration / 2)
    phi = green.on_spheres(radii, directions, target.points, backward, duration / 2)
    masses = (phi_hat * phi * volumes).ravel()
    if not abs(masses.sum() - 1) < _LARGEST_LOST_MASS:
        return figures
    points = np.multiply.outer(radii, directions).reshape(-1, 3)
    figures[MIDPOINT_MEAN], figures[MIDPOINT_COVARIANCE] = moments(points, masses / masses.sum())
    return figures


def _outside(nodes: Nodes, radius: float) -> Nodes:
    keep = np.linalg.norm(nodes.points, axis=1) > radius
    if nodes.weights[~keep].sum() > _LARGEST_LOST_MASS:
        raise OracleError("an end reaches into the Earth, where Gauss-Hermite nodes cannot follow its edge")
    return Nodes(nodes.points[keep], nodes.weights[keep] / nodes.weights[keep].sum(), nodes.entropy)


def _spherical_rule(inner: float, outer: float, latitudes: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Radii, directions and the volume of each pair of them, for an integral between two spheres."""
    radii, radial_weights = gauss_legendre(inner, outer, 2 * latitudes)
    heights, height_weights = gauss_legendre(-1, 1, latitudes)
    z, longitude = (a.ravel() for a in np.meshgrid(heights, np.arange(2 * latitudes) * np.pi / latitudes))
    directions = np.transpose([np.sqrt(1 - z**2) * np.cos(longitude), np.sqrt(1 - z**2) * np.sin(longitude), z])
    solid_angles = np.tile(height_weights, 2 * latitudes) * np.pi / latitudes
    return radii, directions, np.outer(radial_weights * radii**2, solid_angles)
