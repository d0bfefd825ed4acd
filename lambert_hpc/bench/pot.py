"""The Green's-function engine against POT, the Python Optimal Transport library.

POT gets its best case: regular grids in the canonical axes, and a matrix of actions from a fitted polynomial, whose
making is not timed. It runs on rank 0 alone. Neither side makes snapshots.
"""

import math
import time
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np

from lambert_hpc.arrays import Array
from lambert_hpc.bench.cases import error_share, scenario_of
from lambert_hpc.bench.harness import Bench, Row
from lambert_hpc.bridge.engine import frame_for
from lambert_hpc.dynamics.frame import MovingFrame
from lambert_hpc.dynamics.pose import Pose
from lambert_hpc.endpoints.endpoint import Endpoint
from lambert_hpc.errors import InputError
from lambert_hpc.parallel.collective import on_root
from lambert_hpc.policy.arcs import Arcs
from lambert_hpc.policy.polynomial import exponents, least_squares, monomials
from lambert_hpc.scenario.model import Scenario, SolverSettings
from lambert_hpc.transfer.solve import solve

_CASES = "curtis_eps30", "split_eps0.05", "tenth_eps0"
"""The cases with smooth, compact ends. For the others, nodes on a regular grid would not be POT's best case."""

_LONGEST_S = 10.0
"""POT is given finer grids until it is as accurate, or one has taken this long."""

_DEGREE = 6
"""The degree of the polynomial for the action, in both ends together."""

_POWERS = exponents(0, _DEGREE)

_ARCS_PER_TERM = 8
"""The arcs that the fit has for each of its terms, so that it is well overdetermined."""

_SPREAD = 1.3
"""The sigma of those arcs' ends, in the clouds' sigmas. It is above 1 so that the fit holds in the tails too."""


def pot(bench: Bench) -> list[Row]:
    """Log-domain Sinkhorn, and the exact solver where there is no noise."""
    if find_spec("ot") is None:
        raise InputError("this suite needs POT: install it with `run/setup bench`, or `pip install POT`")
    rows: list[Row] = []
    for case in _CASES if bench.full else _CASES[:1]:
        scenario = replace(scenario_of(case), solver=SolverSettings("green"))
        seconds, answer = bench.timed(partial(solve, scenario, comm=bench.comm))
        ours = {"case": case, "solver": "lambert-hpc", "seconds": seconds, "error": error_share(case, answer)}
        rows += [ours, *on_root(bench.comm, partial(_rivals, scenario, ours, 64 if bench.full else 9))]
    return rows


def _rivals(scenario: Scenario, ours: Row, most_across: int) -> list[Row]:
    rows: list[Row] = []
    frame = frame_for(scenario)
    assert isinstance(frame, MovingFrame)
    table = _fitted_action(frame)
    for across in (n for n in (9, 12, 15, 19, 24, 30, 38) if n <= most_across):
        seconds, nodes, answer = _by_pot(scenario, frame, table, across)
        figures = {"seconds": seconds, "error": error_share(ours["case"], answer), "ratio": seconds / ours["seconds"]}
        rows.append({"case": ours["case"], "solver": "POT", **figures, "nodes": nodes})
        if figures["error"] <= ours["error"] or seconds > _LONGEST_S:
            break
    return rows


def _nodes(endpoint: Endpoint, pose: Pose, across: int) -> tuple[Array, Array, float]:
    """The nodes that hold all but 1e-5 of the mass, their masses, and a cell's volume."""
    lower, upper = endpoint.extent(pose.inverse_axes, 1e-6)
    xi = np.stack(np.meshgrid(*np.linspace(lower, upper, across).T), axis=-1).reshape(-1, 3)
    mass = np.exp(endpoint.log_density(pose.position(xi)))
    order = np.argsort(mass)
    kept = order[np.cumsum(mass[order]) > 1e-5 * mass.sum()]
    return xi[kept], mass[kept] / mass[kept].sum(), pose.volume_km3 * float(np.prod((upper - lower) / (across - 1)))


def _monomials(xi: Array) -> Array:
    return monomials(xi, _POWERS)


def _fitted_action(frame: MovingFrame) -> Array:
    """The coefficients of S + epsilon log det(dy/dv), by the monomials of the start and by those of the target.

    S is the action beyond its terms of degrees 0 and 1 about the reference arc. The determinant is Van Vleck's.
    """
    first, last = frame.canonical_ends()
    degrees = _POWERS.sum(axis=1)
    rows, columns = np.nonzero(degrees[:, None] + degrees <= _DEGREE)
    xi, eta = np.random.default_rng(0).normal(0, _SPREAD, (2, _ARCS_PER_TERM * len(rows), 3))
    _, end = Arcs(frame.potential, first, last).shoot(xi, eta)
    found = np.isfinite(end.action)
    values = end.excess_action[found] + frame.epsilon_km2_s * np.log(np.linalg.det(end.phi_rv[found]))
    table = np.zeros((len(_POWERS),) * 2)
    table[rows, columns] = least_squares(_monomials(xi[found])[:, rows] * _monomials(eta[found])[:, columns], values)
    return table


def _by_pot(scenario: Scenario, frame: MovingFrame, table: Array, across: int) -> tuple[float, int, dict[str, Any]]:
    import ot

    epsilon, (first, last) = scenario.epsilon_km2_s, frame.canonical_ends()
    xi, start, _ = _nodes(scenario.start, first, across)
    eta, target, cell_km3 = _nodes(scenario.target, last, across)
    matrix = _monomials(xi) @ table @ _monomials(eta).T
    began = time.perf_counter()
    if epsilon:
        plan = ot.sinkhorn(start, target, matrix, 2 * epsilon, "sinkhorn_log", numItermax=2000, stopThr=1e-6)
    else:
        plan = ot.emd(start, target, matrix - matrix.min(), numItermax=10**9)
    seconds = time.perf_counter() - began

    cost = frame.arc.action_km2_s + np.vdot(plan, matrix)
    if epsilon:
        entropy = np.vdot(plan, np.log(plan / (cell_km3 * start[:, None]) + 1e-300))
        cost += 2 * epsilon * entropy + 3 * epsilon * math.log(4 * math.pi * epsilon)
    expected = plan @ _monomials(eta) @ table.T / plan.sum(axis=1)[:, None]
    slopes = [
        ((_monomials(xi + step) - _monomials(xi - step)) * expected).sum(axis=1) / 2e-3 for step in 1e-3 * np.eye(3)
    ]
    velocity = first.velocity_km_s - np.transpose(slopes) @ first.inverse_axes
    answer = {
        "cost_km2_s": cost,
        "departure_velocity_mean_km_s": start @ velocity,
        "departure_velocity_covariance_km2_s2": np.cov(velocity.T, aweights=start, bias=True),
    }
    return seconds, len(xi), answer
