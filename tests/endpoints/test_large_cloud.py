"""A cloud of many samples keeps few of them."""

import pickle

import numpy as np

from lambert_hpc import SampleCloud
from lambert_hpc.endpoints import cloud


def test_merged_samples_reach_as_far_as_all_do(monkeypatch):
    generator = np.random.default_rng(0)
    points = generator.normal(size=(600_000, 3))
    points = 7000 + points + 0.3 * points[:, [1, 2, 0]] ** 2
    merged = SampleCloud(points)
    monkeypatch.setattr(cloud, "_MOST_KEPT", len(points))
    monkeypatch.setattr(cloud, "_CHUNK", len(points))
    whole = SampleCloud(points)
    assert len(pickle.dumps(merged)) < len(pickle.dumps(whole)) - 0.9 * points.nbytes
    np.testing.assert_allclose(merged.log_density(points[:99]), whole.log_density(points[:99]), atol=1e-9)
    for tail, whitening in zip((1e-9, 1e-6, 1e-3), generator.normal(size=(3, 3, 3)), strict=True):
        np.testing.assert_allclose(merged.extent(whitening, tail), whole.extent(whitening, tail), rtol=0.05)
