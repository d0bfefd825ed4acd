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

SKIMS = tuple(f"skims/skim_{number}" for number in range(1, 9))
"""More clouds in low orbit whose noise reaches the Earth, where errors are the hardest to estimate."""

_FOLDER = examples_root() / "run/scenarios/reference"


def scenario_of(case: str) -> Scenario:
    return load_scenario(_FOLDER / f"{case}.toml")


def entries_of(case: str) -> dict[str, dict[str, Any]]:
    """The `value` and the `uncertainty` of each figure, from the most accurate answer that is stored."""
    refined = _FOLDER / "refined" / f"{case}.json"
    entries = json.loads((refined if refined.exists() else _FOLDER / f"{case}.json").read_text())
    return {key: entry for key, entry in entries.items() if key != "method"}


def answer_of(case: str) -> dict[str, Any]:
    return {key: np.array(entry["value"]) for key, entry in entries_of(case).items()}


def error_share(case: str, result: dict[str, Any]) -> float:
    """The largest error among the figures that the result has, as a share of its goal: 1 or less passes."""
    answer = answer_of(case)
    allowed = goals(scenario_of(case), answer)
    known = [key for key in allowed if result.get(key) is not None]
    return max(float(np.linalg.norm(result[key] - answer[key]) / allowed[key]) for key in known)


def is_covered(case: str, summary: dict[str, Any]) -> bool:
    """Whether every estimated error reaches from its result to within the uncertainty of the answer."""
    entries, estimates = entries_of(case), summary["estimated_errors"]
    return all(
        np.linalg.norm(np.subtract(summary[key], entry["value"])) <= estimates[key] + entry["uncertainty"]
        for key, entry in entries.items()
    )
