import numpy as np
from mpi4py import MPI

from lambert_hpc import Gaussian, GridSettings, Scenario, solve


def test_the_covariance_of_velocity_settles_where_a_tail_reaches_the_earth():
    """If the wall's own factor were differenced, these two grids would differ by 7%."""
    roots = np.array([[[1200, 0, 0], [60, 1020, 0], [90, -460, 880]], [[430, 0, 0], [-70, 810, 0], [-50, 430, 500]]])
    ends = [Gaussian(mean, root @ root.T) for mean, root in zip([[10520, 0, 0], [6770, 8940, 0]], roots, strict=True)]
    coarse, fine = (
        np.array(solve(scenario, comm=MPI.COMM_SELF)["departure_velocity_covariance_km2_s2"])
        for scenario in (Scenario(1475, 32600, *ends, grid=GridSettings(points, 100)) for points in (23, 29))
    )
    assert np.linalg.norm(coarse - fine) < 0.025 * np.linalg.norm(fine)
