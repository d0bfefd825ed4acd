"""An endpoint given by a Python function."""

import hashlib
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lambert_hpc import validate
from lambert_hpc.arrays import Array
from lambert_hpc.endpoints.endpoint import Endpoint
from lambert_hpc.endpoints.lattice import Lattice
from lambert_hpc.endpoints.masses import CELL_SCALE, conditional_sigmas, grid_moments, tail_box
from lambert_hpc.errors import InputError

_SEARCH_POINTS = 61
"""The points along each axis of a quadrature that searches for the cloud. An odd number has one at the box's centre."""
_FINAL_POINTS = 96
"""The points along each axis of the quadrature that is kept. None of them is a point of the search, which it checks."""
_MOST_ZOOMS = 30
"""The quadratures after which the search gives up. Each must halve the volume, or follow a cloud that was cut off."""
_NEGLIGIBLE = 25.0
"""The drop in log density beyond which a point does not count. For a Gaussian that is 7 sigmas."""
_METROPOLIS_STEPS = 10
"""The steps of each draw's chain. Proposals come from the quadrature itself, so most steps are accepted."""
_CELL_RULE = (np.outer(np.arange(37), [1, 7, 12]) / 37 + 0.5) % 1 - 0.5
"""Korobov's lattice of 37 points in the unit cell, no two of which share a coordinate."""


@dataclass(frozen=True)
class _Quadrature:
    """The midpoint rule on a parallelepiped. Its arrays are indexed [i, j, k]."""

    first_km: Array
    steps_km: Array
    logs: Array
    masses: Array
    log_mass: float
    mean_km: Array
    covariance_km2: Array

    @property
    def cell_covariance_km2(self) -> Array:
        return self.steps_km @ self.steps_km.T / 12

    def distance(self, other: "_Quadrature") -> float:
        """The largest difference in log mass, or in a moment in sigmas."""
        white = np.linalg.inv(np.linalg.cholesky(self.covariance_km2 + self.cell_covariance_km2))
        shift = white @ (other.mean_km - self.mean_km)
        stretch = white @ (other.covariance_km2 - self.covariance_km2) @ white.T
        return float(np.abs([other.log_mass - self.log_mass, *shift, *stretch.ravel()]).max())

    def positions(self, indices: ArrayLike) -> Array:
        return self.first_km + np.asarray(indices) @ self.steps_km.T


