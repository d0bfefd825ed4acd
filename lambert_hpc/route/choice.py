"""Chooses the mean's trajectory across each segment: the kind that the scenario names, or that of least delta-v."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple, NoReturn

import numpy as np

from lambert_hpc.arrays import unit
from lambert_hpc.dynamics.kepler import ArcKind, Conic
from lambert_hpc.errors import InputError
from lambert_hpc.route.burns import with_burns
from lambert_hpc.route.detour import clear_of_zones, with_room_over_floor
from lambert_hpc.route.limits import WORTH, has_conjugate_point, plane_objection
from lambert_hpc.route.midcourse import Guess
from lambert_hpc.route.segment import IN_LINE_DEG, Segment, plane_through
from lambert_hpc.route.trajectory import Coast, Trajectory, end_burns_km_s
from lambert_hpc.scenario.model import MOST_REVOLUTIONS, Scenario

CONTENDERS = 6
"""The number of cheapest conics that are corrected for J2 to find a segment's best. J2 changes their order little."""

MANY = 40
"""The number that are corrected for a listing, or beside a waypoint, where one segment's delta-v is not yet known."""

_SINKING = 0.99
"""A conic that dips below this share of the wall's radius is dropped, since J2 moves a periapsis by under 1%."""

_SAME_SHARE = 1e-5
"""Two trajectories are the same if their departure velocities agree to this share, which is well above the shooting's
error."""

_DOUBT = 10.0
"""The tabulated forces may change one trajectory's burns by this multiple of their change in another's."""

Correction = Callable[[Conic], Iterator[Trajectory]]
"""Gives the trajectories with J2 that continue a conic."""


def choose_trajectories(scenario: Scenario, segments: list[Segment]) -> list[Trajectory]:
    """One trajectory for each segment. A kind that the scenario names is returned even if it enters the body."""
    least = scenario.arc == "least_delta_v" and scenario.gravity.mu_km3_s2
    used = scenario.gravity.mu_km3_s2 and scenario.plane_normal and any(segment.in_line for segment in segments)
    if used and plane_through(segments[0].start_km, np.array(scenario.plane_normal)) is None:
        raise InputError("plane_normal points along the start's position, and must be perpendicular to it")
    chosen: list[Trajectory | None] = [None] if least and not segments[1:] else [*_of_named_kind(scenario, segments)]
    for n, own in enumerate(chosen):
        # A waypoint has no orbit, and the burn there is measured from the neighbouring segment's velocity.
        (leaving, arriving), before, after = segments[n].orbits, [None, *chosen][n], [*chosen, None][n + 1]
        orbits = before.arrival_km_s if before else leaving, after.departure_km_s if after else arriving
        segment = replace(segments[n], orbits=orbits)
        candidates, optima = _cheapest(scenario, segment, own) if least or not own else ([own], None)
        best = (
            clear_of_zones(scenario, segment, candidates)
            if scenario.keep_out and candidates[0].clear
            else candidates[0]
        )
        chosen[n] = best if optima is None else replace(best, optima=optima)
    return list(filter(None, chosen))


def _of_named_kind(scenario: Scenario, segments: list[Segment]) -> Sequence[Trajectory]:
    """The trajectories that the scenario's words give, with no burn but what ends in line need."""
    if not scenario.gravity.mu_km3_s2:
        return [_best(segment, [segment.short_way()])[0] for segment in segments]
    kind = ArcKind(scenario.arc, scenario.revolutions, scenario.branch)
    if kind.arc == "least_delta_v" or (segments[1:] and (kind.arc == "long" or kind.revolutions)):
        whole = replace(segments[0], ends=(scenario.start, scenario.target))
        return _cheapest_sequence(segments, _prograde(scenario, whole, kind))
    plane_given = scenario.plane_normal is not None
    return [_of_kind(segment, _prograde(scenario, segment, kind), plane_given) for segment in segments]


