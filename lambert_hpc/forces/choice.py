"""Which forces a scenario has: those that it names, and for a dated one all others that would move its arrival."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from lambert_hpc.arrays import Array
from lambert_hpc.dynamics.bodies import BODIES
from lambert_hpc.dynamics.gravity import MOST_DEGREE
from lambert_hpc.dynamics.potential import FREE_SPACE, Potential, ThirdBodies
from lambert_hpc.dynamics.series import Series
from lambert_hpc.errors import InputError
from lambert_hpc.forces.force import Force, accelerations, digest
from lambert_hpc.forces.harmonics import GravityField, Harmonics
from lambert_hpc.forces.model import ForceModel
from lambert_hpc.forces.response import NEGLIGIBLE_SIGMAS, Response
from lambert_hpc.forces.user import UserPotential
from lambert_hpc.scenario.model import Scenario
from lambert_hpc.validate import at

if TYPE_CHECKING:
    from lambert_hpc.forces.sky import Sky

_NEIGHBOURS = {"Earth": ("Moon", "Sun"), "Moon": ("Earth", "Sun"), "Sun": tuple(BODIES)}
"""The third bodies that may shape a route, and not just move it a little. About other planets there is only the Sun."""

_DEFAULT_DEGREE = 120
"""The highest degree that is taken unasked. In low orbit, tides and the air move an arrival far more than the rest."""

_PROBES = 33, 64
"""The times along the flight, and the points across the cloud at each, at which the user's potential is recorded."""


