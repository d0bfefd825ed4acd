"""The covariance at an epoch for which an ephemeris has none, from those before and after it.

Every estimate is in RTN axes that do not turn, and has the velocity's rows if its sources do. Its error is the share by
which the sigma of position along any direction may be off.
"""

from dataclasses import dataclass, replace

import numpy as np

from lambert_hpc.arrays import Array
from lambert_hpc.dynamics.gravity import Gravity
from lambert_hpc.errors import InputError
from lambert_hpc.orbits.body import force_models, inertial_vector, propagate
from lambert_hpc.orbits.frames import NO_EARTH_DATA, Frame, local_axes
from lambert_hpc.orbits.state import Covariance, OrbitState

LARGEST_SIGMA_ERROR = 0.1
"""The largest share by which an inferred sigma may be off. Orbit determination seldom knows its own sigmas better."""

_ORBIT_SENSITIVITY = 5.0
"""A covariance's relative error over that of its arc: 3 as gravity's gradient goes as r^-3, and 2 as the axes turn."""
_SWING = 0.5
"""The share by which a variance in RTN is assumed to swing, twice in each revolution."""


@dataclass(frozen=True)
class Neighbour:
    """A state that has a covariance."""

    state: OrbitState
    seconds: float
    """The time from the epoch that is wanted to this state."""
    beyond_burn: bool
    """Whether a repeated epoch lies between this state and the epoch that is wanted."""

    @property
    def covariance(self) -> Covariance:
        assert self.state.covariance is not None
        return self.state.covariance


@dataclass(frozen=True)
class _Estimate:
    """A covariance in RTN, the share by which its sigmas may be off, and how it was found."""

    matrix: Array
    error: float
    method: str
    doubt: str
    """Why the error may be large."""


def with_covariance(state: OrbitState, before: list[Neighbour], after: list[Neighbour], gravity: Gravity) -> OrbitState:
    """The state with its covariance, from up to two neighbours on each side, the nearest first."""
    with np.errstate(all="ignore"):
        estimates = [_between(state, before[0], after[0], gravity)] if before and after else []
        for side, other in ((before, after), (after, before)):
            if (not other or other[0].beyond_burn) and side and not side[0].beyond_burn:
                estimates.append(_from_one_side(state, [each for each in side if not each.beyond_burn], gravity))
    for estimate in estimates:
        if estimate.error <= LARGEST_SIGMA_ERROR:
            remark = f"the covariance is {estimate.method}; its sigmas may be off by {100 * estimate.error:.2g}%"
            matrix, faulty = estimate.matrix, any(each.covariance.faulty_velocity for each in before[:1] + after[:1])
            whole = matrix if len(matrix) == 6 else None
            covariance = Covariance(matrix[:3, :3], "RTN", whole, faulty_velocity=faulty and whole is None)
            return replace(state, covariance=covariance, remarks=(*state.remarks, remark))
    nearest = min(before + after, key=lambda neighbour: abs(neighbour.seconds))
    doubt = estimates[0].doubt if estimates else "a burn of unknown accuracy lies in between"
    if estimates and np.isfinite(estimates[0].error):
        doubt += f", so its sigmas may be off by {estimates[0].error:.1%} and the limit is {LARGEST_SIGMA_ERROR:.0%}"
    raise InputError(
        f"has no covariance at {state.epoch}, and one cannot be inferred: {doubt}. "
        f"The nearest is at {nearest.state.epoch}: choose that epoch, or give sigma_km beside file"
    )


def _between(state: OrbitState, early: Neighbour, late: Neighbour, gravity: Gravity) -> _Estimate:
    """A mean of both neighbours, each carried to the epoch. How far they then differ sets the error."""
    gap = late.seconds - early.seconds
    spread = -early.seconds * late.seconds / gap**2
    share = 1.0 if early.beyond_burn or late.beyond_burn else 2 * spread

    def mean(first: Array, second: Array) -> Array:
        size = min(len(first), len(second))
        return (late.seconds * first[:size, :size] - early.seconds * second[:size, :size]) / gap

    carried = []
    for rotating in _conventions([early, late]):
        first, first_error = _carry(early, state, rotating, gravity)
        second, second_error = _carry(late, state, rotating, gravity)
        # Midway, both can be too wide alike. Carried over the whole gap, such an excess is four times as large.
        across = _difference(_carry(early, late.state, rotating, gravity)[0], _in_rtn(late, gravity))
        error = share * max(_difference(first, second), across / 2) + max(first_error, second_error)
        method = f"carried by the state transition matrix from two that are {gap:g} s apart"
        doubt = f"those on either side, {gap:g} s apart, disagree when they are carried there along the orbit"
        carried.append(_Estimate(mean(first, second), error, method, doubt))
    best = min(carried, key=lambda estimate: estimate.error, default=None)
    if best and best.error < LARGEST_SIGMA_ERROR / 10:  # Both follow the dynamics, however little they change in RTN.
        return best
    # A filter that is fed with measurements holds its covariance steady in RTN, against the dynamics.
    first, second = _in_rtn(early, gravity), _in_rtn(late, gravity)
    error = float(np.hypot(share * _difference(first, second), _SWING * spread * _angle(state, gap, gravity) ** 2))
    if best and best.error <= error:
        return best
    method = f"interpolated linearly in RTN, between two that are {gap:g} s apart"
    doubt = f"those on either side are {gap:g} s apart, and have no sound velocity rows to carry them along the orbit"
    return _Estimate(mean(first, second), error, method, best.doubt if best else doubt)