class LogDensity(Endpoint):
    """The density exp(function(x)), to any scale, inside a box, and zero outside it.

    `function` takes positions in km of shape (n, 3) and returns n values, -inf where the density is zero. The mass
    and moments come from a quadrature that closes in on the cloud, starting with 61^3 points in the box. It can
    miss a separate lobe much narrower than their spacing. The density counts as smooth if a second, finer
    quadrature agrees to 1e-6; `quadrature_error` is their difference.
    """

    def __init__(self, function: Callable[[Array], ArrayLike], lower_km: ArrayLike, upper_km: ArrayLike) -> None:
        if not callable(function):
            raise InputError(f"a log density must be a function, not {validate.shown(function)}")
        self._function = function
        self._lower_km, self._upper_km = validate.vector("lower_km", lower_km), validate.vector("upper_km", upper_km)
        if not (self._lower_km < self._upper_km).all():
            raise InputError("lower_km must be below upper_km on each axis")
        corner, edges, coarse = self._close_in()
        fine = self._integrate(corner, edges, _FINAL_POINTS)
        self.smooth = fine.distance(coarse) < 1e-6
        if not self.smooth:
            coarse, fine = (self._integrate(corner, edges, n, jitter=True) for n in (_SEARCH_POINTS, _FINAL_POINTS))
        self._rule, self.quadrature_error = fine, fine.distance(coarse)
        if self.quadrature_error > 0.02:
            raise InputError(
                f"the log density has features too fine to integrate: two grids differ by {self.quadrature_error:.2g}. "
                "Give a tighter box, or samples of it"
            )
        held = fine.masses > 0
        self.mean_km, self.entropy = fine.mean_km, fine.log_mass - float(fine.masses[held] @ fine.logs[held])
        # Masses put at their cells' centres have the cell's own variance too much, if they are cell averages.
        covariance = fine.covariance_km2 - (0 if self.smooth else fine.cell_covariance_km2)
        self.covariance_km2 = validate.covariance("the log density's covariance", covariance, self.mean_km)

    @property
    def local(self) -> tuple[object, ...]:
        return *super().local, self._function

    def log_density(self, points_km: Array) -> Array:
        return self._evaluate(np.asarray(points_km, dtype=float)) - self._rule.log_mass

    def cell_log_density(self, centres_km: Array, steps_km: Array) -> Array:
        if self.smooth:
            return self.log_density(centres_km)
        offsets, total = _CELL_RULE @ steps_km.T, np.full(centres_km.shape[:-1], -np.inf)
        for offset in offsets:
            total = np.logaddexp(total, self.log_density(centres_km + offset))
        return total - math.log(len(offsets))

    def sample(self, count: int, generator: np.random.Generator) -> Array:
        """Draws from the quadrature's cells, each corrected by a Metropolis chain of its own."""
        rule, points, excess = self._rule, np.empty((count, 3)), np.full(count, -np.inf)
        for step in range(_METROPOLIS_STEPS):
            cells = generator.choice(rule.masses.size, count, p=rule.masses.ravel())
            indices = np.transpose(np.unravel_index(cells, rule.masses.shape))
            proposed = rule.positions(indices + generator.uniform(-0.5, 0.5, (count, 3)))
            gain = self._evaluate(proposed) - rule.logs.ravel()[cells]
            accepted = (gain + generator.exponential(size=count) > excess) | (step == 0)
            points[accepted], excess[accepted] = proposed[accepted], gain[accepted]
        return points

    def extent(self, whitening: Array, tail: float) -> tuple[Array, Array]:
        rule = self._rule
        xi = (rule.positions(np.argwhere(rule.masses)) - self.mean_km) @ whitening.T
        lower, upper = tail_box(xi, rule.masses[rule.masses > 0], tail)
        margin = 0.5 * np.abs(whitening @ rule.steps_km).sum(axis=1)
        return lower - margin, upper + margin

    def finest_scale(self, whitening: Array) -> Array:
        """The scale from the Fisher information if the density is smooth. A Gaussian gets its conditional sigmas."""
        widest, rule = conditional_sigmas(np.linalg.cholesky(self.covariance_km2), whitening), self._rule
        if not self.smooth:
            return CELL_SCALE * widest
        slopes = np.reshape(np.gradient(np.maximum(rule.logs, rule.logs.max() - 2 * _NEGLIGIBLE)), (3, -1))
        along_xi = np.linalg.inv(whitening @ rule.steps_km).T @ slopes
        return np.minimum(widest, (along_xi**2 @ rule.masses.ravel()) ** -0.5)

    def describe(self) -> dict[str, Any]:
        """The moments and a hash of the masses, which are in single precision so that it holds across libraries."""
        digest = hashlib.sha256(self._rule.masses.astype(np.float32).tobytes()).hexdigest()
        found = {"mean_km": self.mean_km.tolist(), "covariance_km2": self.covariance_km2.tolist()}
        return {"kind": "log_density", **found, "sha256": digest}

    def _evaluate(self, points: Array) -> Array:
        inside = ((points >= self._lower_km) & (points <= self._upper_km)).all(axis=-1)
        logs, asked = np.full(points.shape[:-1], -np.inf), points[inside]
        if len(asked):
            with np.errstate(divide="ignore"):
                values = np.asarray(self._function(asked), dtype=float)
            if values.size != len(asked):
                raise InputError(
                    f"the log density must return one value a point: it gave {values.shape} for {asked.shape}"
                )
            if (bad := ~(values.ravel() < np.inf)).any():
                where = validate.listed(asked[bad.argmax()], 8)
                raise InputError(f"the log density is {values.ravel()[bad][0]} at [{where}] km; use -inf for a zero")
            logs[inside] = values.ravel()
        return logs

    def _integrate(self, corner: Array, edges: Array, count: int, jitter: bool = False) -> _Quadrature:
        """The midpoint rule with count^3 points on the parallelepiped whose edges are the columns of `edges`.

        Jitter moves each point at random within its cell, so that a flat edge cannot line up with the grid.
        """
        steps = edges / count
        first = corner + 0.5 * steps.sum(axis=1)
        points = Lattice(first, steps[:, ::-1], (count, count, count)).points()
        if jitter:
            points += np.random.default_rng(0).uniform(-0.5, 0.5, points.shape) @ steps.T
        logs = self._evaluate(points)
        if (peak := logs.max()) == -np.inf:
            raise InputError("the density is zero at every point tried: give a tighter box around it")
        masses = np.exp(logs - peak)
        log_mass = float(peak + math.log(masses.sum()) + np.linalg.slogdet(steps)[1])
        mean, spread = grid_moments(masses)
        covariance = steps @ spread @ steps.T
        return _Quadrature(first, steps, logs, masses / masses.sum(), log_mass, first + steps @ mean, covariance)

    def _close_in(self) -> tuple[Array, Array, _Quadrature]:
        """A corner and the edges of a parallelepiped that holds the cloud closely, and the quadrature on it."""
        corner, edges = self._lower_km, np.diag(self._upper_km - self._lower_km)
        for zoom in range(_MOST_ZOOMS):
            rule = self._integrate(corner, edges, _SEARCH_POINTS)
            held = np.argwhere(rule.logs > rule.logs.max() - _NEGLIGIBLE)
            cut_off = zoom > 0 and (held.min() == 0 or held.max() == _SEARCH_POINTS - 1)
            points = rule.positions(held)
            offsets = points - points.mean(axis=0)
            axes = np.linalg.eigh(offsets.T @ offsets / len(held) + rule.cell_covariance_km2)[1]
            margin = 1.5 * np.abs(axes.T @ rule.steps_km).sum(axis=1)
            along = points @ axes
            margin += 0.25 * np.ptp(along, axis=0) * cut_off
            widths = np.ptp(along, axis=0) + 2 * margin
            if not cut_off and widths.prod() > 0.5 * abs(np.linalg.det(edges)):
                return corner, edges, rule
            corner, edges = axes @ (along.min(axis=0) - margin), axes * widths
        raise InputError("the log density's cloud could not be located: give a tighter box around it")
