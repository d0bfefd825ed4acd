"""The trajectory that takes a whole cloud past the keep-out zones, or over the floor that the body sets."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from lambert_hpc.arrays import Array, dot, unit
from lambert_hpc.dynamics.frame import MovingFrame
from lambert_hpc.endpoints.endpoint import Endpoint
from lambert_hpc.endpoints.gaussian import Gaussian
from lambert_hpc.errors import InputError
from lambert_hpc.route.limits import CLEARANCE_SIGMAS
from lambert_hpc.route.midcourse import Guess, Search
from lambert_hpc.route.segment import Segment
from lambert_hpc.route.trajectory import Trajectory
from lambert_hpc.route.waypoints import cut_into_legs
from lambert_hpc.route.zones import Zones
from lambert_hpc.scenario.model import Scenario
from lambert_hpc.validate import length

REACH_SIGMAS = 5.5
"""A Gaussian cloud keeps this many sigmas from a zone. That leaves 2e-8 of it beyond a plane, so that none of a
million flights is likely to enter, even as noise gives each several tries."""

_SPARE = 1.02
"""The search takes the cloud as this much wider than it is, since the cloud changes a little with the trajectory."""

_MOST_ROUNDS = 8
"""The most times that the cloud is found anew for a changed trajectory. Two usually do."""

_TIMES_PER_ORBIT, _MOST_TIMES = 128, 4096
"""The times at which a cloud is tested in each revolution, or in a shorter segment, and the most in all."""

_DRAWS = 1 << 15
"""The draws that find an end's corners, to 2% for a box. Its extent tells only of three directions."""

_SIDES = 6
"""The directions in which a detour is tried, evenly round the path."""


def with_room_over_floor(scenario: Scenario, segment: Segment, trajectory: Trajectory) -> Trajectory:
    """A trajectory whose burn the floor holds up, raised until its cloud has as much room as the ends' would need."""
    search = trajectory.search
    if not (search and math.isclose(trajectory.lowest_radius_km, search.floor_km, rel_tol=1e-3)):
        return trajectory
    position_km, cloud_km2 = _cloud(scenario, segment, trajectory, _times_s(segment, trajectory))
    up = unit(position_km[lowest := np.linalg.norm(position_km, axis=1).argmin()])
    floor_km = segment.floor_km(CLEARANCE_SIGMAS / REACH_SIGMAS * math.sqrt(up @ cloud_km2[lowest] @ up))
    raised = floor_km > search.floor_km and segment.with_burn(replace(search, floor_km=floor_km), trajectory.guess)
    return raised or trajectory


def clear_of_zones(scenario: Scenario, segment: Segment, candidates: list[Trajectory]) -> Trajectory:
    """The cheapest of the candidates, which come in order, or of their detours, whose cloud enters no zone."""
    best, refusal = None, ""
    for candidate in candidates:
        if best and segment.delta_v_km_s(best) <= segment.delta_v_km_s(candidate):
            break
        zones, position_km = _zones(scenario, segment, candidate)
        margins_km = zones.margins(position_km)[0]
        if margins_km.min() >= 0:
            return candidate
        zone, step = map(int, np.unravel_index(margins_km.argmin(), margins_km.shape))
        _require_clear_ends(scenario, segment, zones, position_km)
        own = zip(segment.orbits, (candidate.departure_km_s, candidate.arrival_km_s), strict=True)
        orbits_km_s = np.array([velocity if orbit is None else orbit for orbit, velocity in own])
        search = replace(segment.search(orbits_km_s, candidate.coasts[0].potential), zones=_spared(zones))
        found = filter(None, map(search.optimum, _round(search, candidate, position_km, zone, step)))
        for guess in sorted(found, key=lambda guess: guess.delta_v_km_s):
            if detour := _settled(scenario, segment, search, guess):
                best = min(best or detour, detour, key=segment.delta_v_km_s)
                break
        refusal = refusal or (
            f"no route with one mid-course burn takes the cloud clear of {_named(scenario, zone)}, which it would "
            f"enter after {segment.begin_s + zones.times_s[step]:.4g} s: add a waypoint, or shrink the zone or noise"
        )
    if not best:
        raise InputError(refusal)
    return best


def _settled(scenario: Scenario, segment: Segment, search: Search, guess: Guess) -> Trajectory | None:
    """The detour near a guess, once the cloud that it was made for is its own."""
    trajectory: Trajectory | None = segment.through(search, guess)
    for rounds in range(_MOST_ROUNDS):
        if not (trajectory and trajectory.clear):
            return None
        zones, position_km = _zones(scenario, segment, trajectory)
        if rounds and zones.margins(position_km)[0].min() >= 0:
            return trajectory
        search = replace(search, potential=trajectory.coasts[0].potential, zones=_spared(zones))
        trajectory = segment.with_burn(search, trajectory.guess)
        trajectory = trajectory and segment.completed(trajectory)
    return None


