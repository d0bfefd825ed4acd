"""The text that `solve` prints about its route."""

import itertools
from collections.abc import Iterator

import numpy as np

from lambert_hpc.cli.report import counted, row, vector_text
from lambert_hpc.cli.table import table
from lambert_hpc.dynamics.bodies import BODIES, NEAR_RADII
from lambert_hpc.route.choice import MANY, clear_trajectories
from lambert_hpc.route.course import rough_segments
from lambert_hpc.route.legs import Route, whole_kind
from lambert_hpc.route.trajectory import Orbits, Trajectory, end_burns_km_s
from lambert_hpc.scenario.model import Scenario
from lambert_hpc.validate import length, sigmas


def trajectories(scenario: Scenario, chosen: list[Trajectory]) -> Iterator[str]:
    if not chosen:
        yield row("arc", "none, as the frame is fixed")
        return
    swept_deg, ends = (
        sum(trajectory.swept_angle_deg for trajectory in chosen),
        (chosen[0].departure_km_s, chosen[-1].arrival_km_s),
    )
    altitude_km = min(trajectory.lowest_radius_km for trajectory in chosen) - scenario.gravity.radius_km
    way = f"sweeps {swept_deg:.1f} degrees in {scenario.flight_time_s:g} s, lowest altitude {altitude_km:,.6g} km"
    yield row("arc", way if scenario.gravity.body in BODIES else f"lasts {scenario.flight_time_s:g} s")
    yield row("", f"leaves at {vector_text(ends[0])} and arrives at {vector_text(ends[1])} km/s")
    if scenario.gravity.mu_km3_s2:
        yield row(
            "", f"goes {whole_kind(chosen)}" + ", which takes the least delta-v" * (scenario.arc == "least_delta_v")
        )
    begin_s = 0.0
    for trajectory in chosen:
        if trajectory.burn_km_s > 1e-7 * np.linalg.norm(ends[0]):
            when_s = begin_s + trajectory.coasts[0].duration_s
            yield row("", f"makes a mid-course burn of {trajectory.burn_km_s:.7g} km/s after {when_s:.6g} s")
        begin_s += sum(coast.duration_s for coast in trajectory.coasts)
    if scenario.keep_out and all(trajectory.clear for trajectory in chosen):
        yield row("", f"takes the cloud clear of {counted(len(scenario.keep_out), 'keep-out zone')}")
    if not any(trajectory.has_burn for trajectory in chosen) and scenario.plane_normal:
        yield row("", "lies in the ends' own plane. They are not in line with the centre, so plane_normal is not used")
    burns = {f"at {end}": size for end, size in end_burns_km_s(*ends, scenario.orbit_velocities).items()}
    jumps = (float(np.linalg.norm(b.departure_km_s - a.arrival_km_s)) for a, b in itertools.pairwise(chosen))
    if (between := sum(jumps) + sum(trajectory.burn_km_s for trajectory in chosen)) > 1e-7 * np.linalg.norm(ends[0]):
        burns["on the way"] = between
    if burns:
        sizes = " and ".join(f"{size:.7g} km/s {where}" for where, size in burns.items())
        yield row("delta-v", f"{sizes}, for the arc between the means")


def forces(route: Route) -> Iterator[str]:
    if not (own := route.forces):
        return
    gravity, altitudes = route.scenario.gravity, own["lowest_altitudes_km"]
    shape = f"to degree {own['degree']} and order {own['order']} of {own['field']}" if "field" in own else None
    parts = [f"{gravity.title} {shape or ('with J2' if gravity.j2 else 'as a point mass')}"] * bool(gravity.mu_km3_s2)
    parts += [BODIES[name].title for name in own["third_bodies"]] + ["the scenario's potential"] * own["potential"]
    yield row("forces", ", ".join(parts) + (f"; by the ephemeris {own['ephemeris']}" if "ephemeris" in own else ""))
    yield from (row("", note) for note in own["notes"])
    for name in (name for name in altitudes if altitudes[name] < NEAR_RADII * BODIES[name].radius_km):
        yield row("", f"the arc passes {length(altitudes[name], 6)} above {BODIES[name].title}")
    for n, (name, miss) in enumerate(own["left_out"].items()):
        yield row(
            "left out" * (not n),
            f"{name}, for a miss of about {length(miss['miss_km'], 2)}, or {miss['miss_sigmas']:.2g} sigmas",
        )


def waypoints(route: Route) -> Iterator[str]:
    inner = route.waypoints
    if inner:
        own = sum(not route.is_given(point) for point in inner)
        whose = {len(inner): " of the solver's own", 0: ""}.get(own, f", with {own} of the solver's own")
        why = (
            ", as one noisy bridge cannot pass a conjugate point, as at 180 degrees"
            if own > sum(trajectory.has_burn for trajectory in route.trajectories) and route.scenario.epsilon_km2_s
            else ""
        )
        yield row("waypoints", f"{len(inner)}{whose}{why}. The result is optimal given its waypoints")
    for point in inner:
        yield row(
            "",
            f"at {point.time_s:.6g} s, {'given' if route.is_given(point) else 'chosen'}, "
            f"with {sigmas(point.density.covariance_km2)}",
        )


def leg(number: int, route: Route) -> str:
    begin_s, end_s = route.times_s[number : number + 2]
    return row(f"leg {number + 1} of {len(route.legs)} ", f"from {begin_s:.6g} to {end_s:.6g} s")


def alternatives(scenario: Scenario) -> Iterator[str]:
    """A table of the trajectories that clear the body, for each segment between the scenario's densities."""
    if scenario.grid.frame == "fixed" or not scenario.gravity.mu_km3_s2:
        return
    for segment in rough_segments(scenario):
        found, where = clear_trajectories(segment), f" from {segment.begin_s:g} s on" if scenario.waypoints else ""
        count = f"the best {MANY} routes" if len(found) == MANY else counted(len(found), "route")
        yield row("routes", f"{count}{where} clear{'s' * (len(found) == 1)} {scenario.obstacle.name}")
        rows = [
            vars(trajectory.kind)
            | {"degrees": f"{trajectory.swept_angle_deg:.1f}"}
            | {"lowest km": f"{trajectory.lowest_radius_km - scenario.gravity.radius_km:.6g}"}
            | {f"{name} km/s": f"{size:.6g}" for name, size in _burns(trajectory, segment.orbits).items()}
            for trajectory in found
        ]
        yield from [f"\n{table(rows)}\n"] * bool(rows)


def _burns(trajectory: Trajectory, orbits: Orbits) -> dict[str, float]:
    burns = end_burns_km_s(trajectory.departure_km_s, trajectory.arrival_km_s, orbits)
    total = {"delta-v": trajectory.delta_v_km_s(orbits)} if burns else {}
    return total | burns | ({"mid-course": trajectory.burn_km_s} if trajectory.has_burn else {})
