"""The answer, and the file, do not depend on the number of ranks. As a script, this solves on 3, 2 and 1 ranks."""

import sys
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI

from lambert_hpc import GridSettings, OutputSettings, SolverSettings, UniformBox, load_scenario, open_solution, solve
from launch import TESTS, run_cli, run_script
from problems import TARGET_KM, needle, reference
from small import scenario_file

PDE_SETTINGS = "[grid]\npoints = [20, 18, 22]\ntime_steps = 24\n[output]\nsnapshots = 3\n"


def scenarios(folder):
    return {
        "pde": load_scenario(folder / "pde.toml"),
        "lobes": load_scenario(folder / "lobes.toml"),
        "needle": needle(
            epsilon_km2_s=1e-8,
            grid=GridSettings((15, 16, 17)),
            solver=SolverSettings("green"),
            output=OutputSettings(3),
        ),
        "coast": reference("tenth_eps0", (18, 16, 20), snapshots=4),
        "edges": reference("tenth_eps0", 20, snapshots=3, target=UniformBox(TARGET_KM, [150, 60, 90])),
    }


@pytest.fixture(scope="module")
def folder(once):
    """It has an output folder NAME_RANKS for each scenario."""

    def make(folder):
        folder.mkdir(exist_ok=True)
        (folder / "pde.toml").write_text((TESTS / "reference/curtis_eps3000.toml").read_text() + PDE_SETTINGS)
        scenario_file(folder / "lobes.toml", "green")
        result = run_script(Path(__file__), folder, ranks=3)
        assert result.returncode == 0, result.stderr

    return once("rank_counts", make)


def assert_alike(alone, shared):
    costs = [own.summary["cost_km2_s"] - own.summary["arc"]["action_km2_s"] for own in (alone, shared)]
    assert costs[1] == pytest.approx(costs[0], rel=1e-8)
    np.testing.assert_allclose(shared.read(1, "position"), alone.read(1, "position"), rtol=0, atol=1e-9)
    density = alone.read(1, "density")
    np.testing.assert_allclose(shared.read(1, "density"), density, atol=1e-6 * density.max())


def test_the_pde_agrees_on_1_2_3_and_8_ranks(folder, tmp_path):
    result = run_cli("solve", folder / "pde.toml", "--out", tmp_path, ranks=8, timeout=240)
    assert result.returncode == 0, result.stderr
    for ranks, out in {2: folder / "pde_2", 3: folder / "pde_3", 8: tmp_path}.items():
        with open_solution(folder / "pde_1") as alone, open_solution(out) as shared:
            assert (shared.summary["ranks"], shared.summary["method"]) == (ranks, "pde")
            assert_alike(alone, shared)


@pytest.mark.parametrize("ranks", [2, 3])
@pytest.mark.parametrize("name", ["lobes", "needle", "coast", "edges"])
def test_the_greens_function_agrees_on_1_2_and_3_ranks(folder, name, ranks):
    with open_solution(folder / f"{name}_1") as alone, open_solution(folder / f"{name}_{ranks}") as shared:
        assert (shared.summary["ranks"], shared.summary["method"]) == (ranks, "green")
        assert shared.summary["iterations"] == alone.summary["iterations"]
        assert shared.summary["cost_km2_s"] == pytest.approx(alone.summary["cost_km2_s"], abs=1e-8)
        for key in ("departure_velocity_covariance_km2_s2", "midpoint_covariance_km2"):
            expected = alone.summary[key]
            np.testing.assert_allclose(shared.summary[key], expected, atol=1e-7 * np.abs(expected).max())
        assert_alike(alone, shared)
        density = alone.read(1, "density")
        held = density > 1e-3 * density.max()
        np.testing.assert_allclose(shared.read(1, "velocity")[held], alone.read(1, "velocity")[held], atol=1e-6)


if __name__ == "__main__":
    for comm in MPI.COMM_WORLD, MPI.COMM_WORLD.Split(MPI.COMM_WORLD.rank // 2):
        for name, scenario in scenarios(Path(sys.argv[1])).items():
            solve(scenario, f"{sys.argv[1]}/{name}_{comm.size}", comm=comm)
