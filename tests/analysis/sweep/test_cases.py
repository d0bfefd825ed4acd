"""The cases of a sweep, from a Scenario and from a file."""

import numpy as np
import pytest

from lambert_hpc import Gaussian, InputError, SampleCloud, Scenario, load_scenario
from lambert_hpc.analysis.sweep.axis import axes_of
from lambert_hpc.analysis.sweep.cases import Cases
from lambert_hpc.scenario.record import scenario_record
from launch import ROOT

TEXT = """
transfer = {flight_time_s = 3600, epsilon_km2_s = 1}
start = {mean_km = [5000, 10000, 2100], sigma_km = [32, 16, 8], velocity_km_s = [-5, 2, 3]}
target.components = [
    {weight = 3, mean_km = [-14600, 2500, 7000], sigma_km = [16, 16, 16]},
    {weight = 1, mean_km = [-14650, 2500, 7000], sigma_km = [16, 8, 16]},
]
waypoints = [{time_s = 1800, shape = "box", mean_km = [-6000, 9000, 6000], half_widths_km = [30, 40, 50]}]
"""


@pytest.fixture
def path(tmp_path):
    (path := tmp_path / "case.toml").write_text(TEXT)
    return path


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("transfer.epsilon_km2_s", 0),
        ("transfer.arc", "long"),
        ("gravity.j2", 0),
        ("gravity.keep_out_altitude_km", 100),
        ("grid.points", 20),
        ("solver.accuracy", 0.5),
        ("start.mean_km", [5100, 10000, 2000]),
        ("start.sigma_km", 4),
        ("start.sigma_km.2", 64),
        ("start.velocity_km_s.3", 2.5),
        ("target.velocity_km_s", [-3, -4, 0]),
        ("target.components.2.weight", 2),
        ("target.components.1.mean_km.3", 7010),
        ("waypoints.1.time_s", 1700),
        ("waypoints.1.half_widths_km.1", 35),
    ],
)
def test_an_object_varies_as_its_file_does(path, key, value):
    scenario = load_scenario(path)
    of_file, of_object = (Cases(source, axes_of({key: [value]})).example for source in (path, scenario))
    assert scenario_record(of_object) | {"notes": []} == scenario_record(of_file) | {"notes": []}
    assert scenario_record(of_object) != scenario_record(scenario)


def test_new_sigmas_keep_the_correlations_and_samples_stay_as_they_are():
    cloud = SampleCloud(np.random.default_rng(0).normal([5000, 10000, 2100], 20, (50, 3)))
    scenario = Scenario(3600, 1, cloud, Gaussian([-14600, 2500, 7000], [[4, 1, 0], [1, 1, 0], [0, 0, 9]]))
    varied = Cases(scenario, axes_of({"target.sigma_km.1": [6]})).example
    assert varied.target.covariance_km2.tolist() == [[36, 3, 0], [3, 1, 0], [0, 0, 9]]
    assert varied.start is cloud


@pytest.mark.parametrize(
    ("key", "message"),
    [
        ("transfer.flight_time", "did you mean 'flight_time_s'"),
        ("tranfser.flight_time_s", "did you mean 'transfer'"),
        ("start.epoch", "sweep the scenario's file"),
        ("target.mean_km", "components"),
        ("target.components", "vary a key of one"),
        ("target.components.1", "vary one of its keys"),
        ("waypoints.1", "vary one of its keys"),
        ("waypoints.2.time_s", "a list of 1"),
    ],
)
def test_a_key_that_an_object_lacks_is_refused(path, key, message):
    with pytest.raises(InputError, match=message):
        Cases(load_scenario(path), axes_of({key: [1, 2]}))


def test_an_object_warns_that_its_orbit_files_are_not_read_again():
    path, times = ROOT / "run/scenarios/porkchop.toml", axes_of({"transfer.flight_time_s": [4000]})
    scenario = load_scenario(path)
    of_object, of_file = (Cases(source, times).scenario(0) for source in (scenario, path))
    assert (of_object.flight_time_s, of_object.target) == (4000, scenario.target)
    assert "the ends stay where" in of_object.warnings[-1]
    assert of_object.warnings[:-1] == of_file.warnings


def test_a_million_cases_that_cannot_be_posed_are_refused_after_a_few(path, monkeypatch):
    posed, pose = [], Cases._scenario
    monkeypatch.setattr(Cases, "_scenario", lambda cases, number: posed.append(number) or pose(cases, number))
    with pytest.raises(InputError, match=r"must be positive.*None of 400 cases"):
        Cases(path, axes_of(["transfer.flight_time_s=-2:-1:1000", "transfer.epsilon_km2_s=1:2:1000"]))
    assert (len(posed), posed[-1]) == (400, 999_999)
    assert Cases(path, axes_of("transfer.flight_time_s=-9000:2000:10000")).example.flight_time_s > 1800
