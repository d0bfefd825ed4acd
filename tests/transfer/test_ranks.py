"""The answer, and the file, do not depend on the number of ranks."""

import itertools
import json

import h5py
import numpy as np
import pytest

from lambert_hpc import open_solution
from launch import TESTS, run_cli, run_script
from small import scenario_file

SETTINGS = {
    "curtis_eps3000": "[grid]\npoints = [20, 18, 22]\ntime_steps = 24\n[output]\nsnapshots = 3\n",
    "tenth_eps0": "[grid]\npoints = [18, 16, 20]\n[output]\nsnapshots = 4\n",
}


@pytest.mark.parametrize(("case", "counts"), [("curtis_eps3000", (1, 2, 3, 8)), ("tenth_eps0", (1, 2, 3))])
def test_rank_counts_agree(tmp_path, case, counts):
    scenario = tmp_path / "scenario.toml"
    scenario.write_text((TESTS / "reference" / f"{case}.toml").read_text() + SETTINGS[case])
    costs, fields = [], []
    for ranks in counts:
        result = run_cli("solve", scenario, "--out", tmp_path / str(ranks), ranks=ranks, timeout=240)
        assert result.returncode == 0, result.stderr
        summary = json.loads((tmp_path / str(ranks) / "summary.json").read_text())
        assert summary["ranks"] == ranks
        costs.append(summary["cost_km2_s"] - summary["arc"]["action_km2_s"])
        with h5py.File(tmp_path / str(ranks) / "solution.h5") as file:
            fields.append({name: data[:] for name, data in file["snapshots/0001"].items()})
    assert costs == pytest.approx([costs[0]] * len(counts), rel=1e-8)
    for other in fields[1:]:
        np.testing.assert_allclose(other["position"], fields[0]["position"], rtol=0, atol=1e-9)
        np.testing.assert_allclose(other["density"], fields[0]["density"], atol=1e-6 * fields[0]["density"].max())


GREEN = """
    import sys
    from mpi4py import MPI
    from lambert_hpc import GridSettings, SolverSettings, UniformBox, load_scenario, solve
    from problems import TARGET_KM, needle, reference

    scenarios = {
        "lobes": load_scenario(sys.argv[2]),
        "needle": needle(epsilon_km2_s=1e-8, grid=GridSettings((15, 16, 17)), solver=SolverSettings("green")),
        "edges": reference("tenth_eps0", 20, snapshots=4, target=UniformBox(TARGET_KM, [150, 60, 90])),
    }
    for comm in (MPI.COMM_WORLD, MPI.COMM_WORLD.Split(MPI.COMM_WORLD.rank // 2)):
        for name, scenario in scenarios.items():
            solve(scenario, f"{sys.argv[1]}/{name}_{comm.size}", comm=comm)
"""


def test_the_greens_function_agrees_on_1_2_and_3_ranks_with_noise_a_bend_or_edges(tmp_path):
    result = run_script(GREEN, tmp_path, scenario_file(tmp_path / "lobes.toml", "green", snapshots=5), ranks=3)
    assert result.returncode == 0, result.stderr
    for name, ranks in itertools.product(("lobes", "needle", "edges"), (2, 3)):
        with open_solution(tmp_path / f"{name}_1") as alone, open_solution(tmp_path / f"{name}_{ranks}") as shared:
            assert (shared.summary["ranks"], shared.summary["method"]) == (ranks, "green")
            assert shared.summary["iterations"] == alone.summary["iterations"]
            assert shared.summary["cost_km2_s"] == pytest.approx(alone.summary["cost_km2_s"], abs=1e-8)
            for key in ("departure_velocity_covariance_km2_s2", "midpoint_covariance_km2"):
                expected = alone.summary[key]
                np.testing.assert_allclose(shared.summary[key], expected, atol=1e-7 * np.abs(expected).max())
            density = alone.read(2, "density")
            np.testing.assert_allclose(shared.read(2, "density"), density, atol=1e-6 * density.max())
            held = density > 1e-3 * density.max()
            np.testing.assert_allclose(shared.read(2, "velocity")[held], alone.read(2, "velocity")[held], atol=1e-6)
