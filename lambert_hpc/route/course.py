"""A route before it is cut into legs: its forces, and the mean's trajectories in them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from lambert_hpc.dynamics.arc import Arc
from lambert_hpc.dynamics.bodies import BODIES
from lambert_hpc.dynamics.potential import Potential
from lambert_hpc.errors import InputError
from lambert_hpc.forces.choice import Choice
from lambert_hpc.forces.left_out import left_out
from lambert_hpc.forces.model import ForceModel, straight_arc
from lambert_hpc.forces.response import Response
from lambert_hpc.route.choice import choose_trajectories
from lambert_hpc.route.segment import MOST_TABLES, Segment, segments_of
from lambert_hpc.route.trajectory import Trajectory
from lambert_hpc.scenario.model import Scenario

_DIGESTS = "places", "coefficients"
"""The keys of the forces' statement that serve only to tell one problem from another."""


@dataclass(frozen=True)
class Course:
    """A scenario with its forces settled, and the mean's trajectory across each segment in them."""

    scenario: Scenario
    model: ForceModel
    segments: list[Segment]
    trajectories: list[Trajectory]
    """There are none in a fixed frame."""
    forces: dict[str, Any] = field(default_factory=dict)
    """The summary's `forces`, which an undated scenario in the paper's gravity does without."""


def plan_course(scenario: Scenario) -> Course:
    """The trajectories are found in rough forces, which shows what other forces matter, and then in those."""
    choice = Choice(scenario)
    rough = _course(choice.scenario, choice.rough)
    if choice.is_plain or not all(trajectory.clear for trajectory in rough.trajectories):
        return rough
    responses = [
        Response([coast.arc for coast in trajectory.coasts], segment.ends[1].covariance_km2, segment.begin_s)
        for segment, trajectory in zip(rough.segments, rough.trajectories, strict=False)
    ] or [Response([straight_arc(scenario)], scenario.target.covariance_km2)]
    model, scenario = choice.settled(responses)
    same = model.tabulated == rough.model.tabulated and _names(model.exact) == _names(rough.model.exact)
    course = rough if same else _course(scenario, model, rough.trajectories)
    scenario = replace(course.scenario, _forces=scenario.forces) if scenario.chief else scenario
    plain = {"epoch": scenario.epoch, "third_bodies": [], "degree": 2 * bool(scenario.gravity.j2), "order": 0}
    forces = plain | {key: value for key, value in scenario.forces.items() if key not in _DIGESTS}
    forces |= {"potential": scenario.potential is not None, "notes": choice.notes}
    forces["lowest_altitudes_km"] = _lowest_altitudes_km(model.exact, course.trajectories)
    forces["left_out"] = (
        left_out(choice, model.exact.bodies, responses) if choice.placed and course.trajectories else {}
    )
    return Course(scenario, model, course.segments, course.trajectories, forces)


def rough_segments(scenario: Scenario) -> list[Segment]:
    """The segments in the forces that may shape a route, which serve to list the routes."""
    choice = Choice(scenario)
    return segments_of(choice.scenario, choice.rough)


def _course(scenario: Scenario, model: ForceModel, rougher: Sequence[Trajectory] = ()) -> Course:
    if scenario.chief and (model.tabulated or model.exact.perturbed):
        scenario = replace(scenario, _chief_arc=_chief_arc(scenario, model))
    segments = segments_of(scenario, model)
    for number, earlier in enumerate(rougher):
        segments[number] = replace(segments[number], rough_optima=earlier.optima)
    return Course(
        scenario, model, segments, choose_trajectories(scenario, segments) if scenario.grid.frame == "moving" else []
    )


def _chief_arc(scenario: Scenario, model: ForceModel) -> Arc:
    """The chief's coast in these forces, which are tabulated about it until the table holds."""
    arc, size_km2 = scenario.chief.flown(model.exact, scenario.flight_time_s), scenario.target.covariance_km2
    for _ in range(MOST_TABLES if model.tabulated else 0):
        arc = scenario.chief.flown(model.along([arc], size_km2), scenario.flight_time_s)
        if arc.potential.table and model.holds(arc.potential.table, [arc], size_km2):
            return arc
    if model.tabulated:
        raise InputError("the chief's flight does not settle in these forces: shorten it")
    return arc


def _names(potential: Potential) -> tuple[str, ...]:
    return potential.bodies.names if potential.bodies else ()


def _lowest_altitudes_km(potential: Potential, trajectories: Sequence[Trajectory]) -> dict[str, float]:
    coasts = [coast for trajectory in trajectories for coast in trajectory.coasts]
    lowest = {
        name: [coast.approaches_km[name] for coast in coasts if name in coast.approaches_km]
        for name in _names(potential)
    }
    return {name: min(own) - BODIES[name].radius_km for name, own in lowest.items() if own}
