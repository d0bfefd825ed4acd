"""The problem to solve, and the settings of a run."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lambert_hpc import validate
from lambert_hpc.arrays import Array, Triple, Vector, triple, vector
from lambert_hpc.dynamics.arc import Arc
from lambert_hpc.dynamics.chief import ChiefPath
from lambert_hpc.dynamics.gravity import Gravity
from lambert_hpc.dynamics.obstacle import Obstacle
from lambert_hpc.dynamics.potential import Potential
from lambert_hpc.endpoints.endpoint import Endpoint
from lambert_hpc.endpoints.motion import Motion
from lambert_hpc.errors import InputError
from lambert_hpc.scenario import plausible
from lambert_hpc.scenario.rendezvous import Chief, KeepOut
from lambert_hpc.validate import at, choice

FEWEST_POINTS = 8
"""The fewest nodes along an axis. With fewer, a box of 4 sigmas either way has less than a node to a sigma."""
MOST_POINTS = 100_000
"""The most nodes along an axis, 100 times the largest mesh's. Each rank keeps a row for each, outside the forecast."""
MOST_TIME_STEPS = 100_000
"""The most time steps, 200 times the largest mesh's. Each rank keeps a row for each, outside the forecast."""
MOST_SNAPSHOTS = 10_000
"""The most snapshots. Each rank keeps a row for each, outside the forecast."""
MOST_REVOLUTIONS = 200
"""The most whole turns, about two weeks in low orbit. The time to plan a route grows with their number."""
MOST_ZONES = 100
"""The most keep-out zones. Every flight is tested against each at every step."""
ARCS = ("short", "long", "prograde", "least_delta_v")
BRANCHES = ("low_energy", "high_energy")
SIDES = ("start", "target")
FRAME_KEYS = ("inertial_frame", "ut1_minus_utc_s", "polar_motion_arcsec")
"""The fields that say how the states of orbit files are converted."""

Coordinates = Vector | Any
"""Three numbers in any sequence or array. They are a tuple once the settings are built."""

Seconds = float | Any
"""A time that may be given as None, for orbit files to decide. It is a float once the scenario is built."""


@dataclass(frozen=True)
class GridSettings:
    """The [grid] section. The solver picks whatever is left as None."""

    points: Triple | Any | None = None
    time_steps: int | None = None
    frame: str = "moving"
    half_width_sigmas: float | None = None
    lower_km: Coordinates | None = None
    upper_km: Coordinates | None = None

    def __post_init__(self) -> None:
        _check(self, "frame", choice, ("moving", "fixed"))
        _check_if_given(self, "points", _points)
        _check_if_given(self, "time_steps", validate.whole, 2, MOST_TIME_STEPS)
        _check_if_given(self, "half_width_sigmas", validate.positive)
        _check_if_given(self, "lower_km", _vector)
        _check_if_given(self, "upper_km", _vector)
        if self.frame == "moving":
            if self.lower_km is not None or self.upper_km is not None:
                raise InputError('lower_km and upper_km are the corners of a fixed box: add frame = "fixed"')
        elif self.lower_km is None or self.upper_km is None:
            raise InputError('frame = "fixed" needs the corners of its box, lower_km and upper_km')
        elif self.half_width_sigmas is not None:
            raise InputError('half_width_sigmas sizes the moving box: remove it, or frame = "fixed"')
        elif not np.less(self.lower_km, self.upper_km).all():
            raise InputError(
                f"lower_km {list(self.lower_km)} must be below upper_km {list(self.upper_km)} on each axis"
            )


@dataclass(frozen=True)
class SolverSettings:
    """The [solver] section."""

    method: str = "auto"
    max_iterations: int = 500
    tolerance: float = 1e-5
    accelerate: bool = True
    operator: str = "matrix_free"
    accuracy: float = 1.0

    def __post_init__(self) -> None:
        _check(self, "method", choice, ("auto", "pde", "green"))
        _check(self, "max_iterations", validate.whole, 1)
        _check(self, "tolerance", validate.positive)
        _check(self, "accuracy", validate.positive)
        _check(self, "operator", choice, ("matrix_free", "assembled"))
        if self.tolerance >= 1:
            raise InputError(f"tolerance is a share of the endpoints' mass and must be below 1, not {self.tolerance:g}")
        _check(self, "accelerate", _flag)