def _prograde(scenario: Scenario, segment: Segment, kind: ArcKind) -> ArcKind:
    """The kind with "short" or "long" in place of "prograde". Between relative ends it has the chief's revolutions."""
    if kind.arc != "prograde":
        return kind
    ends = zip((scenario.start, scenario.target), scenario.orbit_velocities, strict=True)
    momentum = next(np.cross(end.mean_km, orbit) for end, orbit in ends if orbit)
    if segment.potential.bodies:  # A flyby can take a coast round against its own angular momentum.
        momentum = next(segment.turns_of_orbits(), momentum)
    backward = bool(np.cross(segment.start_km, segment.target_km) @ momentum < 0)
    angle_deg, turns = 360 - segment.angle_deg if backward else segment.angle_deg, kind.revolutions
    if not turns and all(end.relative for end in segment.ends):
        orbit = Coast(
            segment.potential, segment.start_km, segment.ends[0].motion.velocities_km_s[0], segment.duration_s
        )
        turns = round((orbit.swept_angle_deg - angle_deg) / 360)
        return ArcKind("long" if backward and turns >= 0 else "short", max(turns, 0))
    if not turns and segment.angle_deg < 90 and plane_objection(*segment.ends, ArcKind("long")):
        backward = False  # One cloud lies straight above the other, and neither is ahead.
    return replace(kind, arc="long" if backward else "short")


def _cheapest(
    scenario: Scenario, segment: Segment, chosen: Trajectory | None
) -> tuple[list[Trajectory], list[Guess] | None]:
    """The candidates for the least delta-v across a segment, with the best first, and the optima of any search."""
    floor_km, optima = segment.floor_km(), None
    clear = [chosen] if chosen else clear_trajectories(segment, CONTENDERS, floor_km)
    roomy = [one for one in clear if one.lowest_radius_km >= floor_km]
    found = roomy if chosen or not roomy else _best(segment, roomy)
    total_km_s = segment.delta_v_km_s(found[0]) if found else math.inf
    if total_km_s > segment.least_km_s:
        plane = segment.normal if scenario.plane_normal and segment.in_line else None
        cheaper = with_burns(segment, [*found[:1], *clear], total_km_s, plane)
        optima = [Guess(one.guess.velocities_km_s, one.guess.time_s, segment.delta_v_km_s(one)) for one in cheaper]
        cheaper = [with_room_over_floor(scenario, segment, one) for one in cheaper[:1]] + cheaper[1:] * bool(found)
        with suppress(InputError):
            cheaper = _best(segment, cheaper[: 1 + 2 * bool(segment.model.tabulated)])
            found = [one for one in cheaper if not found or _pays(segment, one, found[0])] + found
    # A route that has no room is still better than none, but not one through the atmosphere.
    lowest_km = segment.gravity.atmosphere_km * (not segment.in_atmosphere)
    cramped = [one for one in clear if lowest_km < one.lowest_radius_km < floor_km]
    if not found:
        return _best(segment, cramped) if cramped else _refuse(segment, alone=not chosen), optima
    if cramped and not chosen and segment.delta_v_km_s(cramped[0]) < segment.delta_v_km_s(found[0]):
        found[0] = replace(found[0], passed_over=cramped[0])
    return found, optima


def _pays(segment: Segment, trajectory: Trajectory, other: Trajectory) -> bool:
    """Whether a trajectory with a burn is better than another. A burn that the other does without must be worth it."""
    total_km_s = segment.delta_v_km_s(other)
    worth_km_s = max(WORTH * total_km_s, segment.least_km_s)
    is_new = not other.has_burn or other.burn_km_s < worth_km_s < trajectory.burn_km_s
    return segment.delta_v_km_s(trajectory) < total_km_s - is_new * worth_km_s


