"""One end is a metre thick or less, and the other is tens of kilometres long."""

from dataclasses import replace

import numpy as np
import pytest
from mpi4py import MPI

from lambert_hpc import Gaussian, GridSettings, OutputSettings, SolverSettings, solve
from lambert_hpc.bench.families import random_transfer
from lambert_hpc.bridge.engine import frame_for

BY_CHANCE = 3 * np.sqrt(2 / 8000)
"""Three standard errors of a variance, from the solver's noisy flights."""


def shrunk(family, number, name, factor, seed=7101):
    scenario = random_transfer(family, seed, number)
    end = getattr(scenario, name)
    small = Gaussian(end.mean_km, end.covariance_km2 * factor**2)
    return replace(scenario, solver=SolverSettings("green"), **{name: small})


@pytest.mark.parametrize("factor", [5e-3, 1e-3])
def test_arcs_from_the_tips_of_a_long_needle_hit_a_target_of_centimetres(factor):
    figures = solve(shrunk("debris", 1, "target", factor), comm=MPI.COMM_SELF)["diagnostics"]
    assert figures["lost_arcs"] < 1e-6
    assert figures["arrival_moment_error"] < 0.005


@pytest.mark.parametrize("factor", [5e-3, 1e-4])
def test_a_start_that_noise_forgets_has_the_velocities_of_the_gaussian_bridge(factor):
    """Gravity is nearly linear here. The velocities' spread is at most a thousandth of the arcs' to the target."""
    scenario = shrunk("debris", 5, "start", factor)
    gain = frame_for(scenario).pose(0.0).gain_per_s
    expected = gain @ scenario.start.covariance_km2 @ gain
    found = solve(scenario, comm=MPI.COMM_SELF)["departure_velocity_covariance_km2_s2"]
    assert np.linalg.norm(found - expected) < 5e-3 * np.linalg.norm(expected)


def test_the_frame_bends_along_the_needle_that_grows_and_not_along_a_short_start(tmp_path):
    scenario = replace(shrunk("insertion", 1, "start", 0.016), output=OutputSettings(3))
    figures = solve(scenario, tmp_path, comm=MPI.COMM_SELF)["diagnostics"]
    assert figures["lost_arcs"] < 1e-6
    assert figures["arrival_moment_error"] < BY_CHANCE


def test_flights_follow_a_needle_that_shrinks_fiftyfold_in_the_last_interval():
    summary = solve(shrunk("debris", 22, "target", 0.022, seed=7103), comm=MPI.COMM_SELF)
    assert summary["diagnostics"]["arrival_moment_error"] < BY_CHANCE


def test_the_cells_that_widen_a_box_do_not_widen_the_spread_of_velocity():
    """Uncorrected, it takes two more levels to meet the goal of 2%."""
    scenario = shrunk("insertion", 4, "start", 9e-3, seed=7102)
    coarse, fine = (solve(replace(scenario, grid=GridSettings(points=n)), comm=MPI.COMM_SELF) for n in (None, 56))
    assert max(coarse["grid_points"]) < 56
    key = "departure_velocity_covariance_km2_s2"
    assert np.linalg.norm(np.subtract(coarse[key], fine[key])) < 5e-3 * np.linalg.norm(fine[key])
