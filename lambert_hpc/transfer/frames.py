"""The frame of each leg of a route, in a potential that holds across the leg's cloud."""

import numpy as np

from lambert_hpc.bridge.engine import frame_for
from lambert_hpc.bridge.goals import goals
from lambert_hpc.dynamics.arc import shoot
from lambert_hpc.dynamics.bodies import BODIES
from lambert_hpc.dynamics.frame import Frame, MovingFrame
from lambert_hpc.dynamics.potential import Potential
from lambert_hpc.errors import InputError
from lambert_hpc.route.legs import Route
from lambert_hpc.scenario.model import Scenario
from lambert_hpc.validate import length

_CLEAR_SIGMAS = 3.7
"""A cloud clears a third body by this many sigmas. A thousandth of its paths may then touch, as for the central one."""

_STEP_RAD = 0.05
"""The angle between the times at which that is tested, which finds the closest approach to 3e-4 of itself."""


def leg_frame(route: Route, number: int) -> Frame:
    """Raises InputError if the leg's forces cannot be tabulated, or if its cloud meets a third body."""
    scenario, model = route.legs[number], route.forces_of(number)
    own = route.coasts[number] if route.coasts else None
    potential, velocity = (own.potential, own.velocity_km_s) if own else (model.exact, None)
    frame = _joining(scenario, potential, velocity)
    if model.tabulated:
        first = frame.pose(0.0)
        spread = first.gain_per_s @ first.axes_km
        goal = goals(scenario, {"departure_velocity_covariance_km2_s2": spread @ spread.T})["cost_km2_s"]
        frame = _joining(scenario, model.across(frame, scenario, goal), first.velocity_km_s if frame.moving else None)
    _require_clear(frame, scenario)
    return frame


def _joining(scenario: Scenario, potential: Potential, guess_km_s: np.ndarray | None) -> Frame:
    """The frame whose arc joins the means near a guess. A fixed frame takes none."""
    if guess_km_s is None:
        return frame_for(scenario, None, potential)
    velocity = shoot(potential, scenario.start.mean_km, scenario.target.mean_km, scenario.flight_time_s, guess_km_s)
    if velocity is None:
        raise InputError("no arc joins the means in these forces: change the flight time, or add a waypoint")
    return frame_for(scenario, velocity, potential)


def _require_clear(frame: Frame, scenario: Scenario) -> None:
    """Refuse a cloud or a fixed box that meets a third body. Only the central body is a wall that paths can avoid."""
    if not (bodies := frame.potential.bodies):
        return
    if isinstance(frame, MovingFrame):
        times_s = frame.arc.mesh_s(_STEP_RAD, 64)
        apart_km = bodies.at(times_s) - frame.arc.at(times_s).position[:, None]
        distances_km = np.linalg.norm(apart_km, axis=2)
        sigmas_km = np.linalg.norm(apart_km @ frame.axes_km(times_s), axis=2) / distances_km
        room_km, what = distances_km - _CLEAR_SIGMAS * sigmas_km, f"the cloud, out to {_CLEAR_SIGMAS:g} sigmas,"
    else:
        times_s = np.linspace(0, frame.flight_time_s, 1025)
        places_km, what = bodies.at(times_s), "the fixed box"
        room_km = np.linalg.norm(places_km - np.clip(places_km, scenario.grid.lower_km, scenario.grid.upper_km), axis=2)
    depths_km = bodies.radii_km - room_km
    when, which = np.unravel_index(depths_km.argmax(), depths_km.shape)
    if depths_km[when, which] > 0:
        raise InputError(
            f"{what} reaches {length(depths_km[when, which], 3)} into {BODIES[bodies.names[which]].title} after "
            f"{times_s[when]:.6g} s: shrink it, pass higher, or make that the central body"
        )
