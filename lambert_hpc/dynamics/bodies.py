"""The Sun, the planets and the Moon, with their constants and rotations. docs/bodies.md gives the sources."""

import math
from dataclasses import dataclass

import numpy as np

from lambert_hpc.arrays import Array

_CENTURY_DAYS = 36525


@dataclass(frozen=True)
class Rotation:
    """The IAU's model of a body's axes in the ICRF. Angles are in degrees, and time in Julian centuries from J2000."""

    right_ascension: tuple[float, float]
    """The north pole's value at J2000, and its rate."""
    declination: tuple[float, float]
    meridian: tuple[float, float]
    """The prime meridian's angle from the equator's node at J2000, and its change in a day."""
    terms: tuple[tuple[float, float, float, float, float], ...] = ()
    """Periodic terms: an angle at J2000, its rate, and the factors of its sine, cosine and sine in the three angles."""

    def equatorial_axes(self, centuries: float) -> Array:
        """As rows: the ascending node of the body's equator on that of the ICRF, a second axis, and the pole."""
        ascension, declination, _ = self.angles_rad(centuries)
        node = np.array([-math.sin(ascension), math.cos(ascension), 0.0])
        pole = np.array([node[1], -node[0], math.tan(declination)]) * math.cos(declination)
        return np.array([node, np.cross(pole, node), pole])

    def angles_rad(self, centuries: float) -> Array:
        """The pole's right ascension and declination, and the prime meridian's angle."""
        angles = np.array([self.right_ascension, self.declination, self.meridian])
        angles = angles[:, 0] + angles[:, 1] * centuries * [1, 1, _CENTURY_DAYS]
        for first, rate, *factors in self.terms:
            angle = math.radians(first + rate * centuries)
            angles += np.multiply(factors, [math.sin(angle), math.cos(angle), math.sin(angle)])
        return np.asarray(np.radians(angles))


@dataclass(frozen=True)
class Body:
    title: str
    """The body's name in a sentence."""
    number: int
    """NAIF's id."""
    mu_km3_s2: float
    j2: float
    radius_km: float
    """The reference radius of J2, which is also taken as the surface."""
    farthest_km: float
    """The farthest that an end may be. It is about the size of the body's Hill sphere or more, and under its radius in
    metres. For the Sun it is 200 au, which is under Mercury's distance in metres."""
    moons_km3_s2: float = 0.0
    """The mu of the moons that are no bodies of their own here. From afar they pull with their planet."""
    wobble_km: float = 0.0
    """How far those moons move the planet from their common barycentre."""

    def has_mu(self, mu_km3_s2: float) -> bool:
        """Whether this mu is within 5% of the body's, which admits any rounding, and the Earth's with the Moon's."""
        return mu_km3_s2 > 0 and math.isclose(mu_km3_s2, self.mu_km3_s2, rel_tol=0.05)


BODIES = {
    "Earth": Body("the Earth", 399, 398600.4415, 1.08263e-3, 6378.1363, 3e6),
    "Moon": Body("the Moon", 301, 4902.800118, 2.03216e-4, 1738.0, 1e6),
    "Sun": Body("the Sun", 10, 132712440041.279, 2.196e-7, 696000.0, 3e10),
    "Mercury": Body("Mercury", 199, 22031.868551, 5.032e-5, 2440.0, 1e6),
    "Venus": Body("Venus", 299, 324858.592, 4.403e-6, 6051.8, 3e6),
    "Mars": Body("Mars", 499, 42828.37362, 1.95661e-3, 3396.0, 2.5e6),
    "Jupiter": Body("Jupiter", 599, 126686531.9, 1.46965e-2, 71492.0, 7e7, 26232.2, 230.0),
    "Saturn": Body("Saturn", 699, 37931206.16, 1.63242e-2, 60268.0, 6e7, 9378.68, 310.0),
    "Uranus": Body("Uranus", 799, 5793951.32, 3.5107e-3, 25559.0, 2.5e7, 605.08, 45.0),
    "Neptune": Body("Neptune", 899, 6835099.97, 3.5365e-3, 24764.0, 2.4e7, 1427.13, 75.0),
}

ATMOSPHERES_KM = {"Earth": 122.0, "Venus": 200.0, "Mars": 125.0, "Jupiter": 450.0}
ATMOSPHERES_KM |= dict.fromkeys(("Saturn", "Uranus", "Neptune"), 1000.0)
"""The altitude at which each atmosphere is taken to begin: the usual interface of an entry, or for the last three a
round figure."""

NEAR_RADII = 40
"""A pass within this many of a third body's radii is a flyby. That is the Moon's sphere of influence."""

NONE = "none"
"""The name of `body` for no central gravity and no wall."""

CENTRES = BODIES | {NONE: Body("the origin", 0, 0.0, 0.0, 0.0, math.inf)}
"""The choices of `body`."""

# Periodic terms below 0.002 degrees are left out, but for those of the Moon.
ROTATIONS = {
    "Moon": Rotation(
        (269.9949, 0.0031),
        (66.5392, 0.0130),
        (38.3213, 13.17635815),
        (
            (125.045, -1935.5364525, -3.8787, 1.5419, 3.5610),
            (250.089, -3871.0729050, -0.1204, 0.0239, 0.1208),
            (260.008, 475263.3328725, 0.0700, -0.0278, -0.0642),
            (176.625, 487269.6299850, -0.0172, 0.0068, 0.0158),
            (357.529, 35999.0509575, 0.0, 0.0, 0.0252),
            (311.589, 964468.4993100, 0.0072, -0.0029, -0.0066),
            (134.963, 477198.8693250, 0.0, 0.0009, -0.0047),
            (276.617, 12006.3007650, 0.0, 0.0, -0.0046),
            (34.226, 63863.5132425, 0.0, 0.0, 0.0028),
            (15.134, -5806.6093575, -0.0052, 0.0008, 0.0052),
            (119.743, 131.8406400, 0.0, 0.0, 0.0040),
            (239.961, 6003.1503825, 0.0, 0.0, 0.0019),
            (25.053, 473327.7964200, 0.0043, -0.0009, -0.0044),
        ),
    ),
    "Sun": Rotation((286.13, 0.0), (63.87, 0.0), (84.176, 14.1844)),
    "Mercury": Rotation(
        (281.0103, -0.0328), (61.4155, -0.0049), (329.5988, 6.1385108), ((174.7910857, 149472.53587, 0, 0, 0.01067),)
    ),
    "Venus": Rotation((272.76, 0.0), (67.16, 0.0), (160.20, -1.4813688)),
    "Mars": Rotation(
        (317.269202, -0.10927547),
        (54.432516, -0.05827105),
        (176.049863, 350.891982443297),
        (
            (79.398797, 0.5042615, 0.419057, 0.0, 0.0),
            (166.325722, 0.5042615, 0.0, 1.591274, 0.0),
            (95.391654, 0.5042615, 0.0, 0.0, 0.584542),
        ),
    ),
    "Jupiter": Rotation((268.056595, -0.006499), (64.495303, 0.002413), (284.95, 870.536)),
    "Saturn": Rotation((40.589, -0.036), (83.537, -0.004), (38.90, 810.7939024)),
    "Uranus": Rotation((257.311, 0.0), (-15.175, 0.0), (203.81, -501.1600928)),
    "Neptune": Rotation((299.36, 0.0), (43.46, 0.0), (249.978, 541.1397757), ((357.85, 52.316, 0.70, -0.51, -0.48),)),
}
"""The Earth's axes come from the finer models that its frames use."""
