"""Random transfers in nine families. Each follows an ellipse the short way round and clears the Earth.

Lengths are in km. A triple of sizes is radial, along-track and cross-track, unless its axes are drawn at random.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from lambert_hpc.arrays import Array
from lambert_hpc.dynamics.gravity import Gravity
from lambert_hpc.endpoints.cloud import SampleCloud
from lambert_hpc.endpoints.endpoint import Endpoint
from lambert_hpc.endpoints.gaussian import Gaussian, Mixture
from lambert_hpc.endpoints.uniform import UniformBox, UniformEllipsoid
from lambert_hpc.errors import InputError
from lambert_hpc.scenario.model import Scenario

_EARTH = Gravity()

_TRACKED_KM = (0.004, 0.1, 0.004), (0.08, 15, 0.08)
"""The least and the greatest sigmas of a satellite whose orbit is well known."""

_DEBRIS_KM = (0.01, 10, 0.01), (0.1, 120, 0.1)
"""The least and the greatest sigmas of an object that is seldom observed."""

_GEOSTATIONARY_KM = 42164
"""The radius of the geostationary orbit."""


@dataclass(frozen=True)
class _Place:
    """A point of an orbit. The rows of `axes` are the radial, along-track and cross-track directions."""

    radius_km: float
    axes: Array

    @property
    def position_km(self) -> Array:
        return self.radius_km * np.asarray(self.axes[0])

    def gaussian(self, sigmas_km: Array, axes: Array | None = None, ahead_km: float = 0) -> Gaussian:
        root = sigmas_km[:, None] * (self.axes if axes is None else axes)
        return Gaussian(self.position_km + ahead_km * self.axes[1], root.T @ root)


@dataclass(frozen=True)
class _Leg:
    first: _Place
    last: _Place
    flight_time_s: float

    def scenario(self, start: Endpoint, target: Endpoint, spread_km: float) -> Scenario:
        """The scenario whose noise alone would give a path the sigma `spread_km` by the end of the flight."""
        return Scenario(self.flight_time_s, spread_km**2 / (2 * self.flight_time_s), start, target)


class _Draw(np.random.Generator):
    """The random parts that the families share."""

    def scale(self, least: float, most: float) -> float:
        """A size whose logarithm is uniform."""
        return least * math.pow(most / least, self.random())

    def scales(self, least: ArrayLike, most: ArrayLike) -> Array:
        return np.exp(self.uniform(np.log(least), np.log(most), 3))

    def spread_or_none(self, least_km: float, most_km: float) -> float:
        """A size as from `scale`, or for one transfer in three 0, which means no noise."""
        return self.scale(least_km, most_km) if self.integers(3) else 0.0

    def axes(self) -> Array:
        """Right-handed unit axes in rows, with no preferred direction."""
        first, other = self.standard_normal((2, 3))
        third = np.cross(first, other)
        rows = np.array([first, np.cross(third, first), third])
        return np.asarray(rows / np.linalg.norm(rows, axis=1, keepdims=True))

    def solid(self, place: _Place, sizes_km: Array, axes: Array) -> Endpoint:
        return (UniformBox, UniformEllipsoid)[self.integers(2)](place.position_km, sizes_km, axes)

    def leg(self, perigee_km: float, apogee_km: float, anomaly_deg: float, sweep_deg: float) -> _Leg:
        """Part of an ellipse in a random plane, from a true anomaly onward."""
        semi_major_km = (perigee_km + apogee_km) / 2
        eccentricity, true = 1 - perigee_km / semi_major_km, np.radians(anomaly_deg + np.array([0, sweep_deg]))
        eccentric = np.arctan2(math.sqrt(1 - eccentricity**2) * np.sin(true), eccentricity + np.cos(true))
        eccentric += 2 * np.pi * np.round((true - eccentric) / (2 * np.pi))
        mean = eccentric - eccentricity * np.sin(eccentric)
        radii_km, (p, q, w) = semi_major_km * (1 - eccentricity * np.cos(eccentric)), self.axes()
        outward = np.outer(np.cos(true), p) + np.outer(np.sin(true), q)
        first, last = (_Place(r, np.array([u, np.cross(w, u), w])) for r, u in zip(radii_km, outward, strict=True))
        return _Leg(first, last, (mean[1] - mean[0]) / math.sqrt(_EARTH.mu_km3_s2 / semi_major_km**3))

    def low_leg(self, longest_deg: float = 165) -> _Leg:
        perigee_km, rise_km = _EARTH.radius_km + self.uniform(350, 700), self.uniform(20, 600)
        return self.leg(perigee_km, perigee_km + rise_km, self.uniform(-60, 60), self.uniform(25, longest_deg))

    def high_leg(self) -> _Leg:
        perigee_km, ratio = self.uniform(9000, 14000), self.uniform(1.1, 2.5)
        return self.leg(perigee_km, ratio * perigee_km, self.uniform(-50, 30), self.uniform(40, 125))


def _rendezvous(draw: _Draw) -> Scenario:
    """Both ends are the needles of well-known satellites."""
    leg = draw.low_leg()
    start, target = (place.gaussian(draw.scales(*_TRACKED_KM)) for place in (leg.first, leg.last))
    return leg.scenario(start, target, draw.spread_or_none(0.003, 3))


def _insertion(draw: _Draw) -> Scenario:
    """A needle at perigee climbs into a uniform slot."""
    perigee_km, apogee_km = _EARTH.radius_km + draw.uniform(250, 600), draw.uniform(20000, _GEOSTATIONARY_KM)
    leg = draw.leg(perigee_km, apogee_km, 0, draw.uniform(130, 172))
    slot = draw.solid(leg.last, draw.scales(5, 40), leg.last.axes)
    return leg.scenario(leg.first.gaussian(5 * draw.scales(*_TRACKED_KM)), slot, draw.spread_or_none(0.3, 20))


def _wide(draw: _Draw) -> Scenario:
    """The clouds are so large that gravity is far from linear across them."""
    leg = draw.high_leg()
    start, target = (p.gaussian(p.radius_km * draw.scales(0.02, 0.12), draw.axes()) for p in (leg.first, leg.last))
    return leg.scenario(start, target, draw.spread_or_none(30, 12000))


def _deployment(draw: _Draw) -> Scenario:
    """The target is a row of separate lobes along the track."""
    leg, sigma_km = (draw.low_leg, draw.high_leg)[draw.integers(2)](), draw.scale(0.5, 10)
    row_km = sigma_km * draw.scale(4, 20) * np.arange(draw.integers(2, 5, endpoint=True))
    lobes = [leg.last.gaussian(sigma_km * draw.uniform(0.6, 1, 3), ahead_km=s) for s in row_km - row_km.mean()]
    start, weights = leg.first.gaussian(sigma_km * draw.uniform(0.5, 3, 3)), draw.uniform(1, 2, len(lobes))
    return leg.scenario(start, Mixture(weights, lobes), draw.spread_or_none(0.2 * sigma_km, 10 * sigma_km))


def _banana(draw: _Draw) -> Scenario:
    """The start is a cloud of samples that follows the curve of its orbit."""
    leg, thickness_km = draw.low_leg(), draw.scale(1, 5)
    (outward, onward, normal), radius_km = leg.first.axes, leg.first.radius_km
    height_km, side_km = draw.normal(0, thickness_km, (2, 20_000, 1))
    angle = draw.normal(0, draw.scale(30, 300) / radius_km, height_km.shape)
    samples_km = (radius_km + height_km) * (np.cos(angle) * outward + np.sin(angle) * onward) + side_km * normal
    target = leg.last.gaussian(draw.scale(2, 20) * draw.uniform(0.5, 1, 3))
    return leg.scenario(SampleCloud(samples_km), target, draw.spread_or_none(0.5, 40))


def _noisy(draw: _Draw) -> Scenario:
    """The clouds are small, but the noise can be as large as their altitude."""
    leg = draw.low_leg(longest_deg=140)
    start, target = (place.gaussian(draw.scale(2, 40) * draw.uniform(0.5, 1, 3)) for place in (leg.first, leg.last))
    return leg.scenario(start, target, draw.scale(50, 1500))


def _hohmann(draw: _Draw) -> Scenario:
    """The transfer stops just short of 180 degrees, and the clouds are small enough for its plane to be unique."""
    perigee_km, apogee_km = _EARTH.radius_km + draw.uniform(250, 700), draw.scale(7500, _GEOSTATIONARY_KM)
    leg = draw.leg(perigee_km, apogee_km, 0, draw.uniform(175, 179.5))
    start, target = (place.gaussian(draw.scale(0.05, 1) * draw.uniform(0.4, 1, 3)) for place in (leg.first, leg.last))
    return leg.scenario(start, target, draw.spread_or_none(0.01, 1))


def _shapes(draw: _Draw) -> Scenario:
    """Both ends have edges."""
    leg, size_km = draw.high_leg(), draw.scale(10, 500)
    start, target = (draw.solid(p, size_km * draw.uniform(0.4, 1.5, 3), draw.axes()) for p in (leg.first, leg.last))
    return leg.scenario(start, target, draw.spread_or_none(0.05 * size_km, 2 * size_km))


def _debris(draw: _Draw) -> Scenario:
    """One end, either one, is a needle so long that the orbit bends it by many times its thickness."""
    leg, (leaving, arriving) = draw.low_leg(), draw.permutation(np.array([_TRACKED_KM, _DEBRIS_KM]))
    start, target = leg.first.gaussian(draw.scales(*leaving)), leg.last.gaussian(draw.scales(*arriving))
    return leg.scenario(start, target, draw.spread_or_none(0.03, 3))


_MAKERS: dict[str, Callable[[_Draw], Scenario]] = {
    maker.__name__.removeprefix("_"): maker
    for maker in (_rendezvous, _insertion, _wide, _deployment, _banana, _noisy, _hohmann, _shapes, _debris)
}
FAMILIES = tuple(_MAKERS)


def random_transfer(family: str, seed: int, number: int = 0) -> Scenario:
    """One of the family's transfers for this seed, with default settings. It is the same on every rank."""
    draw = _Draw(np.random.PCG64([seed, number, *family.encode()]))
    while True:
        with suppress(InputError):  # Now and then a wide cloud reaches too far into the Earth.
            return _MAKERS[family](draw)
