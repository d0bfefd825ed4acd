"""Statistics of paths, against their plain definitions."""

import numpy as np
import pytest
from mpi4py import MPI
from scipy.spatial.distance import cdist

from lambert_hpc.flights.statistics import blocks_of, distribution, energy_test


def compare(first, second):
    return energy_test(MPI.COMM_SELF, zip(blocks_of(first), blocks_of(second), strict=True))


def test_the_energy_distance_is_that_of_all_pairs():
    first, second = np.random.default_rng(0).standard_normal((2, 1500, 3))
    second = second * [1, 1.3, 0.8] + [0.2, 0, -0.1]
    exact = 2 * cdist(first, second).mean() - cdist(first, first).mean() - cdist(second, second).mean()
    result = compare(first, second)
    assert result["energy_distance"] == pytest.approx(exact, rel=0.03)
    assert result["energy_distance"] > 2 * result["energy_distance_null_level"]


def test_samples_of_one_density_give_uniform_p_values():
    generator = np.random.default_rng(1)
    p_values = [compare(*generator.standard_normal((2, 500, 3)))["energy_distance_p_value"] for _ in range(30)]
    assert np.mean(p_values) == pytest.approx(0.5, abs=0.16)


def test_a_distribution_has_the_samples_own_percentiles():
    values = np.random.default_rng(2).lognormal(size=3001)
    result = distribution(MPI.COMM_SELF, values)
    assert [result["mean"], result["standard_deviation"]] == pytest.approx([values.mean(), values.std(ddof=1)])
    assert (result["min"], result["max"]) == (values.min(), values.max())
    for percent, value in result["percentiles"].items():
        assert value == pytest.approx(np.percentile(values, int(percent), method="inverted_cdf"))
