"""The velocity of the orbit that is left or joined at an end, given the position."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from lambert_hpc.arrays import Array, Indices, dot
from lambert_hpc.endpoints.masses import moments

_MOST_CUTS = 6
"""Samples are cut this deep at most, into 64 cells."""

_BINS = 64
"""A cut is tried at this many quantiles of each coordinate."""

_SIGNIFICANT = 30.0
"""A cut must explain this many samples' worth of variance. Chance does so in one Gaussian cloud in a few thousand."""

_FEWEST_SAMPLES = 50
"""The fewest effective samples in a cell, which give its scatter to a tenth."""


@dataclass(frozen=True, eq=False)
class Motion:
    """An end as a sum of Gaussian parts. In each, an orbit through x has the velocity

        v = velocity + gain (x - mean) + scatter z,    with z standard normal.

    Every array but `axes` has a row for each part. A velocity or a scatter that nobody has stated is NaN.
    """

    weights: Array
    means_km: Array
    covariances_km2: Array
    velocities_km_s: Array
    gains_per_s: Array
    scatters_km_s: Array
    axes: Array = field(default_factory=lambda: np.eye(3))
    """The directions, in columns, along which three sigmas of velocity are meant."""
    listed: bool = False
    """Whether the parts are the components of a user's mixture."""

    @classmethod
    def unknown(cls, mean_km: Array, covariance_km2: Array) -> "Motion":
        nothing = np.full((1, 3, 3), np.nan)
        return cls(np.ones(1), mean_km[None], covariance_km2[None], nothing[:, 0], np.zeros((1, 3, 3)), nothing)

    @classmethod
    def of_state(cls, state: Array, covariance: Array) -> "Motion":
        """The velocity given the position, for a Gaussian of both with a 6x6 covariance in km and s."""
        gain = np.linalg.solve(covariance[:3, :3], covariance[:3, 3:]).T
        parts: Any = (
            state[:3],
            covariance[:3, :3],
            state[3:],
            gain,
            _root(covariance[3:, 3:] - gain @ covariance[:3, 3:]),
        )
        return cls._of_parts([(1.0, *parts)])

    @classmethod
    def of_samples(cls, states: Array, weights: Array, bandwidth: float) -> "Motion":
        """The samples' linear fit, and what that leaves in each of some cells, for a `SampleCloud` of this bandwidth.

        The weights add up to 1. Each cell is shrunk and blurred as its samples' kernels are.
        """
        mean, covariance = moments(states, weights)
        whole, offsets = cls.of_state(mean, covariance), states - mean
        gain, covariance, shrink = whole.gains_per_s[0], whole.covariances_km2[0], np.sqrt(1 - bandwidth**2)
        rests, parts = offsets[:, 3:] - offsets[:, :3] @ gain.T, []
        for cell in _cells(offsets[:, :3] @ np.linalg.inv(np.linalg.cholesky(covariance)).T, rests, weights):
            shares = weights[cell]
            (centre, spread), (rest, scatter) = moments(offsets[cell, :3], shares), moments(rests[cell], shares)
            position = mean[:3] + shrink * centre, shrink**2 * spread + bandwidth**2 * covariance
            parts.append((shares.sum(), *position, mean[3:] + shrink * gain @ centre + rest, gain, _root(scatter)))
        return cls._of_parts(parts)

    @classmethod
    def of_components(cls, weights: Array, components: Sequence["Motion"]) -> "Motion":
        parts = [[rows[0] for rows in list(vars(component).values())[:6]] for component in components]
        return replace(cls._of_parts(parts), weights=weights, listed=True)

    @classmethod
    def _of_parts(cls, parts: Sequence[Sequence[Any]]) -> "Motion":
        """Each part has its entries of the first six fields."""
        columns: list[Any] = [np.array(column) for column in zip(*parts, strict=True)]
        return cls(*columns)

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Motion":
        arrays = {key: np.array(value, dtype=float) for key, value in record.items() if key != "listed"}
        return cls(**arrays, listed=record["listed"])

    def record(self) -> dict[str, Any]:
        """The fields in JSON's types, with None for NaN."""
        arrays = {key: value for key, value in vars(self).items() if key != "listed"}
        return {key: np.where(np.isnan(own), np.array(None), own).tolist() for key, own in arrays.items()} | {
            "listed": self.listed
        }

    @property
    def mean_km_s(self) -> Array | None:
        """The mean velocity, or None unless every part has one."""
        mean = self.weights @ self.velocities_km_s
        return None if np.isnan(mean).any() else np.asarray(mean)

    def given(self, velocity_km_s: Array | None, sigmas_km_s: Array | None = None) -> "Motion":
        """With the end's own velocity and sigmas, where those are stated. A component of a mixture keeps its own."""
        velocities, scatters = self.velocities_km_s, self.scatters_km_s
        if velocity_km_s is not None:
            own = velocities if self.listed else self.about(velocity_km_s).velocities_km_s
            velocities = np.where(np.isnan(own), velocity_km_s, own)
        if sigmas_km_s is not None:
            scatters = np.where(np.isnan(scatters) | (not self.listed), self.axes * sigmas_km_s, scatters)
        return replace(self, velocities_km_s=velocities, scatters_km_s=scatters)

    def about(self, velocity_km_s: Array) -> "Motion":
        """With this mean velocity. The parts keep their differences."""
        mean = self.mean_km_s
        differences = np.zeros_like(self.means_km) if mean is None else self.velocities_km_s - mean
        return replace(self, velocities_km_s=velocity_km_s + differences)

    def seen_from_outside(self, state: Array, axes: Array, spin_rad_s: Array) -> "Motion":
        """A motion that is stated in turning axes, whose origin has the position and the velocity in `state`'s rows."""
        turning, offsets_km = np.cross(np.eye(3), spin_rad_s), self.means_km @ axes.T
        return replace(
            self,
            means_km=state[0] + offsets_km,
            covariances_km2=axes @ self.covariances_km2 @ axes.T,
            velocities_km_s=state[1] + offsets_km @ turning.T + np.nan_to_num(self.velocities_km_s) @ axes.T,
            gains_per_s=turning + axes @ self.gains_per_s @ axes.T,
            scatters_km_s=axes @ self.scatters_km_s,
            axes=axes @ self.axes,
        )

    def parts_of(self, points_km: Array, uniforms: Array) -> Indices:
        """Draw the part that each point came from."""
        if len(self.weights) == 1:
            return np.zeros(len(points_km), int)
        roots = np.linalg.cholesky(self.covariances_km2)
        white = (points_km - self.means_km[:, None]) @ np.linalg.inv(roots).swapaxes(1, 2)
        with np.errstate(divide="ignore"):
            logs = (np.log(self.weights) - np.linalg.slogdet(roots)[1])[:, None] - dot(white, white) / 2
        running = np.cumsum(np.exp(logs - logs.max(axis=0)), axis=0)
        return np.asarray((running[:-1] <= uniforms * running[-1]).sum(axis=0))

    def velocities_at(self, points_km: Array, parts: Indices, normals: Array) -> Array:
        """Draw the velocity at each point, from three standard normal numbers for each."""
        trend = dot(self.gains_per_s[parts], (points_km - self.means_km[parts])[:, None])
        return self.velocities_km_s[parts] + trend + dot(np.nan_to_num(self.scatters_km_s)[parts], normals[:, None])