def clear_trajectories(segment: Segment, most: int = MANY, floor_km: float = 0.0) -> list[Trajectory]:
    """Up to `most` trajectories of any kind that clear the body, with the least delta-v first.

    They have a burn only between ends in line. Those that are far below `floor_km` are left out.
    """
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
        least_km = _SINKING * max(segment.gravity.obstacle.radius_km, floor_km)
        above = (guess for guess in guesses if guess[0].lowest_radius_km >= least_km)
        for conic, correct in sorted(above, key=lambda guess: rank(guess[0]))[:most]:
            yield from correct(conic)
        yield from segment.along_orbits()
        yield from segment.near_orbit()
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

    It is a single coast where possible. Between ends in line it has a burn instead, if a plane is given, or the ends'
    own plane is in doubt, or no single coast serves.
    """
    doubt = plane_objection(*segment.ends, kind)
    half_turns = kind.half_turns + (kind.half_turns % 2 != (segment.angle_deg > 90))  # The nearest whole number.
    may_burn = bool(segment.in_line and half_turns and segment.normal is not None)
    found = [] if may_burn and (plane_given or doubt) else _single_coasts(segment, kind)
    if kind == ArcKind():
        failed = not found or (may_burn and found[0].clear and has_conjugate_point(found[0].coasts[0]))
    else:
        failed = not any(one.clear for one in found)
    if may_burn and failed:
        found = _from_plane(segment, kind, half_turns) or found
    if found:  # Prefer one that clears the body, then less delta-v. A tie goes to the first, which has less energy.
        known = any(orbit is not None for orbit in segment.orbits)
        found.sort(key=lambda one: (not one.clear, known * segment.delta_v_km_s(one)))
        return _best(segment, [one for one in found if one.clear] or found[:1], ranked=known)[0]
    if doubt and segment.normal is None:
        raise InputError(doubt)
    raise InputError(f"no arc was found that goes {kind} in {segment.duration_s:g} s: {_advice(segment)}")


def _single_coasts(segment: Segment, kind: ArcKind) -> list[Trajectory]:
    """The trajectories of this kind that are a single coast."""
    shot = (one for one in segment.along_orbits() if one.kind.half_turns == kind.half_turns)
    if kind == ArcKind():
        found = []
        if segment.angle_deg < 90 or np.cross(segment.start_km, segment.target_km).any():
            with suppress(InputError):
                found.append(segment.short_way())
        return [*found, *(shot if segment.potential.bodies else ())]  # No conic leads to a flyby.
    alike = (conic for conic in segment.conics([kind.revolutions]) if conic.kind.arc == kind.arc)
    return _on_branch([*_corrected(segment, alike, segment.ballistic), *shot], kind)


def _from_plane(segment: Segment, kind: ArcKind, half_turns: int) -> list[Trajectory]:
    """The trajectories that leave in the segment's plane, burn, and sweep about `half_turns` times 180 degrees."""
    near = segment.conics_in_plane(range(max(kind.revolutions - 1, 0), kind.revolutions + 2))
    alike = (conic for conic in near if round(conic.swept_angle_deg / 180) == half_turns)
    shot = (one for one in segment.near_orbit() if round(one.swept_angle_deg / 180) == half_turns)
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
        options = _on_branch(_options(segment, named), kind)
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
    return [_best(segment, [one])[0] for segment, one in zip(segments, chosen, strict=True)]


def _options(segment: Segment, named: bool) -> list[Trajectory]:
    """The clear trajectories that leave their cloud room, or all clear ones if none does. The cheapest is first."""
    clear = clear_trajectories(segment) or _refuse(segment, alone=False)
    return [one for one in clear if named or one.lowest_radius_km >= segment.floor_km()] or clear


def _refuse(segment: Segment, alone: bool) -> NoReturn:
    where, gravity = "" if alone else f" from {segment.begin_s:g} s on", segment.gravity
    doubt = segment.normal is None and plane_objection(*segment.ends, ArcKind())
    airy = gravity.atmosphere_km > gravity.obstacle.radius_km and not segment.in_atmosphere
    obstacle = f"the atmosphere of {gravity.title}" if airy else gravity.obstacle.name
    raise InputError(doubt or f"no arc{where} clears {obstacle}: change the flight time or the ends")
