"""Draws from the target pass for arrivals however few or many they are, and draws from elsewhere do not."""

from types import SimpleNamespace

import numpy as np
import pytest
from mpi4py import MPI

from lambert_hpc import Gaussian, Mixture, UniformBox
from lambert_hpc.flights.arrival import judge
from lambert_hpc.flights.paths import BLOCK

NEEDLE = Gaussian([7000, 0, 0], sigma_km=[0.02, 50, 0.03])
BOX = UniformBox([7000, 0, 0], [10, 20, 5])
RARE_LOBE = Mixture([0.995, 0.005], [Gaussian([7000, y, 0], sigma_km=[1, 1, 1]) for y in (0, 40)])
SLOTS = Mixture([1] * 8, [Gaussian([7000, 20 * n, 0], sigma_km=1) for n in range(8)])


def miss(target, arrivals):
    return verdict(target, arrivals).miss


def verdict(target, arrivals, by_formula=True):
    summary = {"target_mean_km": target.mean_km, "target_covariance_km2": target.covariance_km2}
    flight = SimpleNamespace(
        legs=[
            SimpleNamespace(
                summary=summary,
                sample_target=target.sample,
                target_log_density=target.log_density,
                gaussian_ends=(False, by_formula and isinstance(target, Gaussian)),
            )
        ],
        samples=len(arrivals),
        share=lambda *_: range(-(-len(arrivals) // BLOCK)),
        reference=lambda block: target.sample(BLOCK, np.random.default_rng([9, block])),
    )
    return judge(flight, arrivals, MPI.COMM_SELF)


def test_a_gaussians_thresholds_by_formula_are_those_of_its_draws():
    draws = NEEDLE.sample(50_000, np.random.default_rng(1)) - NEEDLE.mean_km
    for change in (1.1, 0), (1, 0.01):
        exact, drawn = (
            verdict(NEEDLE, NEEDLE.mean_km + change[0] * draws + change[1], own).figures for own in (True, False)
        )
        assert exact["arrival_moment_threshold"] == pytest.approx(drawn["arrival_moment_threshold"], rel=0.01)
        assert exact["stray_share"] == pytest.approx(drawn["stray_share"], rel=0.3)


@pytest.mark.parametrize("target", [NEEDLE, BOX, RARE_LOBE])
def test_chance_is_allowed_for(target):
    generator = np.random.default_rng(1)
    assert not any(miss(target, target.sample(count, generator)) for count in [2, 10, 100, 100, 100, 1000])


def test_the_solvers_accuracy_is_allowed_for():
    draws = NEEDLE.sample(300_000, np.random.default_rng(1)) - NEEDLE.mean_km
    assert not miss(NEEDLE, NEEDLE.mean_km + draws * np.sqrt(1.025) + [0.029 * 0.02, 0, 0])


def test_a_tenth_of_the_thin_variance_is_a_miss_and_so_is_one_wild_or_lost_path():
    arrivals = NEEDLE.sample(20_000, np.random.default_rng(2))
    assert "covariance" in miss(NEEDLE, NEEDLE.mean_km + (arrivals - NEEDLE.mean_km) * np.sqrt([1.1, 1, 1]))
    for wild in (100 * 0.02, np.nan):
        arrivals[0, 0] += wild
        assert "covariance" in miss(NEEDLE, arrivals)


@pytest.mark.parametrize(("target", "step_km"), [(SLOTS, [0, 10, 0]), (BOX, [0, 0, 1.5])])
def test_one_stray_in_a_hundred_is_a_miss_though_the_moments_are_right(target, step_km):
    arrivals = target.sample(20_000, np.random.default_rng(3))
    moved = np.flatnonzero(arrivals[:, 2] > np.quantile(arrivals[:, 2], 0.9))[:200]
    arrivals[moved] += step_km
    assert "next to no mass" in miss(target, arrivals)


def test_the_energy_distance_finds_a_wrong_shape_with_the_right_moments():
    uniform = UniformBox(NEEDLE.mean_km, np.sqrt(3 * np.diag(NEEDLE.covariance_km2)))
    assert "energy distance" in miss(NEEDLE, uniform.sample(30_000, np.random.default_rng(3)))


def test_an_error_is_judged_in_its_worst_direction():
    """Along each of the target's own axes, these errors are within the solver's accuracy."""
    white = np.random.default_rng(4).standard_normal((400_000, 3))
    for wrong in (white + 0.028, white + 0.04 * white.mean(axis=1, keepdims=True)):
        assert "covariance" in miss(NEEDLE, NEEDLE.mean_km + wrong * np.sqrt(np.diag(NEEDLE.covariance_km2)))