class Choice:
    """A route is planned in `rough`. Its response then says which forces matter, and `settled` gives their model."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario, gravity = scenario, scenario.gravity
        self.notes: list[str] = []
        self._own_j2 = gravity.is_given("j2")
        self.placed = bool(scenario.epoch and gravity.mu_km3_s2 and not gravity.is_foreign)
        """Whether the flight has a date, and a place in the solar system."""
        with at("[gravity]"):
            self._field = self._read_field()
            self._harmonics = self._all_harmonics()
            self._bodies = self._all_bodies()
        self._own: tuple[Force, ...] = (UserPotential(scenario.potential),) if scenario.potential else ()

    @property
    def is_plain(self) -> bool:
        """Whether there is nothing to settle, or to say, beyond the point mass and J2."""
        return not (self.placed or self._field or self._own)

    @property
    def rough(self) -> ForceModel:
        """The forces that may shape the route."""
        gravity, bodies = self.scenario.gravity, self._bodies
        near = _NEIGHBOURS.get(gravity.body, ("Sun",)) if gravity.third_bodies is None else gravity.third_bodies
        return ForceModel(Potential(gravity, bodies and bodies.only(near)), self._own)

    def settled(self, responses: Sequence[Response]) -> tuple[ForceModel, Scenario]:
        """The model, given each segment's response in `rough`, and the scenario with its forces stated."""
        scenario, gravity = self.scenario, self.scenario.gravity
        bodies, harmonics = self._bodies, self._harmonics
        if bodies and gravity.third_bodies is None:
            bodies = bodies.only([name for name in bodies.names if _matters(bodies.only([name]), responses)])
        if harmonics and gravity.degree is None:
            degree = max(_least_degree(harmonics, response) for response in responses)
            harmonics = harmonics.up_to(degree) if degree else None
        stated: dict[str, Any] = {}
        if bodies:
            stated |= {"ephemeris": self.sky.planets.name, "places": digest(bodies.at(np.zeros(1)))}
        if harmonics:
            terms = harmonics.field.coefficients[:, 2 : harmonics.degree + 1, : harmonics.order + 1]
            stated |= {"field": harmonics.field.name, "coefficients": digest(terms)}
            stated |= {key: value for key in ("spin_deg_s", "prime_meridian_deg") if (value := getattr(gravity, key))}
        if stated:
            stated |= {
                "epoch": scenario.epoch,
                "frame": scenario.inertial_frame,
                "third_bodies": list(bodies.names if bodies else ()),
            }
            stated |= (
                {"degree": harmonics.degree, "order": harmonics.order}
                if harmonics
                else {"degree": 2 * bool(gravity.j2), "order": 0}
            )
        if self._own:
            stated["potential"] = digest(np.concatenate([self._probed(response) for response in responses]))
        tabulated = (*self._own, *([harmonics] if harmonics else []))
        return ForceModel(Potential(gravity, bodies), tabulated), replace(scenario, _forces=stated)

    @cached_property
    def sky(self) -> "Sky":
        from lambert_hpc.forces.sky import Sky  # It loads ERFA, which an undated scenario does without.

        return Sky(self.scenario)

    @property
    def lacks_field(self) -> bool:
        """Whether the body's harmonics would be taken if they were known."""
        gravity = self.scenario.gravity
        return self.placed and not self._field and gravity.degree is None and bool(gravity.j2) and gravity.body != "Sun"

    def _read_field(self) -> GravityField | None:
        """The field that may be needed. A file's own mu and J2 replace the body's in the scenario."""
        scenario, gravity = self.scenario, self.scenario.gravity
        if gravity.degree is not None and gravity.degree < 2:
            if gravity.is_given("j2") and gravity.j2:
                raise InputError(f"degree = {gravity.degree} leaves out J2, and j2 is given: remove one of them")
            self.scenario = replace(scenario, gravity=replace(gravity, j2=0.0))
            return None
        asked = gravity.degree not in (None, 2) or gravity.order != (0 if gravity.degree else None)
        if gravity.field is None:
            built_in = gravity.body == "Earth" and gravity.mu_km3_s2 and not gravity.is_foreign
            if asked and not built_in:
                raise InputError(
                    f"degree and order need the gravity field of {gravity.title}: name an ICGEM file as field"
                )
            wanted = asked or (self.placed and gravity.degree is None and gravity.j2)
            return GravityField.egm2008() if built_in and wanted else None
        from lambert_hpc.forces.icgem import read_icgem

        with at(gravity.field):
            field = read_icgem(
                Path(gravity.field), self.sky.epoch if scenario.epoch else None, gravity.degree or _DEFAULT_DEGREE
            )
            if not np.isclose(field.mu_km3_s2, gravity.mu_km3_s2, rtol=0.05, atol=0):
                raise InputError(
                    f"is the field of a body with mu_km3_s2 = {field.mu_km3_s2:.10g}, and the scenario's has "
                    f"{gravity.mu_km3_s2:.10g}: name that body, or give its mu_km3_s2 and radius_km"
                )
        own: dict[str, Any] = {
            "mu_km3_s2": field.mu_km3_s2,
            "j2": max(field.j2(gravity.radius_km), 0) if gravity.radius_km else 0.0,
        }
        self.scenario = replace(
            scenario, gravity=replace(gravity, **{key: own[key] for key in own if not gravity.is_given(key)})
        )
        return field

    def _all_harmonics(self) -> Harmonics | None:
        """The field to the degree that is asked for, or else to the most that may be taken."""
        gravity, field = self.scenario.gravity, self._field
        if not field or (gravity.degree, gravity.order) == (2, 0):
            return None
        degree = gravity.degree or min(field.degree, _DEFAULT_DEGREE)
        if degree > field.degree:
            raise InputError(
                f"degree is {degree}, and {field.name} has only {field.degree} here: lower it, or name a larger field"
            )
        order = min(MOST_DEGREE if gravity.order is None else gravity.order, degree)
        if self.placed and gravity.spin_deg_s is None:
            return Harmonics(field, gravity, self.sky.turning_axes(), degree, order, self._own_j2)
        if order and gravity.spin_deg_s is None:
            date = "" if gravity.is_foreign else "give [transfer] epoch, or "
            raise InputError(
                f"harmonics of an order above 0 turn with the body: {date}give spin_deg_s, or set order = 0"
            )
        return Harmonics(
            field, gravity, Series.fit(self._spinning, self.scenario.flight_time_s, 1e-10), degree, order, self._own_j2
        )

    def _spinning(self, times_s: Array) -> Array:
        """The axes of a body that turns steadily about its pole."""
        gravity = self.scenario.gravity
        angles = np.radians((gravity.prime_meridian_deg or 0) + (gravity.spin_deg_s or 0) * times_s)[:, None]
        node = np.cross([0, 0, 1], gravity.pole) if any(gravity.pole[:2]) else np.array([1.0, 0, 0])
        first = (np.cos(angles) * node + np.sin(angles) * np.cross(gravity.pole, node)) / np.linalg.norm(node)
        return np.stack([first, np.cross(gravity.pole, first), np.broadcast_to(gravity.pole, first.shape)], axis=1)

    def _all_bodies(self) -> ThirdBodies | None:
        """The third bodies that are named, or else all that there are. One that holds an end's mean is left out."""
        scenario, gravity = self.scenario, self.scenario.gravity
        if not self.placed:
            if gravity.third_bodies:
                cure = "need the central body's own mu" if scenario.epoch else "need a date: give [transfer] epoch"
                raise InputError(f"third_bodies {cure}")
            return None
        names = (
            [name for name in BODIES if name != gravity.body] if gravity.third_bodies is None else gravity.third_bodies
        )
        if not names or not (bodies := self.sky.bodies(names)):
            return None
        times_s = np.array([0, *(point.time_s for point in scenario.waypoints), scenario.flight_time_s])
        apart_km = np.array([end.mean_km for end in scenario.densities])[:, None] - bodies.at(times_s)
        held = (np.linalg.norm(apart_km, axis=2) < bodies.radii_km).any(axis=0)
        held |= np.isin(bodies.names, list(scenario.planets.values()))
        for name in np.compress(held, bodies.names):
            self.notes.append(
                f"{BODIES[name].title} is left out, as in patched conics, since the flight has an end there"
            )
        return bodies.only(np.compress(~held, bodies.names).tolist())

    def _probed(self, response: Response) -> Array:
        """The user's potential about the flight, at points whose last digits do not depend on the machine."""
        chosen = np.linspace(0, len(response.times_s) - 1, _PROBES[0]).astype(int)
        size_km = np.float32(np.sqrt(max(np.trace(end.covariance_km2) for end in self.scenario.densities)))
        offsets_km = size_km * np.random.default_rng(0).uniform(-1, 1, (*_PROBES, 3))
        unit_km = 2.0 ** np.floor(np.log2(size_km))
        points_km = np.rint(response.position_km[chosen, None] / unit_km + 1 / 3) * unit_km + offsets_km
        return self._own[0](points_km, response.times_s[chosen].astype(np.float32).astype(float))


