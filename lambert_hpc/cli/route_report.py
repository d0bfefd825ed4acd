"""The text that `solve` prints about its route."""

import itertools
from collections.abc import Iterator

import numpy as np

from lambert_hpc.cli.report import counted, row, vector_text
from lambert_hpc.cli.table import table
from lambert_hpc.route.choice import MANY, clear_courses, spans_of
from lambert_hpc.route.course import Course, Orbits, end_burns_km_s
from lambert_hpc.route.legs import Route, whole_way
from lambert_hpc.scenario.end import sigmas
from lambert_hpc.scenario.model import Scenario


def courses(scenario: Scenario, chosen: list[Course]) -> Iterator[str]:
    if not chosen:
        yield row("arc", "none, as the frame is fixed")
        return
    swept_deg, ends = (
        sum(course.swept_angle_deg for course in chosen),
        (chosen[0].departure_km_s, chosen[-1].arrival_km_s),
    )
    altitude_km = min(course.lowest_radius_km for course in chosen) - scenario.gravity.radius_km
    yield row(
        "arc", f"sweeps {swept_deg:.1f} degrees in {scenario.flight_time_s:g} s, lowest altitude {altitude_km:,.6g} km"
    )
    yield row("", f"leaves at {vector_text(ends[0])} and arrives at {vector_text(ends[1])} km/s")
    if scenario.gravity.mu_km3_s2:
        yield row(
            "", f"goes {whole_way(chosen)}" + ", which takes the least delta-v" * (scenario.arc == "least_delta_v")
        )
    if not any(course.coasts[1:] for course in chosen) and scenario.plane_normal:
        yield row("", "lies in the ends' own plane. They are not in line with the centre, so plane_normal is not used")
    burns = {f"at {end}": size for end, size in end_burns_km_s(*ends, _orbits(scenario)).items()}
    jumps = (float(np.linalg.norm(b.departure_km_s - a.arrival_km_s)) for a, b in itertools.pairwise(chosen))
    if (between := sum(jumps) + sum(course.turn_km_s for course in chosen)) > 1e-7 * np.linalg.norm(ends[0]):
        burns["on the way"] = between
    if burns:
        sizes = " and ".join(f"{size:.7g} km/s {where}" for where, size in burns.items())
        yield row("delta-v", f"{sizes}, for the arc between the means")


def waypoints(route: Route) -> Iterator[str]:
    inner = route.stops[1:-1]
    if inner:
        own = sum(not stop.given for stop in inner)
        whose = {len(inner): " of the solver's own", 0: ""}.get(own, f", with {own} of the solver's own")
        why = ", as one noisy bridge cannot pass 180 degrees" if own and route.scenario.epsilon_km2_s else ""
        yield row("waypoints", f"{len(inner)}{whose}{why}. The result is optimal given its waypoints")
    for stop in inner:
        yield row("", f"at {stop.time_s:.6g} s, {'given' if stop.given else 'chosen'}, with {sigmas(stop.density)}")


def leg(number: int, route: Route) -> str:
    begin, end = route.stops[number : number + 2]
    return row(f"leg {number + 1} of {len(route.legs)} ", f"from {begin.time_s:.6g} to {end.time_s:.6g} s")


def alternatives(scenario: Scenario) -> Iterator[str]:
    """A table of the courses that clear the body, for each stretch between the scenario's densities."""
    if scenario.grid.frame == "fixed" or not scenario.gravity.mu_km3_s2:
        return
    for span in spans_of(scenario):
        found, where = clear_courses(span), f" from {span.begin_s:g} s on" if scenario.waypoints else ""
        count = f"the best {MANY} routes" if len(found) == MANY else counted(len(found), "route")
        yield row("routes", f"{count}{where} clear{'s' * (len(found) == 1)} {scenario.obstacle.name}")
        rows = [
            vars(course.way)
            | {"degrees": f"{course.swept_angle_deg:.1f}"}
            | {"lowest km": f"{course.lowest_radius_km - scenario.gravity.radius_km:.6g}"}
            | {f"{name} km/s": f"{size:.6g}" for name, size in _burns(course, span.orbits).items()}
            for course in found
        ]
        yield from [f"\n{table(rows)}\n"] * bool(rows)


def _burns(course: Course, orbits: Orbits) -> dict[str, float]:
    burns = end_burns_km_s(course.departure_km_s, course.arrival_km_s, orbits)
    total = {"delta-v": course.delta_v_km_s(orbits)} if burns else {}
    return total | burns | ({"turn": course.turn_km_s} if course.coasts[1:] else {})


def _orbits(scenario: Scenario) -> Orbits:
    return scenario.start_velocity_km_s, scenario.target_velocity_km_s