@dataclass(frozen=True)
class OutputSettings:
    """The [output] section."""

    snapshots: int | None = None
    compact: bool = False

    def __post_init__(self) -> None:
        _check_if_given(self, "snapshots", validate.whole, 3, MOST_SNAPSHOTS)
        _check(self, "compact", _flag)


@dataclass(frozen=True)
class CheckpointSettings:
    """The [checkpoint] section."""

    interval_s: float = 300.0
    wall_limit_s: float | None = None

    def __post_init__(self) -> None:
        _check(self, "interval_s", _not_negative)
        _check_if_given(self, "wall_limit_s", validate.positive)


@dataclass(frozen=True)
class Waypoint:
    """A density that the flight passes through. The velocity of an orbit there serves only to suggest a plane."""

    time_s: Seconds
    density: Endpoint
    velocity_km_s: Coordinates | None = None

    def __post_init__(self) -> None:
        _check_if_given(self, "time_s", validate.positive)
        _check_if_given(self, "velocity_km_s", _vector)
        if not isinstance(self.density, Endpoint):
            raise InputError(f"density must be of type Endpoint, not {validate.shown(self.density)}")


class Implied(str):
    """A choice that a scenario has made for itself, and that a variant of it therefore makes anew."""


class Dating(NamedTuple):
    """What a date, orbit files and planets have decided in a scenario, so that a variant can decide anew."""

    history: dict[str, tuple[Any, Any]]
    """For each field, and for the gravity's pole, its value as given and as decided."""
    centre: tuple[str, str | None]
    """The gravity's body and ephemeris."""
    has_files: bool
    planets: dict[str, str]
    """For each end or waypoint that is a body by name, that body."""

    def holds(self, scenario: "Scenario") -> bool:
        """Whether a variant leaves alone all that its ends depend on."""
        keys = [*FRAME_KEYS, "epoch", *["flight_time_s"] * bool(self.planets)]
        same_centre = self.centre == (scenario.gravity.body, scenario.gravity.ephemeris)
        return same_centre and all(getattr(scenario, key) == self.history[key][1] for key in keys)


