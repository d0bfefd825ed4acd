"""Chooses the mean's trajectory across each segment: the kind that the scenario names, or that of least delta-v."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lambert_hpc.arrays import unit
from lambert_hpc.dynamics.kepler import ArcKind, Conic
from lambert_hpc.errors import InputError
from lambert_hpc.route.limits import CLEARANCE_SIGMAS, has_conjugate_point, plane_objection
from lambert_hpc.route.segment import IN_LINE_DEG, Segment, plane_through
from lambert_hpc.route.trajectory import Trajectory, end_burns_km_s
from lambert_hpc.scenario.model import MOST_REVOLUTIONS, Scenario

CONTENDERS = 6
"""The number of cheapest conics that are corrected for J2 to find a segment's best. J2 changes their order little."""

MANY = 40
"""The number that are corrected for a listing, or beside a waypoint, where one segment's delta-v is not yet known."""

_SINKING = 0.99
"""A conic that dips below this share of the wall's radius is dropped, since J2 moves a periapsis by under 1%."""

_ROOM_SHARE = 0.1
"""An arc always has room for its cloud if it clears the wall by this share of the lower end's height."""

_SAME_SHARE = 1e-5
"""Two trajectories are the same if their departure velocities agree to this share, which is well above the shooting's
error."""

_DOUBT = 10.0
"""The tabulated forces may change one trajectory's burns by this multiple of their change in another's."""

Correction = Callable[[Conic], Iterator[Trajectory]]
"""Gives the trajectories with J2 that continue a conic."""


def choose_trajectories(scenario: Scenario, segments: list[Segment]) -> list[Trajectory]:
    """One trajectory for each segment. A kind that the scenario names is returned even if it enters the body."""
    kind = ArcKind(scenario.arc, scenario.revolutions, scenario.branch)
    if not scenario.gravity.mu_km3_s2:
        return [_best(segment, [segment.short_way()])[0] for segment in segments]
    used = scenario.plane_normal and any(segment.in_line for segment in segments)
    if used and plane_through(segments[0].start_km, np.array(scenario.plane_normal)) is None:
        raise InputError("plane_normal points along the start's position, and must be perpendicular to it")
    if kind == ArcKind() or (len(segments) == 1 and kind.arc != "least_delta_v"):
        return [_of_kind(segment, kind, plane_given=scenario.plane_normal is not None) for segment in segments]
    return _cheapest_sequence(segments, kind)


def clear_trajectories(segment: Segment, most: int = MANY) -> list[Trajectory]:
    """Up to `most` trajectories of any kind that clear the body, with the least delta-v first."""
    turns = range(MOST_REVOLUTIONS + 1)
    guesses: list[tuple[Conic, Correction]] = [
        *((conic, segment.ballistic) for conic in segment.conics(turns)),
        *((conic, segment.in_plane) for conic in segment.conics_in_plane(turns)),
    ]

    def rank(conic: Conic) -> float:
        """The conic's delta-v. If neither orbit is known, its radial speed stands in, so the roundest comes first."""
        burns = end_burns_km_s(conic.departure_km_s, conic.arrival_km_s, segment.orbits)
        return sum(burns.values()) if burns else abs(float(conic.departure_km_s @ unit(segment.start_km)))

    def candidates() -> Iterator[Trajectory]:
        floor_km = _SINKING * segment.gravity.obstacle.radius_km
        above = (guess for guess in guesses if guess[0].lowest_radius_km >= floor_km)
        for conic, correct in sorted(above, key=lambda guess: rank(guess[0]))[:most]:
            yield from correct(conic)
        yield from segment.along_orbits()
        if not guesses and segment.angle_deg < 90:  # One end lies straight above the other.
            yield segment.short_way()

    found: list[Trajectory] = []
    for candidate in candidates():
        if candidate.clear and not any(_same(candidate, other) for other in found):
            found.append(candidate)
    return sorted(found, key=segment.delta_v_km_s)[:most]