def _from_one_side(state: OrbitState, side: list[Neighbour], gravity: Gravity) -> _Estimate:
    """The nearest neighbour, carried to the epoch. The one behind it shows how well the file follows the dynamics."""
    nearest, conventions = side[0], _conventions(side[:1])
    method = f"carried by the state transition matrix from {nearest.state.epoch}, with no process noise"
    if not conventions:
        return _Estimate(np.eye(3), np.inf, method, "the nearest has no sound velocity rows to carry it by")
    if _angle(state, nearest.seconds, gravity) > 2 * np.pi:
        return _Estimate(np.eye(3), np.inf, method, "the nearest is more than one revolution away")
    carried = [_carry(nearest, state, rotating, gravity) for rotating in conventions]
    if len(side) > 1 and _conventions(side) and (gap := abs(side[1].seconds - nearest.seconds)):
        checked = []
        for rotating, (matrix, error) in zip(conventions, carried, strict=True):
            drift = abs(nearest.seconds) / gap * _difference(matrix, _carry(side[1], state, rotating, gravity)[0])
            checked.append(_Estimate(matrix, error + drift, method, "the nearest two do not follow the dynamics"))
        return min(checked, key=lambda estimate: estimate.error)
    matrix, error = carried[0]
    ambiguity, name = _difference(matrix, carried[-1][0]), nearest.covariance.frame
    unnamed = f"the file does not say whether the nearest is in {name}_INERTIAL or {name}_ROTATING"
    doubt = unnamed if ambiguity > error else "the orbit in between is not ballistic"
    return _Estimate(matrix, error + ambiguity, method, doubt)


def _conventions(neighbours: list[Neighbour]) -> tuple[bool, ...]:
    """The meanings of the velocity rows to try. Tools differ on whether a frame such as RTN rotates."""
    if any(each.covariance.with_velocity is None for each in neighbours):
        return ()
    return (False, True) if any(each.covariance.rotating is None for each in neighbours) else (False,)


def _carry(neighbour: Neighbour, state: OrbitState, rotating: bool, gravity: Gravity) -> tuple[Array, float]:
    """Phi P Phi^T at the state's epoch, and its error from the difference between a ballistic arc and the file's."""
    frame, duration_s = Frame.equatorial(gravity.body, state.epoch), state.epoch.seconds_since(neighbour.state.epoch)
    start, wanted = inertial_vector(neighbour.state, frame), inertial_vector(state, frame)

    def miss(flight: tuple[Array, Array]) -> float:
        sizes = np.linalg.norm([(flight[0] - wanted).reshape(2, 3), wanted.reshape(2, 3)], axis=2)
        return float(np.nan_to_num(np.max(sizes[0] / sizes[1]), nan=np.inf, posinf=np.inf))

    flight = min((propagate(model, start, duration_s) for model in force_models(gravity)), key=miss)
    end, transition = flight
    matrix = transition @ neighbour.state.covariance_in(frame, NO_EARTH_DATA, gravity, rotating) @ transition.T
    return _along_rtn(matrix, end[:3], end[3:]), _ORBIT_SENSITIVITY * miss(flight)


def _in_rtn(neighbour: Neighbour, gravity: Gravity) -> Array:
    """A neighbour's covariance in its own RTN axes."""
    state, frame = neighbour.state, Frame.equatorial(gravity.body, neighbour.state.epoch)
    return _along_rtn(state.covariance_in(frame, NO_EARTH_DATA, gravity), *state.vectors_in(frame, NO_EARTH_DATA))


def _along_rtn(matrix: Array, position: Array, velocity: Array) -> Array:
    turn = np.kron(np.eye(len(matrix) // 3), local_axes("RTN", position, velocity))
    turned = turn.T @ matrix @ turn
    return np.asarray(turned + turned.T) / 2


def _angle(state: OrbitState, seconds: float, gravity: Gravity) -> float:
    """The angle that a circular orbit through the state turns in that time."""
    return float(abs(seconds) * np.sqrt(gravity.mu_km3_s2 / np.linalg.norm(state.position_km) ** 3))


def _difference(first: Array, second: Array) -> float:
    """The largest share by which a sigma of position in either covariance exceeds the other's, along any direction."""
    try:
        whiten = np.linalg.inv(np.linalg.cholesky(first[:3, :3]))
        ratios = np.linalg.eigvalsh(whiten @ second[:3, :3] @ whiten.T)
    except np.linalg.LinAlgError:
        return np.inf
    return float(np.sqrt(max(ratios[-1], 1 / ratios[0])) - 1) if ratios[0] > 0 else np.inf