@dataclass(frozen=True)
class Scenario:
    """Steer dx = v dt + sqrt(2 epsilon) dw from `start` to `target` in the flight time, at least cost.

    An end or a waypoint may be a `Planet`, or come from `read_orbit`. The scenario then holds it as a Gaussian in the
    common frame, and takes from it the orbit's velocity and any time that is None. `scenario/orbit_ends.py` has the
    rules.
    """

    flight_time_s: Seconds
    epsilon_km2_s: float
    start: Endpoint
    target: Endpoint
    gravity: Gravity = field(default_factory=Gravity)
    grid: GridSettings = field(default_factory=GridSettings)
    solver: SolverSettings = field(default_factory=SolverSettings)
    output: OutputSettings = field(default_factory=OutputSettings)
    checkpoint: CheckpointSettings = field(default_factory=CheckpointSettings)
    start_velocity_km_s: Coordinates | None = None
    target_velocity_km_s: Coordinates | None = None
    notes: tuple[str, ...] = ()
    """Lines for the user about how the files were read."""
    source_text: str = ""
    inertial_frame: str = ""
    """The frame that orbit files are brought into, by default that of the first. Once built, it has any date too."""
    start_epoch: str = ""
    """The date of the start with its time system, if an orbit file gave one."""
    arc: str = Implied("short")
    """By default it is "prograde" if an end has an orbit, and otherwise "short"."""
    revolutions: int = 0
    branch: str | None = None
    plane_normal: Vector | None = None
    waypoints: Sequence[Waypoint] = ()
    warnings: tuple[str, ...] = ()
    """Sentences about what in the files may make the result differ from the one that was meant."""
    ut1_minus_utc_s: float | None = None
    polar_motion_arcsec: tuple[float, float] | None = None
    epoch: Any = None
    """The departure in UTC, by default that of the orbit files. Once built, it is a text with its time system."""
    potential: Callable[[Array, float], ArrayLike] | None = None
    """`potential(points_km, time_s)` gives a V in km^2/s^2 at points of shape (..., 3), which is added to gravity's."""
    start_velocity_sigma_km_s: Coordinates | None = None
    target_velocity_sigma_km_s: Coordinates | None = None
    chief: Chief | Any = None
    """The orbit that `Relative` ends refer to. One from `read_orbit` becomes a `Chief` in the common frame."""
    keep_out: Sequence[KeepOut] = ()
    _chief_arc: Arc | None = field(default=None, repr=False, compare=False)
    """The chief's flight in the forces that a route is planned in. Until then it has the point mass and J2."""
    _is_leg: bool = field(default=False, repr=False, compare=False)
    """Whether this is one of a route's several legs, which leave the orbits to the route."""
    _forces: dict[str, Any] = field(default_factory=dict, repr=False, compare=False)
    _icrf_pole: Vector | None = field(default=None, repr=False, compare=False)
    """If the start is a planet, the pole of the ICRF in the scenario's axes."""
    _pole_is_given: bool = field(default=False, repr=False, compare=False)
    """Whether the gravity's pole stays even if it is z, which otherwise yields to the pole that orbit files imply."""
    _dating: Dating | None = field(default=None, repr=False, compare=False)

    def __post_init__(self) -> None:
        for name, kind in _PARTS.items():
            if not isinstance(getattr(self, name), kind):
                raise InputError(f"{name} must be of type {kind.__name__}, not {validate.shown(getattr(self, name))}")
        _check_if_given(self, "flight_time_s", validate.positive)
        _check(self, "epsilon_km2_s", _not_negative)
        _check(self, "gravity", _gravity)
        _check_if_given(self, "start_velocity_km_s", _vector)
        _check_if_given(self, "target_velocity_km_s", _vector)
        _check_if_given(self, "start_velocity_sigma_km_s", _spreads)
        _check_if_given(self, "target_velocity_sigma_km_s", _spreads)
        _check(self, "keep_out", _list_of, KeepOut)
        if not (self.chief is None or isinstance(self.chief, Chief) or hasattr(self.chief, "in_frame")):
            raise InputError(f"chief must be a Chief or come from read_orbit, not {validate.shown(self.chief)}")
        _check_if_given(self, "ut1_minus_utc_s", _ut1_offset)
        _check_if_given(self, "polar_motion_arcsec", _polar_motion)
        _check(self, "waypoints", _list_of, Waypoint)
        if not (self.potential is None or callable(self.potential)):
            raise InputError(
                f"potential must be a function of points_km and time_s, not {validate.shown(self.potential)}"
            )
        self._take_orbit_ends()
        self._check_times()
        self._check_method()
        plausible.check_gravity(self.gravity)
        self._place_relative_ends()
        self._check_route()
        ends = list(zip(SIDES, (self.start, self.target), self.orbit_velocities, strict=True))
        ends += [(f"waypoint at {point.time_s:g} s", point.density, point.velocity_km_s) for point in self.waypoints]
        for name, endpoint, velocity in ends:
            plausible.check_units(name, endpoint, velocity, self.gravity)
            plausible.check_clear(name, endpoint, self.obstacle)
            if self.grid.lower_km is not None and self.grid.upper_km is not None:
                plausible.check_in_box(name, endpoint, self.grid.lower_km, self.grid.upper_km)
        plausible.check_flight_time(self.flight_time_s, self.start, self.target, self.gravity)

    @property
    def densities(self) -> tuple[Endpoint, ...]:
        """The start, the densities of the waypoints, and the target."""
        return self.start, *(point.density for point in self.waypoints), self.target

    @cached_property
    def orbits(self) -> tuple[Motion, ...]:
        """The orbits at the start and at the target, with all that the scenario and its ends say of them."""
        if self._is_leg:
            return tuple(Motion.unknown(end.mean_km, end.covariance_km2) for end in (self.start, self.target))
        orbits = []
        for side in SIDES:
            velocity, sigmas = (getattr(self, f"{side}_{key}_km_s") for key in ("velocity", "velocity_sigma"))
            orbits.append(orbit := getattr(self, side).motion.given(velocity, sigmas))
            if orbit.mean_km_s is None and np.isfinite(orbit.velocities_km_s).any():
                raise InputError(f"[{side}] needs a velocity_km_s, for those of its components that have none")
            if orbit.mean_km_s is None and np.isfinite(orbit.scatters_km_s).any():
                raise InputError(f"[{side}] velocity_sigma_km_s is a scatter about velocity_km_s: give that too")
        return tuple(orbits)

    @property
    def orbit_velocities(self) -> tuple[Vector | None, ...]:
        """The mean velocities of those orbits, where they are known."""
        return tuple(None if orbit.mean_km_s is None else vector(orbit.mean_km_s) for orbit in self.orbits)

    @cached_property
    def chief_path(self) -> ChiefPath | None:
        return ChiefPath.along(self._flown_chief, self.keep_out) if self.chief else None

    @property
    def forces(self) -> dict[str, Any]:
        """What any forces beyond the point mass and J2 are made from, once `forces/choice.py` has settled them."""
        return self._forces

    @property
    def dating(self) -> Dating | None:
        return self._dating

    @property
    def planets(self) -> dict[str, str]:
        return self._dating.planets if self._dating else {}

    @property
    def local(self) -> list[object]:
        """The user's functions, which cannot be sent to another rank."""
        return [*(part for end in self.densities for part in end.local), *filter(None, [self.potential])]

    @property
    def obstacle(self) -> Obstacle:
        """The sphere that no path may enter."""
        return self.gravity.obstacle

    def _take_orbit_ends(self) -> None:
        """Set the fields that a date and orbit files decide, if the date or an end is new, or a variant changes what
        they depend on."""
        changed = not self._dating.holds(self) if self._dating else self.epoch is not None
        if changed or any(getattr(end, "frame", "") for end in (*self.densities, self.chief)):
            from lambert_hpc.scenario.orbit_ends import decided_fields  # It loads ERFA, which few scenarios need.

            vars(self).update(decided_fields(vars(self)))

    @cached_property
    def _flown_chief(self) -> Arc:
        return self._chief_arc or self.chief.flown(Potential(self.gravity), self.flight_time_s)

    def _place_relative_ends(self) -> None:
        """Put each end that is given relative to the chief where that is when the flight gets there."""
        if not self.chief:
            if self.keep_out or (not self._is_leg and any(end.relative for end in self.densities)):
                raise InputError(f"{'[[keep_out]]' if self.keep_out else 'relative_km'} needs a [chief] to refer to")
            return
        if self.keep_out and self.grid.frame == "fixed":
            raise InputError('frame = "fixed" follows no route that could clear [[keep_out]]: remove one of them')
        if len(self.keep_out) > MOST_ZONES:
            raise InputError(f"has {len(self.keep_out)} keep-out zones, and the limit is {MOST_ZONES}")
        chief = self._flown_chief

        def placed(name: str, end: Endpoint, time_s: float) -> Endpoint:
            with at(name):
                return end.relative.placed(chief, time_s) if end.relative else end

        vars(self).update(
            start=placed("[start]", self.start, 0.0),
            target=placed("[target]", self.target, self.flight_time_s),
            waypoints=tuple(
                replace(own, density=placed("a waypoint", own.density, own.time_s)) for own in self.waypoints
            ),
        )

    def _check_times(self) -> None:
        """Refuse a time that is missing or out of place, and put the waypoints in order of time."""
        if self.flight_time_s is None:
            raise InputError("[transfer] needs the key flight_time_s, unless both ends have epochs")
        for count, point in enumerate(self.waypoints, 1):
            if point.time_s is None:
                raise InputError(f"waypoint {count}: needs the key time_s, unless it and the start are orbit files")
        points = vars(self)["waypoints"] = tuple(sorted(self.waypoints, key=lambda point: point.time_s))
        if points and (last_s := points[-1].time_s) >= self.flight_time_s:
            raise InputError(f"a waypoint's time_s is {last_s:g}, and the flight ends at {self.flight_time_s:g} s")
        for earlier, later in itertools.pairwise(points):
            if earlier.time_s == later.time_s:
                raise InputError(f"two waypoints have time_s = {later.time_s:g}: give each a time of its own")

    def _check_route(self) -> None:
        known = [side for side, velocity in zip(SIDES, self.orbit_velocities, strict=True) if velocity]
        if isinstance(self.arc, Implied):
            goes_round = known and self.gravity.mu_km3_s2 and self.grid.frame == "moving"
            vars(self)["arc"] = Implied("prograde" if goes_round else "short")
        else:
            _check(self, "arc", choice, ARCS)
        if self.arc == "prograde" and not known:
            raise InputError('arc = "prograde" follows the orbit at an end: give one a velocity_km_s')
        _check(self, "revolutions", validate.whole, 0, MOST_REVOLUTIONS)
        _check_if_given(self, "branch", choice, BRANCHES)
        _check_if_given(self, "plane_normal", lambda name, value: vector(validate.direction(name, value)))
        if self.arc == "least_delta_v":
            if self.revolutions or self.branch:
                raise InputError(
                    'arc = "least_delta_v" chooses the revolutions and the branch itself: remove those keys'
                )
            for end in SIDES:
                if end not in known:
                    raise InputError(
                        f'arc = "least_delta_v" needs the orbit at each end: give the {end} a velocity_km_s'
                    )
        elif self.branch and not self.revolutions:
            raise InputError("branch chooses between the two arcs that have revolutions: set revolutions, or remove it")
        if self.grid.frame == "fixed" and (self.arc != "short" or self.revolutions or self.plane_normal):
            raise InputError('frame = "fixed" follows no arc: remove it, or arc, revolutions and plane_normal')
        if not self.gravity.mu_km3_s2 and (self.arc == "long" or self.revolutions):
            raise InputError("without gravity there is only the straight way: remove arc and revolutions")

    def _check_method(self) -> None:
        if self.epsilon_km2_s == 0 and self.solver.method == "pde":
            raise InputError('method = "pde" needs epsilon_km2_s above 0: without noise, use "auto" or "green"')
        if self.grid.frame == "fixed" and self.epsilon_km2_s == 0:
            raise InputError('frame = "fixed" needs epsilon_km2_s above 0: without noise, use the moving frame')
        if self.grid.frame == "fixed" and self.solver.method == "green":
            raise InputError('method = "green" works in the moving frame only: remove frame = "fixed", or use "pde"')


