import numpy as np
from mpi4py import MPI

from lambert_hpc import Gaussian, Scenario, SolverSettings, solve


def test_rounding_does_not_pass_for_a_missed_target_where_noise_erases_the_start():
    """Across these needles the correlations are 2e-5 and 8e-5."""
    ends = [
        ([-4512.1, -4718.6, 2454.4], [0.28776, -0.64392, -0.70894], [0.011, 0.024, 56]),
        ([130.7, -5984.7, -3650.1], [0.70778, 0.37904, -0.59613], [0.0044, 0.0081, 5.6]),
    ]
    needles = []
    for mean, along, sigmas in ends:
        axes = np.linalg.qr(np.column_stack([along, mean, np.cross(along, mean)]))[0][:, ::-1]
        needles.append(Gaussian(mean, axes * np.square(sigmas) @ axes.T))
    scenario = Scenario(1090, 1.4e-3, *needles, solver=SolverSettings("green"))
    figures = solve(scenario, comm=MPI.COMM_SELF)["diagnostics"]
    assert figures["arrival_moment_error"] < 0.04
