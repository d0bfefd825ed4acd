"""The accuracy that the solver aims at, and the settings that follow from it."""

import math
from dataclasses import replace

import numpy as np

from lambert_hpc.bridge.moments import Answer
from lambert_hpc.dynamics.frame import Frame, MovingFrame
from lambert_hpc.scenario.model import Scenario

MEAN_SHARE = 5e-3
"""The goal of a mean, as a share of the spread, at an accuracy of 1."""

_COVARIANCE_SHARE = 2e-2
"""The goal of a covariance, as a share of itself, at an accuracy of 1."""

_RESIDUAL_SHARE = 0.1
"""The share of the goals that the recursion may use up. An L1 error in a marginal moves a mean by about as many
spreads."""

_ROUNDING = 1e-13
"""The relative error of an integrated arc, which adds up that of some 500 operations on each number."""


def velocity_scale(scenario: Scenario, spread_km_s: float) -> float:
    """The spread of velocities, but at least a fifth of the noise's own speed, which stays however small a cloud is."""
    return max(spread_km_s, 0.2 * math.sqrt(2 * scenario.epsilon_km2_s / scenario.flight_time_s))


def goals(scenario: Scenario, answer: Answer) -> dict[str, float]:
    """The error allowed in each result at an accuracy of 1, as a Euclidean or Frobenius norm.

    docs/accuracy.md tabulates the shares.
    """
    covariance = answer["departure_velocity_covariance_km2_s2"]
    # A rigid shift has no spread of velocity, so half the smaller cloud's size over the flight time stands in.
    size = min(np.trace(end.covariance_km2) for end in (scenario.start, scenario.target))
    least = 0.25 * size / scenario.flight_time_s**2
    variance = max(float(np.trace(covariance)), least)
    allowed = {
        "cost_km2_s": max(4e-3 * scenario.epsilon_km2_s, 1e-3 * scenario.flight_time_s * variance),
        "departure_velocity_mean_km_s": MEAN_SHARE * velocity_scale(scenario, math.sqrt(variance)),
        "departure_velocity_covariance_km2_s2": _COVARIANCE_SHARE * max(float(np.linalg.norm(covariance)), least),
    }
    if (midpoint := answer.get("midpoint_covariance_km2")) is not None:
        allowed["midpoint_mean_km"] = MEAN_SHARE * math.sqrt(np.trace(midpoint))
        allowed["midpoint_covariance_km2"] = _COVARIANCE_SHARE * float(np.linalg.norm(midpoint))
    return allowed


def rounding_errors(frame: Frame, answer: Answer) -> dict[str, float]:
    """What double precision leaves in each result, however small the clouds and so their goals are.

    An arc misses its ends by a share of their distance from the origin. That moves its velocity through the inverse of
    dx(T)/dv(0), and its action through the velocity.
    """
    poses = frame.poses(np.array([0, frame.flight_time_s]))
    miss_km = _ROUNDING * max(float(np.linalg.norm(pose.centre_km)) for pose in poses)
    steering = np.linalg.inv(frame.arc.ends.phi_rv[1]) if isinstance(frame, MovingFrame) else 1 / frame.flight_time_s
    speed_km_s = max(float(np.linalg.norm(pose.velocity_km_s)) for pose in poses)
    slip_km_s = miss_km * float(np.linalg.norm(steering)) + _ROUNDING * speed_km_s
    spreads = (
        answer.get(key, np.zeros((3, 3))) for key in ("departure_velocity_covariance_km2_s2", "midpoint_covariance_km2")
    )
    of_velocity, of_midpoint = (math.sqrt(abs(np.trace(covariance))) for covariance in spreads)
    return {
        "cost_km2_s": _ROUNDING * abs(answer["cost_km2_s"]) + miss_km * speed_km_s,
        "departure_velocity_mean_km_s": slip_km_s,
        "departure_velocity_covariance_km2_s2": 2 * slip_km_s * of_velocity,
        "midpoint_mean_km": miss_km,
        "midpoint_covariance_km2": 2 * miss_km * of_midpoint,
    }


def longest_corrections(answer: Answer) -> dict[str, float]:
    """How far extrapolation may move each moment of velocity, if it is still to describe the stored fields.

    The goals cannot tell, as they have floors that may be far above the velocities' own spread.
    """
    longest = {}
    for end in ("departure", "arrival"):
        variance = max(float(np.trace(answer[f"{end}_velocity_covariance_km2_s2"])), 0)
        longest[f"{end}_velocity_mean_km_s"] = _COVARIANCE_SHARE * math.sqrt(variance)
        longest[f"{end}_velocity_covariance_km2_s2"] = _COVARIANCE_SHARE * variance
    return longest


def tightening(scenario: Scenario) -> float:
    """The factor by which the errors that no finer grid removes must shrink. A loose accuracy leaves them alone."""
    return min(scenario.solver.accuracy, 1.0)


def with_working_tolerance(scenario: Scenario) -> Scenario:
    """The scenario with the tolerance that its recursion must reach.

    That is its own, unless the solver answers for the accuracy and that needs a tighter one.
    """
    solver = scenario.solver
    if solver.accuracy >= 1 and (scenario.grid.points or scenario.grid.time_steps):
        return scenario
    tolerance = min(solver.tolerance, _RESIDUAL_SHARE * MEAN_SHARE * solver.accuracy)
    return replace(scenario, solver=replace(solver, tolerance=tolerance))
