"""The largest counts that a scenario may give."""

import pytest

from lambert_hpc.scenario.model import MOST_SNAPSHOTS, MOST_TIME_STEPS
from launch import run_cli


@pytest.mark.parametrize("method", ["pde", "green"])
def test_the_largest_counts_can_be_planned(load, tmp_path, method):
    sections = {"grid": f"points = 16\ntime_steps = {MOST_TIME_STEPS}", "output": f"snapshots = {MOST_SNAPSHOTS}"}
    load(solver=f'method = "{method}"', **sections)
    result = run_cli("solve", tmp_path / "case.toml", "--dry-run")
    assert result.returncode == 0, result.stderr
    assert "GB for the solution" in result.stdout
