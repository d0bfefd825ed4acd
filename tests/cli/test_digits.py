"""Altitudes, speeds and costs keep their digits about a body of a few hundred metres."""

import json
import re

import numpy as np
import pytest

from commands import command

SCENARIO = """
[transfer]\nflight_time_s = 20000\nepsilon_km2_s = 0\n[gravity]\nmu_km3_s2 = 2.3e-9\nradius_km = 0.17
[start]\nmean_km = [0.7, 0, 0]\nsigma_km = 0.002\nvelocity_km_s = [0, 5.7e-5, 0]
[target]\nmean_km = [0, 0.5, 0.1]\nsigma_km = 0.001\n[grid]\npoints = 14\n[output]\nsnapshots = 5
"""


def figures(pattern, text):
    return np.array(re.search(pattern, text)[1].split(","), dtype=float)


def test_reports_about_a_small_body(tmp_path):
    (path := tmp_path / "case.toml").write_text(SCENARIO)
    solved, listed = (command("solve", path, *flags).stdout for flags in (("--out", tmp_path / "out"), ("--dry-run",)))
    flown = command("fly", tmp_path / "out", "--samples", 500).stdout
    summary, flights = (json.loads((tmp_path / f"out/{name}.json").read_text()) for name in ("summary", "flights"))
    altitude, velocity = summary["arc"]["lowest_altitude_km"], summary["arc"]["departure_velocity_km_s"]
    burn = np.linalg.norm(np.subtract(velocity, [0, 5.7e-5, 0]))
    for pattern, text, value in (
        (r"lowest altitude (\S+) km", solved, altitude),
        (r"leaves at \((.*?)\)", solved, velocity),
        (r"(\S+) km/s at departure", solved, burn),
        (r"mean velocity \((.*?)\)", solved, summary["departure_velocity_mean_km_s"]),
        (r"\| short .*?\| 90.0 +\| (\S+)", listed, altitude),
        (r"\| short .*?\| 90.0 +\| \S+ +\| (\S+)", listed, burn),
        (r"lowest altitude +(\S+) km", flown, flights["lowest_altitude_km"]),
        (r"cost +(\S+)", flown, flights["cost_km2_s"]),
    ):
        assert figures(pattern, text) == pytest.approx(value, rel=1e-5)


def test_a_refusal_gives_the_depth_under_a_small_body(tmp_path):
    """The flight is so quick that its path is all but the straight line, which passes 0.1 km from the centre."""
    text = SCENARIO.replace("20000", "10").replace("[0.7, 0, 0]", "[0.7, 0.1, 0]")
    (path := tmp_path / "case.toml").write_text(text.replace("[0, 0.5, 0.1]", "[-0.7, 0.1, 0]"))
    refusal = command("solve", path, "--dry-run").stderr
    assert figures(r"lowest altitude is (\S+) km", refusal) == pytest.approx(-0.07, abs=1e-4)
