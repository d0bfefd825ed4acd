"""The tutorials, run as they are written, but in this process. Other tests run each command on several ranks."""

import contextlib
import io
import json
import re
import shlex
import warnings

import pytest

from commands import command
from lambert_hpc.analysis.plots import style
from launch import ROOT


@pytest.fixture(autouse=True)
def _quick_figures(monkeypatch):
    monkeypatch.setitem(style._SETTINGS, "savefig.dpi", 40)


def follow(name, folder):
    """Run a page in a folder. Returns what each kind of step printed, and the variables of the page's Python."""
    page, printed, variables = (ROOT / "docs" / name).read_text(encoding="utf-8"), {}, {}
    names = iter(re.findall(r"Save\s+this\s+as\s+`(.+?)`", page))
    for language, block in re.findall(r"^```(\w*)\n(.*?)^```", page, re.DOTALL | re.MULTILINE):
        if language == "toml":
            (folder / next(names)).write_text(block)
        elif language == "python":
            with contextlib.chdir(folder), contextlib.redirect_stdout(io.StringIO()) as stdout:
                with warnings.catch_warnings(action="error", category=UserWarning):
                    exec(block, variables)
                printed[language] = printed.get(language, "") + stdout.getvalue()
        else:
            for line in block.replace("\\\n", "").splitlines():
                launcher, option, _, step, *arguments = shlex.split(line)
                assert (language, launcher, option) == ("sh", "run/lambert", "-n")
                result = command(step, *arguments, cwd=folder)
                assert result.returncode == 0, result.stdout + result.stderr
                assert "warning" not in (result.stdout + result.stderr).lower()
                printed[step] = printed.get(step, "") + result.stdout
    for path in re.findall(r"`(out[\w-]*/.+?)`", page):
        assert (folder / path).stat().st_size
    return printed, variables


def test_a_page_that_gets_a_warning_fails(tmp_path, monkeypatch):
    scenario = (ROOT / "tests/fixtures/sweep_v1/scenario.toml").read_text().partition("[grid]")[0]
    coarse = f"{scenario}[grid]\npoints = 14\ntime_steps = 4\n[output]\nsnapshots = 9\n"
    page = f"Save this as `a.toml`:\n```toml\n{coarse}```\n```sh\nrun/lambert -n 1 solve a.toml --out out\n```\n"
    (tmp_path / "page.md").write_text(page)
    with pytest.raises(AssertionError, match="'warning' not in"):
        follow(tmp_path / "page.md", tmp_path)


def test_the_tutorial_does_what_it_says(tmp_path):
    printed, variables = follow("tutorial.md", tmp_path)
    assert list(printed) == ["solve", "fly", "verify", "plot", "python"]
    assert sorted(path.suffix for path in (tmp_path / "out" / "figures").iterdir()) == [".pdf"] * 5 + [".png"] * 5
    summary, flights = (json.loads((tmp_path / "out" / f"{name}.json").read_text()) for name in ("summary", "flights"))
    assert flights["component_shares"] == pytest.approx([0.7, 0.3], abs=0.01)
    assert flights["cost_km2_s"] == pytest.approx(summary["cost_km2_s"], abs=4 * flights["cost_standard_error_km2_s"])
    assert "those of out/flights.h5" in printed["plot"]
    assert variables["share"] == pytest.approx(0.7, abs=0.05)


def test_the_tutorial_on_a_rendezvous_does_what_it_says(tmp_path):
    printed, found = follow("tutorial-routes.md", tmp_path)
    assert list(printed) == ["examples", "sweep", "solve", "fly", "plot", "export", "python", "verify"]
    least = re.search(r"mean of the total delta-v: (\S+) km/s, at .*T13:00:00 and .* = 4500", printed["sweep"])
    route, flights, hop, approach = (
        json.loads((tmp_path / f"out-plan/{folder}/{name}.json").read_text())
        for folder in ("route", "hop")
        for name in ("summary", "flights")
    )
    totals = float(least[1]), route["total_delta_v_km_s"]["mean"], flights["total_delta_v_km_s"]["mean"]
    assert totals == pytest.approx([totals[1]] * 3, abs=2e-4)
    assert totals[1] == pytest.approx(0.317, abs=0.001)
    assert [burn["delta_v_km_s"] for burn in route["route"]["mid_course_burns"]] == pytest.approx([0.122], abs=0.002)
    assert flights["lowest_altitude_km"] > 200
    assert found["budget"]["correction"]["percentiles"]["99"] == pytest.approx(0.009, abs=0.001)
    assert (approach["paths_entering_keep_out"], len(hop["route"]["mid_course_burns"])) == (0, 1)
    assert 0.2 < approach["closest_approach_km"] < 0.23
    assert [row["share"] for row in hop["target_components"]] == pytest.approx([0.5, 0.5], abs=0.02)


def test_the_page_on_forces_does_what_it_says(tmp_path):
    printed, found = follow("forces.md", tmp_path)
    assert "the arc passes 6542.7" in printed["solve"]
    assert re.search(r"C3: 14\.56\d* km\^2/s\^2", printed["solve"])
    assert (tmp_path / "out-forces/flyby/figures/flyby.png").stat().st_size
    assert found["summary"]["forces"]["potential"]


def test_the_study_from_python_does_what_it_says(tmp_path):
    _, found = follow("tutorial-python.md", tmp_path)
    assert not list(tmp_path.rglob("*.toml"))
    best, summary, flights, cost = found["best"], found["summary"], found["flights"], found["cost"]
    assert best["transfer.flight_time_s"] == 2550
    totals = best["total_delta_v_mean_km_s"], flights["total_delta_v_km_s"]["mean"]
    assert totals == pytest.approx([summary["total_delta_v_km_s"]["mean"]] * 2, abs=2e-4)
    assert flights["reaches_target"]
    assert found["report"]["passed"]
    assert found["figures"]["moving_frame"].axes
    assert abs(summary["cost_km2_s"] - cost["value"]) < summary["estimated_errors"]["cost_km2_s"] + cost["error_bar"]
    assert "OBJECT_NAME = HERON" in (tmp_path / "out-study/heron.oem").read_text()
