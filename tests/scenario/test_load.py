"""Scenario files, mesh files and the checks on them."""

import json
import os
import re
import subprocess
import sys
from dataclasses import fields, replace

import pytest

from lambert_hpc.dynamics.gravity import Gravity
from lambert_hpc.endpoints.record import endpoint_from_record
from lambert_hpc.errors import InputError
from lambert_hpc.scenario.endpoints import KEYS
from lambert_hpc.scenario.load import load_grid, load_scenario
from lambert_hpc.scenario.model import CheckpointSettings, GridSettings, OutputSettings, SolverSettings
from lambert_hpc.scenario.record import problem_fingerprint, scenario_record
from launch import ROOT

FIXED = 'frame = "fixed"\nlower_km = [-2e4, -2e4, -2e4]\nupper_km = [2e4, 2e4, 2e4]'
NO_NOISE = "flight_time_s = 3600\nepsilon_km2_s = 0"


def test_every_example_loads_and_has_a_record(examples):
    scenarios = [load_scenario(path) for path in examples.glob("*.toml")]
    assert len({problem_fingerprint(scenario) for scenario in scenarios}) == len(scenarios) >= 10
    for scenario in scenarios:
        record = json.loads(json.dumps(scenario_record(scenario), allow_nan=False))
        for side in ("start", "target"):
            rebuilt = endpoint_from_record(record[side])
            assert record[side]["kind"] in ("samples", "gridded") or rebuilt.describe() == record[side]


@pytest.mark.parametrize(
    ("name", "points", "steps"),
    [("laptop", 48, 64), ("workstation", 128, 128), ("node", 384, 256), ("cluster", 1024, 512)],
)
def test_meshes(load, examples, name, points, steps):
    path = examples.parents[1] / "meshes" / f"{name}.toml"
    grid = GridSettings(points, steps, half_width_sigmas=None if name == "laptop" else 6)
    assert load_grid(path) == grid
    assert load(grid=f"file = '{path}'\ntime_steps = 9").grid == replace(grid, time_steps=9)
    assert load(grid=f"file = '{path}'").output.compact == (name in ("node", "cluster"))


@pytest.mark.parametrize("heading", ["", "[grid]\n"])
def test_a_mesh_sets_the_output_keys_that_the_scenario_leaves_out(load, tmp_path, heading):
    (path := tmp_path / "mesh.toml").write_text(f"{heading}points = 30\n[output]\ncompact = true\nsnapshots = 5")
    grid = f"file = '{path}'"
    assert vars(load(grid=grid, output="snapshots = 7").output) == {"snapshots": 7, "compact": True}
    assert vars(load(grid=grid, output="compact = false").output) == {"snapshots": 5, "compact": False}
    assert load_grid(path) == GridSettings(30)
    for text, message in [
        ("compact = true", r"compact belongs under \[output\]"),
        ("[output]\ncompact = 1", "compact must be true or false"),
        ("[output]\ncompat = true", "compat"),
    ]:
        path.write_text(f"{heading}points = 30\n{text}")
        with pytest.raises(InputError, match=rf"mesh\.toml.*{message}"):
            load(grid=grid)


def test_settings_reach_their_fields(load):
    scenario = load(gravity="j2 = 0", grid=FIXED, solver='method = "PDE"', checkpoint="interval_s = 0")
    assert (scenario.gravity, scenario.solver.method, scenario.checkpoint.interval_s) == (Gravity(j2=0), "pde", 0)
    assert scenario.grid.upper_km == (2e4, 2e4, 2e4)
    assert scenario.source_text.startswith("[transfer]")


def test_the_fingerprint_follows_the_problem_and_not_the_run(load):
    scenario = load()
    run = replace(scenario, solver=SolverSettings(max_iterations=3), checkpoint=CheckpointSettings(0), notes=("a",))
    assert problem_fingerprint(replace(run, flight_time_s=3600)) == problem_fingerprint(scenario)
    changes = {"epsilon_km2_s": 2, "grid": GridSettings(9), "gravity": Gravity(j2=0), "target": scenario.start}
    for key, value in changes.items():
        assert problem_fingerprint(replace(scenario, **{key: value})) != problem_fingerprint(scenario)


def test_free_space_takes_any_scale(load):
    start, target = "mean_km = [0, 0, 0]\nsigma_km = 1e-6", "mean_km = [1e9, 0, 0]\nsigma_km = 1e8"
    assert load(start, target, gravity="mu_km3_s2 = 0\nradius_km = 0").target.mean_km[0] == 1e9


