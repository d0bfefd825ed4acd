import itertools
import json

import numpy as np
import pytest

from commands import command
from lambert_hpc import refine
from launch import TESTS, run_cli
from oracles.answers import FOLDER, read_answer
from oracles.tolerances import tolerances
from oracles.transfer import read_transfer

ALL = "cost_km2_s", "departure_velocity_mean_km_s", "departure_velocity_covariance_km2_s2"


@pytest.mark.parametrize(("case", "keys"), [("curtis_eps3000", ALL), ("split_eps1", ALL[1:2]), ("tenth_eps0", ALL[1:])])
def test_the_true_error_lies_within_a_bar_of_its_own_size(tmp_path, case, keys):
    """The figures left out converge past the error of their references' methods, so these cannot judge them.

    No bar falls below a thousandth of the tolerance, however small the error.
    """
    (scenario := tmp_path / "scenario.toml").write_text(
        (TESTS / "reference" / f"{case}.toml").read_text() + "[output]\nsnapshots = 4\n"
    )
    path = tmp_path / "out/refinement.json"
    if case == "split_eps1":
        result = run_cli("refine", scenario, "--out", path.parent, "--tolerance", 0.2, ranks=2)
        assert result.returncode == 0, result.stderr
    else:
        assert refine(scenario, path.parent, tolerance=0.2) == json.loads(path.read_text())
    study = json.loads(path.read_text())
    assert study["grids"][-1]["cost_km2_s"] == json.loads((tmp_path / "out/summary.json").read_text())["cost_km2_s"]
    steps, sizes = ([grid[key] for grid in study["levels"]] for key in ("time_steps", "grid_points"))
    assert [grid["grid_points"] for grid in study["grids"]] == [size for size, _ in itertools.groupby(sizes)]
    for found in study["results"].values():
        parts = found["space"], found["time"]
        assert sum(part["error_bar"] for part in parts) < found["error_bar"]
        assert (found["time"]["error_bar"] > 0) == any(steps)
        np.testing.assert_allclose(found["value"] + np.add(*(p["correction"] for p in parts)), found["extrapolated"])
    allowed = tolerances(read_transfer(FOLDER / f"{case}.toml"), read_answer(FOLDER / f"{case}.json").values)
    for key, answer in json.loads((TESTS / "reference" / f"{case}.json").read_text()).items():
        if key in keys:
            found = study["results"][key]
            error = np.linalg.norm(np.subtract(found["value"], answer["value"]))
            assert error <= found["error_bar"] + answer["uncertainty"], key
            assert found["error_bar"] <= max(10 * error, 10 * answer["uncertainty"], 1.1e-3 * allowed[key]), key


def test_too_small_a_limit_is_refused_before_any_work(tmp_path):
    result = command("refine", TESTS / "reference/curtis_eps100.toml", "--out", tmp_path / "out", "--max-points", 20)
    assert (result.returncode, len(result.stderr.splitlines())) == (2, 1)
    assert "--max-points" in result.stderr
    assert not (tmp_path / "out").exists()
