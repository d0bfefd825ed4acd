"""A scenario as plain data, for results and checkpoints."""

import hashlib
import json
from dataclasses import asdict
from typing import Any

from lambert_hpc.endpoints.endpoint import Endpoint
from lambert_hpc.endpoints.gaussian import Gaussian, Mixture
from lambert_hpc.endpoints.uniform import UniformBox, UniformEllipsoid
from lambert_hpc.scenario.model import Scenario

_PROBLEM = ("flight_time_s", "epsilon_km2_s", "gravity", "start", "target", "grid")
_ROUTE = ("arc", "revolutions", "branch", "plane_normal", "waypoints", "forces")
"""The keys that enter the fingerprint only if they are set, so that checkpoints from before they came still resume."""
OF_GRAVITY = "third_bodies", "degree", "order"
"""The keys of the forces that the record of the gravity repeats."""
_KINDS = {"gaussian": Gaussian, "mixture": Mixture, "box": UniformBox, "ellipsoid": UniformEllipsoid}
"""The endpoints whose descriptions are their arguments."""


def scenario_record(scenario: Scenario) -> dict[str, Any]:
    """Every public field of the scenario under its name, in JSON's types. Endpoints describe themselves."""
    forces = scenario.forces
    record = {name: value for name, value in vars(scenario).items() if not name.startswith("_")} | {
        "start": scenario.start.describe(),
        "target": scenario.target.describe(),
        "gravity": scenario.gravity.record() | {key: forces[key] for key in OF_GRAVITY if key in forces},
        "forces": forces,
        "potential": scenario.potential is not None,
        "waypoints": [vars(point) | {"density": point.density.describe()} for point in scenario.waypoints],
    }
    return dict(json.loads(json.dumps(record, default=asdict)))


def problem_fingerprint(scenario: Scenario) -> str:
    """A hash of the physical problem and its grid. The solver, output and checkpoint settings do not enter."""
    record = scenario_record(scenario)
    keys = [*_PROBLEM, *(key for key in _ROUTE if record[key] and record[key] != "short")]
    return hashlib.sha256(json.dumps({key: record[key] for key in keys}, sort_keys=True).encode()).hexdigest()


def endpoint_from_record(record: dict[str, Any]) -> Endpoint | None:
    """The endpoint that gave this description, or None for a kind whose data is not in it."""
    kind, arguments = _KINDS.get(record["kind"]), {key: value for key, value in record.items() if key != "kind"}
    if kind is Mixture:
        arguments["components"] = [endpoint_from_record(component) for component in record["components"]]
    return kind(**arguments) if kind else None
