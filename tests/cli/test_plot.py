import h5py
import numpy as np
import pytest
from matplotlib.image import imread
from mpi4py import MPI

from commands import command
from lambert_hpc import fly, open_solution
from lambert_hpc.analysis.plots.paths import find_paths
from launch import TESTS, run_cli, run_script

NAMES = ("transfer", "velocity")

FIXED = """
[transfer]
flight_time_s = 100
epsilon_km2_s = 0.02
[gravity]
mu_km3_s2 = 0
radius_km = 0
[start]
mean_km = [-1, 0, 0]
sigma_km = [1, 1, 1]
[target]
mean_km = [1, 0.5, 0]
sigma_km = [1, 1, 1]
[grid]
frame = "fixed"
lower_km = [-9, -8, -8]
upper_km = [9, 8, 8]
points = [34, 30, 28]
[output]
snapshots = 3
"""


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "solution.h5").symlink_to(TESTS / "fixtures/solution_v1.h5")
    return tmp_path


def test_two_ranks_replace_the_figures_of_a_fixed_frame(tmp_path):
    out = tmp_path / r"cost $\frac$ <50%>"
    (tmp_path / "fixed.toml").write_text(FIXED)
    solve = command("solve", tmp_path / "fixed.toml", "--out", out)
    assert solve.returncode == 0, solve.stderr
    (out / "figures").mkdir()
    for name in ("transfer.png", "mine.png"):
        (out / "figures" / name).write_text("earlier")
    (tmp_path / "matplotlibrc").write_text("backend: TkAgg\ntext.usetex: True\nsavefig.facecolor: black\n")

    result = run_cli("plot", out, "--only", *NAMES, ranks=2, cwd=tmp_path, env={"DISPLAY": None})
    assert result.returncode == 0, result.stderr
    assert "Warning" not in result.stderr
    assert result.stdout.count("4,096 flown") == 1
    assert {path.name for path in out.iterdir()}.isdisjoint({"flights.h5", "flights.json"})
    expected = {f"{name}.{kind}" for name in NAMES for kind in ("png", "pdf")}
    assert {path.name for path in (out / "figures").iterdir()} == expected | {"mine.png"}
    for name in NAMES:
        assert 0.4 < (imread(out / "figures" / f"{name}.png") == 1).all(axis=2).mean() < 0.98


def test_the_scene_is_the_same_on_any_number_of_ranks_and_damaged_flights_get_one_message(folder):
    script = """
        import sys
        from pathlib import Path
        import numpy as np
        from mpi4py import MPI
        from lambert_hpc.cli.main import main
        from lambert_hpc import open_solution
        from lambert_hpc.analysis.plots.scene import read_scene

        shared = read_scene(open_solution(sys.argv[1]), MPI.COMM_WORLD)
        if MPI.COMM_WORLD.rank == 1:
            alone = read_scene(open_solution(sys.argv[1]), MPI.COMM_SELF)
            for first, second in zip(shared.clouds, alone.clouds, strict=True):
                np.testing.assert_allclose(first.mass, second.mass, rtol=1e-12)
            np.testing.assert_array_equal(shared.paths.position_km, alone.paths.position_km)
            np.testing.assert_array_equal(shared.paths.arrival_km, alone.paths.arrival_km)
            Path(sys.argv[1], "flights.h5").write_text("cut short")
        MPI.COMM_WORLD.Barrier()
        assert main(["plot", sys.argv[1]]) == 2
    """
    result = run_script(script, folder, ranks=2)
    assert result.returncode == 0, result.stderr
    assert result.stderr.count("flights.h5: fly again") == len(result.stderr.splitlines()) == 1
    assert not (folder / "figures").exists()


def test_stored_flights_are_used_unless_they_are_another_solutions(folder):
    with open_solution(folder) as solution:
        fly(folder, 50, seed=7, steps=16)
        with h5py.File(folder / "flights.h5") as file:
            positions = file["position_km"][()]
        paths = find_paths(solution, MPI.COMM_SELF)
        np.testing.assert_array_equal(paths.position_km, positions[:24])
        np.testing.assert_array_equal(paths.arrival_km, positions[:, -1])

        with h5py.File(folder / "flights.h5", "r+") as file:
            file.attrs["solution_cost_km2_s"] += 1
        paths = find_paths(solution, MPI.COMM_SELF)
        assert "another solution" in paths.source
        assert len(paths.arrival_km) == 4096


def refusal(result):
    assert result.returncode == 2
    assert result.stderr.count("lambert-hpc: error:") == 1
    assert "Traceback" not in result.stderr
    return result.stderr


def test_an_unknown_figure_gets_the_list(folder):
    assert "moving_frame" in refusal(command("plot", folder, "--only", "clouds"))


def test_without_matplotlib_only_plot_is_refused(tmp_path):
    script = """
        import sys
        sys.modules["matplotlib"] = None
        from lambert_hpc.cli.main import main
        assert main(["plot", "--help"]) == 0
        import lambert_hpc.cli.fly, lambert_hpc.cli.solve
        sys.exit(main(["plot", "."]))
    """
    assert "pip install matplotlib" in refusal(run_script(script, cwd=tmp_path))
