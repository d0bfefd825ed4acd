"""Draws from a stored density."""

import numpy as np

from lambert_hpc.grids.box import Box
from lambert_hpc.solution.draws import StoredDensity


def test_cells_as_wide_as_a_sigma_add_no_variance():
    """Even cells would add a twelfth."""
    box, sigmas = Box(np.full(3, -8.0), np.full(3, 8.0), (15, 15, 15)), np.array([1, 1.5, 1.1])
    nodes = np.stack(np.meshgrid(*[np.arange(-7.0, 8)] * 3, indexing="ij")[::-1], axis=-1)
    density = np.exp(-(((nodes - 0.3) / sigmas) ** 2).sum(axis=-1) / 2)
    stored = StoredDensity(box, lambda k: density[k])
    np.testing.assert_allclose(np.diag(stored.covariance), sigmas**2, atol=0.005)
    draws = stored.sample(400_000, np.random.default_rng(0))
    np.testing.assert_allclose(draws.mean(axis=0), stored.mean, atol=0.008)
    np.testing.assert_allclose(np.cov(draws.T), stored.covariance, atol=0.015)
