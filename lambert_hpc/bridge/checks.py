"""The accuracy that the solver aims at, and the limits past which a result is not trusted."""

import math

import numpy as np

from lambert_hpc.bridge.survey import Answer
from lambert_hpc.scenario.model import Scenario

AIM = 0.7
"""The solver's own ladder stops once the estimated error is this share of the goals."""

GIVEN_GRID_LIMIT = 25.0
"""A grid that the user chose is refused once its estimated error is this many times the goals."""

_MORE_POINTS = "raise [grid] points"
_LIMITS = {
    "sampling_error": (0.03, "the grid misses an endpoint's mass, mean or covariance by {:.2g}", _MORE_POINTS),
    "lost_mass": (
        1e-4,
        "a factor is not positive under {:.2g} of the endpoints' mass",
        f"{_MORE_POINTS} and time_steps",
    ),
    "factor_step": (2.5, "a factor's logarithm changes by {:.2g} from node to node", _MORE_POINTS),
    "earth_contact": (1e-3, "up to {:.2g} of the paths touch the Earth", 'use method = "pde", or a higher transfer'),
    "action_fit_share": (0.5, "the fitted action is off by {:.2g} of the cost's tolerance", "use smaller clouds"),
    "truncation_error": (1e-3, "the truncated kernel misses {:.2g} of its weight", _MORE_POINTS),
    "transport_map_error": (0.03, "the transport map misses the target's moments by {:.2g}", _MORE_POINTS),
    "duality_gap_share": (5.0, "the duality gap is {:.2g} times the cost's tolerance", _MORE_POINTS),
    "face_mass": (1e-3, "{:.2g} of the mass lies at the box's faces", "widen the box in [grid]"),
    "negative_mass": (1e-3, "{:.2g} of the mass is negative", "raise [grid] time_steps and points"),
    "mass_error": (1e-2, "the mass drifts by {:.2g}", "raise [grid] time_steps and points"),
    "arrival_error": (
        0.1,
        "the policy misses the target's moments by {:.2g}",
        "raise [output] snapshots and [grid] points",
    ),
}


def goals(scenario: Scenario, answer: Answer) -> dict[str, float]:
    """The error allowed in each result, as a Euclidean or Frobenius norm, from the spread of the departure velocity."""
    covariance = answer["departure_velocity_covariance_km2_s2"]
    # A rigid shift has no spread of velocity, so a share of the clouds' own speed scale stands in.
    size = min(np.trace(end.covariance_km2) for end in (scenario.start, scenario.target))
    least = 0.25 * size / scenario.flight_time_s**2
    variance = max(float(np.trace(covariance)), least)
    return {
        "cost_km2_s": max(4e-3 * scenario.epsilon_km2_s, 1e-3 * scenario.flight_time_s * variance),
        "departure_velocity_mean_km_s": 5e-3 * math.sqrt(variance),
        "departure_velocity_covariance_km2_s2": 2e-2 * max(float(np.linalg.norm(covariance)), least),
    }


def estimated_errors(answer: Answer, coarser: Answer, keys: list[str], refinement: float) -> dict[str, float]:
    """Richardson's estimate for second order, from the answer on a grid `refinement` times coarser."""
    return {key: float(np.linalg.norm(np.subtract(answer[key], coarser[key]))) / (refinement**2 - 1) for key in keys}


def breaches(diagnostics: dict[str, float]) -> list[str]:
    """The names of the figures that are past their limits, the most basic first."""
    return [name for name, (limit, _, _) in _LIMITS.items() if not diagnostics.get(name, 0) <= limit]


def explain(name: str, diagnostics: dict[str, float]) -> str:
    """What is wrong, and what to change."""
    limit, symptom, cure = _LIMITS[name]
    return f"{symptom.format(diagnostics[name])} (limit {limit:g}): {cure}"
