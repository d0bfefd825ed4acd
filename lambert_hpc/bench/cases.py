"""The reference cases, and a result's error against their independent answers."""

import json
from typing import Any

import numpy as np

from lambert_hpc.bridge.goals import goals
from lambert_hpc.scenario.examples import examples_root
from lambert_hpc.scenario.load import load_scenario
from lambert_hpc.scenario.model import Scenario

PDE_CASES = (
    "curtis_eps15000",
    "curtis_eps3000",
    "curtis_eps100",
    "split_eps1",
    "split_eps0.2",
    "thin_eps0.01",
    "edges_eps0.0005",
    "skim_eps1000",
)
GREEN_CASES = "curtis_eps30", "split_eps0.05", "tenth_eps0", "edges_eps0", "lobes_eps0.0002", "lobes_eps0"

_FOLDER = examples_root() / "run/scenarios/reference"


def scenario_of(case: str) -> Scenario:
    return load_scenario(_FOLDER / f"{case}.toml")


def answer_of(case: str) -> dict[str, Any]:
    entries = json.loads((_FOLDER / f"{case}.json").read_text())
    return {key: np.array(entry["value"]) for key, entry in entries.items() if key != "method"}


def error_share(case: str, result: dict[str, Any]) -> float:
    """The largest error among the figures that the result has, as a share of its tolerance: 1 or less passes."""
    answer = answer_of(case)
    allowed = goals(scenario_of(case), answer)
    if (midpoint := answer.get("midpoint_covariance_km2")) is not None:
        allowed["midpoint_mean_km"] = 5e-3 * np.sqrt(np.trace(midpoint))
        allowed["midpoint_covariance_km2"] = 2e-2 * float(np.linalg.norm(midpoint))
    known = [key for key in allowed if result.get(key) is not None]
    return max(float(np.linalg.norm(result[key] - answer[key]) / allowed[key]) for key in known)
