"""Which engine serves which problem, and how well."""

import itertools
from dataclasses import replace

import numpy as np

from lambert_hpc.bench.cases import scenario_of
from lambert_hpc.bench.harness import Bench, Row
from lambert_hpc.bridge.goals import goals
from lambert_hpc.endpoints.gaussian import Gaussian
from lambert_hpc.errors import UntrustedResult
from lambert_hpc.scenario.model import SolverSettings
from lambert_hpc.transfer.solve import solve


def engines(bench: Bench) -> list[Row]:
    """The curtis clouds, scaled, at each noise. Errors are shares of the accuracy goals: the solver's own estimate,
    and the difference between the two engines where both hold."""
    base, rows = scenario_of("curtis_eps100"), []
    grid = ((1, 0.1, 1e-2), (1e3, 100, 1, 1e-2, 0)) if bench.full else ((0.1,), (100, 0))
    for scale, epsilon in itertools.product(*grid):
        start, target = (Gaussian(end.mean_km, end.covariance_km2 * scale**2) for end in (base.start, base.target))
        scenario = replace(base, epsilon_km2_s=epsilon, start=start, target=target)
        row: Row = {"largest_sigma_km": 1460.0 * scale, "epsilon_km2_s": float(epsilon), "method": "neither"}
        try:
            answer = solve(scenario, comm=bench.comm)
            row |= {"method": answer["method"], "estimated_error": answer["diagnostics"]["error_share"]}
            if answer["method"] == "pde":
                other = solve(replace(scenario, solver=SolverSettings("green")), comm=bench.comm)
                gaps = (np.subtract(answer[key], other[key]) / goal for key, goal in goals(scenario, answer).items())
                row["engines_differ_by"] = max(float(np.linalg.norm(gap)) for gap in gaps)
        except UntrustedResult:
            pass
        rows.append(row)
    return rows