def _round(search: Search, trajectory: Trajectory, position_km: Array, zone: int, step: int) -> Iterator[Guess]:
    """Guesses that burn beside a zone, at the time of the deepest entry, on every side of the path."""
    zones = search.zones
    assert zones
    step = min(max(step, len(zones.times_s) // 16), len(zones.times_s) * 15 // 16)
    offsets_km, time_s = zones.offsets_km(position_km)[zone], float(zones.times_s[step])
    sizes_km = zones.semi_axes_km[zone] + np.sqrt(np.diag(zones.cloud_km2[step]))
    across = np.linalg.svd([(offsets_km[step + 1] - offsets_km[step]) / sizes_km])[2][1:]
    velocities = np.array([trajectory.departure_km_s, trajectory.arrival_km_s])
    coasts = search.flown(velocities, np.array([time_s]))
    if trajectory.has_burn:
        yield trajectory.guess
    for angle in np.arange(_SIDES) * math.tau / _SIDES:
        beside_km = math.sqrt(2) * sizes_km * ([math.cos(angle), math.sin(angle)] @ across) - offsets_km[step]
        place_km = position_km[step] + beside_km @ zones.axes[step]
        changes = [np.linalg.lstsq(own.phi_rv[0], place_km - own.position[0], rcond=None)[0] for own in coasts]
        yield Guess(velocities + changes, time_s)


def _zones(scenario: Scenario, segment: Segment, trajectory: Trajectory) -> tuple[Zones, Array]:
    """The zones with a trajectory's own cloud, and the mean's positions at their times."""
    chief, times_s = scenario.chief_path, _times_s(segment, trajectory)
    assert chief
    (position_km, cloud_km2), (chief_km, axes) = (
        _cloud(scenario, segment, trajectory, times_s),
        chief.at(segment.begin_s + times_s),
    )
    relative_km, steps_s = dot(axes, (position_km - chief_km)[:, None]), np.diff(times_s)
    turns = np.pad(np.linalg.norm(np.diff(np.diff(relative_km, axis=0) / steps_s[:, None], axis=0), axis=1), 1, "edge")
    sags_km = np.minimum(turns[1:], turns[:-1]) * steps_s / 8
    cloud_km2 = axes @ cloud_km2 @ axes.swapaxes(1, 2)
    return Zones(times_s, chief_km, axes, chief.centres_km, chief.semi_axes_km, cloud_km2, sags_km), position_km


def _spared(zones: Zones) -> Zones:
    """The zones with a wider cloud and more sag, but for the ends, which no burn can move."""
    spare = 1 + (_SPARE - 1) * np.sin(np.linspace(0, math.pi, len(zones.times_s))).clip(0) ** 0.25
    return replace(zones, cloud_km2=zones.cloud_km2 * spare[:, None, None] ** 2, sags_km=2 * zones.sags_km)


def _times_s(segment: Segment, trajectory: Trajectory) -> Array:
    """Times that crowd towards the ends, where noise widens a cloud fastest."""
    count = min(round(_TIMES_PER_ORBIT * max(trajectory.swept_angle_deg / 360, 1)), _MOST_TIMES)
    return segment.duration_s * np.sin(np.linspace(0, math.pi / 2, count + 1)) ** 2


def _cloud(scenario: Scenario, segment: Segment, trajectory: Trajectory, times_s: Array) -> tuple[Array, Array]:
    """The mean at these times, and the matrix of the ellipsoid that holds the cloud.

    That is the covariance of each leg's Gaussian bridge, times the square of a reach. The reach is the mean of the two
    ends' own and of the noise's, each weighted by its part in the spread.
    """
    coasts, waypoints = cut_into_legs(scenario, segment, trajectory)
    densities = [segment.ends[0], *(point.density for point in waypoints), segment.ends[1]]
    begins_s = np.cumsum([0, *(coast.duration_s for coast in coasts[:-1])])
    legs = np.searchsorted(begins_s, times_s, side="right") - 1
    position_km, cloud_km2 = np.empty((len(times_s), 3)), np.empty((len(times_s), 3, 3))
    for leg, ends in enumerate(itertools.pairwise(densities)):
        if len(own_s := (times_s[legs == leg] - begins_s[leg]).clip(0, coasts[leg].duration_s)):
            covariances = (end.covariance_km2 for end in ends)
            frame = MovingFrame.between(coasts[leg].arc, scenario.obstacle, scenario.epsilon_km2_s, *covariances)
            sources_km = frame.sources_km(own_s)
            reach = np.array([*map(_reach_sigmas, ends), REACH_SIGMAS]) @ sources_km / sources_km.sum(axis=0)
            axes_km = frame.axes_km(own_s) * reach[:, None, None]
            position_km[legs == leg], cloud_km2[legs == leg] = (
                frame.arc.at(own_s).position,
                axes_km @ axes_km.swapaxes(1, 2),
            )
    return position_km, cloud_km2


def _reach_sigmas(end: Endpoint) -> float:
    """How far a density reaches, with all but the share that a Gaussian has beyond `REACH_SIGMAS`."""
    if isinstance(end, Gaussian):
        return REACH_SIGMAS
    whitening, tail = np.linalg.inv(np.linalg.cholesky(end.covariance_km2)), math.erfc(REACH_SIGMAS / math.sqrt(2)) / 2
    draws = (end.sample(_DRAWS, np.random.default_rng(0)) - end.mean_km) @ whitening.T
    return float(max(np.abs(end.extent(whitening, tail)).max(), _SPARE * np.linalg.norm(draws, axis=1).max()))


def _require_clear_ends(scenario: Scenario, segment: Segment, zones: Zones, position_km: Array) -> None:
    names = (
        ("waypoint" if segment.begin_s else "start"),
        ("waypoint" if segment.end_s < scenario.flight_time_s else "target"),
    )
    for name, twice in zip(names, ([0, 0], [-1, -1]), strict=True):
        there = {key: getattr(zones, key)[twice] for key in ("chief_km", "axes", "cloud_km2")}
        margins_km = replace(zones, **there, sags_km=np.zeros(1)).margins(position_km[twice])[0][:, 0]
        if margins_km.min() < 0:
            depth, zone = length(-margins_km.min(), 3), _named(scenario, int(margins_km.argmin()))
            raise InputError(f"the {name}'s cloud reaches {depth} into {zone}: move or narrow it, or shrink the zone")


def _named(scenario: Scenario, zone: int) -> str:
    return f"keep-out zone {zone + 1} ({scenario.keep_out[zone]})"
