"""The tutorials, run as they are written."""

import json
import re
import shlex

import pytest

from launch import ROOT, run_cli, run_script


def follow(name, folder):
    """Run a page in a folder, and return what each step printed."""
    page, printed = (ROOT / "docs" / name).read_text(encoding="utf-8"), {}
    for language, block in re.findall(r"^```(\w*)\n(.*?)^```", page, re.DOTALL | re.MULTILINE):
        if language == "toml":
            (folder / re.search(r"Save this as `(.+?)`", page)[1]).write_text(block)
            continue
        for line in [block] if language == "python" else block.replace("\\\n", "").splitlines():
            if language == "python":
                step, result = language, run_script(line, cwd=folder)
            else:
                launcher, option, ranks, step, *arguments = shlex.split(line)
                assert (language, launcher, option) == ("sh", "run/lambert", "-n")
                result = run_cli(step, *arguments, ranks=int(ranks), cwd=folder)
            assert result.returncode == 0, result.stdout + result.stderr
            assert "warning" not in result.stderr.lower()
            printed[step] = printed.get(step, "") + result.stdout
    for path in re.findall(r"`(out[\w-]*/.+?)`", page):
        assert (folder / path).stat().st_size
    return printed


def test_the_tutorial_does_what_it_says(tmp_path):
    printed = follow("tutorial.md", tmp_path)
    assert list(printed) == ["solve", "fly", "verify", "plot", "python"]
    assert sorted(path.suffix for path in (tmp_path / "out" / "figures").iterdir()) == [".pdf"] * 5 + [".png"] * 5
    summary, flights = (json.loads((tmp_path / "out" / f"{name}.json").read_text()) for name in ("summary", "flights"))
    assert flights["component_shares"] == pytest.approx([0.7, 0.3], abs=0.01)
    assert flights["cost_km2_s"] == pytest.approx(summary["cost_km2_s"], abs=4 * flights["cost_standard_error_km2_s"])
    assert "those of out/flights.h5" in printed["plot"]
    assert int(re.search(r"(\d+)% arrive", printed["python"])[1]) == pytest.approx(70, abs=5)


def test_the_tutorial_on_routes_does_what_it_says(tmp_path):
    printed = follow("tutorial-routes.md", tmp_path)
    assert list(printed) == ["examples", "sweep", "solve", "fly", "verify", "plot", "export"]
    least = re.search(r"mean of the total delta-v: (\S+) km/s, at .*T13:30:00 and .* = 3900", printed["sweep"])
    assert "goes the long way round" in printed["solve"]
    summary, flights = (
        json.loads((tmp_path / f"out-plan/route/{name}.json").read_text()) for name in ("summary", "flights")
    )
    totals = float(least[1]), summary["total_delta_v_km_s"]["mean"], flights["total_delta_v_km_s"]["mean"]
    assert totals == pytest.approx([totals[1]] * 3, abs=1e-4)
    assert totals[1] == pytest.approx(0.38, abs=0.005)
    assert [point["delta_v_km_s"]["mean"] for point in summary["waypoints"]] == pytest.approx([1e-3], rel=0.5)
    assert flights["lowest_altitude_km"] > 200