def test_a_trace_of_mass_may_touch_the_earth(load):
    assert load("mean_km = [6718.2, 0, 0]\nsigma_km = 100").start.mean_km[0] == 6718.2
    with pytest.raises(InputError, match=r"0\.2\d{0,2}% of the start is inside the Earth.*narrow it"):
        load("mean_km = [6658.2, 0, 0]\nsigma_km = 100")


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"transfer": "flight_time = 1\nepsilon_km2_s = 1"}, "did you mean 'flight_time_s'"),
        ({"transfer": "flight_time_s = 3600\nepsilon = 1"}, "did you mean 'epsilon_km2_s'"),
        ({"transfer": "epsilon_km2_s = 1"}, "needs the key flight_time_s"),
        ({"output": "snapshots = 100000000"}, "snapshots must be at most 10000,"),
        ({"grid": "time_steps = 1000000000"}, "time_steps must be at most 100000,"),
        ({"grid": "points = [8, 8, 100001]"}, "points must be at most 100000,"),
        ({"transfer": "flight_time_s = -1\nepsilon_km2_s = 1"}, "flight_time_s must be positive"),
        ({"transfer": "flight_time_s = 1\nepsilon_km2_s = 1"}, "Is it in seconds"),
        ({"transfer": "flight_time_s = 3600\nepsilon_km2_s = nan"}, "must be finite"),
        ({"transfer": "flight_time_s = true\nepsilon_km2_s = 1"}, "must be a number"),
        ({"transfer": NO_NOISE + '\ninertial_frame = "TOD"'}, "applies to a dated scenario"),
        ({"transfer": NO_NOISE, "solver": 'method = "pde"'}, "needs epsilon_km2_s above 0"),
        ({"transfer": NO_NOISE, "grid": FIXED}, "needs epsilon_km2_s above 0"),
        ({"grid": FIXED, "solver": 'method = "green"'}, "moving frame only"),
        ({"grid": FIXED.replace("[-2e4,", "[-1e4,")}, "target's mean .* outside the fixed box"),
        ({"grid": 'frame = "fixed"'}, "lower_km and upper_km"),
        ({"grid": "points = [8, 7, 8]"}, r"\[grid\] points must be at least 8"),
        ({"grid": "points = 32.5"}, "whole number"),
        ({"grid": 'file = "absent.toml"'}, "absent.toml: no such file"),
        ({"grid": "points = " + "[" * 5000}, "nests more than 32"),
        ({"grid": "a." * 5000 + "a = 1"}, "nests more than 32"),
        ({"grid": "#" * 2**20}, "limit for such a file is 1 MB"),
        ({"solver": "points = 32"}, r"points belongs under \[grid\]"),
        ({"solvr": ""}, "did you mean 'solver'"),
        ({"solver": "accelerate = 1"}, "true or false"),
        ({"output": "snapshots = 2"}, "at least 3"),
        ({"gravity": "mu_km3_s2 = 3.986e14"}, "divide it by 1e9"),
        ({"gravity": "j2 = -1e-3"}, "j2 must be zero or positive"),
        ({"start": "mean_km = [7e6, 0, 0]\nsigma_km = 100"}, "were these metres"),
        ({"start": "mean_km = [400, 0, 0]\nsigma_km = 1"}, "start is inside the Earth"),
        ({"start": "mean_km = [7e3, 0, 0]\nsigma_km = 1\nvelocity_km_s = [0, 7500, 0]"}, "m/s"),
        ({"start": "mean_km = [7e3, 0, 0]\nsigma_km = 1\nbandwidth = 1"}, "a Gaussian, which takes no bandwidth"),
        ({"start": "[start.components]\nweight = 1"}, "double brackets"),
        ({"start": 'file = "."'}, "is a folder"),
        ({"start": 'file = "data\\state.opm"'}, "Write paths with /"),
    ],
)
def test_faults_are_named(load, sections, message):
    with pytest.raises(InputError, match=message):
        load(**sections)


def test_python_callers_get_the_same_checks(load):
    with pytest.raises(InputError, match="time_steps must be at least 2"):
        GridSettings(time_steps=1)
    with pytest.raises(InputError, match="start must be of type Endpoint"):
        replace(load(), start=[1, 2, 3])


def test_the_orbit_library_and_the_density_readers_know_no_scenario():
    sources = [path for name in ("orbits", "density_files") for path in (ROOT / "lambert_hpc" / name).rglob("*.py")]
    assert len(sources) > 30
    assert not [path for path in sources if "lambert_hpc.scenario" in path.read_text()]


def test_a_pipe_is_refused_without_waiting_on_it(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(InputError, match="not an ordinary file"):
        load_scenario(tmp_path / "pipe")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32", "cp1252"])
def test_encodings_and_line_ends(examples, tmp_path, encoding):
    text = "# Scénario\n" + (examples / "split.toml").read_text()
    (tmp_path / "saved.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert load_scenario(tmp_path / "saved.toml").source_text == text


@pytest.mark.parametrize(
    "sections",
    [
        {"start": 'mean_km = [9000, 0, 0]\nsigma_km = "7.5"'},
        {"start": 'mean_km = "[9000, 0, 0]"\nsigma_km = 7.5'},
        {"start": 'components = [{weight = 1, mean_km = [9000, "0", 0], sigma_km = 1}]'},
        {"grid": 'points = "32"'},
    ],
)
def test_numbers_in_quotes(load, sections):
    with pytest.raises(InputError, match="remove the quotes"):
        load(**sections)


def test_a_gaussian_scenario_loads_no_slow_library(examples):
    program = "import sys; from lambert_hpc.scenario.load import *; load_scenario(sys.argv[1]); print(*sys.modules)"
    command = [sys.executable, "-c", program, examples / "transfer.toml"]
    modules = subprocess.run(command, capture_output=True, text=True, timeout=60, check=True).stdout.split()
    assert not {"scipy", "erfa", "h5py", "mpi4py", "sgp4"} & set(modules)


def test_the_manual_has_every_key(examples):
    documented = set(re.findall(r"`(\w+)`", (examples.parents[1] / "docs" / "scenarios.md").read_text()))
    settings = (Gravity, GridSettings, SolverSettings, OutputSettings, CheckpointSettings)
    assert {field.name for kind in settings for field in fields(kind)}.union(*KEYS.values()) <= documented
