"""Gaussian endpoints, and mixtures of them."""

import math
from collections.abc import Iterable, Sequence
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lambert_hpc import validate
from lambert_hpc.arrays import Array
from lambert_hpc.endpoints.endpoint import Endpoint
from lambert_hpc.endpoints.lattice import Lattice
from lambert_hpc.endpoints.masses import conditional_sigmas, mixture_reach
from lambert_hpc.endpoints.motion import Motion
from lambert_hpc.errors import InputError


class Gaussian(Endpoint):
    """A normal density, given by its covariance or by its sigmas along x, y and z.

    It may have the velocity of its own orbit, and the sigmas of that, as a component of a mixture may need.
    """

    def __init__(
        self,
        mean_km: ArrayLike,
        covariance_km2: ArrayLike | None = None,
        *,
        sigma_km: ArrayLike | None = None,
        velocity_km_s: ArrayLike | None = None,
        velocity_sigma_km_s: ArrayLike | None = None,
    ) -> None:
        self.mean_km = validate.vector("mean_km", mean_km)
        if (covariance_km2 is None) == (sigma_km is None):
            raise InputError("give exactly one of sigma_km and covariance_km2")
        if sigma_km is not None:
            covariance_km2 = np.diag(validate.lengths("sigma_km", sigma_km) ** 2)
        name = "covariance_km2" if sigma_km is None else "the covariance from sigma_km"
        self.covariance_km2 = validate.covariance(name, covariance_km2, self.mean_km)
        self._root = np.linalg.cholesky(self.covariance_km2)
        self._whitening = np.linalg.inv(self._root)
        self._log_peak = -1.5 * math.log(2 * math.pi) - float(np.log(np.diag(self._root)).sum())
        self.motion = self.motion.given(
            None if velocity_km_s is None else validate.vector("velocity_km_s", velocity_km_s),
            None if velocity_sigma_km_s is None else validate.lengths("velocity_sigma_km_s", velocity_sigma_km_s),
        )

    @staticmethod
    def of_state(state: ArrayLike, covariance: ArrayLike) -> "Gaussian":
        """The density of a position and a velocity, given as 6 numbers in km and km/s, with their 6x6 covariance."""
        try:
            state, covariance = np.array(state, dtype=float).reshape(6), np.array(covariance, dtype=float).reshape(6, 6)
        except (TypeError, ValueError):
            raise InputError("a state must be 6 numbers, and its covariance 6 rows of 6") from None
        gaussian = Gaussian(state[:3], covariance[:3, :3], velocity_km_s=state[3:])
        if not validate.is_covariance(covariance):
            raise InputError("the state's covariance must be symmetric, with no variance below 0 in any direction")
        gaussian.motion = Motion.of_state(state, covariance)
        return gaussian

    def log_density(self, points_km: Array) -> Array:
        white = (np.asarray(points_km, dtype=float) - self.mean_km) @ self._whitening.T
        return self._log_peak - 0.5 * np.einsum("...i,...i", white, white)

    def log_density_on(self, lattice: Lattice) -> Array:
        # In whitened axes turned to make the steps triangular, only one coordinate varies along a row.
        turn, steps = np.linalg.qr(self._whitening @ lattice.steps_km * math.sqrt(0.5))
        origin = turn.T @ self._whitening @ (lattice.origin_km - self.mean_km) * math.sqrt(0.5)
        k, j, i = np.ix_(*(np.arange(count) for count in lattice.shape))
        across = (origin[1] + steps[1, 1] * j + steps[1, 2] * k) ** 2 + (origin[2] + steps[2, 2] * k) ** 2
        along = (origin[0] + steps[0, 1] * j + steps[0, 2] * k) + steps[0, 0] * i
        along *= along
        return np.subtract(self._log_peak - across, along, out=along)

    def sample(self, count: int, generator: np.random.Generator) -> Array:
        return self.mean_km + generator.standard_normal((count, 3)) @ self._root.T

    def extent(self, whitening: Array, tail: float) -> tuple[Array, Array]:
        reach = mixture_reach(tail, np.ones(1), np.zeros(1), np.ones(1)) * self._sigmas(whitening)
        return -reach, reach

    def finest_scale(self, whitening: Array) -> Array:
        return conditional_sigmas(self._root, whitening)

    def describe(self) -> dict[str, Any]:
        return {"kind": "gaussian", "mean_km": self.mean_km.tolist(), "covariance_km2": self.covariance_km2.tolist()}

    def _sigmas(self, whitening: Array) -> Array:
        return np.linalg.norm(whitening @ self._root, axis=1)


class Mixture(Endpoint):
    """A weighted sum of Gaussians. The weights are scaled to add up to 1, and those of 0 are dropped."""

    def __init__(self, weights: Iterable[float], components: Sequence[Gaussian]) -> None:
        shares = np.array([validate.positive("weight", weight, or_zero=True) for weight in weights])
        if len(shares) != len(components):
            raise InputError(f"a mixture has {len(shares)} weights for {len(components)} components")
        if not all(isinstance(component, Gaussian) for component in components):
            raise InputError("the components of a mixture must be Gaussians")
        if any(component.frame for component in components):
            raise InputError(
                "a mixture would drop the frames and epochs of orbit files: if they agree, give each component as "
                "Gaussian(end.mean_km, end.covariance_km2)"
            )
        if not shares.any():
            raise InputError("a mixture needs a component with a positive weight")
        self._given = shares[shares > 0]
        self.weights = self._given / self._given.sum()
        self.components = tuple(component for component, share in zip(components, shares, strict=True) if share > 0)
        means = np.array([component.mean_km for component in self.components])
        self.mean_km = self.weights @ means
        self._offsets = means - self.mean_km
        within = np.tensordot(self.weights, [component.covariance_km2 for component in self.components], 1)
        between = (self._offsets.T * self.weights) @ self._offsets
        self.covariance_km2 = validate.covariance("the mixture's covariance", within + between, self.mean_km)
        self.motion = Motion.of_components(shares / shares.sum(), [component.motion for component in components])

    def log_density(self, points_km: Array) -> Array:
        return self._log_sum(component.log_density(points_km) for component in self.components)

    def log_density_on(self, lattice: Lattice) -> Array:
        return self._log_sum(component.log_density_on(lattice) for component in self.components)

    def sample(self, count: int, generator: np.random.Generator) -> Array:
        chosen = generator.choice(len(self.weights), size=count, p=self.weights)
        points = np.empty((count, 3))
        for index, component in enumerate(self.components):
            members = chosen == index
            points[members] = component.sample(int(members.sum()), generator)
        return points

    def extent(self, whitening: Array, tail: float) -> tuple[Array, Array]:
        centres = (self._offsets @ whitening.T).T
        sigmas = np.array([component._sigmas(whitening) for component in self.components]).T
        lower, upper = (
            np.array([mixture_reach(tail, self.weights, sign * centres[axis], sigmas[axis]) for axis in range(3)])
            for sign in (-1, 1)
        )
        return -lower, upper

    def finest_scale(self, whitening: Array) -> Array:
        return np.array([component.finest_scale(whitening) for component in self.components]).min(axis=0)

    def describe(self) -> dict[str, Any]:
        components = [component.describe() for component in self.components]
        return {"kind": "mixture", "weights": self._given.tolist(), "components": components}

    def _log_sum(self, logs: Iterable[Array]) -> Array:
        terms = (log + math.log(weight) for log, weight in zip(logs, self.weights, strict=True))
        return np.asarray(reduce(np.logaddexp, terms))