def _matters(body: ThirdBodies | None, responses: Sequence[Response]) -> bool:
    alone = replace(FREE_SPACE, bodies=body)
    misses = (own.sigmas(own.miss_km(alone.gradient(own.position_km, own.times_s))) for own in responses)
    return not max(misses) < NEGLIGIBLE_SIGMAS


def _least_degree(harmonics: Harmonics, response: Response) -> int:
    """The degree from which no longer series moves the arrival, or 0 if J2 alone will do."""
    lowest_km = np.linalg.norm(response.position_km, axis=1).min()
    degrees, field = np.arange(harmonics.degree + 1), harmonics.field
    sizes = np.linalg.norm(field.coefficients, axis=(0, 2))[degrees] * min(field.radius_km / lowest_km, 1) ** degrees
    felt = np.flatnonzero(field.mu_km3_s2 / lowest_km**2 * (degrees + 1) ** 1.5 * sizes > response.harmless_km_s2)
    harmonics = harmonics.up_to(max([2, *felt]))
    misses_km = np.zeros((harmonics.degree + 1, 3))
    for part in np.array_split(np.arange(len(response.times_s)), 1 + len(response.times_s) // 4096):
        pulls = accelerations(
            harmonics.by_degree, response.position_km[part, None], response.times_s[part], response.step_km
        )
        misses_km += response.miss_km(pulls[:, 0], part)
    beyond = response.sigmas(np.cumsum(misses_km[::-1], axis=0)[::-1])
    return int(max([0, *np.flatnonzero(beyond >= NEGLIGIBLE_SIGMAS).clip(2)]))
