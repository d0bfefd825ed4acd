"""docs/tutorial.md, run as it is written."""

import json
import re
import shlex

import pytest

from launch import ROOT, run_cli, run_script


def test_the_tutorial_does_what_it_says(tmp_path):
    page = (ROOT / "docs" / "tutorial.md").read_text(encoding="utf-8")
    printed = {}
    for language, block in re.findall(r"^```(\w*)\n(.*?)^```", page, re.DOTALL | re.MULTILINE):
        if language == "toml":
            (tmp_path / re.search(r"Save this as `(.+?)`", page)[1]).write_text(block)
            continue
        if language == "python":
            step, result = language, run_script(block, cwd=tmp_path)
        else:
            launcher, option, ranks, step, *arguments = shlex.split(block)
            assert (language, launcher, option) == ("sh", "run/lambert", "-n")
            result = run_cli(step, *arguments, ranks=int(ranks), cwd=tmp_path)
        assert result.returncode == 0, result.stdout + result.stderr
        assert "warning" not in result.stderr.lower()
        printed[step] = result.stdout

    assert list(printed) == ["solve", "fly", "verify", "plot", "python"]
    for name in re.findall(r"`(out/.+?)`", page):
        assert (tmp_path / name).stat().st_size
    assert sorted(path.suffix for path in (tmp_path / "out" / "figures").iterdir()) == [".pdf"] * 5 + [".png"] * 5
    summary, flights = (json.loads((tmp_path / "out" / f"{name}.json").read_text()) for name in ("summary", "flights"))
    assert flights["component_shares"] == pytest.approx([0.7, 0.3], abs=0.01)
    assert flights["cost_km2_s"] == pytest.approx(summary["cost_km2_s"], abs=4 * flights["cost_standard_error_km2_s"])
    assert "those of out/flights.h5" in printed["plot"]
    assert int(re.search(r"(\d+)% arrive", printed["python"])[1]) == pytest.approx(70, abs=5)
