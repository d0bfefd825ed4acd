"""The largest counts that a scenario may give."""

import signal

import pytest

from lambert_hpc.cli.main import main
from lambert_hpc.scenario.model import MOST_SNAPSHOTS, MOST_TIME_STEPS


@pytest.mark.parametrize("method", ["pde", "green"])
def test_the_largest_counts_can_be_planned(load, tmp_path, capsys, monkeypatch, method):
    monkeypatch.setattr(signal, "signal", lambda *_: None)  # The command's handlers would outlast the test.
    sections = {"grid": f"points = 16\ntime_steps = {MOST_TIME_STEPS}", "output": f"snapshots = {MOST_SNAPSHOTS}"}
    load(solver=f'method = "{method}"', **sections)
    assert main(["solve", str(tmp_path / "case.toml"), "--dry-run"]) == 0
    assert "GB for the solution" in capsys.readouterr().out