def _best(segment: Segment, candidates: list[Trajectory], ranked: bool = True) -> list[Trajectory]:
    """The candidates that may be the cheapest, in all the forces and in order. They come in the order of the rough
    ones.

    If they are not `ranked` by delta-v, that is only the first that can be completed.
    """
    if not segment.model.tabulated:
        return candidates
    found: list[Trajectory] = []
    doubt_km_s, distinct = (
        0.0,
        (one for n, one in enumerate(candidates) if not any(_same(one, other) for other in candidates[:n])),
    )
    for rough in distinct:
        if found and (not ranked or segment.delta_v_km_s(rough) > segment.delta_v_km_s(found[0]) + doubt_km_s):
            break
        if whole := segment.completed(rough):
            changes = whole.departure_km_s - rough.departure_km_s, whole.arrival_km_s - rough.arrival_km_s
            doubt_km_s = max(doubt_km_s, _DOUBT * float(np.linalg.norm(changes)))
            found = sorted([*found, whole], key=lambda one: (not one.clear, segment.delta_v_km_s(one)))
    if not found:
        raise InputError(
            "no arc was found in these forces, which bend the flight too far from one without them: "
            "change the flight time, or add a waypoint on the path that is meant"
        )
    return found


def _same(one: Trajectory, other: Trajectory) -> bool:
    gap_km_s = np.linalg.norm(one.departure_km_s - other.departure_km_s)
    return bool(gap_km_s <= _SAME_SHARE * np.linalg.norm(one.departure_km_s))


def _of_kind(segment: Segment, kind: ArcKind, plane_given: bool) -> Trajectory:
    """The trajectory of a named kind.

    It is a single coast where possible. Between ends in line it has a turn instead, if a plane is given, or the ends'
    own plane is in doubt, or no single coast serves.
    """
    doubt = plane_objection(*segment.ends, kind)
    half_turns = kind.half_turns + (kind.half_turns % 2 != (segment.angle_deg > 90))  # The nearest whole number.
    may_turn = bool(segment.in_line and half_turns and segment.normal is not None)
    found = [] if may_turn and (plane_given or doubt) else _without_turn(segment, kind)
    if kind == ArcKind():
        failed = not found or (may_turn and found[0].clear and has_conjugate_point(found[0].coasts[0]))
    else:
        failed = not any(one.clear for one in found)
    if may_turn and failed:
        found = _with_turn(segment, kind, half_turns) or found
    if found:  # Prefer one that clears the body, then less delta-v. A tie goes to the first, which has less energy.
        known = any(orbit is not None for orbit in segment.orbits)
        found.sort(key=lambda one: (not one.clear, known * segment.delta_v_km_s(one)))
        return _best(segment, [one for one in found if one.clear] or found[:1], ranked=known)[0]
    if doubt and segment.normal is None:
        raise InputError(doubt)
    raise InputError(f"no arc was found that goes {kind} in {segment.duration_s:g} s: {_advice(segment)}")


def _without_turn(segment: Segment, kind: ArcKind) -> list[Trajectory]:
    """The trajectories of this kind that are a single coast."""
    shot = (one for one in segment.along_orbits() if one.kind.half_turns == kind.half_turns and not one.turns)
    if kind == ArcKind():
        found = []
        if segment.angle_deg < 90 or np.cross(segment.start_km, segment.target_km).any():
            with suppress(InputError):
                found.append(segment.short_way())
        return [*found, *(shot if segment.potential.bodies else ())]  # No conic leads to a flyby.
    alike = (conic for conic in segment.conics([kind.revolutions]) if conic.kind.arc == kind.arc)
    return _on_branch([*_corrected(segment, alike, segment.ballistic), *shot], kind)


def _with_turn(segment: Segment, kind: ArcKind, half_turns: int) -> list[Trajectory]:
    """The trajectories that leave in the segment's plane, turn, and sweep about `half_turns` times 180 degrees."""
    near = segment.conics_in_plane(range(max(kind.revolutions - 1, 0), kind.revolutions + 2))
    alike = (conic for conic in near if round(conic.swept_angle_deg / 180) == half_turns)
    shot = (one for one in segment.along_orbits() if one.turns and round(one.swept_angle_deg / 180) == half_turns)
    return _on_branch([*_corrected(segment, alike, segment.in_plane), *shot], kind)


def _corrected(segment: Segment, conics: Iterable[Conic], correct: Correction) -> Iterator[Trajectory]:
    """The conics in the other forces. One that passes through a body stays as it is if they have no meaning there."""
    for conic in conics:
        sunk = conic.lowest_radius_km < _SINKING * segment.gravity.radius_km
        yield from (found := [] if sunk else list(correct(conic)))
        if not found and (sunk or segment.potential.bodies) and not (plain := segment.two_body(conic)).clear:
            yield plain


