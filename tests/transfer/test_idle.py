"""Ranks that have no block of a grid go through a whole solve with the others."""

import pytest

from lambert_hpc import load_scenario, open_solution
from launch import ROOT, run_script
from problems import solve_alone

SCRIPT = """
    import sys
    from dataclasses import replace
    from lambert_hpc import load_scenario, solve
    from lambert_hpc.grids import decomposition, lines

    decomposition.process_grid, lines.pencil_array = lambda points, ranks: (1, 1, 1), lambda ranks: (1, 1)
    for number, path in enumerate(sys.argv[2:]):
        solve(load_scenario(path), f"{sys.argv[1]}/{number}")
"""


def test_a_rank_without_a_block_changes_nothing(tmp_path):
    paths = [ROOT / f"tests/reference/{name}.toml" for name in ("curtis_eps3000", "edges_eps0", "curtis_eps30")]
    done = run_script(SCRIPT, tmp_path, *paths, ranks=2)
    assert done.returncode == 0, done.stderr
    for number, path in enumerate(paths):
        with open_solution(tmp_path / str(number)) as solution:
            assert solution.summary["cost_km2_s"] == pytest.approx(solve_alone(load_scenario(path))["cost_km2_s"], 1e-9)
