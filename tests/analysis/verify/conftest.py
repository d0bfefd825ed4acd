"""Small problems, far from the reference cases' geometry, solved once for these tests."""

import pytest

from damage import copy_of
from lambert_hpc import load_scenario, solve, verify

_TWO_LOBES = """
[transfer]
flight_time_s = 2000
epsilon_km2_s = {epsilon}
[start]
mean_km = [7000, 0, 1000]
sigma_km = [{two}, {one}, {three}]
[[target.components]]
weight = 0.5
mean_km = [0, 9000, 2000]
sigma_km = [{two}, {two}, {two}]
[[target.components]]
weight = 0.5
mean_km = [{five}, 9000, 2000]
sigma_km = [{two}, {three}, {two}]
[grid]
points = 22
[output]
snapshots = 13
"""


def _two_lobes(unit_km, noise):
    sizes = {"one": unit_km, "two": 2 * unit_km, "three": 3 * unit_km, "five": 5 * unit_km}
    return _TWO_LOBES.format(epsilon=noise * unit_km**2, **sizes)


_PROBLEMS = {
    "metres": _two_lobes(1e-3, 4e-3),
    "no_noise": _two_lobes(10, 0),
    "edges": """
        [transfer]
        flight_time_s = 2000
        epsilon_km2_s = 0.3
        [start]
        mean_km = [7000, 0, 1000]
        sigma_km = [20, 10, 30]
        [target]
        shape = "ellipsoid"
        mean_km = [0, 9000, 2000]
        semi_axes_km = [60, 40, 50]
        [grid]
        points = 32
        [output]
        snapshots = 13
    """,
    "fixed": """
        [transfer]
        flight_time_s = 2000
        epsilon_km2_s = 4000
        [start]
        mean_km = [20000, 0, 0]
        sigma_km = [2000, 1800, 1600]
        [target]
        mean_km = [19000, 5000, 1000]
        sigma_km = [1800, 2000, 1700]
        [grid]
        frame = "fixed"
        lower_km = [7000, -11000, -12000]
        upper_km = [33000, 16000, 13000]
        points = [26, 27, 25]
        time_steps = 24
        [output]
        snapshots = 13
    """,
}


@pytest.fixture
def small(once, tmp_path):
    """A copy of a small problem's output folder."""

    def copy(name):
        def make(out):
            out.with_suffix(".toml").write_text(_PROBLEMS[name])
            solve(load_scenario(out.with_suffix(".toml")), out, overwrite=True)

        return copy_of(once(f"verify_{name}", make), tmp_path / name)

    return copy


@pytest.fixture
def verdicts(monkeypatch):
    """The names of a folder's checks, by verdict. `without` leaves out slow families that a test does not judge."""

    def of(folder, without=()):
        for family in without:
            monkeypatch.setattr(f"lambert_hpc.analysis.verify.report.{family}_checks", lambda *_: [])
        checks = verify(folder, samples=1024)["checks"]
        return {kind: {n for n, c in checks.items() if c["verdict"] == kind} for kind in ("pass", "fail", "skipped")}

    return of
