"""The central bodies, with their constants."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Body:
    title: str
    """Its name in a sentence."""
    mu_km3_s2: float
    j2: float
    radius_km: float
    """The reference radius of J2, which is also taken as the surface."""


BODIES = {
    "Earth": Body("the Earth", 398600.4415, 1.08263e-3, 6378.1363),
    "Moon": Body("the Moon", 4902.800118, 2.0321e-4, 1738.0),
    "Mars": Body("Mars", 42828.37, 1.95661e-3, 3396.0),
    "Sun": Body("the Sun", 132712440041.279, 2.196e-7, 696000.0),
}
