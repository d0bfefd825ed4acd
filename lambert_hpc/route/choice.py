"""Which trajectory a flight takes between each two of the densities that its scenario gives."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from lambert_hpc.arrays import unit
from lambert_hpc.dynamics.kepler import ArcKind, Conic
from lambert_hpc.errors import InputError
from lambert_hpc.route.limits import has_conjugate_point, plane_objection
from lambert_hpc.route.segment import IN_LINE_DEG, Segment, plane_through
from lambert_hpc.route.trajectory import Trajectory, end_burns_km_s
from lambert_hpc.scenario.model import MOST_REVOLUTIONS, Scenario

CONTENDERS, MANY = 6, 40
"""J2 is added to so many of the conics that take the least delta-v: the first number to choose between two ends, and
the second for a list, or between waypoints, where the delta-v of one segment alone is not known."""

_SINKING = 0.99
"""J2 moves a periapsis by less than a hundredth, so a conic that dips below this share of the wall is passed over."""

_ROOM_SIGMAS, _ROOM_SHARE = 5.0, 0.1
"""A cloud clears the body if its arc does by so many of the ends' middle sigmas, or by this share of their height."""

_SAME = 1e-5
"""Two trajectories are one if their departure velocities agree to this share."""

Correction = Callable[[Conic], Iterator[Trajectory]]


def choose_trajectories(scenario: Scenario, segments: list[Segment]) -> list[Trajectory]:
    """One for each segment. One that the scenario names may pass through the body."""
    kind = ArcKind(scenario.arc, scenario.revolutions, scenario.branch)
    if not scenario.gravity.mu_km3_s2:
        return [segment.short_way() for segment in segments]
    used = scenario.plane_normal and any(segment.in_line for segment in segments)
    if used and plane_through(segments[0].start_km, np.array(scenario.plane_normal)) is None:
        raise InputError("plane_normal points along the start's position, and must be perpendicular to it")
    if kind == ArcKind() or (len(segments) == 1 and kind.arc != "least_delta_v"):
        return [_named_trajectory(segment, kind, plane_given=scenario.plane_normal is not None) for segment in segments]
    return _cheapest_sequence(segments, kind)


def clear_trajectories(segment: Segment, most: int = MANY) -> list[Trajectory]:
    """Up to `most` trajectories that clear the body, with the least delta-v first."""
    turns = range(MOST_REVOLUTIONS + 1)
    guesses: list[tuple[Conic, Correction]] = [
        *((conic, segment.ballistic) for conic in segment.conics(turns)),
        *((conic, segment.in_plane) for conic in segment.conics_in_plane(turns)),
    ]

    def promise(conic: Conic) -> float:
        """With no orbit to compare with, the roundest comes first."""
        burns = end_burns_km_s(conic.departure_km_s, conic.arrival_km_s, segment.orbits)
        return sum(burns.values()) if burns else abs(float(conic.departure_km_s @ unit(segment.start_km)))

    def found() -> Iterator[Trajectory]:
        floor_km = _SINKING * segment.gravity.obstacle.radius_km
        hopeful = sorted(
            (pair for pair in guesses if pair[0].lowest_radius_km >= floor_km), key=lambda p: promise(p[0])
        )
        yield from (trajectory for conic, correct in hopeful[:most] for trajectory in correct(conic))
        yield from segment.along_orbits(segment.orbits)
        if not guesses and segment.angle_deg < 90:  # One point lies straight above the other.
            yield segment.short_way()

    trajectories: list[Trajectory] = []
    for trajectory in found():
        if trajectory.clear and not any(_same(trajectory, other) for other in trajectories):
            trajectories.append(trajectory)
    return sorted(trajectories, key=lambda trajectory: trajectory.delta_v_km_s(segment.orbits))[:most]


def _same(one: Trajectory, other: Trajectory) -> bool:
    return bool(np.linalg.norm(one.departure_km_s - other.departure_km_s) < _SAME * np.linalg.norm(one.departure_km_s))


def _named_trajectory(segment: Segment, kind: ArcKind, plane_given: bool) -> Trajectory:
    """A single coast serves, unless the ends are in line and a plane is given, or theirs is in doubt, or it fails."""
    doubt = plane_objection(*segment.ends, kind)
    half_turns = kind.half_turns + (kind.half_turns % 2 != (segment.angle_deg > 90))  # The nearest whole number.
    may_turn = bool(segment.in_line and half_turns and segment.normal is not None)
    trajectories = [] if may_turn and (plane_given or doubt) else _coasts(segment, kind)
    if kind == ArcKind():
        failed = not trajectories or (
            may_turn and trajectories[0].clear and has_conjugate_point(trajectories[0].coasts[0])
        )
    else:
        failed = not any(trajectory.clear for trajectory in trajectories)
    if may_turn and failed:
        near = segment.conics_in_plane(range(max(kind.revolutions - 1, 0), kind.revolutions + 2))
        turning = [
            *_corrected(segment, (c for c in near if round(c.swept_angle_deg / 180) == half_turns), segment.in_plane),
            *(
                c
                for c in segment.along_orbits(segment.orbits)
                if c.coasts[1:] and round(c.swept_angle_deg / 180) == half_turns
            ),
        ]
        trajectories = _on_branch(turning, kind) or trajectories
    if trajectories:  # The one that clears the body, then that of less delta-v, and then that of less energy.
        known = any(orbit is not None for orbit in segment.orbits)
        return min(
            trajectories, key=lambda trajectory: (not trajectory.clear, known * trajectory.delta_v_km_s(segment.orbits))
        )
    if doubt and segment.normal is None:
        raise InputError(doubt)
    raise InputError(f"no arc was found that goes {kind} in {segment.duration_s:g} s: {_advice(segment)}")


