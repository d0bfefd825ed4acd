"""Results that must not pass for answers, and endpoints that must not be mistaken for such."""

import json
from contextlib import nullcontext

import numpy as np
import pytest
from mpi4py import MPI

from lambert_hpc import (
    Gaussian,
    GriddedDensity,
    GridSettings,
    InputError,
    Interrupted,
    Mixture,
    Scenario,
    SolverSettings,
    UniformBox,
    UntrustedResult,
    solve,
)
from problems import FREE_SPACE, START_KM, reference, solve_alone

FIXED = GridSettings((24,) * 3, 24, "fixed", None, (-24000, -6000, -6000), (12000, 20000, 14000))
UNTRUSTED = {
    "too little noise": (reference("curtis_eps30", 24, method="pde"), "not positive|Krylov"),
    "underflow": (reference("split_eps1", 20, method="pde", epsilon_km2_s=1e-7), "not resolved"),
    "a small box": (reference("curtis_eps3000", grid=GridSettings(20, 20, half_width_sigmas=3.6)), "faces"),
    "too few steps": (reference("curtis_eps15000", 24, 6), "time_steps"),
    "a fixed box": (reference("curtis_eps100", grid=FIXED), "no engine resolves"),
    "too much noise": (reference("curtis_eps15000", method="green"), "noise is too strong"),
    "a grid short of the accuracy": (
        reference("curtis_eps100", 24, solver=SolverSettings("pde", accuracy=0.01)),
        r"times the accuracy goal.*\[solver\] accuracy to",
    ),
    "an accuracy beyond the kernel's": (
        reference("curtis_eps100", solver=SolverSettings("green", accuracy=0.001)),
        r"own approximation.*raise \[solver\] accuracy",
    ),
    "an accuracy beyond any grid": (
        reference("edges_eps0", solver=SolverSettings(accuracy=1e-4)),
        r"\[solver\] accuracy",
    ),
    "too few iterations": (reference("curtis_eps100", solver=SolverSettings(max_iterations=2)), "did not converge"),
}


@pytest.mark.parametrize("name", UNTRUSTED)
def test_an_untrusted_result_leaves_no_answer(tmp_path, name):
    scenario, message = UNTRUSTED[name]
    with pytest.raises(UntrustedResult, match=message):
        solve(scenario, tmp_path, comm=MPI.COMM_SELF)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["status"] == ("not_converged" if name == "too few iterations" else "unresolved")
    assert summary["cost_km2_s"] is None
    assert not (tmp_path / "solution.h5").exists()


@pytest.mark.parametrize("finished", [False, True])
def test_a_looser_run_is_not_resumed_for_a_tighter_accuracy(tmp_path, finished):
    loose, tight = (reference("thin_eps0.01", snapshots=3, solver=SolverSettings(accuracy=a)) for a in (1, 0.5))
    with nullcontext() if finished else pytest.raises(Interrupted):
        solve(loose, tmp_path, comm=MPI.COMM_SELF, should_stop=lambda: not finished)
    with pytest.raises(InputError, match=r"accuracy 1, and the scenario asks for 0\.5"):
        solve(tight, tmp_path, comm=MPI.COMM_SELF, resume=True)
    assert solve(tight, tmp_path, comm=MPI.COMM_SELF, resume=True, overwrite=True)["accuracy"] == 0.5
    assert solve(loose, tmp_path, comm=MPI.COMM_SELF, resume=True)["accuracy"] == 0.5


@pytest.mark.parametrize("epsilon", [0, 1.0])
def test_boxes_with_exact_zeros_meet_a_one_dimensional_answer(epsilon):
    """In free space the problem between boxes splits into three on a line, each solved by a dense recursion."""
    widths, duration = ([3.0, 2, 1], [2.0, 4, 1.5]), 2.0
    expected = 0.0
    for a, b in zip(*widths, strict=True):
        if not epsilon:
            expected += (a - b) ** 2 / 3 / (2 * duration)
            continue
        nodes, weights = np.polynomial.legendre.leggauss(60)
        kernel = np.exp(-((a * nodes[:, None] - b * nodes) ** 2) / (4 * epsilon * duration)) / np.sqrt(
            4 * np.pi * epsilon * duration
        )
        at_target = np.ones(60)
        for _ in range(200):
            at_start = kernel @ (b * weights * at_target)
            at_target = 1 / (2 * b) / (kernel.T @ (weights / 2 / at_start))
        expected += epsilon * weights @ (np.log(at_target) - np.log(kernel @ (b * weights * at_target)))
    ends = (UniformBox(START_KM, half_widths) for half_widths in widths)
    assert solve_alone(
        Scenario(duration, epsilon, *ends, gravity=FREE_SPACE, grid=GridSettings(None if epsilon else 28))
    )["cost_km2_s"] == pytest.approx(expected, abs=2e-3)


@pytest.mark.parametrize("points", [30, 32, 34])
def test_a_tabulated_gaussian_costs_what_the_gaussian_does(points):
    """The table's nodes and the solver's nearly line up, so the solver's nodes are no fair sample of its entropy."""
    axis = np.exp(-0.5 * np.linspace(-5.2, 5.2, 27) ** 2)
    table = GriddedDensity(np.einsum("i,j,k", axis, axis, axis), np.array(START_KM) - 5.2, 0.4)
    start, settings = Gaussian(START_KM, sigma_km=1), {"gravity": FREE_SPACE, "grid": GridSettings(points)}
    ends = table, Gaussian(table.mean_km, table.covariance_km2)
    found, expected = (solve_alone(Scenario(1, 0.3, start, end, **settings))["cost_km2_s"] for end in ends)
    assert found == pytest.approx(expected, abs=1e-3 * 0.3)


def test_a_policy_with_holes_beside_its_lobes_is_not_taken():
    """Under this noise the ends hardly feel each other, so the answer is accurate on a grid whose policy is not."""
    start = Gaussian([-3061, -13304, -2117], [[1.72, -0.23, -0.06], [-0.23, 0.76, -0.17], [-0.06, -0.17, 1.82]])
    lobes = [
        Gaussian([-12594.3, 7739.4, -3373.5], [[0.35, 0, 0.055], [0, 0.37, 0.016], [0.055, 0.016, 0.2]]),
        Gaussian([-12591.2, 7745.2, -3371.9], [[0.34, 0.01, 0.026], [0.01, 0.36, 0.012], [0.026, 0.012, 0.27]]),
    ]
    summary = solve(Scenario(4708, 0.0015, start, Mixture([0.55, 0.45], lobes)), comm=MPI.COMM_SELF)
    assert summary["diagnostics"].get("mass_error", 0) < 2e-4
