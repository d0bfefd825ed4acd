"""The central bodies, with their constants and poles. docs/bodies.md gives the sources."""

import math
from dataclasses import dataclass

import numpy as np

from lambert_hpc.arrays import Array


@dataclass(frozen=True)
class Pole:
    """The IAU's model of a north pole in the ICRF. Angles are in degrees, and time in Julian centuries from J2000."""

    right_ascension: tuple[float, float]
    """The value at J2000, and its rate."""
    declination: tuple[float, float]
    terms: tuple[tuple[float, float, float, float], ...] = ()
    """Periodic terms: an angle at J2000, its rate, and the factors of its sine and cosine in the two coordinates."""

    def equatorial_axes(self, centuries: float) -> Array:
        """As rows: the ascending node of the body's equator on that of the ICRF, a second axis, and the pole."""
        ascension, declination = (first + rate * centuries for first, rate in (self.right_ascension, self.declination))
        for first, rate, of_sine, of_cosine in self.terms:
            angle = math.radians(first + rate * centuries)
            ascension, declination = ascension + of_sine * math.sin(angle), declination + of_cosine * math.cos(angle)
        ascension, declination = math.radians(ascension), math.radians(declination)
        node = np.array([-math.sin(ascension), math.cos(ascension), 0.0])
        pole = np.array([node[1], -node[0], math.tan(declination)]) * math.cos(declination)
        return np.array([node, np.cross(pole, node), pole])


@dataclass(frozen=True)
class Body:
    title: str
    """The body's name in a sentence."""
    mu_km3_s2: float
    j2: float
    radius_km: float
    """The reference radius of J2, which is also taken as the surface."""

    def has_mu(self, mu_km3_s2: float) -> bool:
        """Whether this mu is within 5% of the body's, which admits any rounding, and the Earth's with the Moon's."""
        return math.isclose(mu_km3_s2, self.mu_km3_s2, rel_tol=0.05)


BODIES = {
    "Earth": Body("the Earth", 398600.4415, 1.08263e-3, 6378.1363),
    "Moon": Body("the Moon", 4902.800118, 2.03216e-4, 1738.0),
    "Mars": Body("Mars", 42828.37362, 1.95661e-3, 3396.0),
    "Sun": Body("the Sun", 132712440041.279, 2.196e-7, 696000.0),
}

POLES = {
    "Moon": Pole(
        (269.9949, 0.0031),
        (66.5392, 0.0130),
        (
            (125.045, -1935.5364525, -3.8787, 1.5419),
            (250.089, -3871.0729050, -0.1204, 0.0239),
            (260.008, 475263.3328725, 0.0700, -0.0278),
            (176.625, 487269.6299850, -0.0172, 0.0068),
            (311.589, 964468.4993100, 0.0072, -0.0029),
            (134.963, 477198.8693250, 0.0, 0.0009),
            (15.134, -5806.6093575, -0.0052, 0.0008),
            (25.053, 473327.7964200, 0.0043, -0.0009),
        ),
    ),
    # Mars's nutation, which is below 0.0004 degrees, is left out.
    "Mars": Pole(
        (317.269202, -0.10927547),
        (54.432516, -0.05827105),
        ((79.398797, 0.5042615, 0.419057, 0.0), (166.325722, 0.5042615, 0.0, 1.591274)),
    ),
    "Sun": Pole((286.13, 0.0), (63.87, 0.0)),
}
"""The Earth's pole comes from the finer models of precession and nutation that its frames use."""
