"""A scenario as plain data, for results and checkpoints."""

import hashlib
import json
from dataclasses import asdict, fields
from typing import Any

import numpy as np

from lambert_hpc.endpoints.gaussian import Gaussian
from lambert_hpc.endpoints.motion import Motion
from lambert_hpc.endpoints.record import endpoint_from_record
from lambert_hpc.scenario.model import SIDES, Scenario

_PROBLEM = ("flight_time_s", "epsilon_km2_s", "gravity", "start", "target", "grid")
_ROUTE = ("arc", "revolutions", "branch", "plane_normal", "waypoints", "forces", "chief", "keep_out")
"""The keys that enter the fingerprint only if they are set, so that checkpoints from before they came still resume."""
OF_GRAVITY = "third_bodies", "degree", "order"
"""The keys of the forces that the record of the gravity repeats."""


def scenario_record(scenario: Scenario) -> dict[str, Any]:
    """Every public field of the scenario under its name, in JSON's types. Endpoints describe themselves."""
    forces = scenario.forces
    record = {key.name: getattr(scenario, key.name) for key in fields(scenario) if not key.name.startswith("_")} | {
        "start": scenario.start.describe(),
        "target": scenario.target.describe(),
        "gravity": scenario.gravity.record() | {key: forces[key] for key in OF_GRAVITY if key in forces},
        "forces": forces,
        "orbits": [orbit.record() for orbit in scenario.orbits],
        "planets": scenario.planets,
        "icrf_pole": scenario._icrf_pole,
        "chief_path": scenario.chief_path and scenario.chief_path.record(),
        "potential": scenario.potential is not None,
        "waypoints": [vars(point) | {"density": point.density.describe()} for point in scenario.waypoints],
    }
    return dict(json.loads(json.dumps(record, default=asdict)))


def problem_fingerprint(scenario: Scenario) -> str:
    """A hash of the physical problem and its grid. The solver, output and checkpoint settings do not enter.

    An end beside a chief enters as it was given, since its place has the rounding of one machine.
    """
    record = scenario_record(scenario)
    if scenario.chief:
        start, *inner, target = (
            (end.relative.density if end.relative else end).describe() for end in scenario.densities
        )
        points = [point | {"density": own} for point, own in zip(record["waypoints"], inner, strict=True)]
        record |= {"start": start, "target": target, "waypoints": points}
    keys = [*_PROBLEM, *(key for key in _ROUTE if record[key] and record[key] != "short")]
    return hashlib.sha256(json.dumps({key: record[key] for key in keys}, sort_keys=True).encode()).hexdigest()


def orbits_fingerprint(scenario: Scenario) -> str:
    """A hash of how the orbits' velocities vary about their means, in single precision, which machines agree on."""
    sizes = [
        np.linalg.norm(np.nan_to_num(own).reshape(len(own), -1), axis=1)
        for orbit in scenario.orbits
        for own in (orbit.velocities_km_s, orbit.gains_per_s, orbit.scatters_km_s)
    ]
    return hashlib.sha256(np.concatenate(sizes).round(12).astype("<f4").tobytes()).hexdigest()


def orbits_from_record(scenario: dict[str, Any]) -> list[Motion]:
    """The start's and the target's. A record of version 2 or less has only their mean velocities."""
    if "orbits" in scenario:
        return list(map(Motion.from_record, scenario["orbits"]))
    ends = (endpoint_from_record(scenario[side]) or Gaussian(np.zeros(3), sigma_km=1) for side in SIDES)
    return [end.motion.given(scenario.get(f"{side}_velocity_km_s")) for side, end in zip(SIDES, ends, strict=True)]