_PARTS = {
    "start": Endpoint,
    "target": Endpoint,
    "gravity": Gravity,
    "grid": GridSettings,
    "solver": SolverSettings,
    "output": OutputSettings,
    "checkpoint": CheckpointSettings,
}


def heading(name: str) -> str:
    """How a message names an end, the chief or "waypoint 1": all but the last as the sections that they are."""
    return f"[{name}]" if name in (*SIDES, "chief") else name


def _check(settings: Any, name: str, check: Callable[..., Any], *limits: Any) -> None:
    """Replace a field of a frozen dataclass by its checked, plain form."""
    object.__setattr__(settings, name, check(name, getattr(settings, name), *limits))


def _check_if_given(settings: Any, name: str, check: Callable[..., Any], *limits: Any) -> None:
    if getattr(settings, name) is not None:
        _check(settings, name, check, *limits)


def _flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"{name} must be true or false, not {validate.shown(value)}")
    return value


def _not_negative(name: str, value: Any) -> float:
    return validate.positive(name, value, or_zero=True)


def _vector(name: str, value: Any) -> Vector:
    return vector(validate.vector(name, value))


def _spreads(name: str, value: Any) -> Vector:
    return vector(validate.lengths(name, value))


def _points(name: str, value: Any) -> Triple:
    value = value.tolist() if isinstance(value, np.ndarray) else value
    counts = value if isinstance(value, list | tuple) else [value] * 3
    if len(counts) != 3:
        raise InputError(f"{name} must be one whole number or a list of 3, not {validate.shown(value)}")
    return triple(validate.whole(name, count, FEWEST_POINTS, MOST_POINTS) for count in counts)


