"""The [gravity] section, and the central body's point mass and J2 zonal term."""

import math
import os
from collections.abc import Sequence
from dataclasses import InitVar, dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lambert_hpc import validate
from lambert_hpc.arrays import Array, Vector, vector
from lambert_hpc.dynamics.bodies import ATMOSPHERES_KM, BODIES, CENTRES, NONE
from lambert_hpc.dynamics.obstacle import Obstacle
from lambert_hpc.errors import InputError

_CONSTANTS = "mu_km3_s2", "j2", "radius_km"
_Z = 0.0, 0.0, 1.0
_DEFAULTS = {"body": "Earth", "keep_out_altitude_km": 0.0, "pole": _Z}

MOST_DEGREE = 360
"""The highest degree of harmonics. The work of a table grows as its cube."""


@dataclass(frozen=True, init=False)
class Gravity:
    """V = -mu/r - mu J2 R^2 (1 - 3 z^2/r^2) / (2 r^3), for a body of radius R, with z measured along its pole.

    A constant that is not given is the body's, and a zero switches a part off. A mu far from the body's is that of
    another, which needs its own radius and has no J2 unless one is given. Positions have shape (..., 3), in km.

    The fields after `pole` ask for more forces, which `forces/choice.py` settles. The methods here leave those out.
    """

    mu_km3_s2: float
    j2: float
    radius_km: float
    body: str
    keep_out_altitude_km: float
    pole: Vector
    third_bodies: tuple[str, ...] | None
    degree: int | None
    order: int | None
    field: str | None
    ephemeris: str | None
    spin_deg_s: float | None
    prime_meridian_deg: float | None
    _implied: InitVar[tuple[tuple[str, float], ...]] = ()
    """The constants that were not given. `dataclasses.replace` passes them back, and they still count as not given."""

    def __init__(
        self,
        mu_km3_s2: float | None = None,
        j2: float | None = None,
        radius_km: float | None = None,
        body: str = "Earth",
        keep_out_altitude_km: float = 0.0,
        pole: ArrayLike = _Z,
        third_bodies: Sequence[str] | None = None,
        degree: int | None = None,
        order: int | None = None,
        field: str | os.PathLike[str] | None = None,
        ephemeris: str | os.PathLike[str] | None = None,
        spin_deg_s: float | None = None,
        prime_meridian_deg: float | None = None,
        _implied: tuple[tuple[str, float], ...] = (),
    ) -> None:
        body = validate.choice("body", body, CENTRES)
        pairs = zip(_CONSTANTS, (mu_km3_s2, j2, radius_km), strict=True)
        given = {
            name: validate.number(name, value)
            for name, value in pairs
            if value is not None and (name, value) not in _implied
        }
        constants = {name: getattr(CENTRES[body], name) for name in _CONSTANTS}
        vars(self).update(constants | given, body=body, keep_out_altitude_km=keep_out_altitude_km)
        if body == NONE and (kept := next((name for name in given if given[name]), None)):
            raise InputError(f'body = "{NONE}" has no {kept}: remove one of them')
        if self.is_foreign:
            self._check_foreign("radius_km" in given)
            vars(self)["j2"] = given.get("j2", 0.0)
        implied = tuple((name, getattr(self, name)) for name in _CONSTANTS if name not in given)
        vars(self).update(pole=vector(validate.direction("pole", pole)), _implied=implied)
        vars(self).update(
            third_bodies=None if third_bodies is None else _third_bodies(third_bodies, body),
            degree=None if degree is None else validate.whole("degree", degree, 0, MOST_DEGREE),
            order=None if order is None else validate.whole("order", order, 0, int(degree or MOST_DEGREE)),
            field=_path("field", field),
            ephemeris=_path("ephemeris", ephemeris),
            spin_deg_s=None if spin_deg_s is None else validate.number("spin_deg_s", spin_deg_s),
            prime_meridian_deg=prime_meridian_deg and validate.number("prime_meridian_deg", prime_meridian_deg),
        )

    def is_given(self, constant: str) -> bool:
        """Whether mu_km3_s2, j2 or radius_km was given, and is not just the body's."""
        return constant not in dict(vars(self)["_implied"])

    def orbits(self, position_km: Array, velocity_km_s: Array, duration_s: float) -> float:
        """How many periods of a state's two-body orbit fit in this time."""
        if not (mu := self.mu_km3_s2):
            return 0.0
        binding = 2 * mu / float(np.linalg.norm(position_km)) - float(velocity_km_s @ velocity_km_s)
        return float(duration_s * max(binding, 0) ** 1.5 / mu / math.tau)

    def _check_foreign(self, has_radius: bool) -> None:
        """Refuse a mu that is not the named body's, if it is in the wrong unit or comes without a radius."""
        mu, own = self.mu_km3_s2, CENTRES[self.body]
        for body in (own, BODIES["Earth"]):
            if body.has_mu(1e-9 * mu):
                raise InputError(f"mu_km3_s2 = {mu:g} is {body.title}'s in m^3/s^2: divide it by 1e9")
        if not has_radius:
            named = "".join(f', or set body = "{name}"' for name, body in BODIES.items() if body.has_mu(mu))
            raise InputError(
                f"mu_km3_s2 = {mu:g} is not that of {own.title}, whose radius and J2 therefore do not apply: "
                f"give radius_km, and j2 if the body has one{named}"
            )

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Gravity":
        """The gravity whose `record` this is. Other keys are ignored."""
        return cls(**{name: np.asarray(record[name]).tolist() for name in (*_CONSTANTS, *_DEFAULTS) if name in record})

    def record(self) -> dict[str, Any]:
        """The three constants, and whichever of the body, its wall and its pole is not at its default."""
        return {
            name: value for name in (*_CONSTANTS, *_DEFAULTS) if (value := getattr(self, name)) != _DEFAULTS.get(name)
        }

    @property
    def is_foreign(self) -> bool:
        """Whether mu is that of another body than the one named. Free space is not."""
        return self.mu_km3_s2 > 0 and not CENTRES[self.body].has_mu(self.mu_km3_s2)

    @property
    def title(self) -> str:
        """The body's name in a sentence, unless the scenario has given it another's mass."""
        return "the body" if self.is_foreign else CENTRES[self.body].title

    @property
    def obstacle(self) -> Obstacle:
        name = f"the keep-out sphere of {self.title}" if self.keep_out_altitude_km else self.title
        return Obstacle(self.radius_km + self.keep_out_altitude_km, name)

    @property
    def atmosphere_km(self) -> float:
        """The radius of the top of the atmosphere, or 0 if there is none."""
        has_air = self.body in ATMOSPHERES_KM and self.radius_km and self.mu_km3_s2 and not self.is_foreign
        return self.radius_km + ATMOSPHERES_KM[self.body] if has_air else 0.0

    @cached_property
    def equatorial_axes(self) -> Array | None:
        """Axes as rows, with the pole last, as the compiled kernels need. None if the inertial axes will do."""
        if not self.j2 or self.pole[:2] == (0, 0):
            return None
        node = np.cross(_Z, self.pole) / math.hypot(*self.pole[:2])
        return np.array([node, np.cross(self.pole, node), self.pole])

    @property
    def oblateness_km5_s2(self) -> float:
        """mu J2 R^2 / 2, the coefficient of the zonal term."""
        return 0.5 * self.mu_km3_s2 * self.j2 * self.radius_km**2

    def potential(self, position_km: Array) -> Array:
        """V in km^2/s^2."""
        inverse, unit = self._polar(position_km)
        zonal = self.oblateness_km5_s2 * inverse**3 * (1 - 3 * (unit @ self.pole) ** 2)
        return -self.mu_km3_s2 * inverse - zonal

    def gradient(self, position_km: Array) -> Array:
        """The gradient of V in km/s^2, which is minus the acceleration."""
        inverse, unit = self._polar(position_km)
        inverse, sine = inverse[..., None], (unit @ self.pole)[..., None]
        zonal = (3 - 15 * sine**2) * unit + 6 * sine * self.pole
        return self.mu_km3_s2 * inverse**2 * unit + self.oblateness_km5_s2 * inverse**4 * zonal

    def hessian(self, position_km: Array) -> Array:
        """The second derivatives of V in 1/s^2, with shape (..., 3, 3)."""
        inverse, unit = self._polar(position_km)
        pole = np.array(self.pole)
        inverse, sine = inverse[..., None, None], (unit @ pole)[..., None, None]
        radial = unit[..., :, None] * unit[..., None, :]
        mixed = unit[..., :, None] * pole + pole[:, None] * unit[..., None, :]
        zonal = (3 - 15 * sine**2) * np.eye(3) + (105 * sine**2 - 15) * radial
        zonal += 6 * np.outer(pole, pole) - 30 * sine * mixed
        return self.mu_km3_s2 * inverse**3 * (np.eye(3) - 3 * radial) + self.oblateness_km5_s2 * inverse**5 * zonal

    def _polar(self, position_km: Array) -> tuple[Array, Array]:
        """1/r and the radial unit vector. Both are zero at the centre, which free space may cross."""
        position_km = np.asarray(position_km, dtype=float)
        radius = np.linalg.norm(position_km, axis=-1)
        inverse = np.divide(1.0, radius, out=np.zeros_like(radius), where=radius > 0)
        return inverse, position_km * inverse[..., None]


def _third_bodies(names: Any, body: str) -> tuple[str, ...]:
    if not isinstance(names, list | tuple):
        raise InputError(f'third_bodies must be a list of names, such as ["Sun", "Moon"], not {validate.shown(names)}')
    chosen = {validate.choice("each of third_bodies", name, BODIES) for name in names}
    if body in chosen:
        raise InputError(f"third_bodies has {CENTRES[body].title}, which is the central body: remove it")
    return tuple(name for name in BODIES if name in chosen)


def _path(name: str, value: Any) -> str | None:
    if value is not None and not isinstance(value, str | os.PathLike):
        raise InputError(f"{name} must be the path of a file, not {validate.shown(value)}")
    return None if value is None else os.fspath(value)
