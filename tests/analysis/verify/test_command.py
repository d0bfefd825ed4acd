"""`lambert-hpc verify`."""

import json

from commands import command
from launch import ROOT, run_cli


def test_the_report_is_the_same_on_any_rank_count_and_is_replaced(small):
    folder = small("no_noise")
    result = command("verify", folder, "--samples", 2000)
    assert result.returncode == 0, result.stdout + result.stderr
    serial = json.loads((folder / "verification.json").read_text())
    assert (serial["format_version"], serial["passed"]) == (1, True)
    manual = (ROOT / "docs" / "verification.md").read_text()
    for name in serial["checks"]:
        assert result.stdout.count(f"\n{name} ") == 1
        assert f"`{name}`" in manual

    summary = json.loads((folder / "summary.json").read_text())
    (folder / "summary.json").write_text(json.dumps(summary | {"cost_km2_s": 1.0}))
    result = run_cli("verify", folder, "--samples", 2000, ranks=3)
    assert result.returncode == 3
    assert result.stderr.count("the solution fails summary_file.") == 1
    parallel = json.loads((folder / "verification.json").read_text())
    assert not parallel["passed"]
    assert parallel["checks"].pop("summary_file")["details"]["disagreeing"] == ["cost_km2_s"]
    del serial["checks"]["summary_file"]
    assert parallel["checks"] == serial["checks"]


def test_a_folder_without_a_solution(tmp_path):
    result = command("verify", tmp_path)
    assert result.returncode == 2
    assert "there is no solution" in result.stderr
    assert not list(tmp_path.iterdir())