def _on_branch(trajectories: list[Trajectory], kind: ArcKind) -> list[Trajectory]:
    return [one for one in trajectories if kind.branch is None or one.kind.branch in (None, kind.branch)]


def _advice(segment: Segment) -> str:
    """What to change when no arc of the named kind exists."""
    kinds = list(dict.fromkeys(one.kind for one in clear_trajectories(segment, CONTENDERS)))
    if not kinds:
        return "change the flight time or the ends"
    return f"change the flight time, or go {', or '.join(map(str, kinds[:2]))}. --dry-run lists the routes"


class _Sequence(NamedTuple):
    """Trajectories across the first few segments."""

    trajectories: tuple[Trajectory, ...] = ()
    delta_v_km_s: float = 0.0
    swept_angle_deg: float = 0.0

    def followed_by(self, segment: Segment, last: Trajectory) -> "_Sequence":
        before = self.trajectories
        jump_km_s = float(np.linalg.norm(last.departure_km_s - before[-1].arrival_km_s)) if before else 0.0
        delta_v_km_s = self.delta_v_km_s + jump_km_s + segment.delta_v_km_s(last)
        return _Sequence((*before, last), delta_v_km_s, self.swept_angle_deg + last.swept_angle_deg)


def _cheapest_sequence(segments: list[Segment], kind: ArcKind) -> list[Trajectory]:
    """The trajectories with the least delta-v in all, by dynamic programming over the segments.

    The state is the last trajectory. A named kind applies to the whole route, so the state then has the angle too.
    """
    sequences, named = [_Sequence()], kind.arc != "least_delta_v"
    for segment in segments:
        options = _on_branch(_options(segment, alone=len(segments) == 1), kind)
        options = options if segments[1:] else _best(segment, options)
        best: dict[tuple[int, int], _Sequence] = {}
        for sequence, (number, option) in itertools.product(sequences, enumerate(options)):
            longer = sequence.followed_by(segment, option)
            state = number, named * round(longer.swept_angle_deg / IN_LINE_DEG)
            if state not in best or longer.delta_v_km_s < best[state].delta_v_km_s:
                best[state] = longer
        sequences = list(best.values())
    if named:
        sequences = [s for s in sequences if abs(s.swept_angle_deg - 180 * kind.half_turns - 90) < 90 + IN_LINE_DEG]
    if kind.branch and sequences:
        sequences = [s for s in sequences if any(one.kind.branch for one in s.trajectories)]
        if not sequences:
            raise InputError(
                "branch applies to a segment with a full revolution, and the waypoints leave none: remove it"
            )
    if not sequences:
        raise InputError(f'no route through these waypoints goes {kind}: remove that, or use arc = "least_delta_v"')
    chosen = min(sequences, key=lambda s: s.delta_v_km_s).trajectories
    return [_best(segment, [one])[0] if segments[1:] else one for segment, one in zip(segments, chosen, strict=True)]


def _options(segment: Segment, alone: bool) -> list[Trajectory]:
    """The clear trajectories that leave their cloud room, or all clear ones if none does. The cheapest is first."""
    clear = clear_trajectories(segment, CONTENDERS if alone else MANY)
    if not clear:
        where = "" if alone else f" from {segment.begin_s:g} s on"
        doubt = segment.normal is None and plane_objection(*segment.ends, ArcKind())
        obstacle = segment.gravity.obstacle.name
        raise InputError(doubt or f"no arc{where} clears {obstacle}: change the flight time or the ends")
    roomy = [one for one in clear if one.lowest_radius_km > _roomy_km(segment)]
    if alone and roomy and roomy[0] is not clear[0]:
        roomy[0] = replace(roomy[0], passed_over=clear[0])
    return roomy or clear


def _roomy_km(segment: Segment) -> float:
    """The least radius at which an arc leaves room for its cloud.

    A long cloud lies along its orbit, so its middle sigma stands for the radial one.
    """
    if not (obstacle := segment.gravity.obstacle):
        return 0.0
    sigma_km = max(math.sqrt(np.linalg.eigvalsh(end.covariance_km2)[1]) for end in segment.ends)
    height_km = min(float(obstacle.clearance_km(end.mean_km)) for end in segment.ends)
    return obstacle.radius_km + min(CLEARANCE_SIGMAS * sigma_km, _ROOM_SHARE * height_km)