def _root(covariance: Array) -> Array:
    """The symmetric root. A variance that rounding has taken below zero counts as zero."""
    variances, axes = np.linalg.eigh(covariance)
    return np.asarray(axes * np.sqrt(variances.clip(0)) @ axes.T)


def _cells(white: Array, rests: Array, weights: Array, cuts: int = _MOST_CUTS) -> list[Indices]:
    """The samples' numbers, in the cells of a regression tree for the rests of their velocities and for their sizes."""
    responses = np.column_stack([rests, np.linalg.norm(rests, axis=1)])
    mean, covariance = moments(responses, shares := weights / weights.sum())
    scores = shares * ((responses - mean) / np.sqrt(np.diag(covariance)).clip(1e-300)).T
    best, side = _SIGNIFICANT * (shares @ shares), None
    for along in white.T if cuts else ():
        bins = np.searchsorted(np.quantile(along[:: 1 + len(along) // 4096], np.arange(1, _BINS) / _BINS), along)
        *sums, below, squares = (np.bincount(bins, own, _BINS).cumsum()[:-1] for own in (*scores, shares, shares**2))
        enough = (below**2 > _FEWEST_SAMPLES * squares) & (
            (1 - below) ** 2 > _FEWEST_SAMPLES * (shares @ shares - squares)
        )
        gains = enough * np.square(sums).sum(axis=0) / (below * (1 - below)).clip(1e-12)
        if gains.max() > best:
            best, side = gains.max(), bins <= gains.argmax()
    if side is None:
        return [np.arange(len(white))]
    halves = np.flatnonzero(side), np.flatnonzero(~side)
    return [own[cell] for own in halves for cell in _cells(white[own], rests[own], weights[own], cuts - 1)]