def _gravity(name: str, gravity: Gravity) -> Gravity:
    keys = "mu_km3_s2", "j2", "radius_km", "keep_out_altitude_km"
    sizes: dict[str, Any] = {key: _not_negative(f"[{name}] {key}", getattr(gravity, key)) for key in keys}
    return replace(gravity, **sizes)


def _list_of(name: str, value: Any, kind: type) -> tuple[Any, ...]:
    if not isinstance(value, list | tuple) or not all(isinstance(entry, kind) for entry in value):
        raise InputError(f"{name} must be a list of {kind.__name__}, not {validate.shown(value)}")
    return tuple(value)


def _ut1_offset(name: str, value: Any) -> float:
    if abs(offset := validate.number(name, value)) > 1:
        raise InputError(f"{name} must be between -1 and 1, not {offset:g}")
    return offset


def _polar_motion(name: str, value: Any) -> tuple[float, float]:
    value = value.tolist() if isinstance(value, np.ndarray) else value
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise InputError(f"{name} must be a list of 2 numbers, x and y, not {validate.shown(value)}")
    x, y = (validate.number(name, angle) for angle in value)
    if math.hypot(x, y) > 2:
        raise InputError(f"{name} is {[x, y]}, but the pole stays within 1 arcsecond. Was it mas?")
    return x, y