def _coasts(segment: Segment, kind: ArcKind) -> list[Trajectory]:
    """The trajectories with no turn that go this way."""
    if kind == ArcKind():
        if segment.angle_deg < 90 or np.cross(segment.start_km, segment.target_km).any():
            with suppress(InputError):
                return [segment.short_way()]
        return []
    alike = (conic for conic in segment.conics([kind.revolutions]) if conic.kind.arc == kind.arc)
    shot = (
        c for c in segment.along_orbits(segment.orbits) if c.kind.half_turns == kind.half_turns and not c.coasts[1:]
    )
    return _on_branch([*_corrected(segment, alike, segment.ballistic), *shot], kind)


def _corrected(segment: Segment, conics: Iterable[Conic], correct: Correction) -> Iterator[Trajectory]:
    for conic in conics:
        sunk = conic.lowest_radius_km < _SINKING * segment.gravity.radius_km  # J2 has no meaning down there.
        yield from [segment.two_body(conic)] if sunk else correct(conic)


def _on_branch(trajectories: list[Trajectory], kind: ArcKind) -> list[Trajectory]:
    return [
        trajectory
        for trajectory in trajectories
        if kind.branch is None or trajectory.kind.branch in (None, kind.branch)
    ]


def _advice(segment: Segment) -> str:
    kinds = list(dict.fromkeys(trajectory.kind for trajectory in clear_trajectories(segment, CONTENDERS)))
    if not kinds:
        return "change the flight time or the ends"
    return f"change the flight time, or go {', or '.join(map(str, kinds[:2]))}. --dry-run lists the routes"


def _cheapest_sequence(segments: list[Segment], kind: ArcKind) -> list[Trajectory]:
    """The trajectories with the least delta-v in all, by dynamic programming. A named kind is the whole route's."""
    sequences: list[tuple[float, float, list[Trajectory]]] = [(0.0, 0.0, [])]
    for segment in segments:
        trajectories = clear_trajectories(segment, MANY if segments[1:] else CONTENDERS)
        if not trajectories:
            where = f" from {segment.begin_s:g} s on" if segments[1:] else ""
            doubt = segment.normal is None and plane_objection(*segment.ends, ArcKind())
            obstacle = segment.gravity.obstacle.name
            raise InputError(doubt or f"no arc{where} clears {obstacle}: change the flight time or the ends")
        roomy = [trajectory for trajectory in trajectories if trajectory.lowest_radius_km > _roomy_km(segment)]
        if roomy and roomy[0] is not trajectories[0] and not segments[1:]:
            roomy[0] = replace(roomy[0], passed_over=trajectories[0])
        trajectories = roomy or trajectories
        best: dict[tuple[int, int], tuple[float, float, list[Trajectory]]] = {}
        for (burns, swept_deg, sequence), (number, trajectory) in itertools.product(
            sequences, enumerate(_on_branch(trajectories, kind))
        ):
            jump = float(np.linalg.norm(trajectory.departure_km_s - sequence[-1].arrival_km_s)) if sequence else 0.0
            longer = (
                burns + jump + trajectory.delta_v_km_s(segment.orbits),
                swept_deg + trajectory.swept_angle_deg,
                [*sequence, trajectory],
            )
            key = number, 0 if kind.arc == "least_delta_v" else round(longer[1] / IN_LINE_DEG)
            if key not in best or longer[0] < best[key][0]:
                best[key] = longer
        sequences = list(best.values())
    if kind.arc != "least_delta_v":
        sequences = [
            sequence for sequence in sequences if abs(sequence[1] - 180 * kind.half_turns - 90) < 90 + IN_LINE_DEG
        ]
    if (
        kind.branch
        and sequences
        and not (sequences := [own for own in sequences if any(c.kind.branch for c in own[2])])
    ):
        raise InputError("branch applies to a segment with a full revolution, and the waypoints leave none: remove it")
    if not sequences:
        raise InputError(f'no route through these waypoints goes {kind}: remove that, or use arc = "least_delta_v"')
    return min(sequences, key=lambda sequence: sequence[0])[2]


def _roomy_km(segment: Segment) -> float:
    """The least radius at which an arc leaves room for its cloud. A long cloud lies along its orbit."""
    if not (obstacle := segment.gravity.obstacle):
        return 0.0
    sigma_km = max(math.sqrt(np.linalg.eigvalsh(end.covariance_km2)[1]) for end in segment.ends)
    height_km = min(float(obstacle.clearance_km(end.mean_km)) for end in segment.ends)
    return obstacle.radius_km + min(_ROOM_SIGMAS * sigma_km, _ROOM_SHARE * height_km)
