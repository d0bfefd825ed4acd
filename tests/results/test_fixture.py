"""Files of every released format open whole."""

import numpy as np
import pytest

from lambert_hpc import load_scenario, open_solution, solve
from lambert_hpc.results import layout
from launch import TESTS


def test_a_version_1_solution_gives_what_a_new_one_does(tmp_path):
    scenario = load_scenario(TESTS / "fixtures/solution_v1.toml")
    summary = solve(scenario, tmp_path)
    with open_solution(TESTS / "fixtures/solution_v1.h5") as old, open_solution(tmp_path) as new:
        assert old.summary["format_version"] == 1
        assert old.summary["cost_km2_s"] == pytest.approx(summary["cost_km2_s"], abs=1e-4)
        assert len(old.history["marginal_error"]) == old.summary["iterations"]
        for snapshot, time_s in enumerate(old.times_s):
            fields = {field: old.read(snapshot, field)[3:-3, 3:-3, 3:-3] for field in layout.FIELDS}
            assert all(np.isfinite(values).all() for values in fields.values())
            for solution in (old, new):
                np.testing.assert_allclose(solution.velocity(fields["position"], time_s), fields["velocity"], atol=1e-5)
                np.testing.assert_allclose(solution.density(fields["position"], time_s), fields["density"], rtol=1e-3)
